"""solve_network, against answers worked out by hand, HiGHS, Clarabel and the other solvers."""

import collections
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from benchmarks import network_model
from examples import homes
from jaxasc import (
    Custom,
    Entropy,
    Flow,
    Linear,
    Log,
    NetworkSolution,
    Peak,
    Piecewise,
    Quadratic,
    Status,
    Store,
    solve_network,
)
from jaxasc._status import NO_FAULT
from tests.campaigns import networks as campaign
from tests.helpers import networks, paths


def site(load, price, capacity, power, efficiency=1.0, into=(), **buying):
    stores = {
        "meter": Store(level_max=0, inflow=-np.float64(load)),
        "battery": Store(level_max=capacity),
    }
    return stores, {
        "buy": Flow({"meter": 1, **dict(into)}, Linear(price), **buying),
        "charge": Flow({"meter": -1, "battery": efficiency}, upper=power),
        "discharge": Flow({"meter": 1, "battery": -1}, upper=power),
    }


def joined(network, stores, flows):
    return network[0] | stores, network[1] | flows


def car(needed, price, upper, **more):
    return {"car": Store(level_min=needed)}, {
        "plug": Flow({"car": 1}, Linear(price), upper=upper, **more)
    }


BY_HAND = {
    "a battery and a car": (
        joined(
            site([1, 1, 2], [10, 20, 50], 4, 2, 0.9, upper=4),
            {"car": Store(level_min=[0, 0, 3])},
            {"plug": Flow({"meter": -1, "car": 1}, upper=[2, 2, 0])},
        ),
        940 / 9,
    ),
    "monthly peaks": (
        site(
            [1, 3, 5, 1],
            1,
            2,
            2,
            peaks=[Peak([10, 10, 20, 20], window=["May", "May", "June", "June"])],
        ),
        100,
    ),
    "an on-peak charge": (
        site([1, 3, 5, 1], 1, 2, 2, peaks=[Peak(10), Peak(30, where=[0, 1, 0, 1])]),
        90,
    ),
    "a feeder": (
        joined(
            site([[0, 2], [1, 2]], [10, 50], 4, 2, 0.8, {"feeder": 1}),
            {"feeder": Store(retention=0, level_max=3, shared=True)},
            {},
        ),
        150,
    ),
    "a taper": (
        (
            {
                "car": Store(initial=2, level_min=[0, 0, 8], feeds={"room": -0.25}),
                "room": Store(retention=0, inflow=4),
            },
            {"plug": Flow({"car": 1, "room": -1}, Linear([30, 20, 10]))},
        ),
        115,
    ),
    "a cycle": (
        (
            {"store": Store(level_max=2, retention=0.9, cyclic=True)},
            {"trade": Flow({"store": 1}, Linear([50, 10, 20]), lower=-1, upper=1)},
        ),
        -322 / 9,
    ),
    "a cycle of one period": (
        (
            {"store": Store(level_min=[2], retention=0.5, cyclic=True)},
            {"fill": Flow({"store": 1}, Linear(7))},
        ),
        7,
    ),
    "two reservoirs": (
        (
            {"upper": Store(level_max=2, inflow=[3, 0, 0]), "lower": Store(level_max=1)},
            {
                "first": Flow({"upper": -1, "lower": 1}, Linear([-10, -30, -20]), upper=2),
                "second": Flow({"lower": -1}, Linear([-5, -15, -10]), upper=1.5),
            },
        ),
        -105,
    ),
    "a soft target": (
        joined(
            car([0, 5], [10, 20], 2),
            {},
            {"miss": Flow({"car": 1}, Linear(1000), upper=[0, np.inf])},
        ),
        1060,
    ),
    "a balance that is there twice": (
        (
            dict.fromkeys("ab", Store(level_max=0, inflow=[-1, -2])),
            {
                name: Flow({"a": 1, "b": 1}, Linear(price))
                for name, price in [("x", [1, 5]), ("y", 3)]
            },
        ),
        7,
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name):
    network, value = BY_HAND[name]
    plan = solve_network(*network)
    plan.raise_for_status()
    np.testing.assert_allclose([plan.value.sum(), plan.bound.sum()], value, rtol=1e-12)


def assert_as_highs(network, plan, n, rows, tolerance):
    best = [network_model.by_highs(network, n, row).value for row in range(rows)]
    np.testing.assert_allclose(plan.value[:rows], best, rtol=tolerance, atol=tolerance)


def test_real_days_with_a_peak(instruction_set):
    network = homes.home(**homes.days(32, first=130), peaks=[Peak(90, paid=1)])
    plan = solve_network(*network)
    assert_as_highs(network, plan, 24, 32, 1e-11)
    # Some optimum has more than half of the flows on a bound, and none may be just beside one.
    x = np.concatenate(list(plan.x.values()))
    assert np.mean(x == 0) > 0.5
    assert not np.any((x > 0) & (x < 1e-9))


@pytest.mark.optimised
@pytest.mark.usefixtures("defaults")
def test_real_days_in_float32_as_users_run_them():
    network = jax.tree.map(np.float32, homes.home(**homes.days(16, first=180)))
    plan = jax.jit(solve_network)(*network)
    assert plan.value.dtype == np.float32
    assert_as_highs(network, plan, 24, 16, 1e-4)


@paths.needs_kernel
def test_the_kernel_solves_and_differentiates():
    def loss(load):
        return solve_network(*site([1, 2], [10, 50], 4, 2, upper=load)).x["buy"][0]

    assert set(paths.kernels_in(jax.grad(loss), 2.5)) == {"network", "moves"}


@pytest.mark.parametrize(("kind", "seed"), [("linear", 1), ("curved", 4)])
def test_random_networks_in_round_numbers(kind, seed):
    tally = collections.Counter(campaign.outcomes(kind, seed, 100))
    assert {"SOLVED", "INFEASIBLE"} <= set(tally) <= {"SOLVED", "INFEASIBLE", "UNBOUNDED"}


@pytest.mark.slow
def test_a_fleet_on_a_feeder_that_binds():
    days = homes.days(6)
    network = homes.home(**days | {"price": days["price"][:1]}, feeder=9.0)
    plan, rows = solve_network(*network), [network_model.row_of(network, row) for row in range(6)]
    best = network_model.for_highs(network_model.model_of(rows, 24))()
    np.testing.assert_allclose(plan.value.sum(), best.value, rtol=1e-11)
    assert plan.level["feeder"].shape == plan.prices["feeder"].shape == (1, 24)
    np.testing.assert_allclose(
        plan.level["feeder"][0], (plan.x["buy"] - plan.x["sell"]).sum(0), atol=1e-12
    )
    assert plan.level["feeder"].max() == 9


def test_a_feasible_set_that_is_a_sliver(instruction_set):
    network = networks.narrow_network(0, 32, n=6)
    best = [network_model.by_highs(network, 6, row).value for row in range(32)]
    np.testing.assert_allclose(solve_network(*network).value, best, atol=1e-6)  # HiGHS's tolerance


def test_any_units():
    @jax.jit
    def value(battery, money):
        stores, flows = site([1, 1, 2], money * np.float64([10, 20, 50]), 1.5 * battery, 2)
        flows["charge"] = Flow({"meter": -1, "battery": battery}, upper=2)
        flows["discharge"] = Flow({"meter": 1 / battery, "battery": -1}, upper=2 * battery)
        return solve_network(stores, flows).value / money

    for units in (1.0, 1.0), (3.6e9, 1e-7), (1e-9, 1e12):
        np.testing.assert_allclose(value(*units), 70, rtol=1e-12)


COSTS = {
    "log": (Log(0.5, 3.0) + Linear([1, 3, 2, 5]), Quadratic(1.0, 0.1)),
    "entropy": (Entropy([0, 1, -np.inf, 2]), Piecewise([1.0], [0, 1e6])),
    "custom": (Custom(lambda x, c: jnp.cosh(x - c), [0, 1, 3, 0.5]), Quadratic(1.0)),
}


@pytest.mark.parametrize("name", ["log", "entropy", pytest.param("custom", marks=pytest.mark.slow)])
def test_one_store_is_solve_storage(name):
    (cost, level_cost), store = COSTS[name], {"inflow": -0.5, "retention": 0.9, "level_max": 2}
    best = jaxasc.solve_storage(cost, level_cost, lower=0, upper=3, **store)
    plan = solve_network({"a": Store(level_cost, **store)}, {"x": Flow({"a": 1}, cost, upper=3)})
    assert best.ok
    for found, expected in (
        (plan.x["x"], best.x),
        (plan.level["a"], best.level),
        (plan.value, best.value),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("defaults")
def test_a_custom_cost_without_x64():
    def first(center):
        cost = Custom(lambda x: jnp.cosh(x - center))
        return solve_network(
            {"a": Store(level_min=[0, 2], level_max=2)}, {"x": Flow({"a": 1}, cost)}
        ).x["x"][0]

    value, gradient = jax.value_and_grad(first)(jnp.array([0.0, 1]))
    np.testing.assert_allclose([value, *gradient], [0.5, 0.5, -0.5], rtol=1e-5)


def test_a_target_that_only_rounding_puts_out_of_reach():
    upper, needed = np.float32([0.7, 0.7, 0.7]), np.float32([0, 0, 2.1]) * np.float32(1 + 1e-7)
    assert np.float64(upper).sum() < needed[-1]
    assert solve_network(*car(needed, np.float32([1, 2, 3]), upper)).ok


def test_each_row_that_fails_says_where():
    needed = [[0, 3], [0, 5], [0, 3], [0, 3], [0, 3]]
    price = [[10, 20], [10, 20], [10, -1], [np.nan, 20], [10, 20]]
    upper = [[2, 2], [2, 2], [2, np.inf], [2, 2], [2, -1]]
    plan = solve_network(*car(needed, price, upper))
    np.testing.assert_array_equal(plan.x["plug"][0], [2, 1])
    assert np.isnan(plan.x["plug"][1:]).all()
    messages = [
        "INFEASIBLE in store 'car', at index 1",
        "UNBOUNDED in (flow 'plug'|store 'car'), at index 1",
        "INVALID_INPUT in flow 'plug', at index 0: Linear's cost",
        "INVALID_INPUT in flow 'plug', at index 1: lower exceeds upper",
    ]
    for row, message in enumerate(messages, 1):
        with pytest.raises(ValueError, match=message):
            jax.tree.map(lambda a, row=row: a[row], plan).raise_for_status()


@pytest.mark.slow
def test_rows_that_share_a_store_fail_together():
    load = [[[0, 2], [1, 2]], [[0, 2], [4, 2]]]
    feeder = {"feeder": Store(retention=0, level_max=3, shared=True)}
    plan = solve_network(*joined(site(load, [10, 50], 4, 2, 0.8, {"feeder": 1}), feeder, {}))
    assert plan.status.tolist() == [[Status.SOLVED] * 2, [Status.INFEASIBLE] * 2]


TANK = {"tank": Store(inflow=[1.0, 2])}
FEEDER = {"feeder": Store(shared=True)}
REFUSED = {
    "names 'tnak', which is no store. Did you mean 'tank'": lambda: (
        TANK,
        {"a": Flow({"tnak": 1})},
    ),
    "names 'a', which is no other flow": lambda: (TANK, {"a": Flow({"tank": 1}, excludes="a")}),
    r"flows\['a'\].upper \(3,\).*stores\['tank'\].inflow \(2,\)": lambda: (
        TANK,
        {"a": Flow({}, upper=[1, 2, 3])},
    ),
    r"flows\['a'\].cost": lambda: (TANK, {"a": Flow({}, Linear([1, 2, 3]))}),
    "one number for each row": lambda: ({"tank": Store(initial=[1, 2])}, {}),
    "pass Linear": lambda: (TANK, {"a": Flow({"tank": 1}, [1, 2])}),
    "into must be a dict": lambda: (TANK, {"a": Flow("tank")}),
    "stores must be a dict": lambda: ([Store()], {}),
    "Leave out initial": lambda: ({"tank": Store(initial=1, cyclic=True)}, {}),
    "a length of 1 there": lambda: ({"feeder": Store(inflow=np.ones((2, 3)), shared=True)}, {}),
    "Share that too": lambda: (TANK | {"feeder": Store(feeds={"tank": 1}, shared=True)}, {}),
    "cannot go with a shared store": lambda: (FEEDER, {"a": Flow({}, least=1)}),
    "may be 768": lambda: (FEEDER, {"a": Flow({"feeder": 1}, upper=np.ones((2, 769)))}),
    "from 1 to 32 stores": lambda: ({str(k): Store() for k in range(33)}, {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve_network(*REFUSED[message]())


def test_what_does_not_take_a_network_says_so():
    def plan(cost):
        return solve_network(*car([0, 3], [1, 2], 2))

    losses = jaxasc.losses
    for call in (
        lambda: losses.regret(plan(0), Linear(1), plan(0)),
        lambda: losses.fenchel_young(plan(0), Linear(1), [2, 1]),
        lambda: losses.spo_plus(plan, [1, 2], [2, 1]),
        lambda: jaxasc.subject_to(plan, lambda x: x, upper=1),
    ):
        with pytest.raises(TypeError, match="not take a network"):
            call()


def test_a_solution_is_stored_whole():
    plan = solve_network(*car([0, 3], [1, 2], 2))
    leaves = jax.tree.leaves(plan)
    np.testing.assert_allclose(np.concatenate(leaves[:3]), [2, 1, 2, 3, 2, 2], rtol=1e-15)
    assert [each.item() for each in leaves[3:]] == [4, 4, 0, NO_FAULT, 1]
    for copy in (
        pickle.loads(pickle.dumps(plan)),
        NetworkSolution.from_leaves(leaves, ["car"], ["plug"]),
    ):
        assert jax.tree.all(jax.tree.map(np.array_equal, copy, plan))
