import copy
import doctest
import gc
import io
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxasc
from jaxasc._inputs.compiling import PROGRAMS_KEPT

torch = pytest.importorskip("torch")
tensors = pytest.importorskip("jaxasc._torch.tensors")

RNG = np.random.default_rng(0)
OFFSET, ALPHA = RNG.uniform(0.1, 1, size=(2, 2, 4))


def allocate(offset, alpha, method="auto"):
    return jaxasc.solve(jaxasc.Log(offset), alpha, method=method)


layer = jaxasc.torch.layer(allocate)


@pytest.fixture(autouse=True)
def _default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def test_gradcheck_in_float64_while_jax_is_in_float32():
    inputs = [torch.tensor(each, requires_grad=True) for each in (OFFSET, ALPHA)]
    assert layer(*inputs).x.dtype == torch.float64
    assert torch.autograd.gradcheck(lambda *each: (layer(*each).x, layer(*each).value), inputs)
    assert torch.autograd.gradgradcheck(lambda *each: layer(*each).x, inputs)


def test_strided_tensors_get_the_gradients_of_jax():
    offset = torch.tensor(OFFSET.T.copy(), dtype=torch.float32, requires_grad=True)
    alpha = torch.tensor(ALPHA[0], dtype=torch.float32).expand(2, 4)
    solution = layer(offset.T, alpha=alpha, method="auto")
    assert solution.ok.all()
    assert not solution.blocks.requires_grad
    (solution.x**2).sum().backward()
    expected = jax.grad(lambda o: (allocate(o, ALPHA[0]).x ** 2).sum())(OFFSET)
    np.testing.assert_allclose(offset.grad.T, expected, atol=1e-6)
    assert alpha.grad is None


def test_memory_is_shared_and_no_gradient_is_recorded_unless_needed():
    double = jaxasc.torch.layer(lambda values, factor: {"doubled": values * factor})
    result = double(torch.arange(9.0)[1::2], 2)["doubled"]
    assert result.tolist() == [2, 6, 10, 14]
    assert not result.requires_grad
    tensor = torch.ones(64)
    assert np.shares_memory(tensors.to_jax(tensor), tensor.numpy())


def test_docstring():
    failed, attempted = doctest.testmod(jaxasc.torch, extraglobs=vars(jaxasc) | {"torch": torch})
    assert attempted
    assert not failed


@jaxasc.torch.layer
def sparsemax(scores):
    return jaxasc.solve(jaxasc.Quadratic(scores), [0, 0, 1]).x


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scores = torch.nn.Parameter(torch.tensor([0.5, 1.0, -1.0]))
        self.head, self.other = torch.nn.Sequential(sparsemax), layer

    def forward(self, factor):
        return self.head(self.scores * factor)[0]

    @jaxasc.torch.layer
    def doubled(self, values):
        return 2 * values


def saved_and_loaded(model):
    model(1.0)
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [lambda model: torch.compile(model, backend="aot_eager"), saved_and_loaded, copy.deepcopy],
)
def test_a_model_that_holds_a_layer(change):
    model = change(Model())
    first = model(torch.tensor(1.0))
    first.backward()
    assert first == 0.25
    assert model.scores.grad.tolist() == [0.5, -0.5, 0]
    assert "jaxasc.torch.layer(sparsemax)" in repr(model)


def test_a_layer_pickles_and_decorates_methods():
    assert pickle.loads(pickle.dumps(layer))(OFFSET, ALPHA).ok.all()
    assert Model().doubled(torch.ones(1)) == 2


def test_a_solution_of_tensors_works_like_any_other():
    offset = torch.tensor(OFFSET, dtype=torch.float32, requires_grad=True)
    solution = layer(offset, torch.tensor([[1.0, 0, 0, 0], [-1, 0, 0, 0]]))
    assert repr(solution).startswith("Solution(1 SOLVED, 1 INFEASIBLE; x=[[1, 0, 0, 0], [nan")
    with pytest.raises(ValueError, match="row 1 is INFEASIBLE"):
        solution.raise_for_status()
    assert len(jaxasc.plot.solution(solution, upper=offset, row=0).axes) == 3
    assert jaxasc.losses.fenchel_young(solution, jaxasc.Log(OFFSET), [1, 0, 0, 0])[0] == 0


@pytest.mark.parametrize(
    "read",
    [lambda p: p.detach().numpy(), lambda p: p.data.numpy(), lambda p: p.tolist(), lambda p: p],
)
def test_closing_over_a_parameter_is_refused(read):
    scores = torch.nn.Parameter(torch.zeros(3))
    closed = jaxasc.torch.layer(lambda alpha: jaxasc.solve(jaxasc.Quadratic(read(scores)), alpha).x)
    with pytest.raises(TypeError, match="as an argument"):
        closed(torch.ones(3))


def test_large_integers_do_not_wrap_round():
    identity = jaxasc.torch.layer(lambda values: values)
    for values in torch.tensor([6 * 10**9]), np.array([6 * 10**9]):
        assert identity(values).item() == 6e9


@pytest.mark.slow
def test_backward_frees_the_residuals_unless_the_graph_is_retained():
    def live_bytes():
        gc.collect()  # JAX lets go of exported arrays here, or at its next call
        return sum(array.nbytes for array in jax.live_arrays())

    scores, before = torch.randn(4096, 3, requires_grad=True), live_bytes()
    loss = sparsemax(scores).square().sum()
    loss.backward(retain_graph=True)
    once = scores.grad.clone()
    loss.backward()
    assert torch.equal(scores.grad, 2 * once)
    assert live_bytes() - before <= scores.grad.nbytes + 1024  # the gradient is JAX's memory
    with pytest.raises(RuntimeError, match="freed"):
        loss.backward()


def test_floats_are_traced_and_ints_are_not():
    seen = []
    scale = jaxasc.torch.layer(lambda values, factor: seen.append(factor) or values * factor)
    assert [scale(torch.ones(1), each).item() for each in (1.0, 2.0, 3, 3, 4)] == [1, 2, 3, 3, 4]
    assert isinstance(seen[0], jax.core.Tracer)
    assert seen[1:] == [3, 4]


@pytest.mark.slow
def test_transforms_agree_with_autograd():
    func, offset, alpha = torch.func, torch.tensor(OFFSET), torch.tensor(ALPHA[0])

    def x(offset):
        return layer(offset, alpha).x

    def loss(offset):
        return (x(offset) ** 3).sum() + layer(offset, alpha).value.sum()

    jacobians = torch.stack([torch.autograd.functional.jacobian(x, row) for row in offset])
    hessian = torch.autograd.functional.hessian(loss, offset[0])
    gradient = torch.autograd.functional.jacobian(loss, offset)
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(offset[0], offset[1])
        tangent = torch.autograd.forward_ad.unpack_dual(x(dual)).tangent
    for found, expected in [
        (torch.vmap(x, 1, 1)(offset.T), x(offset).T),
        (torch.vmap(func.grad(loss))(offset), gradient),
        (func.grad(lambda offset: torch.vmap(loss)(offset).sum())(offset), gradient),
        (torch.vmap(func.jacrev(x))(offset), jacobians),
        (torch.no_grad()(func.jacrev(x))(offset[0]), jacobians[0]),
        (func.jacfwd(x)(offset[0]), jacobians[0]),
        (func.jvp(x, (offset[0],), (offset[1],))[1], jacobians[0] @ offset[1]),
        (tangent, jacobians[0] @ offset[1]),
        (func.hessian(loss)(offset[0]), hessian),
        (func.jacrev(func.jacfwd(loss))(offset[0]), hessian),
        (func.jacfwd(func.jacfwd(loss))(offset[0]), hessian),
    ]:
        torch.testing.assert_close(found, expected)
    assert hessian.abs().max() > 0.1
    tracked = offset.clone().requires_grad_()
    torch.vmap(loss)(tracked).sum().backward()
    torch.testing.assert_close(tracked.grad, gradient)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace",
    [
        lambda model, x: torch.fx.experimental.proxy_tensor.make_fx(model)(x),
        lambda model, x: torch.export.export(model, (x,)),
        lambda model, x: torch.jit.trace(model, x),
        lambda model, x: torch.fx.symbolic_trace(model),
    ],
    ids=["make_fx", "export", "jit.trace", "symbolic_trace"],
)
def test_no_tracer_records_a_constant(trace):
    with pytest.raises(RuntimeError, match="jaxasc layer cannot be traced"):
        trace(torch.nn.Sequential(sparsemax), torch.ones(3))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts memory maps")
def test_a_new_length_on_every_call_keeps_a_bounded_number_of_programs():
    square = jaxasc.torch.layer(lambda values: values * values)

    def maps_after(lengths):
        for n in lengths:
            square(torch.ones(n, requires_grad=True)).sum().backward()
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    full = maps_after(range(2, 2 + PROGRAMS_KEPT // 2))
    assert maps_after(range(1000, 1000 + PROGRAMS_KEPT // 2)) < full + PROGRAMS_KEPT


def test_what_a_cpu_can_show_of_other_devices():
    misaligned = torch.tensor([9, 0.5, 1, -1])[1:]
    assert sparsemax(misaligned).tolist() == [0.25, 0.75, 0]
    assert misaligned.data_ptr() % 16
    assert not tensors.aligned(misaligned).data_ptr() % 16
    assert sparsemax(misaligned.bfloat16()).tolist() == [0.25, 0.75, 0]

    scores = torch.empty(5, 3, device="meta", requires_grad=True)
    sparsemax(scores).sum().backward()
    assert (scores.grad.shape, scores.grad.device.type) == ((5, 3), "meta")
    for name in ["mps"] + ["cuda:1"] * (jax.default_backend() == "cpu"):
        with pytest.raises(RuntimeError, match=rf"tensor on {name}.*tensor.cpu"):
            tensors.check_device(torch.device(name))


def test_layers_share_a_program_only_if_they_compute_the_same(defaults):
    import copy

    from tests.helpers.paths import compilations

    scale, x = [2.0], torch.tensor([0.25, 0.5, -0.5], requires_grad=True)

    def scaled(scores):
        return jaxasc.ops.sparsemax(scale[0] * scores)

    def run(module):
        shares = module(x)
        return [*shares.tolist(), *torch.autograd.grad(shares[0], x)[0].tolist()]

    first = jaxasc.torch.layer(scaled)
    with compilations() as compiled:
        run(first)
        assert compiled
        compiled.clear()
        assert (
            run(copy.deepcopy(first))
            == run(jaxasc.torch.layer(scaled))
            == [0.25, 0.75, 0, 1, -1, 0]
        )
        assert compiled == []
    scale[0] = 1.0
    assert run(jaxasc.torch.layer(scaled)) == [0.375, 0.625, 0, 0.5, -0.5, 0]


def test_complex_tensors_have_pytorchs_gradient():
    z = torch.tensor(1 + 2j, requires_grad=True)
    for function in (lambda z: abs(z) ** 2), (lambda z: z**3):
        ours, theirs = (
            torch.autograd.grad(abs(f(z) + 1j), z) for f in (jaxasc.torch.layer(function), function)
        )
        torch.testing.assert_close(ours, theirs)


def test_batched_cotangents_name_the_way():
    with pytest.raises(RuntimeError, match=r"torch\.func\.jacrev"):
        torch.autograd.functional.jacobian(
            jaxasc.torch.layer(jaxasc.ops.sparsemax), torch.ones(3), vectorize=True
        )


@pytest.mark.optimised
def test_a_site_through_a_layer():
    bill = jaxasc.torch.layer(
        lambda sun: jaxasc.solve_battery([30, 40], 1, 1, sell_price=5, solar=sun, load=[0, 3])
    )
    sun = torch.tensor([0.5, 0.25], requires_grad=True)
    bill(sun).value.backward()
    torch.testing.assert_close(sun.grad, torch.tensor([-30.0, -40]))


def test_constants_other_than_zero_reach_the_backward_pass():
    def scaled(x):
        padded = jax.numpy.pad(jax.numpy.zeros(2), (1, 0), constant_values=3)
        return jax.numpy.where(x > 0, x * padded + x * jax.numpy.full(3, 2.0), 0)

    x = torch.tensor([1.0, 1.0, -1.0], requires_grad=True)
    jaxasc.torch.layer(scaled)(x).sum().backward()
    assert x.grad.tolist() == [5, 2, 0]


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
def test_a_number_on_the_cpu_joins_tensors_on_a_gpu():
    scores = torch.tensor([0.5, 1.0, -1.0], device="cuda", requires_grad=True)
    cap = torch.tensor(0.625, requires_grad=True)
    shares = jaxasc.torch.layer(jaxasc.ops.sparsemax)(scores, cap)
    shares[0].backward()
    assert (shares.tolist(), cap.grad.item()) == ([0.375, 0.625, 0], -1)
    assert (shares.is_cuda, scores.grad.is_cuda, cap.grad.is_cuda) == (True, True, False)
