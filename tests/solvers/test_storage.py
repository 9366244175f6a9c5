"""solve_storage, against Clarabel, HiGHS, the optimality conditions and finite differences."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from examples.datasets import dutch_power
from jaxasc import Custom, Linear, Piecewise, Quadratic, Status, solve_storage
from tests.campaigns import stores
from tests.helpers import paths
from tests.helpers.batteries import BOTH_METHODS
from tests.helpers.differences import assert_derivatives

PRICES = dutch_power().price_eur_mwh.to_numpy()
BATTERY = {"initial": 1.0, "level_min": 0.0, "level_max": 2.0, "lower": -1.0, "upper": 1.0}
VALUE_TOLERANCE = {np.float32: 1e-4, np.float64: 1e-10}
X_TOLERANCE = {np.float32: 1e-3, np.float64: 1e-8}
on_a_cpu_kernel = paths.PLATFORM == "cpu" and "cpu" in jaxasc.kernels()


@pytest.fixture(scope="module")
def small():
    return solve_storage(Linear(np.float32([3, 1, 2])), Quadratic(1), **BATTERY)


def test_a_cost_on_the_level(small):
    plan = small
    assert isinstance(plan, jaxasc.Solution)
    np.testing.assert_allclose([plan.x, plan.level], [[-1, 1, -1], [0, 1, 0]], atol=1e-6)
    np.testing.assert_allclose(plan.value, -3, rtol=1e-6)
    assert plan.blocks.tolist() == [0, 1, 1]


def test_a_leak(defaults):
    prices = 50 + 30 * np.sin(np.pi * np.arange(720) / 12)
    plan = solve_storage(Linear(prices), retention=0.9, level_max=4, lower=-1, upper=1)
    np.testing.assert_allclose(plan.value, -1343.3565, rtol=2e-6)


def test_losses_at_negative_prices(defaults):
    plan = solve_storage(
        Linear([-10 / 0.9, -10, 50 / 0.9, 50]),
        level_min=[-np.inf, 0] * 2,
        level_max=[np.inf, 0.5] * 2,
        lower=[0, -1] * 2,
        upper=[0.9, 0] * 2,
    )
    np.testing.assert_allclose(plan.x, [0.9, -0.4, 0, -0.5], atol=1e-6)
    np.testing.assert_allclose(plan.value, -31, rtol=1e-6)


@BOTH_METHODS
def test_following_ones_own_plan(level_cost, defaults):
    hours = jnp.arange(8)

    def hour(charge, now):
        plan = solve_storage(
            Linear(8.0 - hours),
            level_cost,
            initial=charge[:, None],
            level_min=jnp.where(hours == 7, 59, 0),
            lower=0,
            upper=jnp.where(hours >= now, 2.475, 0),
        )
        return charge + plan.x[:, now], plan.ok

    charge, ok = jax.lax.scan(hour, jnp.arange(400, 590) / 10, hours)
    assert ok.all()
    np.testing.assert_allclose(charge, 59, rtol=64 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_that_only_rounding_keeps_apart(dtype):
    """The first level wants to be low and the second high. The last flow has next to no room."""
    floor = dtype([[0.3, 0.3, 0]] * 2)
    ceiling = np.nextafter(floor, dtype(1)) + dtype([0, 0, 2])
    upper = dtype([[1, 1, 1e-20], [1, 1, 1e6 * np.finfo(dtype).tiny]])

    def value(bounds):
        prices, lower = Linear(dtype([3, -5, -2])), dtype([-1, -1, 0])
        plan = solve_storage(prices, Quadratic(1), lower=lower, **bounds)
        return plan.value.sum(), plan

    bounds = {"level_min": floor, "level_max": ceiling, "upper": upper}
    gradient, plan = jax.jit(jax.grad(value, has_aux=True))(bounds)
    np.testing.assert_allclose(plan.level, 0.3, rtol=1e-6)
    expected = {
        "level_min": [3 + 5 - 0.7, 0, 0],
        "level_max": [0, -5 - 0.7 - 0.7, 0],
        "upper": [0, 0, -2 - 0.7],
    }
    for name, each in expected.items():
        np.testing.assert_allclose(gradient[name], [each] * 2, atol=1e-5)


def test_with_no_cost_at_all_the_prices_are_0():
    bounds = {"initial": 1.5, "inflow": [-0.5, -0.25, -1.25], "level_max": [2.5, 1.5, 0.5]}
    plan = solve_storage(Linear(0.0), Quadratic(0.0, 0.0), level_min=-np.inf, **bounds)
    assert plan.prices.tolist() == [0, 0, 0]


def test_without_a_level_cost_or_a_leak_it_is_solve_nested():
    def plan(prices):
        return solve_storage(Linear(prices) + Quadratic(0, 9), inflow=0.25, **BATTERY)

    days, arrived = PRICES[:72].reshape(3, 24), 1 + np.arange(1, 25) / 4
    nested = jaxasc.solve_nested(
        Linear(days) + Quadratic(0, 9), -arrived, 2 - arrived, lower=-1, upper=1
    )
    np.testing.assert_allclose(plan(days).x, nested.x, atol=1e-13)
    np.testing.assert_allclose(
        plan(days).level, np.cumsum(np.asarray(nested.x), -1) + arrived, atol=1e-13
    )
    assert paths.kernels_in(plan, days) == (
        {"find"} if paths.PLATFORM in jaxasc.kernels() else set()
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", VALUE_TOLERANCE)
@pytest.mark.parametrize(("rows", "n"), [(24, 24), (1, 8760)])
def test_real_prices_against_clarabel_and_highs(rows, n, dtype):
    prices = dtype(PRICES[-rows * n :]).reshape(rows, n)
    for square, level_square, retention in (4, 6, 0.99), (0, 3, 1), (0.5, 0, 0.999), (0, 0, 0.995):
        bounds = BATTERY | {"retention": dtype(retention), "initial": float(square > 0)}
        plan = solve_storage(
            Linear(prices) + Quadratic(0, dtype(square)),
            Quadratic(1, dtype(level_square)),
            **bounds,
        )
        assert plan.ok.all()
        for row, cost in enumerate(np.float64(prices)):
            if square or level_square:
                value, x = stores.clarabel_store(
                    cost, square, -level_square, level_square, **bounds
                )
                value += n * level_square / 2
                np.testing.assert_allclose(
                    np.asarray(plan.x)[row], x, atol=X_TOLERANCE[dtype], rtol=0
                )
            else:
                value = stores.highs_store(cost, float(bounds["retention"]), 2, -1, 1)
            np.testing.assert_allclose(
                np.asarray(plan.value)[row], value, rtol=VALUE_TOLERANCE[dtype]
            )


@pytest.mark.parametrize(
    ("pair", "dtype"),
    [
        (stores.PAIRS[k], dtype)
        for k, dtype in [(0, np.float32), (2, np.float64), (3, np.float32), (-1, np.float32)]
    ],
)
def test_random_stores(pair, dtype):
    for seed in range(6):
        scale = stores.MAX_SCALE[dtype] * (seed - 2) // 3
        batch = stores.run_batch(pair, dtype, seed, (128, 6), scale, -scale // 2, seed % 2)
        assert np.flatnonzero(~batch.right()).tolist() == []
        assert batch.finite_gradients().all()
        assert Status.INACCURATE not in np.asarray(batch.solution.status)

    odd = np.arange(128) % 2 == 1
    inputs = (
        *batch.inputs[:2],
        batch.inputs[2] | {"inflow": np.where(odd[:, None], np.nan, batch.inputs[2]["inflow"])},
    )
    spoiled, gradients = stores.solve_and_differentiate(inputs)
    assert np.all(np.asarray(spoiled.status)[odd] == Status.INVALID_INPUT)
    np.testing.assert_array_equal(np.asarray(spoiled.x)[~odd], np.asarray(batch.solution.x)[~odd])
    for after, before in zip(*map(jax.tree.leaves, (gradients, batch.gradients)), strict=True):
        if after.ndim:
            np.testing.assert_array_equal(np.asarray(after)[~odd], np.asarray(before)[~odd])
            assert not np.asarray(after)[odd].any()


HARD_BATCHES = {
    # Bounds that only rounding keeps from being met, and an x far beyond the row's size.
    (4, np.float32, 12): [(2678337845, 0, 0, 0), (1957605131, 0, 0, 0), (3381433517, -2, 3, 1)],
    # A quartic flow near 0, a level beside a pole, and steps that go round in a cycle.
    (6, np.float32, 3): [(3347121484, 0, 0, 0), (450970978, 0, 0, 1), (2191442794, 10, -11, 1)],
    # A knot that lies one float below a bound.
    (3, np.float64, 7): [(2227737443, 0, 0, 1)],
}


@pytest.mark.slow
@pytest.mark.parametrize(("pair", "dtype", "n"), HARD_BATCHES)
def test_no_sound_store_is_inaccurate(pair, dtype, n):
    for seed, *scales in HARD_BATCHES[pair, dtype, n]:
        batch = stores.run_batch(stores.PAIRS[pair], dtype, seed, (2048, n), *scales)
        assert Status.INACCURATE not in np.asarray(batch.solution.status)
        assert batch.right(rays=0).all()
        assert batch.finite_gradients().all()


def test_a_level_that_is_held_on_a_pole():
    batch = stores.run_batch(stores.PAIRS[7], np.float32, 2057513874, (2048, 12))
    assert Status.INACCURATE not in np.asarray(batch.solution.status)
    assert batch.right(rays=0).all()
    for row, period in (10, 3), (1971, 7):
        with pytest.raises(ValueError, match=rf"INFEASIBLE at index {period}: .* on a pole"):
            jax.tree.map(operator.itemgetter(row), batch.solution).raise_for_status()


def test_the_kernel_agrees_with_the_jax_implementation():
    def solve(inputs):
        return solve_storage(*inputs[:2], **inputs[2])

    batch = stores.run_batch(stores.PAIRS[2], np.float64, 0, (128, 6))
    assert paths.kernels_in(solve, batch.inputs) == (
        {"interior", "recurrence"} if on_a_cpu_kernel else set()
    )
    exported = jax.export.export(
        jax.jit(lambda inputs: vars(solve(inputs)) | {"_causes": None, "_has_level_cost": None})
    )(batch.inputs)
    assert "custom_call" not in exported.mlir_module()
    plain = exported.call(batch.inputs)
    np.testing.assert_array_equal(plain["status"], batch.solution.status)
    np.testing.assert_allclose(plain["value"], batch.solution.value, rtol=1e-11, atol=1e-11)


@pytest.mark.slow
def test_custom_costs_are_right_or_inaccurate():
    def cost(x, target, sharp):
        return jnp.where(
            sharp > 0, jnp.abs(x - target), jnp.logaddexp(4 * (x - target), target - x)
        )

    prices, sharp = PRICES[:48].reshape(8, 6) / 20, np.arange(8)[:, None] % 2
    plan = solve_storage(
        Linear(prices) + Quadratic(), Custom(cost, 0.7, sharp), retention=0.9, **BATTERY
    )
    assert np.asarray(plan.ok)[::2].all()
    level, p = np.asarray(plan.level)[::2], np.asarray(plan.prices)[::2]
    miss = 5 / (1 + np.exp(5 * (0.7 - level))) - 1 + p - 0.9 * np.pad(p[:, 1:], [(0, 0), (0, 1)])
    assert np.all(
        (np.abs(miss) < 1e-12) | ((level == 0) & (miss > 0)) | ((level == 2) & (miss < 0))
    )

    exact = solve_storage(
        Linear(prices) + Quadratic(), Piecewise([0.7], [-1, 1]), retention=0.9, **BATTERY
    )
    right = np.all(np.abs(plan.x - exact.x) < 1e-10, -1)
    assert np.all((right | (np.asarray(plan.status) == Status.INACCURATE))[1::2])
    assert right[1::2].any()


@pytest.mark.parametrize("on_level", [jaxasc.Exponential, Linear], ids=["interior", "bisection"])
def test_derivatives_in_every_argument(on_level):
    rng = np.random.default_rng(1)

    def plan(center, weight, target, knots, initial, inflow, retention, low, high, lower, upper):
        solution = solve_storage(
            Quadratic(center, weight) + Piecewise(knots, [0, 1.5]),
            on_level(target),
            initial=initial,
            inflow=inflow,
            retention=retention,
            level_min=low,
            level_max=high,
            lower=lower,
            upper=upper,
        )
        return solution.x, solution.level, solution.prices, solution.value

    def draw(low, high, shape=(6, 8)):
        return rng.uniform(low, high, shape)

    inputs = (
        draw(-1, 4),
        draw(0.5, 2),
        draw(0.1, 0.3),
        draw(0, 0.3, (6, 8, 1)),
        draw(0.4, 0.6, (6, 1)),
    )
    inputs += (
        draw(-0.1, 0.1),
        draw(0.7, 1.1),
        draw(0, 0.2),
        draw(0.9, 1.2),
        draw(-0.6, -0.4),
        draw(0.4, 0.6),
    )
    x, level = assert_derivatives(plan, inputs, 1e-6)[:2]
    assert all(
        np.any(a == b)
        for a, b in [
            (x, inputs[-1]),
            (x, inputs[3][..., 0]),
            (level, inputs[7]),
            (level, inputs[8]),
        ]
    )


@pytest.mark.optimised
def test_derivatives_with_linear_costs():
    def plan(prices, initial, retention, capacity, rate):
        solution = solve_storage(
            Linear(prices),
            initial=initial,
            retention=retention,
            level_max=capacity,
            lower=-rate,
            upper=rate,
        )
        return solution.x, solution.level, solution.prices, solution.value

    assert_derivatives(plan, (PRICES[264:360].reshape(4, 24) / 50, 0.3, 0.97, 2.0, 0.7), 1e-6)


def test_with_a_kinked_level_cost_a_tie_is_shared_and_its_derivative_goes_to_the_earliest():
    def plan(wanted):
        return solve_storage(
            Linear([1.0, 1, 1]),
            Piecewise([9], [0, 1]),
            level_min=jnp.array([0.0, 0, 1]) * wanted,
            lower=0,
            upper=1,
        ).x

    x, change = jax.jvp(plan, (1.5,), (1.0,))
    np.testing.assert_allclose(x.sum(), 1.5)
    assert np.all((x > 0.1) & (x < 0.9))
    np.testing.assert_allclose(change, [1, 0, 0])


def test_each_failure_has_its_status_and_cause():
    plan = jax.vmap(
        lambda retention, least, most: solve_storage(
            Linear([-1.0, 0]), retention=retention, level_min=least, upper=most
        )
    )(np.array([0.5, -1, 0.5, 0.5]), np.array([0.0, 0, 3, 0]), np.array([1, 1, 1, np.inf]))
    assert plan.status.tolist() == [
        Status.SOLVED,
        Status.INVALID_INPUT,
        Status.INFEASIBLE,
        Status.UNBOUNDED,
    ]
    assert np.isnan(plan.level).all(-1).tolist() == [False, True, True, True]
    with pytest.raises(
        ValueError, match=r"(?s)retention is negative.*level falls short.*initial.*runs off"
    ):
        plan.raise_for_status()
    with pytest.raises(ValueError, match="last axis of length 1"):
        solve_storage(Linear([1, 2]), initial=[1, 2])


def test_the_losses_take_a_leak_and_ask_for_a_cost_on_the_level(small):
    today, guess = (
        solve_storage(Linear(each), retention=0.9, **BATTERY) for each in PRICES[:48].reshape(2, 24)
    )
    expected = PRICES[:24] @ np.asarray(guess.x - today.x)
    np.testing.assert_allclose(jaxasc.losses.regret(guess, Linear(PRICES[:24]), today), expected)
    with pytest.raises(ValueError, match="cost on the level"):
        jaxasc.losses.regret(small, Linear([3, 1, 2]), small)


def test_the_losses_with_a_cost_on_the_level():
    today, yesterday = PRICES[48:96].reshape(2, 24)

    def plan(prices, weight):
        return solve_storage(Linear(prices), Quadratic(1, weight), retention=0.9, **BATTERY)

    def excess(weight, loss):
        best, cost = plan(today, weight), {"level_cost": Quadratic(1, weight)}
        if loss is jaxasc.losses.regret:
            return loss(guess, Linear(today), best, **cost)
        return loss(best, Linear(today), guess, **cost)

    guess, best = plan(yesterday, 2.0), plan(today, 9.0)
    ageing = np.sum((np.asarray(guess.level) - 1) ** 2 - (np.asarray(best.level) - 1) ** 2) / 2
    for loss in jaxasc.losses.regret, jaxasc.losses.fenchel_young:
        found = jax.jit(jax.value_and_grad(excess), static_argnums=1)(9.0, loss)
        np.testing.assert_allclose(
            found, [today @ np.asarray(guess.x - best.x) + 9 * ageing, ageing]
        )
    with pytest.raises(TypeError, match="solutions of solve_storage"):
        jaxasc.losses.fenchel_young(best, Linear(today), guess.x, level_cost=Quadratic())


def test_the_plot_draws_the_level_between_its_bounds(small):
    lines = jaxasc.plot.solution(small, level_min=0, level_max=2).axes[1].lines
    np.testing.assert_allclose(
        [line.get_ydata()[-3:] for line in lines], [[0, 1, 0], [0] * 3, [2] * 3], atol=1e-6
    )


def test_an_endless_gain_hides_no_shortfall_after_the_store_is_emptied(defaults):
    plan = solve_storage(
        Linear([-1, 1, 1]), retention=[1, 0, 1], level_min=[0, 0, 3], lower=0, upper=[np.inf, 1, 1]
    )
    assert plan.status == Status.INFEASIBLE
