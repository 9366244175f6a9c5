import doctest

import jax
import numpy as np
import pytest

import jaxasc

torch = pytest.importorskip("torch")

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
    solution = layer(offset.T, alpha=alpha, method="bisection")
    assert solution.ok.all()
    assert not solution.blocks.requires_grad
    (solution.x**2).sum().backward()
    expected = jax.grad(lambda o: (allocate(o, ALPHA[0], "bisection").x ** 2).sum())(OFFSET)
    np.testing.assert_allclose(offset.grad.T, expected, atol=1e-6)
    assert alpha.grad is None


def test_memory_is_shared_and_no_gradient_is_recorded_unless_needed():
    double = jaxasc.torch.layer(lambda values, factor: {"doubled": values * factor})
    result = double(torch.arange(9.0)[1::2], 2)["doubled"]
    assert result.tolist() == [2, 6, 10, 14]
    assert not result.requires_grad
    tensor = torch.ones(64)
    assert jaxasc.torch._to_jax(tensor).unsafe_buffer_pointer() == tensor.data_ptr()


def test_docstring():
    failed, attempted = doctest.testmod(jaxasc.torch, extraglobs=vars(jaxasc) | {"torch": torch})
    assert attempted
    assert not failed
