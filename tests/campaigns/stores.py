"""Random stores and their independent verdicts.

For the long campaign: python -m tests.campaigns.stores [batches]
"""

import collections
import itertools
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import jaxasc
from jaxasc import Status
from tests.campaigns import allocations
from tests.helpers import families
from tests.helpers.optional import clarabel

TOLERANCE = {np.float32: 3e-5, np.float64: 1e-12}
MAX_SCALE = {np.float32: 12, np.float64: 100}
PAIRS = [
    ("linear", "linear"),
    ("linear", "quadratic"),
    ("quadratic", "piecewise"),
    ("piecewise", "quadratic"),
    ("log+linear", "exponential"),
    ("entropy+quadratic", "linear"),
    ("power", "log"),
    ("quadratic", "reciprocal"),
    ("piecewise", "none"),
]


def clarabel_store(linear, square, level_linear, level_square, *, initial, retention, **bounds):
    """The value and x of a store. Each side costs `linear * x + square / 2 * x**2`."""
    n = len(linear)

    def full(*parts):
        return np.concatenate([np.broadcast_to(part, n) for part in parts], dtype=float)

    one, both = sparse.eye_array(n), sparse.eye_array(2 * n)
    balance = sparse.hstack([-one, one - float(retention) * sparse.eye_array(n, k=-1)])
    P, q = sparse.diags_array(full(square, level_square)), full(linear, level_linear)
    A = sparse.vstack([balance, both, -both]).tocsr()
    limits = bounds["upper"], bounds["level_max"], -bounds["lower"], -bounds["level_min"]
    b = full(float(retention) * initial * (np.arange(n) == 0), *limits)
    result = clarabel(P, q, A, b, n, 1e-14, 1e-14)
    assert "Solved" in str(result.status)

    # At a degenerate bound Clarabel's x is off by up to 1e-4, so solve again on its active set.
    active = np.greater(result.z, result.s) | (np.arange(len(b)) < n)
    system = sparse.block_array([[P, A[active].T], [A[active], None]], format="csc")
    damping = sparse.diags_array(np.repeat([0, 1e-9], [2 * n, active.sum()]))
    solve = splu((system - damping).tocsc()).solve
    unknowns = np.concatenate([result.x, np.array(result.z)[active]])
    for _ in range(5):
        unknowns += solve(np.concatenate([-q, b[active]]) - system @ unknowns)
    z = unknowns[: 2 * n]
    assert np.all(A @ z <= b + 1e-11)
    return z @ (P @ z) / 2 + q @ z, z[:n]


def highs_store(cost, retention, level_max, lower, upper):
    n = len(cost)
    one = sparse.eye_array(n)
    balance = sparse.hstack([-one, one - retention * sparse.eye_array(n, k=-1)])
    bounds = [(lower, upper)] * n + [(0, level_max)] * n
    result = optimize.linprog(np.pad(cost, (0, n)), A_eq=balance, b_eq=np.zeros(n), bounds=bounds)
    assert result.success
    return result.fun


def draw_store(d):
    """Bounds round a path, so mostly feasible: some fixed, infinite or with no interior."""
    retention = np.where(d.chance(0, 0.5, 1), 1, np.where(d.chance(0, 0, 0.2), 0, d(0.5, 1.125)))
    initial, inflow = d(0, 2)[:, :1], np.where(d.chance(0, 1), 0, d(-0.5, 0.5))
    path, level = d(0.25, 2.5), initial
    x = path - retention * np.hstack([level, path[:, :-1]]) - inflow
    # Every cost is defined at a positive x, so the inflow makes room for one.
    inflow, x = inflow + np.minimum(x - 0.25, 0), np.maximum(x, 0.25)

    def beside(values, side, *open_ended):
        room = np.where(d.chance(0, 0, 0.3), 0, d(0, 1)) - np.where(
            d.chance(*[0] * 9, 0.2), 1, 0
        ) * (values is path)
        return np.where(d.chance(*open_ended), side * np.inf, values + side * room) * d.size

    return {
        "initial": initial * d.size,
        "inflow": inflow * d.size,
        "retention": retention,
        "level_min": beside(path, -1, 0, 0, 0.3, 1),
        "level_max": beside(path, 1, 0, 0, 0.3, 1),
        "lower": beside(x, -1, 0, 0, 0.3, 1),
        "upper": beside(x, 1, 0, 0, 0.3, 1),
    }


@jax.jit
def solve_and_differentiate(inputs):
    def loss(inputs):
        solution = jaxasc.solve_storage(*inputs[:2], **inputs[2])
        rows = jnp.sum(solution.x**2 + solution.level, -1) + solution.value
        return jnp.where(solution.ok, rows, 0).sum(), solution

    return jax.grad(loss, has_aux=True)(inputs)[::-1]


@dataclass
class Batch:
    inputs: tuple
    solution: jaxasc.StorageSolution
    gradients: tuple
    draw: families.Draw
    costs: list

    finite_gradients = allocations.Batch.finite_gradients

    def sides(self):
        b = {name: np.float64(each) for name, each in self.inputs[2].items()}
        ends = (b["lower"], b["upper"]), (b["level_min"], b["level_max"])
        return b, [
            (cost, np.maximum(low, cost.domain), high)
            for cost, (low, high) in zip(self.costs, ends, strict=True)
        ]

    def optimal(self):
        d, (b, sides), tolerance = self.draw, self.sides(), TOLERANCE[self.solution.x.dtype.type]
        x, level, p = (
            np.float64(getattr(self.solution, name)) for name in ("x", "level", "prices")
        )
        size = d.size + np.abs([x, level]).max((0, 2))[:, None]
        later = np.pad(
            (b["retention"] * np.where(b["retention"] > 0, p, 0))[:, 1:], [(0, 0), (0, 1)]
        )
        met = (
            np.abs(
                b["retention"] * np.hstack([b["initial"], level[:, :-1]]) + x + b["inflow"] - level
            )
            <= tolerance * size
        )
        nudge, slack = (
            tolerance * size,
            tolerance
            * (d.price + np.abs(p) + np.abs(later) + np.abs(p).mean(-1, keepdims=True) / 16),
        )
        with np.errstate(all="ignore"):
            for (cost, low, high), value, price in zip(
                sides, (x, level), (p, later - p), strict=True
            ):
                met &= (low - nudge <= value) & (value <= high + nudge)
                # An entropy that is held at 0 has an infinite price, and two of those say nothing.
                silent = np.isinf(p) & (later == p) & (value is level)
                met &= (
                    silent | (value - nudge <= low) | (cost.slope(value - nudge) <= price + slack)
                )
                met &= (
                    silent | (value + nudge >= high) | (cost.slope(value + nudge) >= price - slack)
                )
        return met.all(-1)

    def feasible(self, room):
        b, ((_, lower, upper), (_, floor, ceiling)) = self.sides()
        low = high = b["initial"][:, 0]
        ok = np.all(lower <= upper, -1)
        for e, kept in enumerate(b["retention"].T):
            low, high = (
                np.where(kept > 0, each, 0) * kept + b["inflow"][:, e] for each in (low, high)
            )
            low, high = (
                np.maximum(low + lower[:, e], floor[:, e]),
                np.minimum(high + upper[:, e], ceiling[:, e]),
            )
            ok &= low <= high + room
        return ok

    def has_a_ray(self, row):
        """Whether HiGHS finds a direction without end along which the cost does not rise."""
        (b, sides), n = self.sides(), self.draw.shape[1]
        balance = np.hstack([-np.eye(n), np.eye(n) - np.diag(b["retention"][row, 1:], -1)])
        costs = []
        for side in (1, 0):
            for cost, *ends in sides:
                far = np.broadcast_to(cost.far_slopes[side], self.draw.shape)[row] / self.draw.price
                # A curved cost stays short of its limiting slope.
                slope = (2 * side - 1) * far - 1e-5 * np.broadcast_to(cost.curved, self.draw.shape)[
                    row
                ]
                costs.append(np.where(np.isinf(ends[side][row]), slope, np.inf))
        costs = np.concatenate(costs)
        bounds = [(0, int(np.isfinite(each))) for each in costs]
        result = optimize.linprog(
            np.nan_to_num(costs, posinf=0),
            A_eq=np.hstack([balance, -balance]),
            b_eq=np.zeros(n),
            bounds=bounds,
        )
        return result.fun < 0

    def right(self, rays=8):
        """Whether each status is true. INACCURATE claims nothing, and a few rays are checked."""
        status = np.asarray(self.solution.status)
        room = TOLERANCE[self.solution.x.dtype.type] * self.draw.size * self.draw.shape[1]
        right = np.where(status == Status.INFEASIBLE, ~self.feasible(-room), self.feasible(room))
        right &= ((status != Status.SOLVED) | self.optimal()) & (status != Status.INVALID_INPUT)
        for row in np.flatnonzero(status == Status.UNBOUNDED)[:rays]:
            right[row] &= self.has_a_ray(row)
        return right


def run_batch(pair, dtype, seed, shape, log_size=0, log_price=0, decimal=False):
    d = families.Draw(
        seed, shape, 0.5, 2.0**log_size, 2.0**log_price, 0.5, dtype if decimal else None
    )
    nothing = families.Cost(None, np.zeros_like, far_slopes=(0, 0), curved=False)
    costs = [nothing if family == "none" else families.ALL[family](d) for family in pair]
    inputs = (
        *(cost.at(dtype) for cost in costs),
        {name: dtype(each) for name, each in draw_store(d).items()},
    )
    return Batch(inputs, *solve_and_differentiate(inputs), d, costs)


def main(batches):
    jax.config.update("jax_enable_x64", True)
    tallies, rng = collections.defaultdict(collections.Counter), np.random.default_rng(0)
    for pair, dtype in itertools.product(PAIRS, TOLERANCE):
        shape, tally = (2048, int(rng.choice([3, 7, 12, 24]))), collections.Counter()
        for k in range(batches):
            scales = rng.integers(-MAX_SCALE[dtype], MAX_SCALE[dtype] + 1, 2) * rng.integers(2)
            case = pair, dtype, int(rng.integers(2**32)), shape, *scales.tolist(), k % 2
            batch = run_batch(*case)
            tally.update(Status(code).name for code in batch.solution.status.tolist())
            for name, passed in (
                ("wrong", batch.right()),
                ("non-finite gradient", batch.finite_gradients()),
            ):
                tally.update({name: int(np.sum(~passed))})
                if not passed.all():
                    print(
                        name,
                        case,
                        np.flatnonzero(~passed)[:5],
                        np.asarray(batch.solution.status)[~passed][:5],
                    )
        print(pair, dtype.__name__, shape, dict(tally), flush=True)
        tallies[dtype.__name__].update(tally)
    print(dict(tallies))
    return sum(each["wrong"] + each["non-finite gradient"] for each in tallies.values())


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 32) else 0)
