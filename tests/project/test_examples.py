"""The examples run, and agree with independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxasc
from examples import (
    applications,
    battery,
    depot,
    homes,
    learn_bounds,
    operators,
    size_battery,
    solar,
)
from tests.helpers import oracles

NOISE, USERS = np.array([0.1, 0.4, 0.5, 1.2]), np.array([0.2, 1.5, 0.1, 0.3, 0.4])
BY_DIMENSION = np.array([1.5, 0.4, 0.3, 0.3])
DEMAND = np.array([0.2, 0.9, 0.1, 0.6])


@pytest.fixture(autouse=True)
def _promote_as_users_do():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def slsqp(cost, alpha, cap):
    sums = optimize.LinearConstraint(np.tri(4)[:-1], np.cumsum(alpha)[:-1])
    total = optimize.LinearConstraint(np.ones(4), alpha.sum(), alpha.sum())
    result = optimize.minimize(
        lambda x: np.sum(cost(x)), np.full(4, alpha.mean()), method="SLSQP", jac="3-point",
        bounds=[(0, cap)] * 4, constraints=[sums, total], tol=1e-14,
    )  # fmt: skip
    return result.x


@pytest.mark.parametrize(
    ("name", "arguments", "cost", "alpha", "cap"),
    [
        ("cdma_sum_rate", (NOISE, USERS), lambda x: -np.log1p(x / NOISE) / 2, BY_DIMENSION, None),
        ("cdma_least_power", (NOISE, USERS), lambda x: NOISE * np.expm1(2 * x), BY_DIMENSION, None),
        ("sensor_network", (NOISE, np.cumsum(DEMAND)), lambda x: NOISE / (1 - x), DEMAND, 0.99),
        (
            "production_smoothing",
            (DEMAND, 0.58, 0.1),
            lambda x: x**2 / 2 + 0.1 * np.cumsum(x - DEMAND),
            DEMAND,
            0.58,
        ),
        ("morton", (NOISE, 3, DEMAND), lambda x: NOISE * x**3, DEMAND, None),
    ],
)
def test_applications_match_slsqp(name, arguments, cost, alpha, cap):
    np.testing.assert_allclose(
        getattr(applications, name)(*arguments), slsqp(cost, alpha, cap), atol=1e-6
    )


def test_water_filling():
    np.testing.assert_allclose(applications.water_filling(NOISE, 1.0), np.maximum(2 / 3 - NOISE, 0))


def test_the_picture_of_the_operators(tmp_path):
    figure = operators.main(tmp_path / "operators.png")
    assert sorted(axes.get_title().split("(")[0] for axes in figure.axes) == jaxasc.ops.__all__


def test_solar(tmp_path, capsys):
    assert solar.main(tmp_path / "solar.png") > 0
    assert (tmp_path / "solar.png").stat().st_size > 10_000
    assert "365 days" in capsys.readouterr().out
    harvest = solar.colorado_solar().ghi_w_m2.to_numpy(np.float32).reshape(-1, 48) / 1000
    worth, solution = solar.schedule_and_worth(jnp.asarray(harvest))
    np.testing.assert_allclose(worth, -solution.prices[:, ::-1], rtol=1e-5)
    noise = np.float64(solar.NOISE[::-1])
    expected = oracles.pool_adjacent_violators(
        lambda x: -1 / (noise + x), np.float64(harvest[171, ::-1]), np.full(48, solar.CAP)
    )
    np.testing.assert_allclose(solution.x[171], expected, atol=2e-6)


@pytest.mark.slow
def test_the_battery_example(tmp_path, defaults):
    regrets = battery.main(tmp_path / "battery.png", seeds=1, checks=2)
    assert regrets["SPO+"].shape == (1, 366)
    np.testing.assert_allclose(regrets["perfect foresight"], 0, atol=1e-3)
    assert all(regrets[name].sum() < regrets["yesterday's prices"].sum() for name in battery.LOSSES)


def test_the_battery_forecast_sees_no_price_of_its_own_day_or_later(defaults):
    hourly = battery.dutch_power()
    changed = hourly + 1000 * (hourly.index >= "2024-03-01 23:00")[:, None]  # local 2 March
    before, after = (np.asarray(battery.load(each)[2].features) for each in (hourly, changed))
    assert np.flatnonzero((before != after).any((1, 2)))[0] == 31 + 29 + 2


def test_learning_the_bounds():
    demand, capacity = learn_bounds.main()
    np.testing.assert_allclose(demand, learn_bounds.DEMAND, atol=1e-3)
    np.testing.assert_allclose(capacity[:-1], learn_bounds.CAPACITY[:-1], atol=1e-3)


def test_a_battery_with_little_or_nothing_to_gain_is_solved(defaults):
    prices = battery.load(battery.dutch_power())[2].prices
    noise = np.random.default_rng(0).normal(0, 3, (3, 8, *prices.shape))
    flat = np.float32(200 + np.reshape([0, 0.2, 0.5], (3, 1, 1, 1)) * prices + noise)
    plans = battery.schedule(flat.reshape(-1, 24))
    assert plans.ok.all()
    np.testing.assert_allclose(plans.x[: 8 * len(prices)], 0, atol=1e-6)


@pytest.mark.slow
def test_the_depot_example(defaults):
    nights = depot.draw_nights(3, 8)
    connections, costs, plans = depot.size_connection(nights, 6)
    assert costs[-1] < costs[0]
    assert plans.sum(1).max() <= connections[-1] * (1 + 1e-5) < connections[0]
    assert len(depot.draw(nights, connections, costs, plans).axes) == 3


@pytest.mark.slow
def test_the_battery_is_sized_to_a_minimum(defaults):
    year = homes.days(8, first=100)
    capacities, costs = size_battery.size_battery(year, 60)
    for capacity in capacities[-1] * np.float32([0.7, 1.3]):
        bills = jaxasc.solve_network(*homes.home(**year, capacity=capacity)).value / 1000
        assert bills.mean() + size_battery.RENT * capacity > costs[-1]
