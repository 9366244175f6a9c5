"""Random networks, and Clarabel's answer to a network."""

import numpy as np
from scipy import sparse

from benchmarks.network_model import Best, cone_form, model_of, row_of
from jaxasc import Flow, Linear, Peak, Piecewise, Quadratic, Store
from tests.helpers.optional import clarabel


def by_clarabel(network, n, row=0):
    model = model_of([row_of(network, row)], n)
    found = clarabel(
        sparse.diags_array(model.variable["curvature"]), *cone_form(model), 1e-12, 1e-12
    )
    status = {"PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED", "Solved": "SOLVED"}
    value = found.obj_val + model.constant if str(found.status) == "Solved" else np.nan
    return Best(status.get(str(found.status), "UNKNOWN"), value)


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


def narrow_network(seed, rows, n=24):
    """A car that needs all but a sliver of what it can take, behind a meter that is as tight, at
    prices that all but tie. Every row is feasible."""
    rng = np.random.default_rng(seed)

    def sliver(periods=1):
        return 10.0 ** rng.integers(-14, -2, (rows, periods))

    most, load = rng.choice([2.3, 3.68, 11], (rows, 1)), rng.normal(0, 1, (rows, n)).round(2)
    due = np.arange(n) == rng.integers(n, size=(rows, 1))
    need = due * 0.9 * most * np.arange(1, n + 1) * (1 - sliver())
    price = rng.choice([0.2, 0.2, 0.3], (rows, n)) * (1 + sliver() * rng.random((rows, n)))
    stores = {
        "meter": Store(level_max=0, inflow=-load),
        "car": Store(Linear(-0.19 * (np.arange(n) == n - 1)), level_min=need, level_max=999),
    }
    flows = {
        "buy": Flow({"meter": 1}, Linear(price), upper=np.maximum(load + most, 0) + sliver(n)),
        "sell": Flow({"meter": -1}, Linear(-0.06), upper=np.maximum(-load, 0)),
        "plug": Flow({"meter": -1, "car": 0.9}, upper=most),
    }
    return stores, flows


def one_flow_network(seed, rows, n=6):
    """A store that one flow with a least fills or drains, with bounds that whole runs just meet."""
    rng = np.random.default_rng(seed)

    def draw(*choices, periods=n):
        return rng.choice(np.float64(choices), (rows, periods))

    least, low = draw(0, 1, 2, 2, periods=1) + draw(0, 0, 0, 1), draw(0, 0, 0, 0, 0.9, 1, 2.7, 3)
    store = Store(
        initial=draw(0, 3, 5, periods=1),
        inflow=draw(-1, 0, 0, 0.1),
        retention=np.where(draw(0, 0, 0, 1, periods=1) > 0, draw(1, 0.9), 1),
        level_min=low,
        level_max=low + draw(1.8, 5, 6, 9, np.inf),
    )
    gain = draw(-1, 0.9, 1, periods=1) * np.where(
        draw(0, 0, 1, periods=1) > 0, draw(-1, 0, 1, 2), 1
    )
    cost, upper = Linear(draw(-10, 10, periods=1) + draw(0, 0, 1)), least + draw(-1, 0, 0, 0, 1)
    return {"tank": store}, {"pump": Flow({"tank": gain}, cost, upper=upper.clip(0), least=least)}
