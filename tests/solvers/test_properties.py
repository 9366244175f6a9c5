"""Seeded random instances, with infinities, ties, decimals and extreme scales."""

import jax
import numpy as np
import pytest

from jaxasc import Status
from tests.campaigns import allocations
from tests.helpers import edges, families, paths

# Compiling dominates, so each family gets one precision and entry point here. The campaign has all.
CASES = [
    (family, [np.float32, np.float64][i % 2], i % 4 != 3) for i, family in enumerate(families.ALL)
]
SHAPE = 128, 6


def batches(family, dtype, nested, count, method="auto"):
    rng = np.random.default_rng(0)
    for seed in range(count):
        scales = rng.integers(-allocations.MAX_SCALE[dtype], allocations.MAX_SCALE[dtype] + 1, 2)
        yield allocations.run_batch(family, dtype, nested, seed, SHAPE, *scales, seed % 2, method)


def spoil_odd_rows(leaf):
    odd = np.arange(SHAPE[0]).reshape(-1, *[1] * (leaf.ndim - 1)) % 2
    return np.where(odd, leaf.dtype.type(np.nan), leaf) if leaf.ndim else leaf


# Unoptimised code rounds an exponential differently in a vector's lanes and in its remainder.
@pytest.mark.parametrize(
    ("family", "dtype", "nested"),
    [
        pytest.param(*case, marks=[] if "custom" in case[0] else pytest.mark.optimised)
        for case in CASES
    ],
)
def test_rows_are_right_independent_and_differentiable(family, dtype, nested):
    for batch in batches(family, dtype, nested, 12):
        assert np.flatnonzero(~batch.right()).tolist() == []
        assert batch.finite_gradients().all()

        inputs = jax.tree.map(spoil_odd_rows, batch.inputs)
        spoiled, gradients = allocations.solve_and_differentiate(nested, "auto", inputs)
        assert not np.asarray(spoiled.ok)[1::2].any()
        np.testing.assert_array_equal(np.asarray(spoiled.x)[::2], np.asarray(batch.solution.x)[::2])
        for after, before in zip(*map(jax.tree.leaves, (gradients, batch.gradients)), strict=True):
            assert np.isfinite(after).all()
            if after.ndim:
                np.testing.assert_array_equal(np.asarray(after)[::2], np.asarray(before)[::2])
                assert not np.asarray(after)[1::2].any()
    assert batch.precise().all()


@paths.needs_kernel
@pytest.mark.parametrize(("family", "dtype", "nested"), [CASES[k] for k in (0, 3, 6, 7)])
def test_the_kernel_agrees_with_the_jax_implementation(family, dtype, nested):
    pairs = (batches(family, dtype, nested, 6, method) for method in ("auto", "bisection"))
    compared = 0
    for fast, plain in zip(*pairs, strict=True):
        assert np.flatnonzero(~plain.right()).tolist() == []
        compared += allocations.assert_same(fast, plain)
    assert compared > 100
    for method, expected in ("auto", {"find", "blocks"}), ("bisection", set()):
        run = jax.tree_util.Partial(allocations.solve_and_differentiate, nested, method)
        assert paths.kernels_in(run, fast.inputs) == expected

    # In each row, one number of one argument is made NaN, infinite or negative.
    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(fast.inputs)
    leaves = [leaf.copy() for leaf in leaves]
    for row in range(SHAPE[0]):
        entries = leaves[row % len(leaves)][row]
        entries.flat[rng.integers(entries.size)] = rng.choice(
            [np.nan, np.inf, -np.inf, -1e3 * fast.draw.size]
        )
    fast, plain = (
        allocations.solve_and_differentiate(nested, method, structure.unflatten(leaves))[0]
        for method in ("auto", "bisection")
    )
    invalid = np.asarray(plain.status) == Status.INVALID_INPUT
    assert invalid.sum() > 32
    np.testing.assert_array_equal(
        np.asarray(fast._fault)[invalid], np.asarray(plain._fault)[invalid]
    )
    np.testing.assert_array_equal(np.asarray(fast.status) == Status.INVALID_INPUT, invalid)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "method"),
    [
        *(
            (family, dtype, "auto")
            for family in list(edges.FAMILIES)[:-2]
            for dtype in allocations.TOLERANCE
        ),
        ("two_powers", np.float64, "auto"),
        ("custom", np.float32, "auto"),
        ("power", np.float32, "bisection"),
        ("exponential", np.float64, "bisection"),
    ],
)
def test_slopes_at_the_edge_of_the_range_are_right_or_inaccurate(family, dtype, method):
    status, close = edges.sweep(family, dtype, 400, method)
    assert (
        np.flatnonzero(
            ~(close & (status == Status.SOLVED)) & (status != Status.INACCURATE)
        ).tolist()
        == []
    )
    assert close.mean() > 1 / 4
