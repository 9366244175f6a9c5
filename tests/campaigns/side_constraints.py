"""Depots of cars on real prices, judged by HiGHS and Clarabel. Some are barely feasible.

For the long campaign: python -m tests.campaigns.side_constraints [depots]
"""

import collections
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxasc
from benchmarks.instances import depot
from jaxasc import Linear, Quadratic, Status
from tests.helpers.optional import clarabel

TOLERANCE = {np.float32: 5e-5, np.float64: 1e-8}
MARGINS = 0.5, 0.1, 1e-2, 1e-3, -1e-3, -0.1
"""By how much the cap is above the least that the cars can keep to."""


def matrices(plugged):
    cars, n = plugged.shape
    totals, use = (
        sparse.kron(sparse.eye(cars), np.ones((1, n))),
        sparse.kron(np.ones((1, cars)), sparse.eye(n)),
    )
    return totals, use, np.c_[0 * plugged.ravel(), plugged.ravel()]


def least_cap(plugged, need):
    totals, use, bounds = matrices(plugged)
    below, cost = (
        sparse.hstack([use, -np.ones((use.shape[0], 1))]),
        np.arange(plugged.size + 1) == plugged.size,
    )
    equal = sparse.hstack([totals, np.zeros((len(need), 1))])
    return optimize.linprog(
        cost, below, np.zeros(use.shape[0]), equal, need, [*bounds, (0, None)]
    ).fun


def reference(price, curvature, plugged, need, cap):
    """The least cost, or NaN."""
    (totals, use, bounds), cost = matrices(plugged), np.broadcast_to(price, plugged.shape).ravel()
    cap = np.broadcast_to(cap, use.shape[0])
    if curvature == 0:
        found = optimize.linprog(cost, use, cap, totals, need, bounds)
        return found.fun if found.success else np.nan
    one = sparse.eye(plugged.size)
    A, b = sparse.vstack([totals, use, -one, one]).tocsc(), np.r_[need, cap, bounds.T.ravel()]
    found = clarabel(curvature * one, cost, A, b, len(need), 1e-12, 1e-12)
    return found.obj_val if "Solved" in str(found.status) else np.nan


@jax.jit
def solve(price, curvature, plugged, need, cap):
    due = jnp.zeros_like(plugged).at[:, -1].set(need)
    cost = Linear(price) + Quadratic(0.0, curvature)
    return jaxasc.subject_to(
        lambda extra: jaxasc.solve(cost + extra, due, plugged), lambda x: x.sum(0), upper=cap
    )


def draw(seed, cars, n):
    rng = np.random.default_rng(seed)
    price, plugged, need, _ = depot(cars, n, seed)
    price = price + rng.choice([0, 0, 5]) * rng.normal(size=plugged.shape)
    plugged, need = np.float64(np.float32(plugged)), np.float64(np.float32(need))
    cap = least_cap(plugged, need) * (1 + MARGINS[seed % len(MARGINS)])
    return [
        np.float64(np.float32(a)) for a in (price, rng.choice([0, 0, 0.01, 5]), plugged, need, cap)
    ]


def judge(inputs, dtype):
    """The status, and whether it and the plan are right."""
    best, (price, _, plugged, need, cap) = reference(*inputs), inputs
    solution, prices = jax.tree.map(np.asarray, solve(*map(dtype, inputs)))
    status, x, tolerance = Status(solution.status[0]), np.float64(solution.x), TOLERANCE[dtype]
    if np.isnan(best) or status != Status.SOLVED:
        return status, np.isnan(best) and status == Status.INFEASIBLE
    feasible = np.all(x.sum(0) <= cap * (1 + tolerance)) and np.allclose(
        x.sum(1), need, rtol=tolerance
    )
    signs = np.all(prices >= 0) and np.all(x.sum(0)[prices > 0] >= cap * (1 - tolerance))
    return status, feasible and signs and abs(
        solution.value.sum(dtype=float) - best
    ) <= tolerance * np.sum(np.abs(price) * plugged)


def main(depots):
    jax.config.update("jax_enable_x64", True)
    tally = collections.Counter()
    for (cars, n), seed in itertools.product([(3, 24), (50, 24), (20, 96)], range(depots)):
        inputs = draw(seed, cars, n)
        for dtype in TOLERANCE:
            status, right = judge(inputs, dtype)
            tally.update([status.name, *["wrong"] * (not right and status != Status.INACCURATE)])
            if not right:
                print(cars, n, seed, dtype.__name__, status.name, inputs[1], flush=True)
    print(dict(tally))
    return tally["wrong"]


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 240) else 0)
