"""Algorithm 1 of Akhil, Singh and Sundaresan, in the paper's notation.

Arrays have the variables on their last axis. A position is counted from 0, so s(j) is the number
of variables that the first j blocks hold.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._arrays import Shape
from jaxasc._floats import from_key
from jaxasc._methods.bracket import Bracket, Grid, every_float
from jaxasc._methods.response import Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule

MAX_VARIABLES = 4096
MAX_ENTRIES = 1 << 28


class Trace(NamedTuple):
    """The steps of Algorithm 1. Entry j along an axis of steps is the paper's step j + 1."""

    a: Array
    """Shape (..., n steps, n): `a[j, l - 1]` is the least price at which the variables after
    block j, up to variable l, meet their demand. NaN where the paper does not define it."""
    gamma: Array
    """Shape (..., n steps): Γ, the greatest `a` of each step. NaN after the last step."""
    s: Array
    """Shape (..., n steps): s, the number of variables settled by the end of each step."""
    steps: Array
    """Shape (...): the number of steps taken, which is 0 for a row that failed."""


def refuse_if_too_large(shape: Shape) -> None:
    rows, n = math.prod(shape[:-1]), shape[-1]
    remedy = 'Use method="auto", whose cost is linear in n'
    if n > MAX_VARIABLES:
        raise ValueError(
            f"The paper's method takes at most {MAX_VARIABLES} variables, and a row here "
            f"has {n}. {remedy}."
        )
    if rows * n * n > MAX_ENTRIES:
        raise ValueError(
            f"The paper's method needs memory for batch × n² = {rows} × {n}² numbers, and its "
            f"limit is {MAX_ENTRIES}. {remedy}, or split the batch."
        )


def _step(schedule: Schedule, alpha: Array, H: Response, done: Array) -> tuple[Array, Array, Array]:
    """From s(j - 1) to a_l^j for every l, Γ_j and s(j). Prices are given as keys."""
    e = schedule.index()
    grid = every_float(jnp.zeros((), alpha.dtype))

    def smallest_solution(l: Array) -> Array:
        """Equation (11). It is -inf if any price will do, and inf if none will."""

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            eta = (low >> 1) + (high >> 1) + (low & high & 1)
            terms = jnp.where((done <= e) & (e <= l), H(from_key(eta)) - alpha, 0)
            enough = schedule.sum(terms) >= 0
            return jnp.where(enough, low, eta), jnp.where(enough, eta, high)

        ends = (schedule.carry(end, done.shape, end.dtype) for end in (grid.bottom, grid.top))
        return lax.fori_loop(0, jnp.finfo(alpha.dtype).bits + 1, halve, tuple(ends))[1][..., 0]

    a = jax.vmap(smallest_solution, out_axes=-1)(e.ravel())
    gamma = schedule.max(jnp.where(done <= e, a, grid.bottom))
    s = schedule.max(jnp.where((done <= e) & (a == gamma), e + 1, done))
    return a, gamma, s


def _row_zeros(schedule: Schedule) -> Array:
    return schedule.carry(0, (*schedule.shape[:-1], 1), jnp.int32)


def algorithm_1(schedule: Schedule, problem: Problem, H: Response, grid: Grid) -> Bracket:
    refuse_if_too_large(schedule.shape)

    def next_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, keys = state
        _, gamma, s = _step(schedule, problem.alpha, H, done)
        # The minimum only guards the order of the Γ against rounding.
        return s, jnp.where(done <= schedule.index(), jnp.minimum(keys, gamma), keys)

    start = _row_zeros(schedule), schedule.full(grid.top, grid.top.dtype)
    _, key = lax.while_loop(lambda state: jnp.any(state[0] < schedule.n), next_block, start)
    key = jnp.maximum(key, grid.bottom + 1)
    return Bracket(key, H(from_key(key - 1)), H(from_key(key)))


def trace(schedule: Schedule, problem: Problem, H: Response, solvable: Array) -> Trace:
    n, dtype = schedule.n, problem.alpha.dtype
    refuse_if_too_large(schedule.shape)

    def record(state: tuple[Array, Array, Trace]) -> tuple[Array, Array, Trace]:
        j, done, so_far = state
        a, gamma, s = _step(schedule, problem.alpha, H, done)
        going = done[..., 0] < n
        return (
            j + 1,
            s,
            Trace(
                so_far.a.at[..., j, :].set(
                    jnp.where(done <= schedule.index(), from_key(a), jnp.nan)
                ),
                so_far.gamma.at[..., j].set(jnp.where(going, from_key(gamma[..., 0]), jnp.nan)),
                so_far.s.at[..., j].set(s[..., 0]),
                so_far.steps + going.astype(jnp.int32),
            ),
        )

    blank = Trace(
        schedule.carry(jnp.nan, (*schedule.shape, n), dtype),
        schedule.full(jnp.nan, dtype),
        schedule.full(n, jnp.int32),
        _row_zeros(schedule)[..., 0],
    )
    done = jnp.where(solvable[..., None], _row_zeros(schedule), n)
    return lax.while_loop(lambda state: jnp.any(state[1] < n), record, (jnp.int32(0), done, blank))[
        2
    ]
