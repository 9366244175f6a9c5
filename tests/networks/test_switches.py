"""least and excludes, against answers worked out by hand and scipy.optimize.milp."""

import collections

import jax
import numpy as np
import pytest

from benchmarks import network_model
from examples import homes
from jaxasc import Flow, Linear, Status, Store, solve_network
from tests.campaigns import networks as campaign


def car(least_level, most_level, price, upper=11.0, **options):
    stores = {"car": Store(level_min=least_level, level_max=most_level)}
    return solve_network(
        stores, {"plug": Flow({"car": 1}, Linear(price), upper=upper, least=4)}, **options
    )


def test_a_least_power():
    needed = [[0, 0, 13], [0, 0, 3], [0, 0, 3], [0, 0, 3]]
    plan = car(needed, [[np.inf], [3.5], [9], [9]], [10, 20, 30], [[11], [11], [11], [np.inf]])
    np.testing.assert_allclose(plan.x["plug"][::2], [[9, 4, 0], [4, 0, 0]], rtol=1e-14)
    np.testing.assert_allclose([plan.value[0], plan.bound[0]], 170, rtol=1e-6)
    assert plan.status.tolist() == [0, Status.INFEASIBLE, 0, Status.INVALID_INPUT]
    with pytest.raises(ValueError, match=r"flow 'plug'.*breaks a least(.|\n)*a finite upper"):
        plan.raise_for_status()


def test_out_of_nodes_is_no_answer():
    plan = car([0, 0, 13], np.inf, [10, 20, 30], max_nodes=1)
    assert np.isnan(plan.x["plug"]).all()
    with pytest.raises(ValueError, match=r"INACCURATE.*gap or max_nodes"):
        plan.raise_for_status()


def test_a_flat_tariff_needs_no_search():
    """Each row has another need, some in the gaps between whole runs. Any periods would do."""
    need, upper = np.arange(1, 41)[:, None] / 2, np.resize([4, 5, 7, 11, 4], (40, 1))
    plan = car(need * (np.arange(24) == 23), np.inf, 30, upper, max_nodes=4)
    np.testing.assert_allclose(plan.value, 30 * np.maximum(need, 4 * np.ceil(need / upper))[:, 0])


@pytest.mark.slow
def test_stores_that_one_flow_fills_or_drains():
    assert set(collections.Counter(campaign.outcomes("whole runs", 0, 200))) == {
        "SOLVED",
        "INFEASIBLE",
    }


def battery(buy, sell, capacity, initial, efficiency, one_way=True):
    stores = {"meter": Store(level_max=0), "battery": Store(level_max=capacity, initial=initial)}
    flows = {
        "buy": Flow({"meter": 1}, Linear(buy), upper=50, excludes="sell" if one_way else None),
        "sell": Flow({"meter": -1}, Linear(-np.float64(sell)), upper=50),
        "charge": Flow(
            {"meter": -1, "battery": efficiency}, upper=2, excludes="discharge" if one_way else None
        ),
        "discharge": Flow({"meter": 1, "battery": -1 / efficiency}, upper=2),
    }
    return solve_network(stores, flows)


@pytest.mark.slow
def test_a_net_meter():
    np.testing.assert_allclose(battery([10, 10], 15, 2, 0, 0.9).value, -4.3, rtol=1e-12)


def test_no_energy_is_burnt():
    price = [-10, -20, 30]
    np.testing.assert_allclose(battery(price, price, 1, 1, 0.8).value, -41, rtol=1e-12)


@pytest.mark.slow
def test_random_networks_in_round_numbers():
    assert set(collections.Counter(campaign.outcomes("switched", 2, 100))) == {
        "SOLVED",
        "INFEASIBLE",
    }


@pytest.mark.slow
def test_real_days_with_negative_prices_and_flat_ones():
    days = homes.days(40, first=140)
    days["price"][32:] = 50
    assert days["price"].min() < -100
    network = homes.home(**days, switched=True)
    plan = solve_network(*network)
    best = np.array([network_model.by_highs(network, 24, row).value for row in range(40)])
    np.testing.assert_allclose(plan.value, best, rtol=1e-6)
    assert np.all(plan.bound <= best + 1e-9 * np.abs(best))
    assert np.all(plan.value - plan.bound <= 1e-6 * np.abs(plan.value))
    assert all(all(campaign.keeps_the_rules(network[1], plan.x, row)) for row in range(40))

    # A row's answer does not depend on its neighbours.
    shuffled = solve_network(*homes.home(**jax.tree.map(lambda a: a[::-1], days), switched=True))
    np.testing.assert_array_equal(shuffled.x["plug"][::-1], plan.x["plug"])
