"""Random hard instances and their independent verdicts.

The property tests run a few batches. For the long campaign: python -m tests.campaign [batches]
"""

import collections
import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from jaxasc import Status
from tests import families, oracles

TOLERANCE = {np.float32: 2e-5, np.float64: 1e-12}
MAX_SCALE = {np.float32: 12, np.float64: 100}
"""Sizes and prices each range over 2 to the plus or minus this."""


def draw_nested(d):
    lower = np.where(d.chance(0, 0.5, 1), 0, d(-1, 0.5))
    width = np.where(d.chance(0, 0, 0.3), 0, d(0, 2))
    path = np.cumsum(
        lower + np.minimum(width, d(0, 2)) + np.where(d.chance(0, 0, 0, 0.2), d(-1, 1), 0), -1
    )
    bounds = [
        np.where(
            d.chance(0, 0.3, 0.8, 1),
            side * np.inf,
            path + side * np.where(d.chance(0, 0.3), 0, d(0, 1)),
        )
        for side in (-1, 1)
    ]
    bounds += [
        np.where(d.chance(0, 0, 0.3, 1), side * np.inf, end)
        for side, end in ((-1, lower), (1, lower + width))
    ]
    return oracles.Bounds(*(bound * d.size for bound in bounds))


def draw_ascending(d):
    alpha = np.where(d.chance(0, 0.3, 0.9), 0, d(0, 1)) - np.where(
        d.chance(0, 0, 0.2), d(0, 0.5), 0
    )
    beta = np.where(d.chance(0, 0, 0.3), 0, d(0, 1)) + np.where(
        d.chance(0.7, 1, 1), np.abs(alpha), 0
    )
    return alpha * d.size, np.where(d.chance(0, 0.3, 1), np.inf, beta) * d.size


@dataclass
class Batch:
    inputs: tuple
    solver: Callable
    solution: jaxasc.Solution
    gradients: tuple
    coarse: np.ndarray
    right: np.ndarray
    """Whether each row has the right status and, if solved, meets the optimality conditions."""

    def finite_gradients(self):
        leaves = (leaf for leaf in jax.tree.leaves(self.gradients) if leaf.ndim)
        return np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in leaves], 0)


def run_batch(family, dtype, nested, seed, shape, log_size=0, log_price=0):
    d = families.Draw(seed, shape, coarse=0.5, size=2.0**log_size, price=2.0**log_price, flat=0.5)
    cost = families.ALL[family](d)
    if nested:
        bounds = draw_nested(d)
        arrays, solver = list(vars(bounds).values()), solve_nested
    else:
        arrays, solver = draw_ascending(d), jaxasc.solve
        bounds = oracles.Bounds.ascending(*arrays)
    inputs = cost.at(dtype), *(np.asarray(array, dtype) for array in arrays)
    solution, gradients = solve_and_differentiate(solver, inputs)

    expected = np.where(oracles.unbounded(bounds, cost), Status.UNBOUNDED, Status.SOLVED)
    expected = np.where(oracles.feasible(bounds, cost.domain), expected, Status.INFEASIBLE)
    optimal = oracles.optimal(
        bounds, cost, solution.x, solution.prices, TOLERANCE[dtype], d.size, d.price
    )
    status = np.asarray(solution.status)
    right = (status == expected) & (optimal | (expected != Status.SOLVED))
    return Batch(inputs, solver, solution, gradients, d.coarse, right)


def solve_nested(objective, prefix_min, prefix_max, lower, upper):
    return jaxasc.solve_nested(objective, prefix_min, prefix_max, lower=lower, upper=upper)


@jax.jit(static_argnums=0)
def solve_and_differentiate(solver, inputs):
    def loss(inputs):
        solution = solver(*inputs)
        return jnp.where(solution.ok, jnp.sum(solution.x**2, -1), 0).sum(), solution

    return jax.grad(loss, has_aux=True)(inputs)[::-1]


def main(batches):
    jax.config.update("jax_enable_x64", True)
    tally, rng = collections.Counter(), np.random.default_rng(0)
    for family, dtype, nested in itertools.product(families.ALL, TOLERANCE, (False, True)):
        shape = 512, int(rng.choice([3, 7, 12, 24]))
        for seed in rng.integers(2**32, size=batches):
            scales = rng.integers(-MAX_SCALE[dtype], MAX_SCALE[dtype] + 1, 2) * rng.integers(2)
            batch = run_batch(family, dtype, nested, seed, shape, *scales)
            right, finite = batch.right, batch.finite_gradients()
            tally.update(Status(code).name for code in batch.solution.status.tolist())
            tally.update(wrong=int(np.sum(~right)), non_finite_gradient=int(np.sum(~finite)))
            if not np.all(right & finite):
                print(
                    "failed:",
                    family,
                    dtype.__name__,
                    nested,
                    seed,
                    shape,
                    *scales,
                    np.flatnonzero(~right)[:5],
                    np.flatnonzero(~finite)[:5],
                )
        print(family, dtype.__name__, "nested" if nested else "ascending", dict(tally), flush=True)
        jax.clear_caches()
    return tally["wrong"] + tally["non_finite_gradient"]


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 50) else 0)
