"""The kernel's answers and gradients. CAMPAIGN=1 runs every family, precision and layout."""

import itertools
import os

import jax
import numpy as np
import pytest

import jaxasc
from benchmarks.instances import standard
from jaxasc._kernel.gpu import compiling
from tests.campaigns import allocations, real_stores, sites
from tests.helpers import families, paths

# No batch fills its last warp. The rows take from one lane to several warps, and 9,000 variables
# do not fit in registers.
CASES = [
    ("quadratic", np.float32, False, (37, 33)),
    ("entropy", np.float64, False, (70, 3)),
    ("log+linear", np.float32, True, (5, 300)),
    ("linear", np.float32, True, (2, 9000)),
]
if os.environ.get("CAMPAIGN"):
    closed = [name for name in families.ALL if "custom" not in name and name != "entropy+quadratic"]
    shapes = itertools.cycle([(70, 1), (37, 7), (37, 24), (9, 70), (5, 250), (3, 700), (2, 16384)])
    CASES += [
        (*each, next(shapes))
        for each in itertools.product(closed, allocations.TOLERANCE, (False, True))
    ]
    CASES += [("custom_smooth", np.float32, True, (37, 7))]


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: f"{case[0]}-{case[1].__name__}-{case[3][1]}"
)
def test_answers_statuses_and_derivatives(case, gpu):
    for seed in range(1 if case[3][1] > 1000 else 3):
        arguments = *case[:3], seed, case[3], 3 * seed, -5 * seed, seed % 2
        batch = allocations.run_batch(*arguments)
        assert np.flatnonzero(~batch.right()).tolist() == []
        assert len(gpu.launches) >= 2
        gpu.launches.clear()
        allocations.assert_same(batch, allocations.run_batch(*arguments, method="bisection"))
        assert gpu.launches == []


@pytest.mark.parametrize(
    ("rows", "n"), [(37, 24), *[(5, 168), (2, 700)] * bool(os.environ.get("CAMPAIGN"))]
)
def test_leaky_stores_on_real_prices(rows, n, gpu):
    for _, _, right, valid in real_stores.judge("two pieces", 0, rows, n):
        assert right.all()
        assert valid.all()
    assert gpu.launches


def test_a_site_with_ties_and_failed_rows(gpu):
    options = [name for name in sites.DEFAULTS if "peak" not in name or os.environ.get("CAMPAIGN")]
    site = sites.draw(1, options, 37)
    site["load"][::9, 5], site["import_max"][::9] = 64, 6
    ((plan, right),) = sites.judge(site, dtypes=(np.float32,))
    assert right.all()
    assert 0.5 < plan.ok.mean() < 1
    assert gpu.launches


def test_whole_units(gpu):
    center, weight, alpha, beta = (np.float32(each) for each in standard(9, 12))
    fast, plain = (
        jaxasc.solve(
            jaxasc.Quadratic(9 * center, weight),
            np.round(9 * alpha),
            np.ceil(9 * beta),
            integer=True,
            method=each,
        ).x
        for each in ("auto", "bisection")
    )
    np.testing.assert_array_equal(fast, plain)
    assert np.isfinite(fast).all()
    assert paths.kernels_in(allocate, center, weight, alpha, beta) == {"find"}
    assert len(gpu.launches) == 1


@jax.jit
def allocate(center, weight, alpha, beta):
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).x


def test_a_row_depends_on_no_neighbour_and_a_new_batch_compiles_no_kernel(gpu):
    inputs = [np.float32(each) for each in standard(43, 9)]
    inputs[1][::2] *= np.float32(10) ** np.linspace(-6, 6, 9, dtype=np.float32)
    inputs[2][::3, :-1], inputs[0][5, 2] = 0, np.nan
    together, order = np.asarray(allocate(*inputs)), np.random.default_rng(0).permutation(43)
    for rows in order, order[:1], order[:33], order[:42].reshape(2, 3, 7):
        np.testing.assert_array_equal(allocate(*(each[rows] for each in inputs)), together[rows])
    shared = allocate(
        inputs[0][:6].reshape(2, 3, 9), inputs[1][:2, None], inputs[2][:3], inputs[3][0] + 1
    )
    np.testing.assert_array_equal(
        shared[1, 1], allocate(inputs[0][4], inputs[1][1], inputs[2][1], inputs[3][0] + 1)
    )
    assert len({binary.cubin for binary, *_ in gpu.launches}) == 1


def test_sparsemax_over_a_vocabulary_shares_its_scratch_among_rows(gpu, monkeypatch):
    monkeypatch.setattr(compiling, "_BLOCKS_WITH_SCRATCH", 1)
    n = compiling.LONGEST_ROW if os.environ.get("CAMPAIGN") else 17_000
    scores = np.random.default_rng(0).normal(size=(2, n)).astype(np.float32)
    ordered = -np.sort(-np.float64(scores))
    threshold = np.max((np.cumsum(ordered, -1) - 1) / np.arange(1, n + 1), -1, keepdims=True)
    expected = np.maximum(scores - threshold, 0)
    np.testing.assert_allclose(jaxasc.ops.sparsemax(scores), expected, atol=1e-6)
    assert len(gpu.launches) == 1
