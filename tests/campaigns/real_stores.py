"""Batteries on real prices, judged by HiGHS and Clarabel on the scale of those prices.

For the long campaign: python -m tests.campaigns.real_stores [instances [kind ...]]
"""

import collections
import itertools
import sys
from dataclasses import astuple, dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxasc
from examples.datasets import dutch_power
from jaxasc import Linear, Piecewise, Quadratic, Status
from tests.helpers.optional import clarabel

PRICES = dutch_power().price_eur_mwh.to_numpy()
TOLERANCE = {np.float32: 2e-5, np.float64: 1e-8}
"""Of the value, as a part of sum(abs(price)) times the power. In float64 it is the references'."""
KINDS = (
    "two pieces",
    "penalty on x",
    "curved x",
    "linear level",
    "linear penalty",
    "kinked level",
    "curved level",
    "curved and kinked",
)
BOUNDS = "initial", "inflow", "level_max", "lower", "upper"


@dataclass
class Cost:
    """slope * v + curvature / 2 * v**2 + penalty * max(side * (v - knot), 0)"""

    slope: np.ndarray
    curvature: np.ndarray
    knot: np.ndarray
    penalty: np.ndarray
    side: int

    def violation(self, v):
        return np.maximum(self.side * (v - self.knot), 0)

    def plain(self, v):
        return np.sum(self.slope * v + self.curvature / 2 * v**2, -1)


@dataclass
class Batch:
    """All its numbers are float32's, so both precisions meet the same problem."""

    kind: str
    flow: Cost
    level: Cost
    bounds: dict
    size: float
    price: float

    def part(self, rows):
        flow, level = (
            Cost(*(each[rows] for each in astuple(cost)[:-1]), cost.side)
            for cost in (self.flow, self.level)
        )
        bounds = {name: each[rows] for name, each in self.bounds.items()}
        return replace(self, flow=flow, level=level, bounds=bounds)

    def inputs(self, dtype):
        def objective(cost):
            pieces = np.stack([0 * cost.penalty, cost.penalty][:: cost.side], -1) * cost.side
            return Piecewise(cost.knot[..., None], cost.slope[..., None] + pieces, cost.curvature)

        level_cost = None
        if self.kind.startswith("linear"):
            level_cost = Linear(self.level.slope + self.level.side * self.level.penalty)
        elif self.kind == "curved level":
            level_cost = Quadratic(0.0, self.level.curvature) + Linear(self.level.slope)
        elif "kinked" in self.kind:
            level_cost = objective(self.level)
        inputs = objective(self.flow), level_cost, self.bounds
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), inputs)


def draw(kind, seed, rows, n):
    rng = np.random.default_rng(seed)
    # From watt hours to gigawatt hours, with prices per that unit.
    size = 10.0 ** rng.choice([-3, 0, 0, 3, 6])
    price = rng.choice([1, 1 / size])

    def each_row(*choices):
        return rng.choice(choices, (rows, 1)) + np.zeros(n)

    hours = rng.integers(len(PRICES), size=(rows, 1)) + np.arange(n) // rng.choice([1, 1, 4])
    prices = PRICES[hours % len(PRICES)]
    tariffs = np.random.default_rng([seed, 1])
    tariff, two_rates = tariffs.integers(12, size=(rows, 1)), np.where(hours % 24 < 7, 80.0, 250)
    prices = np.select([tariff == k for k in range(3)], [25, two_rates, prices.round(-2)], prices)
    prices = np.where(rng.random((rows, n)) < each_row(0, 0, 0, 0.2, 0.9), 0, prices)
    capacity, zeros = each_row(1, 2, 2, 4, 3.7, 100), np.zeros((rows, n))
    steep = 100 * 10 ** each_row(*range(3 if "curved" in kind else -2, 10))
    flow = Cost(prices - 10, zeros, zeros, 10 + 0.12 * np.abs(prices), 1)
    level = Cost(zeros, zeros, zeros, zeros, -1)
    if kind == "two pieces":
        forbidden = (tariff % 2 == 1) & (tariffs.random((rows, n)) < 0.1)
        flow.penalty = np.where(forbidden, steep, flow.penalty)
    elif kind == "penalty on x":
        flow = Cost(prices, zeros, each_row(0.5, 0.02), steep, 1)
    elif kind == "curved x":
        flow.curvature = each_row(0.1, 4, 100)
    elif kind == "linear level":
        level.slope = each_row(0, 0.01, 0.5, -0.1) - 80 * (np.arange(n) == n - 1)
    elif kind == "linear penalty":
        level = Cost(zeros, zeros, zeros, steep * (np.arange(n) % 24 == 18), 1)
    if "kinked" in kind:  # a reserve, at all hours or in the morning
        hours = (np.arange(n) % 24 == 7) | (each_row(0, 1) > 0)
        level = Cost(zeros, zeros, np.minimum(capacity / 2, 2), steep * hours, -1)
    if kind in ("curved level", "curved and kinked"):
        level.curvature = each_row(0.2, 4, 40) / capacity
        level.slope = -level.curvature * capacity / 2
    bounds = {
        "initial": (capacity * each_row(0, 0.5, 1, 0.3))[:, :1],
        "inflow": each_row(0, 0, 0, -0.1),
        "level_max": capacity,
        "lower": each_row(-1, -1, -0.7, 0),
        "upper": each_row(1, 1, 0.88),
    }
    retention = each_row(1, 0.9, 0.99, 0.999, 1 - 1e-5)
    if kind == "linear penalty":
        bounds["initial"] = np.minimum(bounds["initial"], 4)
    if kind == "curved and kinked":  # Clarabel cannot take the penalty, so it can be avoided
        bounds["initial"] = np.minimum(capacity, 2)[:, :1]

    def single(values, unit=1):
        return np.float64(np.float32(values * unit))

    def in_units(cost):
        other = cost.side * cost.penalty + np.where(cost.penalty > 5e3, 0, cost.slope)
        slope, other = single(cost.slope, price), single(other, price)
        curvature, knot = single(cost.curvature, price / size), single(cost.knot, size)
        return Cost(slope, curvature, knot, cost.side * (other - slope), cost.side)

    bounds = {name: single(each, size) for name, each in bounds.items()}
    return Batch(
        kind,
        in_units(flow),
        in_units(level),
        bounds | {"retention": single(retention)},
        size,
        price,
    )


def reference(batch):
    """x and the levels, from one program for the whole batch in x, level and both violations."""
    b, (rows, n) = batch.bounds, batch.flow.slope.shape
    costs, size, count = (batch.flow, batch.level), batch.size, rows * n
    one, kept = sparse.eye_array(count), b["retention"] * (np.arange(n) > 0)
    nothing = sparse.csr_array((count, count))
    balance = sparse.hstack(
        [-one, one - sparse.diags_array(kept.ravel()[1:], offsets=-1), nothing, nothing]
    )
    arrived = (b["inflow"] + (np.arange(n) == 0) * b["retention"] * b["initial"]).ravel() / size
    hinges = sparse.hstack(
        [sparse.block_diag([c.side * one for c in costs]), -sparse.eye_array(2 * count)]
    )
    knots = np.ravel([c.side * c.knot for c in costs]) / size
    slopes = np.ravel([c.slope for c in costs] + [c.penalty for c in costs]) / batch.price
    low = np.concatenate([b["lower"].ravel() / size, np.zeros(3 * count)])
    high = np.concatenate(
        [b["upper"].ravel() / size, b["level_max"].ravel() / size, np.full(2 * count, 200)]
    )
    if "curved" in batch.kind:
        is_hard = (slopes > 1e4) & (np.arange(4 * count) >= 2 * count)
        high, slopes = np.where(is_hard, 0, high), np.where(is_hard, 0, slopes)
        curvature = (
            np.pad(np.ravel([c.curvature for c in costs]), (0, 2 * count)) * size / batch.price
        )
        every = sparse.eye_array(4 * count)
        A = sparse.vstack([balance, hinges, every, -every]).tocsc()
        limits = np.concatenate([arrived, knots, high, -low])
        found = clarabel(sparse.diags_array(curvature), slopes, A, limits, count, 1e-13, 1e-12)
        assert "Solved" in str(found.status)
    else:
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
        program = slopes, hinges, knots, balance, arrived, np.c_[low, high]
        # Under the steepest penalties, HiGHS's first way can give up.
        attempts = (
            optimize.linprog(*program, method=method, options=options | {"presolve": presolve})
            for presolve in (True, False)
            for method in ("highs", "highs-ipm")
        )
        found = next((each for each in attempts if each.success), None)
        if found is None and rows > 1:  # it may still manage fewer rows at a time
            halves = slice(rows // 2), slice(rows // 2, rows)
            return np.concatenate([reference(batch.part(each)) for each in halves], 1)
    return np.reshape(found.x, (4, rows, n))[:2] * size


def solve(inputs):
    return jaxasc.solve_storage(*inputs[:2], **inputs[2])


@jax.jit
def solve_and_differentiate(inputs):
    def loss(inputs):
        plan = solve(inputs)
        return jnp.where(plan.ok, plan.value, 0).sum(), plan

    return jax.grad(loss, has_aux=True)(inputs)[::-1]


def is_right(batch, plan, best):
    """Whether each plan is feasible, and as cheap as the best. A penalty loosens nothing."""
    b, tolerance, n = batch.bounds, TOLERANCE[plan.x.dtype.type], plan.x.shape[1]
    x, level = ours = np.float64([plan.x, plan.level])
    room = tolerance * (batch.size + level.max(-1, keepdims=True))
    kept = b["retention"] * np.hstack([b["initial"], level[:, :-1]])
    feasible = (
        (np.abs(kept + x + b["inflow"] - level) <= room) & (b["lower"] <= x) & (x <= b["upper"])
    )
    feasible &= (level >= 0) & (level <= b["level_max"])
    excess, scale = 0, np.sum(np.abs(batch.flow.slope) + batch.price, -1) * batch.size
    for cost, mine, theirs in zip((batch.flow, batch.level), ours, best, strict=True):
        excess += cost.plain(mine) - cost.plain(theirs)
        scale += np.sum((np.abs(cost.slope) + cost.curvature * np.abs(theirs)) * np.abs(theirs), -1)
        more = cost.violation(mine) - cost.violation(theirs)
        steep = cost.penalty > 5e3 * batch.price
        excess += np.sum(np.where(steep, -cost.side * cost.slope, cost.penalty) * more, -1)
        # A steep penalty is paid on the same amount, to rounding, or else it counts in full.
        amount = np.sum(np.where(steep, more, 0), -1)
        paid = np.sum(steep & (cost.violation(theirs) > room), -1)
        is_same = np.abs(amount) <= room[:, 0] * (1 + paid + n / 1000)
        excess += np.where(is_same, 0, amount * cost.penalty.max(-1))
    return feasible.all(-1) & (excess <= tolerance * scale)


def has_a_subgradient(batch, gradients, seed):
    """The value is convex in the bounds, so a gradient lies between its one-sided differences."""
    rng, inputs, step = np.random.default_rng(seed), batch.inputs(np.float64), 2.0**-10 * batch.size
    change = {name: step * rng.normal(size=batch.bounds[name].shape) for name in BOUNDS}
    plans = [
        solve_and_differentiate(
            (*inputs[:2], inputs[2] | {k: inputs[2][k] + side * a for k, a in change.items()})
        )[0]
        for side in (-1, 0, 1)
    ]
    before, now, after = (np.where(plan.ok, plan.value, np.inf) for plan in plans)
    for gradient in gradients:
        terms = [np.float64(gradient[2][name]) * change[name] for name in BOUNDS]
        predicted = sum(each.sum(-1) for each in terms)
        slack = (
            1e-3 * sum(np.abs(each).sum(-1) for each in terms)
            + 1e-12 * np.abs(now)
            + 1e-3 * step * batch.price
        )
        leaves = (
            np.isfinite(a).reshape(len(now), -1).all(1) for a in jax.tree.leaves(gradient) if a.ndim
        )
        with np.errstate(invalid="ignore"):
            between = ~(predicted > after - now + slack) & ~(predicted < now - before - slack)
        yield between & np.all(list(leaves), 0)


def judge(kind, seed, rows, n):
    """For each precision: the statuses, and which rows have a right plan and a right gradient."""
    batch = draw(kind, seed, rows, n)
    best = reference(batch)
    plans, gradients = zip(
        *(solve_and_differentiate(batch.inputs(a)) for a in TOLERANCE), strict=True
    )
    for dtype, plan, valid in zip(
        TOLERANCE, plans, has_a_subgradient(batch, gradients, seed), strict=True
    ):
        yield dtype, np.asarray(plan.status), is_right(batch, plan, best), valid


def main(instances, kinds):
    jax.config.update("jax_enable_x64", True)
    tallies, seeds = collections.defaultdict(collections.Counter), itertools.count()
    shares = {(256, 24): 0.99, (64, 96): 0.009, (8, 672): 0.0009, (1, 8760): 0.0001}
    for kind, ((rows, n), share) in itertools.product(kinds, shares.items()):
        for seed in itertools.islice(seeds, int(np.ceil(instances * share / len(KINDS) / rows))):
            for dtype, status, right, valid in judge(kind, seed, rows, n):
                tally = tallies[dtype.__name__]
                tally.update(Status(code).name for code in status.tolist())
                claims = status != Status.INACCURATE
                for name, bad in {
                    "wrong": claims & ~right,
                    "wrong gradient": claims & ~valid,
                    "unsolved": ~claims,
                }.items():
                    tally[name] += int(bad.sum())
                    if bad.any():
                        print(
                            name,
                            dtype.__name__,
                            (kind, seed, rows, n),
                            np.flatnonzero(bad)[:6],
                            bad.sum(),
                        )
        print(kind, n, {name: dict(each) for name, each in tallies.items()}, flush=True)
    return sum(
        each["wrong"] + each["wrong gradient"] + each["unsolved"] for each in tallies.values()
    )


if __name__ == "__main__":
    sys.exit(
        1 if main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000, sys.argv[2:] or KINDS) else 0
    )
