"""Homes with a battery, a car and a tank, against HiGHS and Moreau. All in float64."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxasc
from benchmarks import peers
from benchmarks.comparison import Comparison
from benchmarks.network_model import cone_form, for_highs, model_of, row_of
from benchmarks.stores import by_value
from examples.homes import days, home

GAP = 1e-6


def _ours(given: dict[str, Any], result: Callable[..., Any] = lambda a: a, **options: Any) -> Any:
    run = jax.jit(lambda given: result(jaxasc.solve_network(*home(**given, **options))))
    inputs = jax.device_put(given)
    return lambda: run(inputs)


def _models(given: dict[str, Any], rows: int, **options: Any) -> list[Any]:
    network, n = home(**given, **options), given["load"].shape[-1]
    return [model_of([row_of(network, row)], n) for row in range(rows)]


def _against_highs(case: str, ours: Any, models: list[Any], n: int) -> Comparison:
    """The programs are built beforehand."""
    solvers = [for_highs(each, GAP) for each in models]

    def highs() -> np.ndarray:
        return np.array([solve().value for solve in solvers])

    best = highs()
    return Comparison(case, by_value("jaxasc", ours, n, best), by_value("HiGHS", highs, n, best))


def _moreau(models: list[Any]) -> Callable[[], np.ndarray]:
    costs, matrices, sides, equalities = zip(*map(cone_form, models), strict=True)
    # Fixed variables differ from day to day, so days are grouped by their matrix.
    groups: dict[bytes, list[int]] = {}
    for row, matrix in enumerate(matrices):
        groups.setdefault(matrix.indices.tobytes(), []).append(row)
    calls = []
    for rows in groups.values():
        A = matrices[rows[0]].tocsr()
        P = sparse.csr_array((A.shape[1],) * 2)
        solver = peers.moreau_solver(P, A, equalities[rows[0]], len(rows), "ipm")
        solver.setup(np.zeros((len(rows), 0)), np.tile(A.data, (len(rows), 1)))
        calls.append((rows, solver, np.array(costs)[rows], np.array([sides[k] for k in rows])))

    def run() -> np.ndarray:
        values = np.empty(len(models))
        for rows, solver, cost, side in calls:
            values[rows] = np.sum(np.asarray(solver.solve(cost, side).x) * cost, -1)
        return values

    return run


def _with_gradient(given: dict[str, Any]) -> Callable[[], Any]:
    def loss(given: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        plan = jaxasc.solve_network(*home(**given))
        return (plan.x["buy"] ** 2).sum() + plan.value.sum(), plan.value

    run, inputs = jax.jit(jax.grad(loss, has_aux=True)), jax.device_put(given)
    return lambda: jax.block_until_ready(run(inputs))[1]


def against_solvers() -> Iterator[Comparison]:
    given = days(4096)
    models = _models(given, 256)
    plain = _against_highs("a home with three stores, 4096 days", _ours(given), models[:64], 24)
    best = plain.rival.run()
    yield plain
    yield Comparison(plain.case, plain.ours, by_value("Moreau, `ipm`", _moreau(models), 24, best))
    alone = dataclasses.replace(plain.ours, name="its solve")
    yield Comparison(
        "a home, 4096 days, with gradient",
        by_value("jaxasc", _with_gradient(given), 24, best),
        alone,
        True,
    )
    for case, larger in ("10 times the days", days(4090)), ("10 times n", days(409, 240)):
        sizes = [
            _against_highs(case, _ours(each), _models(each, 8), each["load"].shape[-1]).ours
            for each in (larger, days(409))
        ]
        sizes[1].name = "409 days"
        yield Comparison(f"a home, {case}", sizes[0], sizes[1], True)

    year, months = days(1, 8760), [jaxasc.Peak(5000, window=np.arange(8760) // 730)]
    models = _models(year, 1, peaks=months)
    yield _against_highs(
        "a home for a year, with twelve peaks", _ours(year, peaks=months), models, 8760
    )

    fleet = days(500)
    fleet |= {"price": given["price"][100:101], "solar": given["solar"][100:101]}
    network = home(**fleet, feeder=600.0)
    whole = model_of([row_of(network, row) for row in range(500)], 24)
    ours = _ours(fleet, lambda plan: plan.value.sum()[None], feeder=600.0)
    yield _against_highs("500 homes on a feeder that binds", ours, [whole], 500 * 24)


def switched() -> Iterator[Comparison]:
    given = days(1024)
    ours = _ours(given, switched=True)
    case = f"`least` and `excludes`, 1,024 days: {_searched(ours())}"
    yield _against_highs(case, ours, _models(given, 256, switched=True), 24)
    flat: dict[str, Any] = days(64, first=100) | {"price": np.full((64, 24), 50.0)}
    ours = _ours(flat, switched=True)
    case = f"the same on a flat tariff, 64 days: {_searched(ours())}"
    yield _against_highs(case, ours, _models(flat, 64, switched=True), 24)


def _searched(plan: Any) -> str:
    nodes = f"{np.mean(plan._nodes):.1f} nodes on average, {np.max(plan._nodes)} at most"
    return f"{plan.ok.sum()} SOLVED, {nodes}"
