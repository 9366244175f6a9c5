"""integer=True, against enumeration and HiGHS."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxasc
from jaxasc import Linear, Quadratic, Status
from tests.campaigns.real_stores import PRICES
from tests.helpers import oracles

ROWS = 96
P, C = np.round(np.random.default_rng(0).uniform(0.1, 4, (2, ROWS, 4)), 1)
# The first three are the usual test costs of the literature.
COSTS = {
    "quartic": (jaxasc.Power(4, 0.25) + Linear(-9 * P), lambda x: x**4 / 4 - 9 * P * x),
    "reciprocal": (jaxasc.Reciprocal(P), lambda x: P / x),
    "fuel": (jaxasc.Reciprocal(P * C**4, 0, 3), lambda x: P * C**4 / x**3),
    "quadratic": (
        Quadratic(np.round(C), P > 1) + Linear(P),
        lambda x: (P > 1) * (x - np.round(C)) ** 2 / 2 + P * x,
    ),
    "tied": (Linear(np.round(P / 2)), lambda x: np.round(P / 2) * x),
    "piecewise": (jaxasc.Piecewise(C[..., None], [-1, 2]), lambda x: 3 * np.maximum(x - C, 0) - x),
    "custom": (
        jaxasc.Custom(lambda x, p: p * x * jax.numpy.log(x), P),
        lambda x: P * x * np.log(np.maximum(x, 1)),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"), list(zip(COSTS, itertools.cycle([np.float32, np.float64]), strict=False))
)
def test_against_enumeration(name, dtype):
    objective, cost = COSTS[name]
    rng = np.random.default_rng(1)
    path = np.cumsum(rng.uniform(0.8, 3, (ROWS, 4)), -1)
    bounds = np.round(
        [
            path - rng.uniform(0, 2, path.shape),
            path + rng.uniform(0, 2, path.shape),
            rng.uniform(2, 6, path.shape),
        ],
        1,
    )
    objective, (least, most, upper) = jax.tree.map(dtype, (objective, bounds))
    solution = jaxasc.solve_nested(objective, least, most, upper=upper, integer=True)

    def allowed(x):
        return np.all(
            (np.cumsum(x, -1) >= bounds[0]) & (np.cumsum(x, -1) <= bounds[1]) & (x <= bounds[2]), -1
        )

    every = np.array(list(itertools.product(np.arange(7.0), repeat=4)))[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        best = np.where(allowed(every), cost(every).sum(-1), np.inf).min(0)
        x, ok = np.float64(solution.x), allowed(every).any(0)
        np.testing.assert_allclose(cost(x).sum(-1)[ok], best[ok], rtol=1e-6, atol=1e-6)
    assert solution.status.tolist() == np.where(ok, Status.SOLVED, Status.INFEASIBLE).tolist()
    assert 0.5 < ok.mean() < 1
    assert allowed(x)[ok].all()
    np.testing.assert_array_equal(x, np.round(x))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_long_rows_with_fractional_demands_against_highs(method, defaults):
    rng = np.random.default_rng(0)
    alpha, center = rng.integers(0, 60, (3, 120)) / 10, rng.normal(3, 3, (3, 120))
    alpha[:, -1] += np.round(np.ceil(alpha.sum(-1)) - alpha.sum(-1), 1)
    weight, due = rng.choice([0, 0.01, 1, 30], alpha.shape), np.round(np.cumsum(alpha, -1), 6)
    plain = Quadratic(center, weight)
    solutions = [
        jaxasc.solve(cost, alpha, 9.5, integer=True, method=method)
        for cost in (plain, plain + Quadratic(0, 0))
    ]
    for row in range(3):  # each unit of each x is a variable of its own
        steps = weight[row, :, None] * (np.arange(9) + 0.5 - center[row, :, None])
        sums = optimize.LinearConstraint(np.repeat(np.tri(120), 9, 1), due[row], due[row, -1])
        best = optimize.milp(
            steps.ravel(),
            integrality=1,
            bounds=(0, 1),
            constraints=sums,
            options={"mip_rel_gap": 0},
        )
        for solution in solutions:
            np.testing.assert_allclose(
                solution.value[row], best.fun + weight[row] @ center[row] ** 2 / 2, rtol=2e-6
            )


def test_a_battery_in_whole_units_on_real_prices(defaults):
    weeks = np.round(PRICES[: 8 * 168].reshape(8, 168) / 10)
    plan = jaxasc.solve_nested(Linear(weeks), -0.5, 7.9, lower=-3.2, upper=2.9999999, integer=True)
    np.testing.assert_array_equal(plan.value, [oracles.highs(week, 0, 7, -3, 3) for week in weeks])
    np.testing.assert_array_equal(plan.x, np.round(plan.x))


def test_x_has_no_derivative_and_the_value_keeps_its_own(defaults):
    def results(center, total):
        cost = Quadratic(center)
        solution = jaxasc.solve(cost, total * np.array([0, 0, 1]), integer=True)
        return solution.x, solution.value, jaxasc.losses.fenchel_young(solution, cost, [5, 0, 0])

    center = np.array([0.2, 1.4, 2.7])
    assert results(center, 5.0)[0].tolist() == [0, 2, 3]
    x, value, loss = jax.jacrev(results, (0, 1))(center, 5.0)
    assert not np.any([*np.ravel(x[0]), *x[1], value[1]])
    np.testing.assert_allclose([value[0], loss[0]], [center - [0, 2, 3], [-5, 2, 3]], atol=1e-6)


@pytest.mark.parametrize(
    ("alpha", "message"),
    [
        ([0, 0, 2.5], r"INFEASIBLE.*not a whole number"),
        ([8e6, 8e6, 8e6], r"INACCURATE.*too large for the float type"),
        ([0, 0, 1e12], r"INACCURATE.*too large for the float type"),
        ([0, np.nan, 1], r"INVALID_INPUT.*alpha is NaN"),
    ],
)
def test_failures(alpha, message, defaults):
    solution = jaxasc.solve(Quadratic(), [alpha, [0.1, 0.2, 2.7]], integer=True)
    assert solution.x[1].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match=message):
        solution.raise_for_status()
