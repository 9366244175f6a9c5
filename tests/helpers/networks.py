"""Networks to test on, and the same problems written out again for HiGHS and Clarabel."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, sparse

from examples import datasets
from jaxasc import Flow, Linear, Peak, Piecewise, Quadratic, Store
from tests.helpers.optional import clarabel


def row_of(network, row):
    """One row of a batch, as NumPy arrays."""
    return jax.tree.map(lambda a: np.float64(a[row % len(a)] if np.ndim(a) > 1 else a), network)


class Model:
    """Minimise cost @ z + z @ (curvature * z) / 2 + constant, with low <= rows @ z <= high."""

    def __init__(self, n):
        self.n, self.constant = n, 0.0
        self.cost, self.curvature, self.lower, self.upper, self.whole = [], [], [], [], []
        self.entries, self.low, self.high = [], [], []

    def full(self, values):
        return np.broadcast_to(np.asarray(values, float), self.n)

    def variables(self, lower, upper, cost=None, whole=False):
        start, linear, curvature = len(self.cost), np.zeros(self.n), np.zeros(self.n)
        terms = cost._terms() if cost else ()
        for term in terms:
            if isinstance(term, Quadratic):
                linear, curvature = linear - term.weight * term.center, curvature + term.weight
                self.constant += self.full(term.weight * term.center**2 / 2).sum()
            else:
                linear = linear + (term.slopes[0] if isinstance(term, Piecewise) else term.cost)
        self.cost += [*linear]
        self.curvature += [*curvature]
        self.lower += [*self.full(lower)]
        self.upper += [*self.full(upper)]
        self.whole += [whole] * self.n
        own = np.arange(start, start + self.n)
        for term in (term for term in terms if isinstance(term, Piecewise)):
            for knot, jump in zip(term.knots, np.diff(term.slopes), strict=True):
                self.require(
                    [(self.variables(0, np.inf, Linear(jump)), 1), (own, -1)], -knot, np.inf
                )
                self.constant -= self.n * jump * max(-knot, 0)
        return own

    def require(self, terms, low, high):
        rows = len(self.low) + np.arange(self.n)
        self.entries += [(self.full(factor), rows, columns) for columns, factor in terms]
        self.low += [*self.full(low)]
        self.high += [*self.full(high)]

    def add(self, stores, flows, shared=None):
        """One row. The terms of shared balances are collected in `shared`, for `close`."""
        shared, first = {} if shared is None else shared, np.arange(self.n) == 0
        level, terms = {}, {}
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
        return x

    def close(self, balances):
        for store, _, terms in balances.values():
            arrives = store.inflow + store.retention * store.initial * (np.arange(self.n) == 0)
            self.require(terms, -arrives, -arrives)

    def arrays(self):
        values, rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(self.low), len(self.cost)))
        return matrix, *map(np.array, (self.low, self.high, self.lower, self.upper, self.cost))


class Best(NamedTuple):
    status: str
    value: float


def model_of(rows, n):
    """Rows that are one problem."""
    model, shared = Model(n), {}
    for row in rows:
        model.add(*row, shared)
    model.close(shared)
    return model


def for_highs(model, gap=1e-9):
    """A function that solves it."""
    matrix, low, high, lower, upper, cost = model.arrays()
    given = {"constraints": (matrix, low, high), "bounds": (lower, upper)}

    def solve():
        for presolve in True, False:  # only without it does HiGHS tell unbounded from infeasible
            options = {"mip_rel_gap": gap, "presolve": presolve}
            found = optimize.milp(cost, integrality=model.whole, options=options, **given)
            if found.status == 0:
                return Best("SOLVED", found.fun + model.constant)
        return Best({2: "INFEASIBLE", 3: "UNBOUNDED"}.get(found.status, "UNKNOWN"), np.nan)

    return solve


def by_highs(network, n, row=0):
    return for_highs(model_of([row_of(network, row)], n))()


def cone_form(model):
    """Clarabel's and Moreau's: matrix @ z + s = sides, with s = 0 in the first rows, else s >= 0."""
    matrix, low, high, lower, upper, cost = model.arrays()
    matrix = sparse.vstack([matrix, sparse.eye_array(len(cost))], format="csr")
    low, high = np.r_[low, lower], np.r_[high, upper]
    equal = low == high
    above, below = ~equal & (low > -np.inf), ~equal & (high < np.inf)
    stacked = sparse.vstack([matrix[equal], -matrix[above], matrix[below]], format="csc")
    return cost, stacked, np.r_[low[equal], -low[above], high[below]], int(equal.sum())


def by_clarabel(network, n, row=0):
    model = model_of([row_of(network, row)], n)
    found = clarabel(sparse.diags_array(model.curvature), *cone_form(model), 1e-12, 1e-12)
    status = {"PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED", "Solved": "SOLVED"}
    return Best(status.get(str(found.status), "UNKNOWN"), found.obj_val + model.constant)


def days(rows, n=24, first=0, seed=0):
    """Real prices and sunshine from noon to noon, with a drawn load, trips and use of hot water."""
    rng, hour = np.random.default_rng(seed), (np.arange(n) + 12) % 24
    periods = 24 * (first + np.arange(rows))[:, None] + 12 + np.arange(n)
    sunshine = datasets.colorado_solar().iloc[:, 0].to_numpy().reshape(-1, 2).mean(-1)
    return {
        "price": np.take(datasets.dutch_power().iloc[:, 0].to_numpy(), periods, mode="wrap"),
        "solar": 0.006 * np.take(sunshine, periods, mode="wrap"),
        "load": rng.gamma(2, 0.4, (rows, n)).clip(0, 4),
        "trips": (hour == 8) * rng.uniform(5, 25, (rows, 1)),
        "water": rng.uniform(0, 1, (rows, n)),
    }


def home(price, solar, load, trips, water, capacity=10.0, peaks=(), feeder=None, switched=False):
    """A battery, a car and a tank behind one meter."""
    hour = (np.arange(price.shape[-1]) + 12) % 24
    drawn = {} if feeder is None else {"feeder": 1}
    stores = {
        "meter": Store(level_max=0, inflow=solar - load),
        "battery": Store(initial=3, retention=0.999, level_max=capacity),
        "car": Store(initial=10, inflow=-trips, level_max=60),
        "tank": Store(initial=4, inflow=-water, retention=0.98, level_max=8),
    }
    if feeder is not None:
        stores["feeder"] = Store(retention=0, level_min=-feeder, level_max=feeder, shared=True)
    one_way, least = ({"excludes": "discharge"}, {"least": 4}) if switched else ({}, {})
    tariff = price + 100 if not switched else price + 20
    flows = {
        "buy": Flow({"meter": 1} | drawn, Linear(tariff), upper=12, peaks=peaks),
        "sell": Flow({"meter": -1} | dict.fromkeys(drawn, -1), Linear(-price), upper=4),
        "curtail": Flow({"meter": -1}, upper=solar),
        "charge": Flow({"meter": -1, "battery": 0.95}, upper=4, **one_way),
        "discharge": Flow({"meter": 1, "battery": -1 / 0.95}, Linear(10), upper=4),
        "plug": Flow({"meter": -1, "car": 0.9}, upper=7.0 * ((hour > 17) | (hour < 8)), **least),
        "heat": Flow({"meter": -1, "tank": 3}, upper=1.5),
    }
    return stores, flows


def random_network(seed, rows, n=6, curved=False, switched=False):
    """In round numbers, with ties, penalties, fixed variables and infinite bounds. Many rows are
    infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    names = [f"store {k}" for k in range(rng.integers(1, 5))]

    def pick(*values, periods=n):
        return rng.choice(np.float64(values), (rows, periods))

    def cost(*prices):
        chosen = Linear(pick(*prices))
        if rng.random() < 0.25:
            chosen += Piecewise(np.float64([1, 2]), np.float64([0, 5, rng.choice([20, 2e7])]))
        return (
            chosen + Quadratic(pick(0, 1), pick(0, 1, 10))
            if curved and rng.random() < 0.5
            else chosen
        )

    stores = {}
    for k, name in enumerate(names):
        is_cyclic = k > 0 and rng.random() < 0.3
        stores[name] = Store(
            cost(0, 0, 1) if rng.random() < 0.3 else None,
            initial=0 if is_cyclic else pick(0, 0, 1, periods=1),
            inflow=pick(0, 0, 0, 1, -1, -0.5),
            retention=pick(1, 1, 0.9, 0.5, 0, periods=1),
            level_min=pick(0, 0, 0, 0, 0, 0, 0, 1) * (k > 0),
            level_max=pick(1, 2, 4, np.inf, periods=1) if k else 0,
            feeds={names[k - 1]: -0.25} if k and rng.random() < 0.2 else None,
            cyclic=is_cyclic,
        )
    most = 8 if switched else np.inf
    peak = Peak(pick(0, 10, 30), window=np.arange(n) // 4, where=pick(0, 1, 1), paid=pick(0, 1))
    flows = {
        "buy": Flow(
            {names[0]: 1},
            cost(10, 20, 20, 50),
            upper=pick(2, 4, most, periods=1),
            peaks=[peak][: seed % 2],
        ),
        "sell": Flow(
            {names[0]: -1},
            Linear(-pick(0, 5, 10, 10, 10, 10, 11)),
            upper=pick(2, 4, most, periods=1),
            excludes="buy" if switched else None,
        ),
    }
    for k, name in enumerate(names[1:]):
        source, least = names[rng.integers(k + 1)], pick(0, 1, 1.5, periods=1) if switched else 0
        gain = pick(1, 1, 0.8, periods=1)
        flows[f"into {name}"] = Flow(
            {source: -1, name: gain}, upper=pick(0, 2, 2, 2, 3, most), least=least
        )
        flows[f"out of {name}"] = Flow(
            {source: gain, name: -1},
            cost(0, 1) if rng.random() < 0.5 else None,
            upper=pick(1, 2, most, periods=1),
            excludes=f"into {name}" if switched else None,
        )
    return stores, flows
