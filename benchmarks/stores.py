"""Leaky batteries on real prices, against Moreau and HiGHS; and what is built on the solvers."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxasc
from benchmarks import cases, instances, peers
from benchmarks.comparison import Comparison, Side, compiled

RETENTION, CAPACITY = 0.99, 2.0
BATTERY: dict[str, Any] = {"charge_efficiency": 0.9, "discharge_efficiency": 0.95, "wear": 10.0}


def leaky(slopes: jax.Array, retention: Any = 1.0) -> jaxasc.StorageSolution:
    cost = jaxasc.Piecewise([0], slopes)
    return jaxasc.solve_storage(cost, retention=retention, level_max=CAPACITY, lower=-1, upper=1)


def _balance(n: int, stored: float = 1, drawn: float = 1) -> Any:
    """In what is bought, what is sold, and the levels."""
    one = sparse.eye_array(n)
    return sparse.hstack([stored * one, -drawn * one, RETENTION * sparse.eye_array(n, k=-1) - one])


def _costs(slopes: np.ndarray) -> np.ndarray:
    return np.hstack([slopes[..., 1], -slopes[..., 0], 0 * slopes[..., 0]])


def _highs(costs: np.ndarray, balance: Any, **more: Any) -> Callable[[], np.ndarray]:
    n = balance.shape[0]
    bounds = np.c_[np.zeros(3 * n), np.repeat([1, 1, CAPACITY], n)]
    program = {"A_eq": balance.tocsc(), "b_eq": np.zeros(n), "bounds": bounds, **more}
    return lambda: np.array([optimize.linprog(row, **program).fun for row in costs])


def _moreau(costs: np.ndarray) -> Callable[[], np.ndarray]:
    rows, n = len(costs), costs.shape[1] // 3
    every = sparse.eye_array(3 * n)
    A, P = sparse.vstack([_balance(n), -every, every]).tocsr(), sparse.csr_array((3 * n, 3 * n))
    b = np.tile(np.concatenate([np.zeros(4 * n), np.repeat([1, 1, CAPACITY], n)]), (rows, 1))
    solver = peers.moreau_solver(P, A, n, rows, "ipm")
    solver.setup(np.zeros((rows, 0)), np.tile(A.data, (rows, 1)))
    return lambda: np.sum(np.asarray(solver.solve(costs, b).x) * costs, -1)


def by_value(name: str, run: Callable[[], Any], n: int, best: np.ndarray) -> Side:
    """Plans can tie, so the error is that of the value, as a part of the largest."""
    found = run()
    values = np.asarray(getattr(found, "value", found), float)
    error = np.abs(values[: len(best)] - best[: len(values)]).max() / np.abs(best).max()
    return Side(name, run, values.size * n, float(error))


def ours(function: Callable[..., Any], *arrays: Any) -> Callable[[], Any]:
    jitted, inputs = jax.jit(function), [jnp.asarray(each, jnp.float32) for each in arrays]
    return lambda: jitted(*inputs)


def against_solvers() -> Iterator[Comparison]:
    for case, rows, n in ("4096 days", 4096, 24), ("a year", 1, 8760):
        slopes = instances.two_pieces(instances.real_prices(rows, n))
        highs = _highs(_costs(slopes[:64]), _balance(n))
        best = highs()
        mine = by_value("jaxasc", ours(leaky, slopes, RETENTION), n, best)
        for name, run in ("Moreau, `ipm`", _moreau(_costs(slopes[:512]))), ("HiGHS", highs):
            yield Comparison(f"leaky battery, {case}, float32", mine, by_value(name, run, n, best))

    prices, one = instances.real_prices(4096, 24), sparse.eye_array(24)
    costs = np.hstack([prices, BATTERY["wear"] - prices, 0 * prices])[:64]
    balance = _balance(24, BATTERY["charge_efficiency"], 1 / BATTERY["discharge_efficiency"])
    highs = _highs(costs, balance, A_ub=sparse.hstack([one, one, 0 * one]), b_ub=np.ones(24))
    best = highs()
    mine = by_value("jaxasc", ours(_battery, prices), 24, best)
    yield Comparison(
        "`solve_battery`, 4096 days, float32", mine, by_value("HiGHS", highs, 24, best)
    )
    alone = by_value("its `solve_storage`", ours(_its_store, *_hull(prices)), 24, best)
    yield Comparison("`solve_battery`, 4096 days", mine, alone, internal=True)


def _battery(prices: jax.Array, fee: Any = 0.0) -> jaxasc.BatterySolution:
    options = BATTERY | {"wear": BATTERY["wear"] + fee}
    return jaxasc.solve_battery(prices, CAPACITY, 1, retention=RETENTION, **options)


def _hull(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The three slopes that `solve_battery` solves with, and each day's cost of x = 0."""
    into, out = BATTERY["charge_efficiency"], 1 / BATTERY["discharge_efficiency"]
    sold, bought = (prices - BATTERY["wear"]) / out, prices / into
    chord = (sold * out + bought * into) / (out + into)
    slopes = np.where(sold > bought, chord, [sold, bought, bought])
    return np.moveaxis(slopes, 0, -1), np.sum((bought - slopes[2]) * into, -1)


def _its_store(slopes: jax.Array, idle: jax.Array) -> jaxasc.StorageSolution:
    lower, upper = -1 / BATTERY["discharge_efficiency"], BATTERY["charge_efficiency"]
    cost = jaxasc.Piecewise([0, 0], slopes)
    plan = jaxasc.solve_storage(
        cost, retention=RETENTION, level_max=CAPACITY, lower=lower, upper=upper
    )
    return plan._replace(value=plan.value + idle)


def hundredfold() -> list[np.ndarray]:
    """The standard benchmark, scaled up and with whole bounds."""
    center, weight, alpha, beta = instances.standard()
    return [100 * center, weight, np.round(100 * alpha), np.ceil(100 * beta)]


def whole(center: Any, weight: Any, alpha: Any, beta: Any) -> jax.Array:
    return jaxasc.solve(jaxasc.Quadratic(center, weight), alpha, beta, integer=True).x


def against_itself() -> Iterator[Comparison]:
    for rows, n in (4096, 24), (1024, 96), (64, 8760), (1, 8760):
        slopes = instances.two_pieces(instances.real_prices(rows, n))
        mine, rival = [
            by_value(
                name,
                ours(leaky, slopes, *kept),
                n,
                np.asarray(leaky(jnp.asarray(slopes), *kept).value),
            )
            for name, kept in (("jaxasc", [RETENTION]), ("no leak", []))
        ]
        yield Comparison(f"a traced leak, {rows} × {n}", mine, rival, internal=True)

    arrays = cases.rounded(hundredfold(), np.float32)
    mine = compiled("jaxasc", whole, arrays, np.float32, whole(*arrays))
    yield Comparison(
        "`integer=True`, standard × 100", mine, cases.ours(arrays, np.float32, "continuous"), True
    )


def solves_for_a_budget() -> str:
    """Each day alone, so that none waits for another."""
    calls: list[int] = []

    @jax.jit
    def limited(prices: jax.Array) -> jax.Array:
        def plan(fee: jax.Array) -> jaxasc.BatterySolution:
            jax.debug.callback(lambda _: calls.append(1), fee)
            return _battery(prices, fee)

        return jaxasc.within_budget(plan, 1.5)[1]

    counts = []
    for day in instances.real_prices(512, 24):
        calls.clear()
        binds = limited(day) > 0
        jax.effects_barrier()
        counts += [len(calls)] * bool(binds)
    return (
        f"`within_budget` holds the leaky battery to 1.5 MWh a day in {np.mean(counts):.1f} solves "
        f"on average, and {max(counts)} at most, on the {len(counts)} of 512 days where that binds."
    )
