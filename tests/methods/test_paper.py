"""The paper's own claims, checked by brute force on small random instances."""

import itertools

import numpy as np
import pytest

import jaxasc
from tests.helpers import families

ROWS, N = 32, 6
SUBSETS = [frozenset(s) for size in range(N + 1) for s in itertools.combinations(range(N), size)]


@pytest.fixture(scope="module")
def instances():
    d = families.Draw(1, (ROWS, N))
    cost, alpha, beta = families.log(d), d(0.1, 1), d(0.4, 1.2)
    beta[:, 0] += 4
    solution = jaxasc.solve(cost.objective, alpha, beta, method="paper")
    solution.raise_for_status()
    return cost, alpha, beta, solution, jaxasc.paper_trace(cost.objective, alpha, beta)


def rank_function(alpha, beta):
    """f_beta, from equations (8) and (9) and Proposition 1."""
    c = np.concatenate([[0], np.cumsum(alpha)])
    f = {A: c[N] - c[min(A, default=N)] for A in SUBSETS}
    return {A: min(f[D] + beta[list(A - D)].sum() for D in SUBSETS if D <= A) for A in SUBSETS}


def test_gamma_falls_strictly_and_blocks_end_tight(instances):
    _, alpha, _, solution, trace = instances
    assert trace.steps.max() > 2
    for row, steps in enumerate(trace.steps.tolist()):
        gamma, s = np.asarray(trace.gamma)[row], np.asarray(trace.s)[row, :steps]
        assert np.all(np.diff(gamma[:steps]) < 0)
        assert np.isnan(gamma[steps:]).all()
        assert s[-1] == N
        np.testing.assert_allclose(
            np.cumsum(np.asarray(solution.x)[row] - alpha[row])[s - 1], 0, atol=1e-13
        )
        blocks = np.searchsorted(s, np.arange(N), side="right")
        np.testing.assert_array_equal(np.asarray(solution.blocks)[row], blocks)
        np.testing.assert_allclose(np.asarray(solution.prices)[row], gamma[blocks], rtol=1e-13)


def test_each_a_solves_equation_11(instances):
    cost, alpha, beta, _, trace = instances
    a, s, gamma = (np.asarray(each) for each in (trace.a, trace.s, trace.gamma))
    for row, steps in enumerate(trace.steps.tolist()):
        for j, done in enumerate([0, *s[row, : steps - 1]]):
            assert np.isnan(a[row, j, :done]).all()
            assert np.nanmax(a[row, j]) == gamma[row, j] == a[row, j, s[row, j] - 1]
            for l in range(done, N):
                H = np.clip(
                    -cost.objective.weight[row] / a[row, j, l] - cost.objective.offset[row],
                    0,
                    beta[row],
                )
                assert np.sum((H - alpha[row])[done : l + 1]) == pytest.approx(0, abs=1e-12)


def test_x_is_a_base_that_meets_the_exchange_condition(instances):
    cost, alpha, beta, solution, _ = instances
    x = np.asarray(solution.x)
    slopes, pairs = cost.slope(x), 0
    for row in range(ROWS):
        slack = {
            A: rank - x[row, list(A)].sum()
            for A, rank in rank_function(alpha[row], beta[row]).items()
        }
        assert min(slack.values()) > -1e-12
        assert abs(slack[SUBSETS[-1]]) < 1e-12
        for e in range(N):
            dependent = frozenset.intersection(*(A for A in SUBSETS if e in A and slack[A] < 1e-12))
            pairs += len(dependent) - 1
            assert all(slopes[row, e] >= slopes[row, u] - 1e-12 for u in dependent)
    assert pairs > ROWS


def test_a_failed_row_takes_no_steps(instances):
    cost, alpha, beta, _, trace = instances
    beta = beta.copy()
    beta[0] = 0
    steps = jaxasc.paper_trace(cost.objective, alpha, beta).steps
    assert steps.tolist() == [0, *trace.steps[1:].tolist()]
