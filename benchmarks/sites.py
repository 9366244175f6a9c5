"""A battery's site, and cars that share a connection, against HiGHS and Moreau."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxasc
from benchmarks import instances, peers, stores
from benchmarks.comparison import Comparison, Side, gap
from examples.datasets import colorado_solar

HOME: dict[str, Any] = {"capacity": 10.0, "charge_max": 4.0, "retention": 0.999} | stores.BATTERY
SITE: dict[str, Any] = {"import_max": 6.0, "export_max": 3.0, "level_min": 2.0}
PEAK_PRICE, MARGIN = 200.0, 100.0
"""Buying costs the day-ahead price, if above 0, and this margin. Selling earns that price."""


def days(rows: int = 4096) -> list[np.ndarray]:
    """The selling price, the load and the solar power."""
    sun = colorado_solar().iloc[::2, 0].to_numpy() / 1000
    windows = np.lib.stride_tricks.sliding_window_view(np.tile(sun, 2), 24)
    load = np.minimum(np.random.default_rng(0).gamma(2, 0.5, (rows, 24)), 5)
    return [
        np.maximum(instances.real_prices(rows, 24), 0),
        load,
        6 * windows[:: len(windows) // rows][:rows],
    ]


def plan(options: dict[str, Any]) -> Callable[..., jaxasc.BatterySolution]:
    def solve(price: Any, load: Any, solar: Any) -> jaxasc.BatterySolution:
        own = {"solar": solar} if options else {}
        return jaxasc.solve_battery(
            price + MARGIN, sell_price=price, load=load, **HOME, **own, **options
        )

    return solve


def _highs(options: dict[str, Any], arrays: list[np.ndarray]) -> Callable[[], np.ndarray]:
    """In charge, discharge, bought, sold, curtailed and the levels, and then the peak."""
    one, n, kept = sparse.eye_array(24), 24, HOME["retention"]
    before = sparse.csr_array(
        np.roll(np.eye(n), 1, 0) * ((np.arange(n) > 0) | ("cyclic" in options))[:, None]
    )
    into, out = HOME["charge_efficiency"], 1 / HOME["discharge_efficiency"]
    blocks = [
        [into * one, -out * one, None, None, None, kept * before - one],
        [-one, one, one, -one, -one, None],
    ]
    equal = sparse.hstack([sparse.block_array(blocks), np.zeros((2 * n, 1))]).tocsc()
    below = sparse.hstack([sparse.eye_array(n, 6 * n, k=2 * n), -np.ones((n, 1))]).tocsc()
    peak = {"A_ub": below, "b_ub": np.zeros(n)} if "peak_price" in options else {}
    start = -kept * options.get("initial", 0) * (np.arange(n) == 0)

    def solve(price: np.ndarray, load: np.ndarray, solar: np.ndarray) -> float:
        cost = np.r_[
            0 * price,
            0 * price + HOME["wear"],
            price + MARGIN,
            -price,
            np.zeros(2 * n),
            options.get("peak_price", 0),
        ]
        most = np.r_[
            np.repeat([4, 4, SITE["import_max"], SITE["export_max"]], n),
            solar,
            np.full(n, HOME["capacity"]),
            np.inf,
        ]
        least = np.r_[np.zeros(5 * n), np.full(n, SITE["level_min"]), 0]
        return optimize.linprog(
            cost, A_eq=equal, b_eq=np.r_[start, load - solar], bounds=np.c_[least, most], **peak
        ).fun

    return lambda: np.array(list(map(solve, *arrays)))


def against_highs() -> Iterator[Comparison]:
    arrays = days()
    variants: dict[str, dict[str, Any]] = {
        "a site": {"initial": 5.0},
        "a site with a peak charge": {"initial": 5.0, "peak_price": PEAK_PRICE},
        "a site with a cyclic level": {"cyclic": True},
    }
    for name, more in variants.items():
        highs = _highs(more, [each[:64] for each in arrays])
        best = highs()
        mine = stores.by_value("jaxasc", stores.ours(plan(SITE | more), *arrays), 24, best)
        yield Comparison(
            f"{name}, 4096 days, float32", mine, stores.by_value("HiGHS", highs, 24, best)
        )
        if name == "a site":
            plain = stores.ours(plan({}), *arrays)
            exact = np.asarray(plan({})(*arrays).value)
            yield Comparison(
                f"{name}, 4096 days",
                mine,
                stores.by_value("no solar and no limits", plain, 24, exact),
                True,
            )


def _depot(price: Any, plugged: Any, need: Any, cap: Any, curvature: float = 0) -> jaxasc.Solution:
    due = jnp.zeros_like(plugged).at[:, -1].set(need)
    cost = (
        jaxasc.Linear(price) + jaxasc.Quadratic(0, curvature) if curvature else jaxasc.Linear(price)
    )
    return jaxasc.subject_to(
        lambda extra: jaxasc.solve(cost + extra, due, plugged), lambda x: x.sum(0), upper=cap
    )[0]


def _sums(cars: int, n: int) -> tuple[Any, Any]:
    return sparse.kron(sparse.eye(cars), np.ones((1, n))), sparse.kron(
        np.ones((1, cars)), sparse.eye(n)
    )


def _fleets(n: int, cars: int = 1000, nights: int = 3) -> Comparison:
    depots, (each_car, each_period), solve = (
        [instances.depot(cars, n, k) for k in range(nights)],
        _sums(cars, n),
        jax.jit(_depot),
    )

    def highs() -> np.ndarray:
        programs = (
            (
                np.tile(price, cars),
                each_period,
                np.full(n, cap),
                each_car,
                need,
                np.c_[0 * most.ravel(), most.ravel()],
            )
            for price, most, need, cap in depots
        )
        return np.array([optimize.linprog(*each).fun for each in programs])

    def ours() -> np.ndarray:
        return np.array([solve(*each).value.sum() for each in depots])

    size = nights * cars * n
    return Comparison(
        f"`subject_to`, 1,000 cars, n = {n}, float64",
        Side("jaxasc", ours, size, gap(ours() / highs(), 1)),
        Side("HiGHS", highs, size, 0),
    )


def _depots(
    count: int = 256, its_count: int = 16, cars: int = 50, n: int = 24, curvature: float = 5.0
) -> Comparison:
    """The gradient is that of sum(x**2) in the prices. Errors are in the totals and the caps."""
    price, plugged, need, cap = (
        np.array(each)
        for each in zip(*(instances.depot(cars, n, k) for k in range(count)), strict=True)
    )
    cap *= 1.25  # so that every depot can be served

    def loss(price: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jax.vmap(lambda a, b, c, d: _depot(a, b, c, d, curvature).x)(price, plugged, need, cap)
        return jnp.sum(x**2), x

    one, both = sparse.eye_array(cars * n, format="csr"), jax.jit(jax.grad(loss, has_aux=True))
    A = sparse.vstack([*_sums(cars, n), -one, one]).tocsr()
    A.eliminate_zeros()
    solver, flat = peers.moreau_solver(one, A, cars, its_count, "ipm"), plugged.reshape(count, -1)
    solver.setup(np.full((its_count, cars * n), curvature), np.tile(A.data, (its_count, 1)))
    q, b = (
        np.tile(price, cars)[:its_count],
        np.hstack([need, cap[:, None] + np.zeros(n), 0 * flat, flat])[:its_count],
    )

    def moreau() -> tuple[Any, Any]:
        x = np.asarray(solver.solve(q, b).x)
        return solver.backward(2 * x)["dq"], x.reshape(its_count, cars, n)

    def side(name: str, run: Callable[[], Any]) -> Side:
        x = np.asarray(run()[1])
        over = (x.sum(1) - cap[: len(x), None]).max()
        return Side(name, run, x.size, max(gap(x.sum(2), need[: len(x)]), over))

    return Comparison(
        "`subject_to`, 256 depots, float64, with gradient",
        side("jaxasc", lambda: both(price)),
        side("Moreau, `ipm`", moreau),
    )


def side_constraints() -> Iterator[Comparison]:
    yield from map(_fleets, (24, 96))
    yield _depots()
