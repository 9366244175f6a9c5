"""Record what a release offers and stores. Run it in a checkout of that release:

PYTHONPATH=. python path/to/write.py path/to/format_N
"""

import inspect
import json
import operator
import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxasc


def signatures():
    """Each public callable's parameters, as [name, kind, default]."""
    found = {name: getattr(jaxasc, name) for name in jaxasc.__all__}
    for module in ("losses", "plot", "torch"):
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
    answers = {name: jaxasc.solve(each, alpha).x.tolist() for name, each in stored.items()}
    stored["Solution"] = jaxasc.solve(objectives[0], alpha, [[1], [0.4]])
    stored["Trace"] = jaxasc.paper_trace(objectives[0], alpha)
    record = {
        "signatures": signatures(),
        "statuses": {status.name: status.value for status in jaxasc.Status},
        "leaves": {name: leaves(each) for name, each in stored.items()},
        "answers": answers,
    }
    folder.with_suffix(".pickle").write_bytes(pickle.dumps(stored))
    folder.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
