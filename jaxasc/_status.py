"""Statuses, and the record of what went wrong in a row."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MAX_VARIABLES = 1 << 24
"""A fault holds the failing index in its low 24 bits, and the cause in those above."""

MAX_CAUSES = 127
NO_FAULT = MAX_CAUSES * MAX_VARIABLES


class Status(enum.IntEnum):
    """The outcome for one row."""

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


class Cause(NamedTuple):
    status: Status
    message: str


def faults(conditions: Sequence[Array], index: Array) -> Array:
    """A code for each variable. A row's least code is its first unmet condition's first index."""
    code = jnp.int32(NO_FAULT)
    for cause, met in reversed(list(enumerate(conditions))):
        code = jnp.where(met, code, cause * MAX_VARIABLES)
    return jnp.where(code == NO_FAULT, NO_FAULT, code + index)


def status_of(fault: Array, causes: Sequence[Cause]) -> Array:
    status = jnp.full_like(fault, int(Status.SOLVED))
    for code, cause in enumerate(causes):
        status = jnp.where(fault // MAX_VARIABLES == code, int(cause.status), status)
    return status
