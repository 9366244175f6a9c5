"""A network written out again as one sparse program, for HiGHS, Clarabel and Moreau."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, sparse

from jaxasc import Linear, Piecewise, Quadratic


def row_of(network: Any, row: int) -> Any:
    """One row of a batch, as NumPy arrays."""
    return jax.tree.map(lambda a: np.float64(a[row % len(a)] if np.ndim(a) > 1 else a), network)


class Model:
    """Minimise cost @ z + z @ (curvature * z) / 2 + constant, with low <= rows @ z <= high."""

    def __init__(self, n: int) -> None:
        self.n, self.constant = n, 0.0
        self.variable: dict[str, list[Any]] = collections.defaultdict(list)
        self.entries: list[Any] = []
        self.low: list[float] = []
        self.high: list[float] = []

    def full(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), self.n)

    def variables(self, lower: Any, upper: Any, cost: Any = None, whole: bool = False) -> Any:
        start, linear, curvature = len(self.variable["cost"]), np.zeros(self.n), np.zeros(self.n)
        terms = cost._terms() if cost else ()
        for term in terms:
            if isinstance(term, Quadratic):
                linear, curvature = linear - term.weight * term.center, curvature + term.weight
                self.constant += self.full(term.weight * term.center**2 / 2).sum()
            else:
                linear = linear + (term.slopes[0] if isinstance(term, Piecewise) else term.cost)
        self.variable["cost"] += [*linear]
        self.variable["curvature"] += [*curvature]
        self.variable["lower"] += [*self.full(lower)]
        self.variable["upper"] += [*self.full(upper)]
        self.variable["whole"] += [whole] * self.n
        own = np.arange(start, start + self.n)
        for term in (term for term in terms if isinstance(term, Piecewise)):
            for knot, jump in zip(term.knots, np.diff(term.slopes), strict=True):
                self.require(
                    [(self.variables(0, np.inf, Linear(jump)), 1), (own, -1)], -knot, np.inf
                )
                self.constant -= self.n * jump * max(-knot, 0)
        return own

    def require(self, terms: list[Any], low: Any, high: Any) -> None:
        rows = len(self.low) + np.arange(self.n)
        self.entries += [(self.full(factor), rows, columns) for columns, factor in terms]
        self.low += [*self.full(low)]
        self.high += [*self.full(high)]

    def add(self, stores: dict[str, Any], flows: dict[str, Any], shared: dict[str, Any]) -> None:
        """One row. The terms of shared balances are collected in `shared`, for `close`."""
        first = np.arange(self.n) == 0
        level: dict[str, Any] = {}
        terms: dict[str, Any] = {}
        for name, store in stores.items():
            if name in shared:
                level[name], terms[name] = shared[name][1:]
                continue
            own = level[name] = self.variables(store.level_min, store.level_max, store.cost)
            terms[name] = [(own, -1), (np.roll(own, 1), store.retention * (store.cyclic | ~first))]
            if store.shared:
                shared[name] = store, own, terms[name]
        for name, store in stores.items():
            for other, factor in store.feeds.items():
                terms[other].append((level[name], factor))
        x = {name: self.variables(a.lower, a.upper, a.cost) for name, a in flows.items()}
        for name, flow in flows.items():
            for store, factor in flow.into.items():
                terms[store].append((x[name], factor))
            for peak in flow.peaks:
                labels = self.full(peak.window)
                start = np.searchsorted(labels, labels)
                excess = self.variables(
                    0, np.inf, Linear(peak.price * (start == np.arange(self.n)))
                )
                limit = np.where(peak.where, self.full(peak.paid)[start], np.inf)
                self.require([(x[name], 1), (excess[start], -1)], -np.inf, limit)
            if flow.least is not None or flow.excludes is not None:
                on = self.variables(0, 1, whole=True)
                self.require([(x[name], 1), (on, -flow.upper)], -np.inf, 0)
            if flow.least is not None:
                self.require([(x[name], 1), (on, -flow.least)], 0, np.inf)
            if flow.excludes is not None:
                most = flows[flow.excludes].upper
                self.require([(x[flow.excludes], 1), (on, most)], -np.inf, most)
        self.close({a: (b, level[a], terms[a]) for a, b in stores.items() if not b.shared})

    def close(self, balances: dict[str, Any]) -> None:
        for store, _, terms in balances.values():
            arrives = store.inflow + store.retention * store.initial * (np.arange(self.n) == 0)
            self.require(terms, -arrives, -arrives)

    def arrays(self) -> tuple[Any, ...]:
        values, rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sparse.csr_array(
            (values, (rows, columns)), (len(self.low), len(self.variable["cost"]))
        )
        return matrix, *map(
            np.array,
            (
                self.low,
                self.high,
                self.variable["lower"],
                self.variable["upper"],
                self.variable["cost"],
            ),
        )


class Best(NamedTuple):
    status: str
    value: float


def model_of(rows: list[Any], n: int) -> Model:
    """Rows that are one problem."""
    model = Model(n)
    shared: dict[str, Any] = {}
    for stores, flows in rows:
        model.add(stores, flows, shared)
    model.close(shared)
    return model


def for_highs(model: Model, gap: float = 1e-9) -> Callable[[], Best]:
    """A function that solves it."""
    matrix, low, high, lower, upper, cost = model.arrays()
    given = {"constraints": (matrix, low, high), "bounds": (lower, upper)}

    def solve() -> Best:
        for presolve in True, False:  # only without it does HiGHS tell unbounded from infeasible
            options = {"mip_rel_gap": gap, "presolve": presolve}
            found = optimize.milp(
                cost, integrality=model.variable["whole"], options=options, **given
            )
            if found.status == 0:
                return Best("SOLVED", found.fun + model.constant)
        return Best({2: "INFEASIBLE", 3: "UNBOUNDED"}.get(found.status, "UNKNOWN"), np.nan)

    return solve


def by_highs(network: Any, n: int, row: int = 0) -> Best:
    return for_highs(model_of([row_of(network, row)], n))()


def cone_form(model: Model) -> tuple[Any, ...]:
    """matrix @ z + s = sides, with s = 0 in the first so many rows, and s >= 0 in the others."""
    matrix, low, high, lower, upper, cost = model.arrays()
    matrix = sparse.vstack([matrix, sparse.eye_array(len(cost))], format="csr")
    low, high = np.r_[low, lower], np.r_[high, upper]
    equal = low == high
    above, below = ~equal & (low > -np.inf), ~equal & (high < np.inf)
    stacked = sparse.vstack([matrix[equal], -matrix[above], matrix[below]], format="csc")
    return cost, stacked, np.r_[low[equal], -low[above], high[below]], int(equal.sum())
