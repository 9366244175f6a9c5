"""The interior point method with a row in each thread."""

import jax
import numpy as np

from benchmarks import network_model
from jaxasc import Flow, Linear, Quadratic, Status, Store, solve_network, solve_storage


def test_a_network_and_its_derivative(gpu):
    """33 rows take a second warp, which is nearly empty. The last row is infeasible."""
    rng = np.random.default_rng(0)
    price, load = rng.uniform(10, 50, (33, 3)), rng.uniform(0.5, 2, (33, 3))
    load[-1] = 9

    def network(load):
        stores = {"meter": Store(level_max=0, inflow=-load), "battery": Store(level_max=1)}
        return stores, {
            "buy": Flow({"meter": 1}, Linear(price), upper=4),
            "charge": Flow({"meter": -1, "battery": 1}, lower=-2, upper=2),
        }

    plan, change = jax.jvp(lambda a: solve_network(*network(a)), [load], [np.ones_like(load)])
    best = [network_model.by_highs(network(load), 3, row).value for row in range(33)]
    np.testing.assert_allclose(plan.value, best, rtol=1e-12)
    assert plan.status[-1] == int(Status.INFEASIBLE)
    np.testing.assert_allclose((change.x["buy"] - change.x["charge"])[:-1], 1, rtol=1e-9)
    assert len(gpu.launches) == 2


def test_a_curved_cost_on_the_level(gpu):
    """With no bounds, both costs can be 0."""
    x = np.float32(np.random.default_rng(0).uniform(0.5, 1, (5, 4)))
    plan = solve_storage(Quadratic(x), Quadratic(np.cumsum(x, -1)))
    np.testing.assert_allclose(plan.x, x, rtol=1e-5)
    assert gpu.launches
