"""Statuses, and the record of what went wrong in a row."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MAX_VARIABLES = 1 << 24
"""A fault holds the failing index in its low 24 bits, and the cause in those above."""

MAX_CAUSES = 127
NO_FAULT = MAX_CAUSES * MAX_VARIABLES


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


class Cause(NamedTuple):
    status: Status
    message: str


def first_fault(
    conditions: Sequence[Array | bool], shape: tuple[int, ...], first_cause: int = 0
) -> Array:
    """For each row, its first unmet condition and the first index that fails it, in one code."""
    _check_count(first_cause + len(conditions))
    code = jnp.full((1,) * len(shape), NO_FAULT, jnp.int32)
    for cause, met in reversed(list(enumerate(conditions, first_cause))):
        code = jnp.where(met, code, cause * MAX_VARIABLES)
    index = lax.broadcasted_iota(jnp.int32, (1,) * (len(shape) - 1) + shape[-1:], len(shape) - 1)
    return jnp.min(
        jnp.where(code == NO_FAULT, NO_FAULT, code + index), -1, keepdims=True, initial=NO_FAULT
    )


def status_of(fault: Array, causes: Sequence[Cause]) -> Array:
    _check_count(len(causes))
    status = jnp.full_like(fault, int(Status.SOLVED))
    for code, cause in enumerate(causes):
        status = jnp.where(fault // MAX_VARIABLES == code, int(cause.status), status)
    return status


def _check_count(causes: int) -> None:
    if causes > MAX_CAUSES:
        raise ValueError(
            "The objective is a sum of too many terms. Combine some of them in a Custom."
        )
