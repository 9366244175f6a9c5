"""Exact, batched, differentiable allocation under ascending constraints."""

import importlib as _importlib
from typing import Any as _Any

from jaxasc import _moved, _self_check, losses, ops  # noqa: F401
from jaxasc._kernel.loading import kernels
from jaxasc._methods.paper import Trace
from jaxasc._objectives.base import Objective
from jaxasc._objectives.custom import Custom
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Entropy, Exponential, Log, Power, Quadratic, Reciprocal
from jaxasc._problems.components import Flow, Peak, Store
from jaxasc._solution import BatterySolution, NetworkSolution, Solution, StorageSolution
from jaxasc._solvers.battery import solve_battery
from jaxasc._solvers.budget import within_budget
from jaxasc._solvers.nested import paper_trace, solve, solve_nested
from jaxasc._solvers.network import solve_network
from jaxasc._solvers.side_constraints import subject_to
from jaxasc._solvers.storage import solve_storage
from jaxasc._status import Status

__version__ = "0.2.0"

__all__ = [
    "BatterySolution",
    "Custom",
    "Entropy",
    "Exponential",
    "Flow",
    "Linear",
    "Log",
    "NetworkSolution",
    "Objective",
    "Peak",
    "Piecewise",
    "Power",
    "Quadratic",
    "Reciprocal",
    "Solution",
    "Status",
    "StorageSolution",
    "Store",
    "Trace",
    "kernels",
    "losses",
    "ops",
    "paper_trace",
    "solve",
    "solve_battery",
    "solve_nested",
    "solve_network",
    "solve_storage",
    "subject_to",
    "within_budget",
]


def __getattr__(name: str) -> _Any:
    """`jaxasc.plot` and `jaxasc.torch` load on first use, because they need extras."""
    if name in ("plot", "torch"):
        return _importlib.import_module(f"jaxasc.{name}")
    raise AttributeError(f"module 'jaxasc' has no attribute {name!r}")
