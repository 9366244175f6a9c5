"""Statuses, and the record of what went wrong in a row.

A row's fault is one int32: its code less 128 in the high byte, and the failing index below that. So
the least of several faults is the one to report, and none is taken for a fault of formats 1 to 3,
which were 0 or more.
"""

import enum
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MAX_VARIABLES = 1 << 24
NO_FAULT = 127 * MAX_VARIABLES
HAS_LEVEL_COST, IS_WHOLE = NO_FAULT + 1, NO_FAULT + 2
"""In a solution, these stand for no fault, and tell what kind of problem the row solved."""

_TABLE = re.findall(
    r'^FAULT\((\w+), (\d+), "(.*)"\)$',
    Path(__file__).with_name("_kernel").joinpath("src/faults.inc").read_text("utf-8"),
    re.MULTILINE,
)
_enumeration: Any = enum.IntEnum  # a type checker cannot read the table
Fault = _enumeration("Fault", {name: (int(code) - 128) * MAX_VARIABLES for name, code, _ in _TABLE})
"""Each fault of faults.inc, at index 0."""
MESSAGES = {Fault[name]: message for name, _, message in _TABLE}


class Status(enum.IntEnum):
    """The outcome for one row.

    >>> Status(solve(Quadratic(), alpha=[2, 0], beta=1).status.item()).name
    'INFEASIBLE'
    """

    SOLVED = 0
    """The answer passed a check of its feasibility and optimality."""
    INFEASIBLE = 1
    """No x meets the bounds."""
    INVALID_INPUT = 2
    """An argument is NaN, out of its range, or makes the cost non-convex."""
    UNBOUNDED = 3
    """The cost keeps falling as x grows without limit."""
    INACCURATE = 4
    """An answer was found, but it failed the check."""


_FIRST_CODES = {
    Status.INVALID_INPUT: 1,
    Status.INFEASIBLE: 82,
    Status.UNBOUNDED: 110,
    Status.INACCURATE: 114,
}


class Cause(NamedTuple):
    """Pickles of formats 1 to 3 hold a list of these."""

    status: Status
    message: str


class Check(NamedTuple):
    """A condition on each variable, and the `Fault` if it is not met."""

    met: Array | bool
    fault: int


def first_fault(checks: Iterable[Check], shape: tuple[int, ...]) -> Array:
    """For each row, its least fault, at the first index that has it."""
    code = jnp.full((1,) * len(shape), NO_FAULT, jnp.int32)
    for met, fault in sorted(checks, key=lambda check: -check.fault):
        code = jnp.where(met, code, int(fault))
    index = lax.broadcasted_iota(jnp.int32, (1,) * (len(shape) - 1) + shape[-1:], len(shape) - 1)
    return jnp.min(code + index, -1, keepdims=True, initial=NO_FAULT)


def index_of(fault: Array) -> Array:
    return fault & (MAX_VARIABLES - 1)


def is_fault(fault: Array, kind: int) -> Array:
    return fault - index_of(fault) == int(kind)


def renamed(fault: Array, where: Array, kind: int) -> Array:
    """Another kind of fault, at the same index."""
    return jnp.where(where, index_of(fault) + int(kind), fault)


def status_of(fault: Array) -> Array:
    status = jnp.full_like(fault, int(Status.SOLVED))
    for each, code in _FIRST_CODES.items():
        status = jnp.where(fault >= (code - 128) * MAX_VARIABLES, int(each), status)
    return jnp.where(fault < NO_FAULT, status, int(Status.SOLVED))
