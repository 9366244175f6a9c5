"""Stores as users bring them: real prices, leaks, penalties, ties and long horizons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from jaxasc import Linear, Piecewise, Quadratic, Status, solve_storage
from tests.campaigns import real_stores, stores
from tests.campaigns.real_stores import PRICES
from tests.helpers.batteries import BOTH_METHODS

POWER = {"lower": -1, "upper": 1}
HARD_SEEDS = {
    # A level of 0 is what is left of a cancellation.
    "linear penalty": (2334, 2441),
    # In the first, roundings of a large level add up. The others have rows with no interior, and so
    # prices as large as their penalty.
    "kinked level": (2667, 2696, 2712),
    # The last two have runs of periods whose multipliers are all 0.
    "curved and kinked": (0, 66, 3717, 4020),
}


def two_pieces(prices):
    return Piecewise([0], np.stack([prices - 10, prices + 0.12 * np.abs(prices)], -1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rows", "n"),
    [
        *(
            (kind, 256, 24)
            for kind in ("penalty on x", "linear penalty", "kinked level", "curved and kinked")
        ),
        ("linear level", 1, 2000),
    ],
)
def test_against_highs_and_clarabel(kind, rows, n):
    for seed in HARD_SEEDS.get(kind, range(2)):
        for _, status, right, valid in real_stores.judge(kind, seed, rows, n):
            assert np.flatnonzero((status != Status.SOLVED) | ~right | ~valid).tolist() == []


def test_a_steep_penalty_hides_no_small_price(defaults):
    reserve = Piecewise([1e4], [[0, 0], [0, 0], [-1e4, 0]])
    plan = solve_storage(Linear([3e-4, 2e-4, 2.5e-4]), reserve, lower=0, upper=11e3, level_max=6e4)
    np.testing.assert_allclose(plan.x, [0, 1e4, 0], atol=1e-2)
    bounds = {"initial": 21, "retention": 0.9, "lower": 0, "upper": 6, "level_max": 26}
    plan = solve_storage(Linear([0.3, 0.1, 0.2]), Piecewise([20], [-1e6, 0]), **bounds)
    np.testing.assert_allclose(plan.x, [1.1, 38 / 9, 0], atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "bisection"])
def test_a_steep_piece_blurs_neither_the_answer_nor_the_gradient(method, defaults):
    def plan(knot, total):
        cost = Piecewise(knot[None], [[-1e9, 3e-4], [-1e9, 2e-4], [1e-4, 1e9]])
        return jaxasc.solve(cost, jnp.array([0, 0, total]), 5, method=method)

    np.testing.assert_allclose(plan(jnp.float32(1), 4.0).x, [1, 2, 1])
    np.testing.assert_allclose(jax.grad(lambda total: plan(jnp.float32(1), total).value)(4.0), 2e-4)
    cost = Piecewise([1], [[1e-4, 1e9], [2e-4, 1e9]])  # both end on their knots
    worth = jax.grad(lambda total: jaxasc.solve(cost, jnp.array([0, total]), method=method).value)(
        2.0
    )
    np.testing.assert_allclose(worth, 2e-4)


@BOTH_METHODS
def test_the_gradient_at_a_degenerate_optimum(level_cost, defaults):
    prices = jnp.array([10.0, 20, 50])

    def bill(retention, level_max):
        return (
            prices
            @ solve_storage(
                Linear(prices), level_cost, retention=retention, level_max=level_max, **POWER
            ).x
        )

    by_retention, by_capacity = jax.jit(jax.grad(bill, (0, 1)))(1.0, 1.0)
    assert -70.001 <= by_retention <= -39.999
    assert -40.001 <= by_capacity <= 0.001


@pytest.mark.parametrize("level", ["none", "linear", "curved"])
def test_gradients_on_real_days_lie_between_one_sided_differences(level):
    # Where the plan ties as well as the prices, the value is a saddle in the retention.
    days = PRICES[:6144].reshape(256, 24) + np.random.default_rng(0).uniform(0, 0.1, (256, 24))
    given = {"initial": 1, "inflow": 0, "retention": 1, "level_min": 0, "level_max": 2, **POWER}
    given = {name: np.full((256, 1), value, float) for name, value in given.items()}
    given |= {
        name: np.full((256, 1), value)
        for name, value in [("price", 0.0), ("knot", 0.5), ("ageing", 2.0)]
    }

    @jax.jit
    def bills(given):
        """Both the value, and the same from x and the levels."""
        bounds = dict(given)
        price, knot, ageing = (bounds.pop(name) for name in ("price", "knot", "ageing"))
        cost = Piecewise(knot[..., None], two_pieces(days).slopes + price[..., None])
        on_level = {"none": None, "linear": Linear(ageing), "curved": Quadratic(1, ageing)}[level]
        plan = solve_storage(cost, on_level, **bounds)
        plain = solve_storage(Linear(days + price), on_level, **bounds)
        paid = (days + price) * plain.x + (0 if on_level is None else on_level.value(plain.level))
        return jnp.stack([plan.value, paid.sum(-1)])

    now, back = jax.vjp(bills, given)
    for which in range(2):
        (gradient,) = back(np.eye(2)[which][:, None] + np.zeros(256))
        for name, value in given.items():
            sides = [
                (bills(given | {name: value + step}) - now)[which] / step for step in (-1e-7, 1e-7)
            ]
            slope, slack = np.asarray(gradient[name])[:, 0], 0.02 + 1e-4 * np.abs(sides).max(0)
            between = (np.min(sides, 0) - slack <= slope) & (slope <= np.max(sides, 0) + slack)
            assert np.flatnonzero(~between).tolist() == [], (which, name)


def test_ties_at_a_price_of_0(defaults):
    plan = solve_storage(
        two_pieces(np.array([1.45, 0, -6.03, -2.39])), retention=0.999, level_max=2, **POWER
    )
    np.testing.assert_allclose([*plan.x, plan.value], [0, 0, 1, 1, -7.4096], atol=1e-5)
    with jax.enable_x64(True):
        bounds = {"initial": 318e3, "inflow": 250, "retention": 1 - 1e-5, "level_max": 1e6}
        plan = solve_storage(
            Linear([20, 6, 5, 0]), Piecewise([3e5], [-1, 0]), lower=-400, upper=0, **bounds
        )
        np.testing.assert_allclose([*plan.x[:3], plan.value], [-400, -400, -400, -1212400])


@BOTH_METHODS
def test_following_ones_own_plan_with_a_leak(level_cost, defaults):
    days, hours = PRICES[: 730 * 24].reshape(730, 24), jnp.arange(24)

    def hour(charge, now):
        plan = solve_storage(
            Linear(days),
            level_cost,
            initial=charge[:, None],
            retention=jnp.where(hours >= now, 0.995, 1),
            level_min=jnp.where(hours == 23, 35, 0),
            level_max=40,
            lower=0,
            upper=jnp.where(hours >= now, 7.4, 0),
        )
        return 0.995 * charge + plan.x[:, now], plan.ok

    charge, ok = jax.lax.scan(hour, jnp.full(730, 12.3), hours)
    assert ok.all()
    assert charge.min() > 35 * (1 - 64 * np.finfo(np.float32).eps)  # what SOLVED promises


def test_tracing_the_retention_changes_no_answer(defaults):
    def plan(prices, retention):
        return solve_storage(Linear(prices), level_max=1, retention=retention, **POWER)

    assert jax.jit(plan)([10, 10, 50], 1.0).x.tolist() == [0.5, 0.5, -1]
    days = np.round(PRICES[:4800].reshape(200, 24) / 30)
    for retention in 1.0, 0.5:
        traced, known = jax.jit(plan)(days, retention), plan(days, retention)
        np.testing.assert_allclose(
            [traced.x, traced.level, traced.prices], [known.x, known.level, known.prices], atol=1e-6
        )
        np.testing.assert_array_equal(traced.blocks, known.blocks)


def test_any_retention_over_a_year(defaults):
    prices, retentions = PRICES[:8760], np.float32([0, 1e-30, 0.5, 0.9, 0.9999, 1.02])
    plans = solve_storage(Linear(prices), retention=retentions[:, None], level_max=2, **POWER)
    expected = [stores.highs_store(prices, float(each), 2, -1, 1) for each in retentions]
    np.testing.assert_allclose(plans.value, expected, rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level_cost", [None, Linear(0.01), Quadratic(1, 0.3)], ids=str)
def test_a_year_of_five_minute_steps_in_float32(level_cost):
    cost = two_pieces(np.repeat(PRICES[:8760], 12))

    def plan(dtype):
        inputs = jax.tree.map(lambda a: dtype(np.float32(a)), (cost, level_cost, 0.9999, 1 / 12))
        return solve_storage(
            *inputs[:2], retention=inputs[2], level_max=2, lower=-inputs[3], upper=inputs[3]
        )

    single, double = plan(np.float32), plan(np.float64)
    assert single.ok
    np.testing.assert_allclose(float(single.value), float(double.value), rtol=1e-5)


def test_a_failure_names_its_true_cause(defaults):
    def plan(retention):  # a traced one is not expected to grow so fast
        return solve_storage(
            Linear(PRICES[:64]), Linear(0.5), retention=retention, level_max=2, **POWER
        )

    with pytest.raises(ValueError, match=r"INACCURATE.*level_cost, added up"):
        jax.jit(plan)(2.0).raise_for_status()
    hinge = jaxasc.Custom(lambda level: 3 * jax.nn.relu(1 - level))
    with pytest.raises(ValueError, match="as a Piecewise"):
        solve_storage(Linear([1, 2]), hinge, lower=0, upper=2).raise_for_status()


@pytest.mark.slow
def test_a_holding_cost_on_a_level_that_grows():
    """Each day it buys 1 / retention at 10, holds that for 0.3, and sells 1 at 30."""

    def value(retention):
        prices = Linear(np.tile([10.0, 30], 1000))
        return solve_storage(prices, Linear(0.3), retention=retention, level_max=3, **POWER).value

    np.testing.assert_allclose(value(1.02), -19901.960784, rtol=1e-10)
    retentions = np.array([1.001, 1.02])
    traced = jax.jit(jax.vmap(jax.value_and_grad(value)))
    for each in retentions, retentions[[0, 0]]:
        values, slopes = traced(each)
        np.testing.assert_allclose(values, 1000 * (10.3 / each - 30), rtol=1e-10)
        np.testing.assert_allclose(slopes, -10300 / each**2, rtol=1e-9)


def test_a_slow_leak_from_a_large_level_does_not_drift(defaults):
    """It is full, and is paid to refill in the last hour all that has leaked."""
    kept, full = np.float32(1 - 1e-5), np.float32(np.linspace(64, 128, 257))[:, None]
    plan = solve_storage(
        Linear([5] * 23 + [-1]), initial=full, retention=kept, level_max=full, lower=0, upper=1
    )
    np.testing.assert_allclose(plan.x[:, -1:], full * (1 - np.float64(kept) ** 24), atol=1e-5)
