"""The JAX implementation on each platform's sweeps, and JAX's transforms and modes."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxasc
from benchmarks.instances import standard
from jaxasc._numerics import sweeps as _sweeps
from jaxasc._numerics.sweeps import Clip, Latest, Restart, Riccati
from tests.campaigns import accelerator, allocations, real_stores
from tests.helpers import families, oracles, paths


def allocate(center, weight, alpha, beta):
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta)


def loss(*arrays):
    return jnp.sum(allocate(*arrays).x ** 2)


@pytest.mark.parametrize(("n", "reverse"), [(1, False), (50, True), (1100, False), (1100, True)])
def test_sweeps_match_a_loop(n, reverse):
    add, low, high = (
        np.random.default_rng(0).integers(-9, 9, (3, 2, n))
        + np.array([0.0, -20, 20])[:, None, None]
    )
    for maps in Clip(add, low, high), Restart(add, low < -28), Latest(add * (low < -28)):
        state, expected = np.ones(2), np.zeros((2, n))
        for e in range(n)[:: -1 if reverse else 1]:
            if isinstance(maps, Clip):
                expected[:, e] = state = np.clip(state + add[:, e], low[:, e], high[:, e])
            elif isinstance(maps, Latest):
                expected[:, e] = state = np.where(maps.value[:, e], add[:, e], state)
            else:
                expected[:, e] = state = add[:, e] + state * ~maps.restart[:, e]
        np.testing.assert_array_equal(_sweeps.sweep(maps, 1.0, reverse), expected)
        if n < 100:
            in_stages = jax.jit(_sweeps._in_stages, static_argnums=2)
            np.testing.assert_array_equal(in_stages(maps, np.ones((2, 1)), reverse), expected)


@pytest.mark.slow
def test_an_accelerators_sweeps_on_answers_failures_and_gradients():
    assert len(accelerator.check_allocations("quadratic", np.float32, True, (64, 12))) > 1


@pytest.mark.slow
def test_an_accelerators_sweeps_on_a_leaky_store():
    accelerator.check_stores("two pieces", np.float32, 61, 24)


def in_jax(function, *inputs):
    """An exported program holds no kernel."""
    exported = jax.export.export(jax.jit(function))(*inputs)
    assert "custom_call" not in exported.mlir_module()
    return exported.call(*inputs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear penalty", "curved and kinked"])
def test_stores_in_jax_and_float32(kind):
    # In one row of the first, a price is one rounding from a slope.
    batch = real_stores.draw(kind, 2441, 256, 24).part(slice(61))
    leaves, structure = jax.tree.flatten(batch.inputs(np.float32))

    def solve(*leaves):
        plan = real_stores.solve(structure.unflatten(leaves))
        return plan.x, plan.level

    x, level = map(np.asarray, in_jax(solve, *leaves))
    assert real_stores.is_right(
        batch, types.SimpleNamespace(x=x, level=level), real_stores.reference(batch)
    ).all()


@pytest.mark.parametrize("reverse", [False, True])
def test_scaled_maps_compose_in_stages(reverse):
    scale, add, low = np.random.default_rng(0).choice([0, 0.5, 1, 2], (3, 4, 11))
    for maps in (
        Clip(add, -low, 3 + low, scale),
        Restart(add, low == 0, scale),
        Riccati(add, scale, low),
    ):
        state, expected = np.ones(4), np.zeros((4, 11))
        for e in range(11)[:: -1 if reverse else 1]:
            expected[:, e] = state = type(maps)(*(part[:, e] for part in maps)).apply(state)
        in_stages = jax.jit(_sweeps._in_stages, static_argnums=2)
        np.testing.assert_allclose(in_stages(maps, np.ones((4, 1)), reverse), expected)


def test_sorting_in_jax():
    values = np.float32(np.random.default_rng(0).integers(0, 9, (5, 17)))
    ranks, ordered = in_jax(
        lambda y: (jaxasc.ops.soft_rank(y, 0), jaxasc.ops.soft_sort(y, 0)), values
    )
    np.testing.assert_allclose(ranks, stats.rankdata(values, axis=-1), atol=1e-5)
    np.testing.assert_array_equal(ordered, np.sort(values))


@pytest.mark.slow
def test_every_entry_point_exports_for_any_batch_size(defaults):
    def everything(y):
        cost, ops = jaxasc.Quadratic(y), jaxasc.ops
        return [
            *(
                jaxasc.solve(cost, [0, 1, 1], **options).x
                for options in ({}, {"method": "paper"}, {"integer": True})
            ),
            jaxasc.solve_nested(jaxasc.Custom(lambda x, y: (x - y) ** 2, y), 0, 1).x,
            jaxasc.solve_storage(cost, jaxasc.Linear(0.5), retention=0.9).x,
            jaxasc.solve_storage(cost, cost).x,
            jaxasc.within_budget(lambda fee: jaxasc.solve_battery(y, 1, 1, wear=fee), 0.5)[0].x,
            jaxasc.losses.fenchel_young(jaxasc.solve(cost, [0, 0, 1]), cost, [1, 0, 0]),
            jaxasc.paper_trace(cost, [0, 0, 1]).gamma,
            *(getattr(ops, name)(y, 2.0, where=y > -9) for name in ops.__all__),
            *(sort(y, regularization="kl") for sort in (ops.soft_rank, ops.soft_sort)),
        ]

    def sparse_gradient(y):
        return jax.grad(lambda y: jaxasc.ops.sparsemax(y)[:, 0].sum())(y)

    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), np.float32)
    assert len(jax.export.export(jax.jit(everything))(any_batch).out_avals) == 20
    exported = jax.export.export(jax.jit(sparse_gradient))(any_batch)
    for rows in 1, 4:
        np.testing.assert_allclose(
            exported.call(np.float32([[0.5, 1, -1]] * rows)), [[0.5, -0.5, 0]] * rows
        )


def test_the_jax_implementation_on_long_rows():
    d = families.Draw(0, (2, 1100))
    cost, path = families.quadratic(d), np.cumsum(d(0, 1), -1)
    bounds = oracles.Bounds(path - d(0, 3), path + d(0, 3), -d(0, 1), d(1, 2))
    solution = allocations.solve_either(True, "bisection", cost.objective, *vars(bounds).values())
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, 1e-12).all()


def test_vmap_is_one_call_and_expands_nothing():
    center, weight, alpha, beta = standard(301, 128)
    nested = jax.vmap(jax.vmap(allocate, (0, None, 0, 0)), (1, None, 1, 1), 1)
    inputs = (
        center.reshape(7, 43, 128),
        weight[0],
        alpha.reshape(7, 43, 128),
        beta.reshape(7, 43, 128),
    )
    if paths.PLATFORM in jaxasc.kernels():
        (call,) = re.findall("custom_call @jaxasc_.*", jax.jit(nested).lower(*inputs).as_text())
        assert "tensor<1x1x128xf64>" in call
    solution = jax.tree.map(lambda leaf: leaf.reshape(301, -1), jax.jit(nested)(*inputs))
    cost, bounds = (
        families.Cost(None, lambda x: weight[0] * (x - center)),
        oracles.Bounds.ascending(alpha, beta),
    )
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, 1e-14).all()


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_export_for_accelerators(platform):
    inputs = [jax.ShapeDtypeStruct((64, 32), np.float32)] * 4
    function = jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3)))
    text = jax.export.export(function, platforms=[platform])(*inputs).mlir_module()
    assert "custom_call" not in text
    assert "dynamic_update_slice" not in text  # as a sweep that walks along the row would have


def test_an_exported_gradient_needs_no_kernel_and_is_the_same():
    inputs = standard(3, 5)
    np.testing.assert_allclose(in_jax(jax.grad(loss), *inputs), jax.grad(loss)(*inputs), atol=1e-14)


def test_memory_grows_with_batch_times_n():
    def bytes_per_variable(rows, n):
        inputs = [jax.ShapeDtypeStruct((rows, n), np.float32)] * 4
        compiled = jax.jit(jax.grad(loss, (0, 1, 2, 3))).lower(*inputs).compile()
        return compiled.memory_analysis().temp_size_in_bytes / (rows * n)

    assert bytes_per_variable(4096, 4096) <= 1.1 * bytes_per_variable(1024, 256) < 100


@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_with_jit_disabled(method):
    with jax.disable_jit():
        x = jaxasc.solve(jaxasc.Quadratic([0.5, 1, -1]), [0, 0, 1], method=method).x
    np.testing.assert_allclose(x, [0.25, 0.75, 0])


def test_debugging_nans():
    with jax.debug_nans():
        np.testing.assert_allclose(allocate([0.5, 1, -1], 1, [0, 0, 1], 1).x, [0.25, 0.75, 0])
        with pytest.raises(FloatingPointError):
            allocate([0.5, 1, -1], 1, [0, 0, 1], 0.25)
