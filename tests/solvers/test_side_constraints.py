"""subject_to, against HiGHS, Clarabel, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxasc
from jaxasc import Linear, Quadratic, Status, subject_to
from tests.campaigns import side_constraints as depots
from tests.helpers.differences import STEP, assert_close, central, moved


@jax.jit
def two_cars(price, need, cap, offset=0.0):
    due = jnp.zeros((2, 3), need.dtype).at[:, 2].set(need)
    return subject_to(
        lambda extra: jaxasc.solve(Linear(price) + extra, due, 2),
        lambda x: x.sum(0) + offset,
        upper=cap,
    )


PRICE, NEED = np.float32([10, 20, 50]), np.float32([4, 3])


def test_two_cars_on_one_line(defaults):
    solution, prices = two_cars(PRICE, NEED, 3.0, 0.0)
    np.testing.assert_allclose(
        [*solution.x.sum(0), solution.value.sum(), *prices], [3, 3, 1, 140, 40, 30, 0], rtol=1e-5
    )
    for arguments, message in [
        ((NEED, 2.0, 0.0), "INFEASIBLE.*side constraints"),
        ((NEED, np.nan, 0.0), "INVALID_INPUT.*bound is NaN"),
        ((NEED, 3.0, 1.0), "INVALID_INPUT.*not linear"),
        (
            (np.float32([1, 7]), 9.0, 0.0),
            r"failed.\n  row 1 is INFEASIBLE.*falls short.*\n  row 0 is INFEASIBLE.*Another row",
        ),
    ]:
        solution, prices = two_cars(PRICE, *arguments)
        assert np.isnan([*solution.x.ravel(), *prices]).all()
        with pytest.raises(ValueError, match=message):
            solution.raise_for_status()


def test_refusals():
    def plan(extra, **options):
        return jaxasc.solve(Linear([1, 2]) + extra, [0, 1], **options)

    for arguments, message in [
        ((plan, jnp.square), "not linear"),
        ((plan, jax.nn.relu), "not linear"),
        ((lambda extra: plan(extra, integer=True), jnp.sum), "whole units"),
        ((lambda extra: plan(Linear(0)), jnp.sum), "does not use extra"),
        ((plan, lambda x: jnp.tile(x, 3000)), "from 1 to 4096"),
    ]:
        with pytest.raises(ValueError, match=message):
            subject_to(*arguments, upper=1)


@pytest.mark.parametrize("dtype", depots.TOLERANCE)
def test_depots_against_highs_and_clarabel(dtype):
    verdicts = [depots.judge(depots.draw(seed, 20, 24), dtype) for seed in range(24)]
    assert [(seed, status) for seed, (status, right) in enumerate(verdicts) if not right] == []
    assert {status for status, _ in verdicts} == {Status.SOLVED, Status.INFEASIBLE}


@pytest.mark.slow
def test_long_days_of_a_barely_feasible_depot_in_float32():
    verdicts = [depots.judge(depots.draw(seed, 20, 96), np.float32) for seed in (2, 3, 8)]
    assert verdicts == [(Status.SOLVED, True)] * 3


@pytest.mark.slow
def test_redundant_equalities_on_an_entropy_give_sinkhorns_answer():
    scores = np.random.default_rng(0).normal(size=(6, 3))

    def plan(extra):
        return jaxasc.solve(jaxasc.Entropy(scores) + extra, [0, 0, 1])

    solution, _ = subject_to(plan, lambda x: jnp.stack([x.sum(0)] * 2), 2, 2)
    expected = np.exp(scores)
    for _ in range(300):
        expected = special.softmax(np.log(2 * expected / expected.sum(0)), -1)
    np.testing.assert_allclose(solution.x, expected, atol=1e-13)


@pytest.mark.slow
def test_rows_that_only_the_side_constraints_bound_and_a_store_with_kinks():
    def unbounded(extra):
        return jaxasc.solve_nested(Linear([[-1.0, -3], [-2, -1]]) + extra)

    solution, prices = subject_to(unbounded, lambda x: x.sum(0), upper=[1, 2])
    np.testing.assert_allclose([*solution.x.ravel(), *prices], [0, 2, 1, 0, 2, 3], atol=1e-12)

    def stores(extra):
        cost = jaxasc.Piecewise([0], [[9, 10], [49, 50]])
        return jaxasc.solve_storage(cost + extra, retention=[[0.9], [0.5]], lower=-1, upper=1)

    solution, prices = subject_to(stores, lambda x: x.sum(0), lower=-1)
    np.testing.assert_allclose(
        [*solution.x.ravel(), *prices], [1, -0.9, 0.2, -0.1, 0, -29], atol=1e-12
    )


@pytest.mark.parametrize("curved", [True, False])
def test_derivatives_under_vmap(curved):
    rng = np.random.default_rng(0)
    inputs = (
        rng.normal(size=(3, 4, 5)),
        rng.uniform(1, 2, (3, 4, 1)),
        rng.uniform(0.8, 1.2, (3, 4, 1)),
        np.array([[1.4] * 5, [1.5] * 5, [0.1] * 5]),
    )
    direction = jax.tree.map(lambda a: rng.normal(size=a.shape), inputs)

    def results(price, need, weight, cap):
        cost = Linear(price) + Quadratic(0, 1.0 * curved)
        solution, prices = subject_to(
            lambda extra: jaxasc.solve(cost + extra, need * np.eye(5)[4:], 0.9),
            lambda x: (weight * x).sum(0),
            upper=cap,
        )
        return jnp.where(
            solution.ok[0], jnp.concatenate([solution.x.ravel(), solution.value, prices]), 0
        )

    @jax.jit
    def both_modes(inputs):
        values, forward = jax.linearize(jax.vmap(results), *inputs)
        return (
            values,
            forward(*direction),
            jax.linear_transpose(forward, *inputs)(jnp.ones_like(values)),
        )

    values, change, gradient = both_modes(inputs)
    assert np.any(values[:, -5:], -1).tolist() == [True, True, False]
    assert_close(
        change,
        central(*(both_modes(moved(inputs, direction, step))[0] for step in (STEP, -STEP))),
        1e-5,
    )
    assert_close(sum(map(np.vdot, gradient, direction)), change.sum(), 1e-8)


@pytest.mark.slow
def test_the_gradient_at_a_degenerate_optimum_is_finite_and_a_subgradient():
    # Every car is on a bound in every hour, and the first two caps are just met.
    slope = jax.grad(
        lambda cap: two_cars(np.float64(PRICE), np.array([4.0, 4]), cap)[0].value.sum()
    )(np.full(3, 4.0))
    # A unit more in either of those hours saves nothing, and a unit less costs 40 or 30.
    assert np.all((slope <= 1e-9) & (slope >= np.array([-40, -30, 0]) - 1e-9))
    in_price = jax.grad(lambda price: two_cars(price, np.array([4.0, 4]), 4.0)[0].value.sum())
    np.testing.assert_allclose(in_price(np.float64(PRICE)), [4, 4, 0], atol=1e-9)
