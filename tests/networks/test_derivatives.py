"""The derivatives of solve_network, against differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxasc
from examples import homes
from jaxasc import Flow, Linear, Peak, Piecewise, Quadratic, Store, solve_network
from tests.helpers.differences import assert_close, assert_derivatives, moved


def curved(shared=False):
    """Every number is drawn, so that nothing is degenerate."""
    rng = np.random.default_rng(3)

    def draw(low, high, *shape):
        return rng.uniform(low, high, shape or (2, 4))

    def one(low, high):
        return draw(low, high, 1, 4)

    tiers = Piecewise(draw(0.3, 0.6, 2, 4, 1), np.float64([0, 3]), 0.5)
    stores = {
        "heat": Store(
            Quadratic(draw(0, 1), draw(0.5, 1)),
            initial=draw(0, 1, 2, 1),
            inflow=draw(-1, 0),
            retention=draw(0.7, 1),
            level_max=draw(1, 2),
            feeds={"line": draw(0, 0.1)},
        ),
        "line": Store(
            Quadratic(0, one(1, 2)), retention=one(0.2, 0.4), level_max=one(1.5, 2.5), shared=shared
        ),
    }
    flows = {
        "buy": Flow(
            {"heat": draw(0.8, 1), "line": draw(0.8, 1)},
            Linear(draw(-4, 2)) + tiers,
            upper=draw(1, 2),
            peaks=[Peak(draw(1, 2), window=[0, 0, 1, 1], paid=draw(0, 0.2))],
        ),
        "burn": Flow({"heat": 1}, Quadratic(draw(-1, 0), draw(2, 4)), lower=draw(0, 0.1)),
    }
    return stores, flows


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_every_number_in_every_mode_and_order(shared):
    leaves, structure = jax.tree.flatten(curved(shared))
    chosen = [k for k, a in enumerate(leaves) if np.ndim(a) and np.asarray(a).dtype == float]

    def plan(*inputs):
        given = dict(zip(chosen, inputs, strict=True))
        found = solve_network(*structure.unflatten([given.get(k, a) for k, a in enumerate(leaves)]))
        return jax.tree.leaves((found.x, found.level, found.prices, found.value))

    results = assert_derivatives(plan, tuple(leaves[k] for k in chosen), 2e-6)
    assert np.isfinite(results[-1]).all()


def both_sides(fields, inputs, direction, step):
    run = jax.jit(lambda inputs: jax.jvp(fields, [inputs], [direction]))
    (before, _), (at, found), (after, _) = (
        run(moved(inputs, direction, a)) for a in (-step, 0, step)
    )
    left, right = (
        jax.tree.map(lambda a, b: (a - b) / step, *each) for each in [(at, before), (after, at)]
    )
    return left, found, right


def test_real_days_where_most_have_a_kink():
    """The value's derivative lies between the one-sided ones, and x keeps the balances."""
    days, rng = homes.days(64, first=140), np.random.default_rng(0)
    direction = {name: 0 * each for name, each in days.items()} | {
        "load": rng.normal(size=(64, 24))
    }
    direction["water"] = rng.normal(size=(64, 24))

    def fields(days):
        plan = solve_network(*homes.home(**days))
        x = plan.x
        return plan.value, x["buy"] + x["discharge"] - x["sell"] - x["curtail"] - x["charge"] - x[
            "plug"
        ] - x["heat"]

    (left, _), (found, supplied), (right, _) = both_sides(fields, days, direction, 1e-6)
    assert np.all((left - 1e-4 <= found) & (found <= right + 1e-4))
    assert_close(supplied, direction["load"], 1e-5)


def test_a_linear_cost_moves_no_flow_even_at_a_tie():
    def x(price):
        stores = {"car": Store(level_min=[0, 0, 3])}
        return solve_network(stores, {"plug": Flow({"car": 1}, Linear(price), upper=2)}).x["plug"]

    assert_close(jax.jacrev(x)(np.float64([10, 10, 10])), np.zeros((3, 3)), 1e-10)


def shortfall(needed, least=0):
    stores = {"car": Store(level_min=needed * np.float32([0, 0, 1]))}
    price = Linear(np.float32([10, 20, 30]))
    return solve_network(stores, {"plug": Flow({"car": 1}, price, upper=11, least=least)})


@pytest.mark.optimised
@pytest.mark.usefixtures("defaults")
def test_under_vmap_a_failed_row_spoils_no_gradient():
    def loss(needed):
        plan = jax.vmap(shortfall)(needed)
        return jnp.sum(jnp.where(plan.ok, plan.value + plan.x["plug"][:, 0], 0))

    assert_close(jax.grad(loss)(jnp.array([5.0, 99, 13, np.nan])).tolist(), [11, 0, 20, 0])


def test_the_choices_are_held():
    """x is (13 - least, least, 0)."""
    jacobian = jax.jacfwd(lambda *a: shortfall(*a).x["plug"], (0, 1))(np.float32(13), np.float32(4))
    assert_close(jacobian, (np.float32([1, 0, 0]), np.float32([-1, 1, 0])))


@pytest.mark.usefixtures("defaults")
def test_through_pytorch():
    torch = pytest.importorskip("torch")
    needed = torch.tensor([[5.0], [13.0]], requires_grad=True)
    plan = jaxasc.torch.layer(shortfall)(needed)
    (plan.value + plan.x["plug"][:, 0]).sum().backward()
    assert_close(needed.grad.numpy(), np.float32([[11], [20]]))


@pytest.mark.slow
def test_a_sharded_batch_stays_sharded():
    subprocess.run([sys.executable, "-m", "tests.networks.sharded"], check=True)
