"""Every schedule gives the same answers and derivatives, and the accelerator's one exports."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from benchmarks.instances import standard
from jaxasc import _solve
from tests import campaign, families, oracles


def loss(center, weight, alpha, beta):
    return jnp.sum(jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x ** 2)


@pytest.mark.parametrize(
    ("family", "dtype", "nested"), [("log", np.float32, False), ("piecewise", np.float64, True)]
)
def test_log_depth_schedule(monkeypatch, family, dtype, nested):
    batches = [campaign.run_batch(family, dtype, nested, seed, (128, 6)) for seed in range(4)]
    monkeypatch.setattr(_solve, "_cpu_schedule", lambda method: "log_depth")
    forced = jax.jit(
        lambda inputs: campaign.solve_and_differentiate.__wrapped__(batches[0].solver, inputs)
    )
    assert "xla_cpu_small_call" not in forced.lower(batches[0].inputs).as_text()
    for batch in batches:
        solution, gradients = forced(batch.inputs)
        tolerance = campaign.TOLERANCE[dtype]
        np.testing.assert_array_equal(solution.status, batch.solution.status)
        np.testing.assert_allclose(solution.x, batch.solution.x, atol=tolerance)
        # Coarse rows sit on kinks, where rounding picks the side.
        smooth = ~batch.coarse
        for a, b in zip(*map(jax.tree.leaves, (gradients, batch.gradients)), strict=True):
            np.testing.assert_allclose(
                np.asarray(a)[smooth], np.asarray(b)[smooth], atol=10 * tolerance, rtol=tolerance
            )


def long_rows(family, shape):
    d = families.Draw(0, shape)
    cost, path = families.ALL[family](d), np.cumsum(d(0, 1), -1)
    bounds = oracles.Bounds(path - d(0, 3), path + d(0, 3), -d(0, 1), d(1, 2))
    return cost, bounds, (cost.at(np.float64), *vars(bounds).values())


def test_chunks_agree_with_lanes():
    cost, bounds, inputs = long_rows("linear", (32, 1031))
    many, gradients = campaign.solve_and_differentiate(campaign.solve_nested, inputs)
    first_two = jax.tree.map(lambda leaf: leaf[:2], inputs)
    few, few_gradients = campaign.solve_and_differentiate(campaign.solve_nested, first_two)
    assert oracles.optimal(bounds, cost, many.x, many.prices, 1e-12).all()
    np.testing.assert_allclose(few.x, many.x[:2], atol=1e-12)
    np.testing.assert_array_equal(few.blocks, many.blocks[:2])
    np.testing.assert_allclose(few_gradients[-1], gradients[-1][:2], atol=1e-10)


def test_custom_in_chunks():
    cost, bounds, inputs = long_rows("custom_smooth", (2, 1280))
    solution = campaign.solve_nested(*inputs)
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, 1e-12).all()


def test_a_problem_made_of_constants_compiles():
    """XLA folds constants into the loops that it compiles whole, which must not upset them."""
    run = jax.jit(lambda: jaxasc.solve_nested(jaxasc.Linear([3, 1, 4]), 0, 1, lower=-1, upper=1).x)
    assert run().tolist() == [0, 1, -1]


def test_the_longest_step_on_the_widest_tile_compiles():
    """XLA would spread a costly step over threads, and then fail to compile its loop whole."""
    center = standard(256, 8)[0]
    objective = sum(jaxasc.Linear(1 / 32) for _ in range(32)) + jaxasc.Quadratic(center)
    x = jaxasc.solve_nested(objective, lower=-np.inf).x
    np.testing.assert_allclose(x, center - 1, atol=1e-14)


@pytest.mark.optimised
def test_vmap_reaches_the_tiles_and_fills_a_ragged_last_one():
    center, weight, alpha, beta = standard(301, 128)

    def allocate(center, alpha, beta):
        return jaxasc.solve(jaxasc.Quadratic(center, weight[0]), alpha, beta)

    nested = jax.jit(jax.vmap(jax.vmap(allocate), in_axes=1, out_axes=1))
    inputs = [each.reshape(7, 43, 128) for each in (center, alpha, beta)]
    assert "tensor<128x152xf64>" in nested.lower(*inputs).as_text()
    solution = jax.tree.map(lambda leaf: leaf.reshape(301, -1), nested(*inputs))
    cost = families.Cost(None, lambda x: weight[0] * (x - center))
    assert oracles.optimal(
        oracles.Bounds.ascending(alpha, beta), cost, solution.x, solution.prices, 1e-14
    ).all()


@pytest.mark.every_platform
@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_export(platform):
    inputs = [jax.ShapeDtypeStruct((64, 32), np.float32)] * 4
    exported = jax.export.export(
        jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3))), platforms=[platform]
    )(*inputs)
    text = exported.mlir_module()
    assert not re.search(r"custom_call|callback|xla_cpu|stablehlo\.if", text)
    # The solve and its gradient each choose by platform, and JAX lowers a choice to two cases.
    assert text.count("stablehlo.case") <= 4
    assert len(re.findall(r"stablehlo\.while", text)) == 1


def test_memory_grows_with_batch_times_n():
    def bytes_per_variable(rows, n):
        inputs = [jax.ShapeDtypeStruct((rows, n), np.float32)] * 4
        compiled = jax.jit(jax.grad(loss, (0, 1, 2, 3))).lower(*inputs).compile()
        return compiled.memory_analysis().temp_size_in_bytes / (rows * n)

    assert bytes_per_variable(4096, 4096) <= 1.1 * bytes_per_variable(1024, 256) < 100
