"""within_budget, against HiGHS, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Linear, Quadratic, Status, solve_battery, within_budget
from tests.helpers.batteries import DAYS, draw, highs, rows_of
from tests.helpers.differences import assert_close, assert_derivatives
from tests.helpers.paths import compilations


def test_a_limit_on_cycles(defaults):
    plan, price = within_budget(lambda fee: solve_battery([10, 50, 20, 40], 1, 1, wear=fee), 1.5)
    np.testing.assert_allclose(
        [*plan.discharge, plan.value, price], [0, 1, 0, 0.5, -50, 20], atol=1e-5
    )
    np.testing.assert_allclose(
        [plan.level, plan.prices], [[1, 0, 0.5, 0], [10, 20, 20, 20]], atol=1e-5
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 4e-6), (np.float64, 1e-10)])
def test_cycles_on_real_days_against_highs(dtype, tolerance):
    @jax.jit
    def limited(b, budget):
        return within_budget(lambda fee: solve_battery(**b | {"wear": b["wear"] + fee}), budget)

    for seed in range(2):
        b, budget = draw(seed), np.resize([0, 0.5, 1, 1.75, 2, 99], len(DAYS))
        plan, price = jax.tree.map(np.asarray, limited(*jax.tree.map(dtype, (b, budget[:, None]))))
        np.testing.assert_allclose(
            plan.value, list(map(highs, rows_of(b), budget)), atol=4e3 * tolerance
        )
        used = plan.discharge.sum(-1)
        assert np.all(used <= budget + 4 * tolerance)
        np.testing.assert_allclose(used[price > 1e-2], budget[price > 1e-2], atol=4 * tolerance)
        level = b["retention"] * np.hstack([b["initial"], plan.level[:, :-1]]) + plan.x
        np.testing.assert_allclose(level, plan.level, atol=tolerance)


def emissions(center, rate, budget):
    def plan(fee):
        return jaxasc.solve_nested(Quadratic(center) + Linear(fee * rate), lower=-np.inf)

    solution, price = within_budget(plan, budget)
    return solution.x, solution.value, price


@pytest.mark.slow
def test_a_smooth_budget_under_vmap_matches_the_projection_to_second_order():
    def projection(center, rate, budget):
        price = jnp.maximum(center @ rate - budget, 0) / (rate @ rate)
        return center - price * rate, price**2 * (rate @ rate) / 2, price

    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(6, 4)), rng.uniform(0.5, 2, 4), rng.normal(size=6)

    def derivatives(function):
        def loss(*inputs):
            return sum(jnp.sin(a).sum() for a in jax.vmap(function, (0, None, 0))(*inputs))

        return jax.jit(lambda: jax.jvp(jax.value_and_grad(loss, (0, 1, 2)), inputs, inputs))()

    assert_close(derivatives(emissions), derivatives(projection), 1e-9)


def test_derivatives_at_a_kink():
    def plan(prices, rate, cap, budget):
        def at(fee):
            return jaxasc.solve(Linear(prices + fee * rate), [0, 0, 0, 1.5], cap)

        solution, price = within_budget(at, budget)
        return solution.x, solution.prices, solution.value, price

    rates = np.array([[4, 3, 1.5, 0.4]])
    inputs = np.array([[1, 2.2, 3.1, 5]] * 3), rates, 0.9, np.array([4.7, 3, 1.9])
    x = assert_derivatives(plan, inputs, 1e-6)[0]
    np.testing.assert_allclose(np.sum(x * rates, -1), inputs[-1])


def test_failed_rows_and_refusals():
    def cost(shared, demand, budget):
        def plan(fee):
            return jaxasc.solve(Quadratic(shared) + Linear(fee * np.array([[1.0, 2]])), demand)

        solution, _ = within_budget(plan, budget)
        return jnp.where(solution.ok, solution.value, 0).sum(), solution

    demand, budget = (
        np.array([[0, 1.0]] * 4 + [[0, np.nan]]),
        np.array([1.25, np.inf, 0.5, np.nan, 2]),
    )
    (shared, by_budget), solution = jax.jit(jax.grad(cost, (0, 2), has_aux=True))(
        0.0, demand, budget
    )
    assert solution.status.tolist() == [0, 0, Status.INFEASIBLE, *[Status.INVALID_INPUT] * 2]
    np.testing.assert_allclose([shared, *by_budget], [-2, -0.5, 0, 0, 0, 0], atol=1e-12)
    with pytest.raises(ValueError, match=r"(?s)within its budget.*budget is NaN.*alpha is NaN"):
        solution.raise_for_status()
    with pytest.raises(ValueError, match="whole units"):
        within_budget(lambda fee: jaxasc.solve(Linear(fee), [0, 1], integer=True), 1)
    with pytest.raises(TypeError, match="whole Solution"):
        within_budget(lambda fee: jaxasc.solve(Linear(fee), [0, 1]).x, 1)


def test_new_numbers_compile_nothing_and_get_their_own_answers(defaults):
    def limited(top, scale):
        prices = np.float32([10, 50, 20, top])
        return within_budget(lambda fee: solve_battery(prices, 1, 1, wear=scale * fee), 1.5 * scale)

    limited(40, 1.0)
    with compilations() as compiled:
        plan, price = limited(44, 2.0)
    assert compiled == []
    np.testing.assert_allclose([plan.value, price], [-52, 12], rtol=1e-6)


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_budget_that_binds_at_a_price_of_almost_nothing(curvature):
    def first(budget):
        def plan(fee):
            return jaxasc.solve(Quadratic(0, curvature) + Linear(fee * np.array([1.0, 0])), [0, 1])

        return within_budget(plan, budget)[0].x[0]

    budget = 0.5 - 1e-8 if curvature else 0.25
    np.testing.assert_allclose(jax.value_and_grad(first)(budget), [budget, 1], rtol=1e-12)
