"""Random hard instances and their independent verdicts.

The property tests run a few batches. For the long campaign:

    python -m tests.campaigns.allocations [batches]
It draws dyadic numbers and decimals, rows of 3 to 5000, and slopes at the edge of the floats.
"""

import collections
import itertools
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from jaxasc import Status
from tests.helpers import edges, families, oracles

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
    nested: bool
    solution: jaxasc.Solution
    gradients: tuple
    draw: families.Draw
    cost: families.Cost
    bounds: oracles.Bounds

    def finite_gradients(self):
        leaves = (leaf for leaf in jax.tree.leaves(self.gradients) if leaf.ndim)
        return np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in leaves], 0)

    @property
    def tolerance(self):
        """Long sums of decimals round more."""
        return TOLERANCE[self.solution.x.dtype.type] * max(1, self.solution.x.shape[1] / 256)

    def right(self):
        """Whether each row has the right status and, if solved, meets the optimality conditions."""
        bounds, cost, d, solution = self.bounds, self.cost, self.draw, self.solution
        status = np.asarray(solution.status)
        optimal = oracles.optimal(
            bounds, cost, solution.x, solution.prices, self.tolerance, d.size, d.price
        )
        if_feasible = np.where(oracles.unbounded(bounds, cost), Status.UNBOUNDED, Status.SOLVED)
        # Decimals can miss or meet a bound by a rounding error, and then either verdict is right.
        room = self.tolerance * d.size * d.shape[1] if d.decimal else 0
        may, must = (oracles.feasible(bounds, cost.domain, each) for each in (room, -room))
        as_feasible = may & (status == if_feasible) & (optimal | (status != Status.SOLVED))
        return as_feasible | (~must & (status == Status.INFEASIBLE))

    def precise(self):
        """Whether x is close to one of higher precision, wherever it is unique."""
        x, unique = (
            np.asarray(self.solution.x),
            np.all(self.cost.curved & np.ones(self.draw.shape, bool), -1),
        )
        expected = oracles.precise_x(self.bounds, self.cost, x, self.solution.prices)
        scale = np.abs(x).max(-1, keepdims=True) + self.draw.size
        close = np.all(np.abs(x - expected) <= self.tolerance * scale, -1)
        return close | ~unique | ~np.asarray(self.solution.ok)


def run_batch(
    family, dtype, nested, seed, shape, log_size=0, log_price=0, decimal=False, method="auto"
):
    d = families.Draw(
        seed, shape, 0.5, 2.0**log_size, 2.0**log_price, 0.5, dtype if decimal else None
    )
    cost = families.ALL[family](d)
    arrays = vars(draw_nested(d)).values() if nested else draw_ascending(d)
    arrays = [np.asarray(array, dtype) for array in arrays]
    bounds = (oracles.Bounds if nested else oracles.Bounds.ascending)(*map(np.float64, arrays))
    inputs = cost.at(dtype), *arrays
    return Batch(inputs, nested, *solve_and_differentiate(nested, method, inputs), d, cost, bounds)


def assert_same(a, b):
    """The same statuses and x; and away from kinks, the same prices and gradients in everything.

    Returns how many variables were away from kinks.
    """
    d, tolerance = a.draw, 4 * a.tolerance
    rows = np.asarray(a.solution.ok & b.solution.ok)[:, None]
    if not d.decimal:
        np.testing.assert_array_equal(a.solution.status, b.solution.status)

    def assert_close(first, second, where, scale):
        first, second = (np.reshape(np.float64(each), (*d.shape, -1)) for each in (first, second))
        scale = scale + np.abs(np.where(where[..., None], first, 0)).max((1, 2), keepdims=True)
        with np.errstate(invalid="ignore"):
            close = np.abs(first - second) <= tolerance * scale
        assert np.argwhere(where & ~close.all(-1)).tolist() == []

    assert_close(a.solution.x, b.solution.x, rows & np.ones(d.shape, bool), d.size)
    smooth = rows & oracles.differentiable(
        a.bounds, a.cost, a.solution, 16 * tolerance, d.size, d.price
    )
    assert_close(a.solution.prices, b.solution.prices, smooth, d.price)
    for value, *gradients in zip(
        *map(jax.tree.leaves, (a.inputs, a.gradients, b.gradients)), strict=True
    ):
        if value.ndim:  # the loss is a size squared, and a bound can be 0 or infinite
            sizes = np.abs(value[np.isfinite(value) & (value != 0)], dtype=float)
            assert_close(
                *gradients, smooth, 16 * d.size**2 / (np.median(sizes) if sizes.size else d.size)
            )
    return smooth.sum()


def solve_either(nested, method, objective, *arrays):
    if not nested:
        return jaxasc.solve(objective, *arrays, method=method)
    return jaxasc.solve_nested(
        objective, *arrays[:2], lower=arrays[2], upper=arrays[3], method=method
    )


@jax.jit(static_argnums=(0, 1))
def solve_and_differentiate(nested, method, inputs):
    def loss(inputs):
        solution = solve_either(nested, method, *inputs)
        return jnp.where(solution.ok, jnp.sum(solution.x**2, -1), 0).sum(), solution

    return jax.grad(loss, has_aux=True)(inputs)[::-1]


def main(batches):
    jax.config.update("jax_enable_x64", True)
    tally, rng = collections.Counter(), np.random.default_rng(0)

    def count(case, status, **passed):
        tally.update(Status(code).name for code in status.tolist())
        for name, rows in passed.items():
            # INACCURATE is counted as itself: it claims nothing.
            failed = np.flatnonzero(~rows & (status != Status.INACCURATE))
            tally.update({name: len(failed)})
            if len(failed):
                print(name, case, failed[:5], status[failed[:5]])

    for family, dtype, nested in itertools.product(families.ALL, TOLERANCE, (False, True)):
        # Costs with no closed form end in the search, which is many times slower.
        closed_form = "custom" not in family and family != "entropy+quadratic"
        short = 4096 if closed_form else 256, int(rng.choice([3, 7, 12, 24]))
        long = [(8, int(rng.choice([1000, 5000])))] * (batches // 8) * closed_form
        for k, shape in enumerate([short] * batches + long):
            scales = rng.integers(-MAX_SCALE[dtype], MAX_SCALE[dtype] + 1, 2) * rng.integers(2)
            case = family, dtype, nested, int(rng.integers(2**32)), shape, *scales.tolist(), k % 2
            batch = run_batch(*case)
            passed = {"wrong": batch.right(), "non-finite gradient": batch.finite_gradients()}
            count(case, np.asarray(batch.solution.status), **passed)
            if k < 2 and np.any(batch.cost.curved):
                few = run_batch(*case[:4], (64, shape[1]), *case[5:])
                count(case, np.asarray(few.solution.status), imprecise=few.precise())
        print(family, dtype.__name__, "nested" if nested else "ascending", dict(tally), flush=True)
        jax.clear_caches()
    print("Before the edge of the range:", dict(tally))
    for family, dtype in itertools.product(edges.FAMILIES, TOLERANCE):
        status, close = edges.sweep(family, dtype, 16 * batches)
        count((family, dtype), status, **{"wrong at the edge": close & (status == Status.SOLVED)})
    print(dict(tally))
    return sum(number for name, number in tally.items() if not name.isupper())


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 68) else 0)
