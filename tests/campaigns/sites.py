"""Batteries on real prices and real sunshine, with options in random combinations, judged by HiGHS.

For the long campaign: python -m tests.campaigns.sites [batches]
"""

import collections
import itertools
import sys

import jax
import numpy as np
from scipy import optimize, sparse

import jaxasc
from examples.datasets import colorado_solar
from jaxasc import Status
from tests.campaigns.real_stores import PRICES

SUN = colorado_solar().iloc[:, 0].to_numpy()[::2] / 1000
TOLERANCE = {np.float32: 2e-5, np.float64: 1e-8}
"""Of the value, as a part of the bill's scale. In float64 it is the reference's."""
DEFAULTS = {
    "solar": 0,
    "import_max": np.inf,
    "export_max": np.inf,
    "level_min": 0,
    "level_max": np.inf,
    "hours": 1,
    "final_price": 0,
    "peak_price": 0,
    "peak_paid": 0,
    "retention": 1,
    "initial": 0,
    "final": 0,
}


def draw(seed, options, rows=32, n=24, cyclic=False):
    """All its numbers are float32's, so both precisions meet the same problem."""
    rng = np.random.default_rng(seed)

    def each_row(*choices):
        return rng.choice(choices, (rows, 1))

    hours = 24 * rng.integers(700, size=(rows, 1)) + np.arange(n)
    real, tariff = PRICES[hours], each_row(0, 0, 0, 1, 2, 3, 4)
    two_rates = np.where(np.arange(n) % 24 < 7, 80.0, 250)
    price = np.select(
        [tariff == k for k in range(4)],
        [real, real - 60, two_rates, 25],
        np.round(real / 100) * 100,
    )
    sell_price = price * each_row(1, 1, 0.5, 0) + each_row(0, 0, 0, -20, 60) * (tariff < 2)
    b = {
        "price": price,
        "sell_price": sell_price,
        "capacity": each_row(2, 5, 13.5),
        "charge_max": each_row(1, 3, 5) * (rng.random((rows, n)) > each_row(0, 0, 0.3)),
        "discharge_max": each_row(1, 2.5, 5),
        "load": each_row(0, 1, 1, 1)
        * np.round(rng.gamma(2, 0.5, (rows, n)) - each_row(0, 0, 0.5), 1),
        "charge_efficiency": each_row(1, 0.9),
        "discharge_efficiency": each_row(1, 0.95),
        "wear": each_row(0, 0, 10),
        "solar": each_row(0, 4, 10) * SUN[hours % len(SUN)],
        "import_max": each_row(np.inf, 6, 3.5, 2),
        "export_max": each_row(np.inf, 3, 1, 0),
        "level_min": each_row(0, 0.5, 1.5),
        "level_max": each_row(1.75, 4, 20),
        "hours": np.where(np.arange(n) < 8, each_row(1, 0.25), each_row(1, 0.5)),
        "final_price": each_row(0, 80, 250, -5),
        "peak_price": each_row(0, 30, 300, 3000),
        "peak_paid": each_row(0, 0, 2),
        "retention": each_row(1, 0.99, 0.9),
        "initial": each_row(0, 0.5, 1, 2),
        "final": each_row(0, 0, 1),
    }
    chosen = set(options) - ({"initial", "final"} if cyclic else set())
    return {k: np.float64(np.float32(a)) for k, a in b.items() if k not in DEFAULTS or k in chosen}


def row_of(b, row):
    n = b["price"].shape[-1]
    return {k: np.broadcast_to(a[row] if np.ndim(a) else a, n) for k, a in (DEFAULTS | b).items()}


def corners(b):
    """Power, curtailment and grid power, wherever two of the three are at a limit or at 0."""
    net, zeros = b["load"] - b["solar"], 0 * b["price"]
    powers, cuts = (-b["discharge_max"], zeros, b["charge_max"]), (zeros, b["solar"])
    grids = [np.clip(a, -1e3, 1e3) for a in (-b["export_max"], zeros, b["import_max"])]
    listed = [(p, c, net + c + p) for p, c in itertools.product(powers, cuts)]
    listed += [(p, g - net - p, g) for p, g in itertools.product(powers, grids)]
    listed += [(g - net - c, c, g) for c, g in itertools.product(cuts, grids)]
    values = np.moveaxis(listed, 1, 0)
    limits = zip(values, (powers, cuts, grids), strict=True)
    return *values, np.all(
        [(a >= ends[0] - 1e-12) & (a <= ends[-1] + 1e-12) for a, ends in limits], 0
    )


def window(b, flows, allowed):
    """A level that starts outside is bounded by the quickest way back."""
    floor, ceiling = 1.0 * b["level_min"], np.minimum(b["level_max"], b["capacity"])
    for sign, bound in (1, floor), (-1, ceiling):
        level, fastest = (
            b["initial"][0],
            sign * np.max(sign * flows, 0, where=allowed, initial=-1e3),
        )
        for e in range(len(floor) * bool(sign * level < sign * bound[0])):
            level = b["retention"][e] ** b["hours"][e] * level + fastest[e]
            if sign * level >= sign * bound[e]:
                break
            bound[e] = np.clip(level, 0, b["capacity"][e])
    return floor, ceiling


def highs(b, cyclic=False, peak=np.inf, least_throughput=False):
    """The least bill of one row, without the charge on its peak, or NaN. The unknowns are each
    period's shares of its corners, and the levels."""
    n, hours = len(b["price"]), b["hours"]
    floor, ceiling = 1.0 * b["level_min"], np.minimum(b["level_max"], b["capacity"])
    for limit in b["import_max"], np.minimum(b["import_max"], peak):
        power, _, grid, allowed = corners(b | {"import_max": limit})
        flows = hours * np.where(
            power > 0, b["charge_efficiency"] * power, power / b["discharge_efficiency"]
        )
        if limit is b["import_max"] and not cyclic:
            floor, ceiling = window(b, flows, allowed)
    floor[-1] = max(floor[-1], b["final"][0])
    costs = hours * (
        np.where(grid > 0, b["price"], b["sell_price"]) * grid - b["wear"] * np.minimum(power, 0)
    )
    kept, one = b["retention"] ** hours, sparse.eye_array(n)
    before = np.roll(np.eye(n), 1, 0) * kept[:, None] * ((np.arange(n) > 0) | cyclic)[:, None]
    A = sparse.block_array(
        [
            [*map(sparse.diags_array, flows), sparse.csr_array(before) - one],
            [one] * len(flows) + [None],
        ]
    )
    right = np.concatenate([-kept * b["initial"] * (np.arange(n) == 0), np.ones(n)])
    bounds = np.c_[np.r_[0 * flows.ravel(), floor], np.r_[allowed.ravel(), ceiling]]
    costs = np.r_[costs.ravel(), -b["final_price"] * (np.arange(n) == n - 1)]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
    found = optimize.linprog(costs, A_eq=A, b_eq=right, bounds=bounds, options=options)
    if least_throughput and found.success:
        moved = np.r_[(hours * np.abs(power)).ravel(), np.zeros(n)]
        found = optimize.linprog(
            moved, [costs], [found.fun + 1e-7], A, right, bounds, options=options
        )
    return found.fun if found.success else np.nan


def best_value(b, cyclic, plan_peak):
    """With a charge on the peak: the best of the plan's peak, some near it, and a wide range."""
    if b["peak_price"][0] == 0:
        return highs(b, cyclic)
    paid, own = b["peak_paid"][0], np.nan_to_num(plan_peak, nan=20)
    peaks = np.maximum(
        np.r_[own * (1 + np.array([2e-6, 1e-11, -1e-3, 1e-3, -0.1, 0.1])), paid, 3, 20], paid
    )
    values = [highs(b, cyclic, peak) + b["peak_price"][0] * (peak - paid) for peak in set(peaks)]
    return np.fmin.reduce(values)


def is_feasible(b, plan, cyclic, room):
    b = DEFAULTS | b
    x = b["hours"] * (
        b["charge_efficiency"] * plan.charge - plan.discharge / b["discharge_efficiency"]
    )
    start = plan.level[:, -1:] if cyclic else b["initial"] + 0 * x[:, :1]
    level = b["retention"] ** b["hours"] * np.hstack([start, plan.level[:, :-1]]) + x
    grid = b["load"] - b["solar"] + plan.curtailed + plan.charge - plan.discharge
    misses = [
        abs(x - plan.x),
        abs(level - plan.level),
        abs(grid - plan.grid),
        plan.curtailed - b["solar"],
    ]
    misses += [
        plan.grid - b["import_max"],
        -plan.grid - b["export_max"],
        -plan.level,
        plan.level - b["capacity"],
    ]
    misses += [plan.charge - b["charge_max"], plan.discharge - b["discharge_max"]]
    return np.all(np.max(misses, 0) <= room, -1) & ~np.signbit(
        [plan.charge, plan.discharge, plan.curtailed]
    ).any((0, 2))


solve = jax.jit(lambda b, cyclic: jaxasc.solve_battery(**b, cyclic=cyclic), static_argnums=1)


def judge(b, cyclic=False, dtypes=tuple(TOLERANCE)):
    """For each precision: the plan, and whether each row has the right status and value."""
    plans = {
        dtype: jax.tree.map(np.asarray, solve(jax.tree.map(dtype, b), cyclic)) for dtype in dtypes
    }
    best = np.array(
        [best_value(row_of(b, k), cyclic, peak) for k, peak in enumerate(plans[dtypes[-1]]._peak)]
    )
    scale = np.sum(np.abs(b["price"]) + np.abs(b["sell_price"]) + 1, -1) + np.ravel(
        b.get("peak_price", 0)
    )
    for dtype, plan in plans.items():
        tolerance = TOLERANCE[dtype]
        solved = (
            plan.ok
            & (np.abs(plan.value - best) <= tolerance * scale)
            & is_feasible(b, plan, cyclic, tolerance)
        )
        yield plan, np.where(np.isnan(best), plan.status == Status.INFEASIBLE, solved)


def main(batches):
    jax.config.update("jax_enable_x64", True)
    tally, rng = collections.Counter(), np.random.default_rng(0)
    for seed in range(batches):
        options, cyclic = (
            [name for name in DEFAULTS if rng.random() < 0.6],
            bool(rng.random() < 0.3),
        )
        for plan, right in judge(draw(seed, options, 64, cyclic=cyclic), cyclic):
            tally.update(Status(code).name for code in plan.status.tolist())
            tally["wrong"] += int(np.sum(~right))
            if not right.all():
                print(
                    seed,
                    options,
                    cyclic,
                    plan.x.dtype,
                    np.flatnonzero(~right),
                    plan.status[~right],
                    flush=True,
                )
        jax.clear_caches()
    print(dict(tally))
    return tally["wrong"]


if __name__ == "__main__":
    sys.exit(1 if main(int(sys.argv[1]) if sys.argv[1:] else 40) else 0)
