"""Exact, batched, differentiable allocation under ascending constraints."""

import importlib as _importlib
from typing import Any as _Any

from jaxasc import losses, ops
from jaxasc._budget import within_budget
from jaxasc._kernel import kernels
from jaxasc._methods.paper import Trace
from jaxasc._objectives.base import Objective
from jaxasc._objectives.custom import Custom
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Entropy, Exponential, Log, Power, Quadratic, Reciprocal
from jaxasc._solution import BatterySolution, Solution, StorageSolution
from jaxasc._solve import paper_trace, solve, solve_nested
from jaxasc._status import Status
from jaxasc._storage.battery import solve_battery
from jaxasc._storage.solve import solve_storage

__all__ = [
    "BatterySolution",
    "Custom",
    "Entropy",
    "Exponential",
    "Linear",
    "Log",
    "Objective",
    "Piecewise",
    "Power",
    "Quadratic",
    "Reciprocal",
    "Solution",
    "Status",
    "StorageSolution",
    "Trace",
    "kernels",
    "losses",
    "ops",
    "paper_trace",
    "solve",
    "solve_battery",
    "solve_nested",
    "solve_storage",
    "within_budget",
]


def __getattr__(name: str) -> _Any:
    """`jaxasc.plot` and `jaxasc.torch` load on first use, because they need extras."""
    if name in ("plot", "torch"):
        return _importlib.import_module(f"jaxasc.{name}")
    raise AttributeError(f"module 'jaxasc' has no attribute {name!r}")
