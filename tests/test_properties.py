"""Seeded random instances, with infinities, ties and extreme scales."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import campaign, families

# Compiling dominates, so each family gets one precision and entry point here. The campaign has all.
CASES = [
    pytest.param(
        family,
        [np.float32, np.float64][i % 2],
        i % 4 != 3,
        # This one takes longer to run unoptimised than to optimise.
        marks=[pytest.mark.optimised] if family == "entropy+quadratic" else [],
    )
    for i, family in enumerate(families.ALL)
]


@pytest.mark.every_platform
@pytest.mark.parametrize(("family", "dtype", "nested"), CASES)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_rows_are_right_independent_and_differentiable(family, dtype, nested, data):
    seed = data.draw(st.integers(0, 2**32))
    scale = st.integers(-campaign.MAX_SCALE[dtype], campaign.MAX_SCALE[dtype])
    batch = campaign.run_batch(
        family, dtype, nested, seed, (128, 6), data.draw(scale), data.draw(scale)
    )
    assert batch.right.all(), np.flatnonzero(~batch.right)
    assert batch.finite_gradients().all()

    def spoil_odd_rows(leaf):
        return (
            np.where(np.arange(128).reshape(-1, *[1] * (leaf.ndim - 1)) % 2, dtype(np.nan), leaf)
            if leaf.ndim
            else leaf
        )

    spoiled, gradients = campaign.solve_and_differentiate(
        batch.solver, jax.tree.map(spoil_odd_rows, batch.inputs)
    )
    assert not np.asarray(spoiled.ok)[1::2].any()
    np.testing.assert_array_equal(np.asarray(spoiled.x)[::2], np.asarray(batch.solution.x)[::2])
    for after, before in zip(*map(jax.tree.leaves, (gradients, batch.gradients)), strict=True):
        assert np.isfinite(after).all()
        if after.ndim:
            np.testing.assert_array_equal(np.asarray(after)[::2], np.asarray(before)[::2])
            assert not np.asarray(after)[1::2].any()
