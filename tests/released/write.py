"""Record what a release offers and stores. Run it in a checkout of that release:

PYTHONPATH=. python path/to/write.py path/to/format_N
"""

import functools
import inspect
import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxasc


def signatures():
    """Each public callable's parameters, as [name, kind, default]."""
    found = {name: getattr(jaxasc, name) for name in jaxasc.__all__}
    for module in ("losses", "ops", "plot", "torch"):
        found |= {
            f"{module}.{name}": getattr(getattr(jaxasc, module), name)
            for name in getattr(jaxasc, module).__all__
        }
    found["Objective.value"] = jaxasc.Objective.value
    found["Solution.raise_for_status"] = jaxasc.Solution.raise_for_status
    return {
        name: parameters(each)
        for name, each in found.items()
        if callable(each) and name != "Status"
    }


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in listed]


def leaves(tree):
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in pairs}


def home(price, wear=0.125, **options):
    site = {"sell_price": price - 0.25, "load": 0.375, "charge_efficiency": 0.875, "wear": wear}
    return jaxasc.solve_battery(price, 1.25, 0.75, retention=0.9375, **site | options)


def site(price, **options):
    limits = {"solar": [0, 1.5, 0.25, 0][: len(price)], "export_max": 0.25, "import_max": 2}
    return home(price, hours=0.5, level_min=0.125, final_price=0.5, **limits | options)


def sharing_a_cap(cost, alpha, cap):
    def plan(extra):
        return jaxasc.solve(cost + extra, [alpha, alpha[::-1]])

    return jaxasc.subject_to(plan, lambda x: x.sum(0), upper=cap)[0]


def message(solution):
    try:
        solution.raise_for_status()
    except ValueError as error:
        return str(error)


def programs():
    """A call of each public function that computes something, and its result."""
    y, alpha = np.float32([0.25, 2, -0.5, 1]), np.float32([0.5, 0, 0.25, 0.5])
    cost, prices = jaxasc.Quadratic(y), jaxasc.Linear(y)
    battery = {"initial": 0.5, "inflow": 0.125, "level_max": 1.25, "lower": -1, "upper": 0.75}
    plans = {
        "solve": jaxasc.solve(cost, alpha, 0.625),
        "solve_nested": jaxasc.solve_nested(cost, 0, 1.5, lower=-1, upper=1),
        "lossless store": jaxasc.solve_storage(prices, **battery),
        "leaky store": jaxasc.solve_storage(prices, retention=0.875, **battery),
        "level cost": jaxasc.solve_storage(cost, jaxasc.Quadratic(1), **battery),
        "whole units": jaxasc.solve(cost, 4 * alpha, 3, integer=True),
        "battery": home(y),
        "budget": jaxasc.within_budget(lambda fee: home(y, fee), 0.25)[0],
        "site": site(y, smoothing=0.5),
        "peak": site(y, smoothing=0.5, peak_price=1.5, peak_paid=0.25),
        "cyclic": home(y, smoothing=0.5, cyclic=True),
        "side constraints": sharing_a_cap(cost, alpha, 1),
    }
    results = {
        f"{name}.{field}": getattr(plan, field)
        for name, plan in plans.items()
        for field in ("x", "prices", "value", "status", "level", "charge", "discharge", "grid")
        if hasattr(plan, field)
    }
    for name in "softmax", "sparsemax", "entmax", "soft_rank", "soft_sort", "isotonic":
        results[name] = getattr(jaxasc.ops, name)(y)
    guess = jaxasc.solve(jaxasc.Quadratic(-y), alpha, 0.625)
    results |= {
        "soft_top_k": jaxasc.ops.soft_top_k(y, 2, 2),
        "total_variation": jaxasc.ops.total_variation(y, 0.5),
        "fenchel_young": jaxasc.losses.fenchel_young(plans["solve"], cost, guess.x),
        "regret": jaxasc.losses.regret(guess, cost, plans["solve"]),
        "spo_plus": jaxasc.losses.spo_plus(lambda each: jaxasc.solve(each, alpha), -y, y),
        "value": cost.value(alpha),
    }
    return {name: np.asarray(each).tolist() for name, each in results.items()}


def main(folder):
    y, alpha = np.float32([0.25, 0.5, 1]), [0.5, 0, 0.5]
    objectives = [
        jaxasc.Quadratic(y, 2),
        jaxasc.Power(3, y),
        jaxasc.Log(y),
        jaxasc.Entropy(jax.numpy.asarray(y)),
        jaxasc.Reciprocal(y, 1),
        jaxasc.Exponential(y),
        jaxasc.Linear(y),
        jaxasc.Piecewise([0.3], [1, 2], y),
        jaxasc.Custom(operator.pow, 2 + y),
        jaxasc.Log(y) + jaxasc.Linear(y),
    ]
    stored = {type(each).__name__: each for each in objectives}
    hours = pd.Index(["dawn", "noon", "dusk"], dtype=object)
    stored["labelled"] = jaxasc.Quadratic(pd.Series(y, hours))
    answers = {name: jaxasc.solve(each, alpha).x.tolist() for name, each in stored.items()}
    stored["Solution"] = jaxasc.solve(objectives[0], alpha, [[1], [0.4]])
    stored["Trace"] = jaxasc.paper_trace(objectives[0], alpha)
    stored["StorageSolution"] = jaxasc.solve_storage(
        jaxasc.Linear(y), objectives[0], retention=0.5, level_min=[[0], [9]], upper=1
    )
    stored["BatterySolution"] = home(y, final=[[0], [9], [0]], charge_efficiency=[[1], [1], [2]])
    stored["empty battery"] = jaxasc.solve_battery(y, 9, 1, final=[[1], [8]])
    stored["within a budget"] = jaxasc.within_budget(lambda fee: home(y, fee), [1, -1, np.nan])[0]
    stored["in whole units"] = jaxasc.solve(objectives[0], [[1, 0, 2], [0, 0, 0.5]], integer=True)
    stored["site"] = site(y, peak_price=[[1.5], [-1], [1]], import_max=[[2], [2], [-1]])
    stored["side constraints"] = sharing_a_cap(objectives[0], alpha, 0.25)
    stored["invalid"] = jaxasc.solve(jaxasc.Log(y, [[1], [-1], [np.nan]]), alpha)
    functions = [getattr(jaxasc, name) for name in jaxasc.__all__ if name.islower()]
    functions = [functools.partial(each) for each in functions if callable(each)]
    record = {
        "programs": programs(),
        "signatures": signatures(),
        "statuses": {status.name: status.value for status in jaxasc.Status},
        "leaves": {name: leaves(each) for name, each in stored.items()},
        "answers": answers,
        "messages": {name: message(each) for name, each in stored.items() if hasattr(each, "ok")},
    }
    folder.with_suffix(".pickle").write_bytes(pickle.dumps(stored | {"functions": functions}))
    folder.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
