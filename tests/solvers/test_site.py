"""A battery's site: the owners' cases, HiGHS on real prices and sunshine, ties and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from benchmarks import sites as home
from jaxasc import Linear, Status, solve_battery, solve_storage
from tests.campaigns import sites
from tests.helpers.differences import STEP, assert_close, central, moved

PEAK = {"sell_price": 0, "load": [1, 1, 7], "peak_price": 25}
CASES = {
    "a cap on exports": (
        ([30] * 3, 4, 4),
        {"sell_price": [10, 10, 8], "solar": [1, 7, 0], "load": [0, 0, 3], "export_max": 2},
        {"grid": [-1, -2, -1], "curtailed": [0, 1, 0], "value": -38},
    ),
    "curtailing": (
        ([5, 5, 30], 2, 2),
        {"sell_price": [-8, -8, 10], "solar": [5, 5, 0], "load": [0, 0, 2]},
        {"grid": 0, "value": 0},
    ),
    "a fuse": (
        ([10, 20, 50], 6, 4),
        {"sell_price": 0, "load": [2, 2, 5], "import_max": 3.5},
        {"grid": [3.5, 3.5, 2], "value": 205},
    ),
    "below the reserve": (
        ([50, 40, 10, 30], 10, 1),
        {"level_min": 3, "initial": 1.5},
        {"level": [2.5, 3, 4, 3], "value": 50},
    ),
    "above the window": (
        ([10, 20, 50], 10, 1),
        {"level_min": 3, "level_max": 8, "initial": 9.5},
        {"level": [8.5, 7.5, 6.5], "value": -80},
    ),
    "uneven periods": (
        ([10, 50], 10, 4),
        {"hours": [0.25, 1], "retention": 0.9},
        {"charge": [4, 0], "discharge": [0, 0.9], "value": -35},
    ),
    "what is left": (
        ([10, 20, 50], 4, 2),
        {"final_price": 30},
        {"level": [2, 4, 2], "value": -100},
    ),
    "a peak": (([10, 20, 20], 4, 4), PEAK, {"grid": 3, "value": 225}),
    "a paid peak": (([10, 20, 20], 4, 4), PEAK | {"peak_paid": 4.5}, {"value": 135}),
    "a peak worth raising only by a lot": (
        ([10], 20, 10, 1),
        {"sell_price": 50, "initial": 1, "final_price": 30, "peak_price": 5},
        {"grid": 10, "value": -180},
    ),
    "cyclic, and unable to move": (
        ([80, 250], 4, 1),
        {"import_max": 0, "export_max": 0, "final_price": 25, "cyclic": True},
        {"level": 4, "value": -100},
    ),
    "cyclic": (
        ([50, 10, 20], 2, 1),
        {"retention": 0.9, "cyclic": True},
        {"level": [0, 1, 1.111111], "value": -35.777778},
    ),
    "empty but for rounding": (
        ([30, 10], 60, [0, 7.4]),
        {"initial": -2.4e-7},
        {"level": 0, "value": 0},
    ),
    "a flat tariff": (
        ([25] * 3, 10, 3),
        {"sell_price": 8, "load": [1, 2, 0.5], "initial": 5, "final": 5},
        {"x": 0},
    ),
    "a price of 0": (
        ([0] * 4, 10, 3),
        {"charge_efficiency": 0.9, "initial": 5, "final": 5},
        {"x": 0, "prices": 0},
    ),
    "a forbidding price": (([10, 1e9, 30], 5, 2), {"sell_price": 5, "load": 1}, {"value": 30}),
}


@pytest.mark.parametrize(("arguments", "options", "expected"), CASES.values(), ids=CASES)
def test_the_owners_cases(arguments, options, expected, defaults):
    plan = solve_battery(*arguments, **options)
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(plan, name), value, rtol=1e-6, atol=2e-6, err_msg=name)


def test_no_flow_is_a_negative_zero(defaults):
    plan = solve_battery([50, 51, 50, 52], 10, 4, sell_price=66, charge_efficiency=0.95)
    assert not np.signbit([plan.charge, plan.discharge, plan.curtailed]).any()


EVERYTHING = [name for name in sites.DEFAULTS if "peak" not in name]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cyclic", "rows"),
    [
        (EVERYTHING, False, 96),
        (["import_max", "export_max", "level_min"], False, 32),
        (list(sites.DEFAULTS), False, 24),
        (EVERYTHING, True, 32),
        (["solar", "peak_price", "retention"], True, 12),
    ],
    ids=["all", "no solar", "peak", "cyclic", "both"],
)
def test_against_highs(options, cyclic, rows):
    for plan, right in sites.judge(sites.draw(1, options, rows, cyclic=cyclic), cyclic):
        assert np.flatnonzero(~right).tolist() == []
        assert plan.ok.mean() > 1 / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "rows", "chosen", "cyclic"),
    [(9, 2048, [542], False), (1, 512, [104], True)],
    ids=["curtailing at the greatest peak", "unable to move at the least"],
)
def test_a_peaks_slope_at_either_end(seed, rows, chosen, cyclic):
    options = [name for name in sites.DEFAULTS if name not in ("level_min", "level_max", "final")]
    b = {
        name: each[chosen] for name, each in sites.draw(seed, options, rows, cyclic=cyclic).items()
    }
    ((plan, right),) = sites.judge(b, cyclic, (np.float32,))
    assert plan.ok.all()
    assert right.all()


@pytest.mark.slow
def test_the_least_feasible_peak_is_not_mistaken_for_the_best():
    """On a third of these days, the first tangents cross within a rounding of that peak."""
    days = [each[:64] for each in home.days()]
    options = {"initial": 5.0, "peak_price": home.PEAK_PRICE}
    plan = home.plan(home.SITE | options)(*map(np.float32, days))
    best = home._highs(options, days)()
    np.testing.assert_allclose(plan.value, best, rtol=0, atol=2e-6 * np.abs(best).max())


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", sites.TOLERANCE)
def test_among_equal_bills_it_moves_the_least(dtype):
    b = sites.draw(2, EVERYTHING, 96)
    b["price"] = np.where(np.arange(24) < 7, 64.0, 256) * (np.arange(96) % 4 > 0)[:, None]
    b["sell_price"] = b["price"] * (np.arange(96) % 3 == 0)[:, None]
    b["final_price"] *= 0
    plan = sites.solve(jax.tree.map(dtype, b), False)
    least = [sites.highs(sites.row_of(b, k), least_throughput=True) for k in range(48)]
    np.testing.assert_allclose(
        np.sum(b["hours"] * np.asarray(plan.charge + plan.discharge), -1)[:48], least, atol=1e-4
    )


def test_a_site_that_cannot_be_run_names_its_limit():
    rows = {
        "index 2: The load is more than import_max": {"capacity": 1},
        "index 2: The load is more than import_max,": {"discharge_max": 1},
        "index 0: The negative load is more than export_max": {"load": -9},
        "index 1: The negative load is more than export_max": {"load": -4.5},
        "index 1: Even at full charge, the level falls below level_min": {"level_min": [0, 4, 0]},
        "index 2: Even at full charge, the level cannot reach final": {"final": 2},
        "level_min exceeds level_max": {"level_min": 7},
        "INVALID_INPUT.*hours is 0 or less": {"hours": 0},
        "INVALID_INPUT.*solar is negative": {"solar": -1},
    }
    good = {
        "capacity": 6,
        "discharge_max": 4,
        "load": [2, 2, 5],
        "level_min": 0,
        "final": 0,
        "hours": 1,
        "solar": 0,
    }
    b = {
        k: np.array([np.full(3, (good | row)[k], float) for row in [*rows.values(), {}]])
        for k in good
    }
    b["final"] = b["final"][:, :1]

    def bill(price):
        plan = solve_battery(price, charge_max=4, import_max=3.5, export_max=1, sell_price=0, **b)
        return jnp.where(plan.ok, plan.value, 0).sum(), plan

    gradient, plan = jax.jit(jax.grad(bill, has_aux=True))(np.array([10.0, 20, 50]))
    np.testing.assert_allclose(gradient, [3.5, 3.5, 2])
    for row, message in enumerate(rows):
        with pytest.raises(ValueError, match=message):
            jax.tree.map(lambda each, row=row: each[row], plan).raise_for_status()
    with pytest.raises(ValueError, match="takes no initial"):
        solve_battery([1, 2], 1, 1, cyclic=True, initial=0.5)
    with pytest.raises(ValueError, match="cannot end on the level"):
        solve_battery([1, 2], 9, 0.1, retention=0.5, level_min=3, cyclic=True).raise_for_status()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cyclic", "smoothing"),
    [
        (EVERYTHING, False, True),
        (list(sites.DEFAULTS), False, False),
        (["solar", "retention"], True, True),
    ],
    ids=["site", "peak", "cyclic"],
)
def test_derivatives_in_every_number(options, cyclic, smoothing):
    rng, b = np.random.default_rng(0), sites.draw(3, options, 12, 8, cyclic)
    b = {
        k: np.minimum(a, 1e3) * rng.uniform(0.9, 0.99, a.shape) + rng.uniform(1e-3, 1e-2, a.shape)
        for k, a in b.items()
    }
    b |= {k: b[k] / 50 for k in b if "price" in k or k == "wear"}
    b |= {"smoothing": np.full((12, 1), 0.3)} if smoothing else {}
    direction = jax.tree.map(lambda a: rng.normal(size=a.shape), b)

    def results(b):
        plan = solve_battery(**b, cyclic=cyclic)
        fields = plan.charge, plan.grid, plan.curtailed, plan.level, plan.value[:, None]
        return jnp.where(plan.ok[:, None], jnp.concatenate(fields, -1), 0)

    @jax.jit
    def both_modes(b):
        values, forward = jax.linearize(results, b)
        return (
            values,
            forward(direction),
            jax.linear_transpose(forward, b)(jnp.ones_like(values))[0],
        )

    values, change, gradient = both_modes(b)
    assert np.any(values, -1).mean() > 1 / 2
    assert_close(
        change, central(*(both_modes(moved(b, direction, step))[0] for step in (STEP, -STEP))), 2e-5
    )
    assert_close(sum(np.vdot(gradient[k], direction[k]) for k in b), change.sum(), 1e-9)


@pytest.mark.slow
def test_a_peak_within_a_budget(defaults):
    # Of the 4 that would level the peak, 3 may be given. So the peak is 4, and 3 are bought early.
    plan, fee = jaxasc.within_budget(
        lambda fee: solve_battery([10, 20, 20], 4, 4, wear=fee, **PEAK), 3
    )
    np.testing.assert_allclose([*plan.grid, plan.value, fee], [4, 1, 4, 240, 15], rtol=1e-4)


def test_a_budget_keeps_the_digits_of_a_bill_beside_a_forbidding_price(defaults):
    def plan(fee):
        return solve_battery([10, 1e9, 30, 40], 5, 3, sell_price=5, load=1, wear=fee)

    solution, fee = jaxasc.within_budget(plan, 1.5)
    np.testing.assert_allclose([solution.value, fee], [75, 30], rtol=1e-5)


@pytest.mark.parametrize("as_battery", [True, False])
def test_a_closed_loop_never_fails_for_rounding(as_battery, defaults):
    """A car drives until it is empty, and charges until it is full, with its level carried."""
    rng, hours = np.random.default_rng(0), np.arange(12)
    trips = np.float32(rng.dirichlet(np.ones(4) / 3, 4000) * 57.3)
    prices = np.float32(sites.PRICES[rng.integers(17000, size=(4000, 1)) + hours])
    drawn = np.pad(trips, [(0, 0), (0, 8)])

    def hour(level, now):
        ahead, plugged = hours >= now, (hours >= now) & (hours >= 4)
        if as_battery:
            options = {"load": drawn * ahead, "import_max": 7.4 * plugged, "export_max": 0}
            plan = solve_battery(
                prices, 57.3, 7.4 * plugged, 60 * ahead, initial=level, final=57.3, **options
            )
        else:
            bounds = {
                "level_min": 57.3 * (hours == 11),
                "level_max": 57.3,
                "lower": 0,
                "upper": 7.4 * plugged,
            }
            plan = solve_storage(Linear(prices), initial=level, inflow=-drawn * ahead, **bounds)
        return plan.level[:, now, None], plan.status

    level, status = jax.lax.scan(hour, np.full((4000, 1), 57.3, np.float32), hours)
    assert np.all(np.asarray(status) == Status.SOLVED)
    np.testing.assert_allclose(level, 57.3)


def test_only_rounding_is_forgiven_in_a_stores_start(defaults):
    plan = solve_storage(
        Linear([30, 10]), initial=[[-2.4e-7], [-1e-3]], level_max=60, lower=0, upper=[0, 7.4]
    )
    assert plan.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
