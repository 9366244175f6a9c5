"""Every family and method against a solver built on SciPy, and against published optima."""

import functools
import itertools

import numpy as np
import pytest

import jaxasc
from benchmarks.instances import PUBLISHED, published_instance, standard
from examples.datasets import dutch_power
from tests.helpers import families, oracles

SHAPE = 32, 8


@functools.cache
def reference(family):
    d = families.Draw(0, SHAPE)
    cost = families.SMOOTH[family](d)
    alpha = np.where(d.chance(0, 0.3), 0, d(0.1, 1))
    alpha[:, -1] += 0.25
    beta = np.where(d.chance(0, 0.5), np.inf, d(0.5, 1.5))
    beta[:, 0] = np.inf  # so alpha may exceed beta further on

    def solve_row(row):
        def slope(x):
            with np.errstate(divide="ignore"):
                return cost.slope(x)[row]

        return oracles.pool_adjacent_violators(slope, alpha[row], np.minimum(beta[row], 16))

    return cost, alpha, beta, np.array([solve_row(row) for row in range(2)])


# The JAX implementation is slow to compile. test_properties.py runs it on the other families.
@pytest.mark.parametrize(
    ("family", "dtype", "method"),
    [
        *itertools.product(families.SMOOTH, [np.float64, np.float32], ["auto"]),
        ("power", np.float64, "bisection"),
        ("log", np.float32, "bisection"),
        ("reciprocal", np.float64, "bisection"),
        ("exponential", np.float32, "paper"),
    ],
)
def test_matches_scipy(family, dtype, method):
    tolerance = 1e-10 if dtype == np.float64 else 2e-5
    cost, alpha, beta, expected = reference(family)
    solution = jaxasc.solve(cost.at(dtype), alpha.astype(dtype), beta.astype(dtype), method=method)
    assert solution.ok.all()
    assert solution.x.dtype == solution.prices.dtype == solution.value.dtype == dtype
    np.testing.assert_allclose(solution.x[:2], expected, atol=tolerance, rtol=0)
    bounds = oracles.Bounds.ascending(alpha, beta)
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, tolerance).all()


@pytest.mark.parametrize("two_sided", [True, False])
def test_published_optima(two_sided):
    objective, bounds = published_instance(1000, two_sided)
    value = jaxasc.solve_nested(objective, **bounds).value
    np.testing.assert_allclose(value, PUBLISHED[1000, two_sided], rtol=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_two_years_of_battery_arbitrage_match_highs(dtype, tolerance):
    prices = dutch_power().price_eur_mwh.to_numpy()[: 104 * 168].reshape(104, 168)
    capacity, rate = 3.7, 1.1
    solution = jaxasc.solve_nested(
        jaxasc.Linear(prices.astype(dtype)), 0, capacity, lower=-rate, upper=rate
    )
    expected = [oracles.highs(week, 0, capacity, -rate, rate) for week in prices]
    np.testing.assert_allclose(solution.value, expected, rtol=tolerance)
    stored = np.cumsum(np.asarray(solution.x, float), -1)
    assert -tolerance <= stored.min()
    assert stored.max() <= capacity + tolerance
    assert np.abs(solution.x).max() <= dtype(rate)


@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_a_cap_just_out_of_reach_blurs_no_variable_of_a_long_block(method):
    center = np.float32(np.random.default_rng(0).uniform(1, 2, (16, 500)))
    beta = np.where(np.arange(500) % 50 == 0, center * np.float32(1 + 2e-5), np.float32(3))
    alpha = np.float32(np.arange(500) == 499) * center.sum(-1, keepdims=True)
    solution = jaxasc.solve(jaxasc.Quadratic(center), alpha, beta, method=method)
    np.testing.assert_allclose(solution.x, center, atol=3e-6)


def test_long_float32_rows_stay_accurate():
    center, weight, alpha, beta = (np.float32(each) for each in standard(2, 100_003))
    solution = jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta)
    bounds = oracles.Bounds.ascending(np.float64(alpha), np.float64(beta))
    cost = families.Cost(None, lambda x: weight * (x - center))
    assert solution.ok.all()
    assert oracles.optimal(bounds, cost, solution.x, solution.prices, 5e-6).all()

    # Equal terms round alike, so their errors add up instead of cancelling.
    ones, total = np.ones_like(alpha), np.zeros_like(alpha)
    total[:, -1] = 0.7 * alpha.shape[1], 1
    even = jaxasc.solve(jaxasc.Quadratic(0 * ones, ones), total, np.inf * ones)
    np.testing.assert_allclose(even.x, total[:, -1:] / alpha.shape[1] * ones, rtol=2e-5)

    # A small shortfall early on must not hide in the rounding of the whole row.
    beta[0, 0] = alpha[0, 0] - 1e-4
    status = jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta).status
    assert status.tolist() == [jaxasc.Status.INFEASIBLE, jaxasc.Status.SOLVED]
