"""Bisect all prices at once: each round settles one bit of every price in two sweeps.

Neighbours whose trial prices differ are in different blocks, which pins the level between them.
A forward sweep adds up the levels at the trial prices. A level under its floor means that the
price must go up; one at or over its ceiling, that it must go down. A backward sweep hands each
such verdict to the undecided variables before it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxasc._floats import extremes, from_key
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._methods.response import ClosedForm, Numerical, Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, ClipThenAdd, Map, Raise


def bisect(
    schedule: Schedule,
    problem: Problem,
    response: Response,
    grid: Grid,
    rounds: Array | int,
    exact: Array | bool,
) -> Bracket:
    """Search a grid of `2**rounds` prices."""
    keys = grid.unit.dtype
    first_step = grid.unit << jnp.asarray(rounds - 2, keys)
    middle = jnp.where(exact, 0, grid.bottom + 2 * first_step)

    def moves(count: Array) -> tuple[Array, Array]:
        """How far a key goes up and down. The last round leaves it at the foot of its cell."""
        step = first_step >> count.astype(keys)
        return step & -grid.unit, -jnp.maximum(step, grid.unit)

    inlined = schedule.inlines and problem.objective._traits.cheap

    def closed_round(
        schedule: Schedule, count: Array, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        key, level = state
        gain = Partial(_gain, response, problem.alpha, grid.shift)
        if not inlined:
            level = schedule.full(gain(key), level.dtype)
            gain = Partial(_given, level)
        return _round(schedule, problem, gain, key, grid.zero, level, moves(count))

    def numerical_round(response: Numerical, count: Array, state: Any) -> Any:
        key, low, high = state
        x = response.between(grid.price(key), low, high, certain=exact)
        gain = x - problem.alpha
        moved, _ = _round(
            schedule, problem, Partial(_given, gain), key, grid.zero, gain, moves(count)
        )
        return moved, jnp.where(moved >= key, x, low), jnp.where(moved >= key, high, x)

    def head(foot: Array) -> Array:
        return jnp.clip(foot, grid.bottom, grid.top - grid.unit) + grid.unit

    start = schedule.full(middle, keys)
    if isinstance(response, ClosedForm):
        state = start, schedule.full(0, problem.alpha.dtype)
        key = head(schedule.repeat(rounds, closed_round, state, only_sweeps=inlined)[0])
        return Bracket(key, response(grid.price(key - grid.unit)), response(grid.price(key)))
    foot, low, high = lax.fori_loop(
        0, rounds, Partial(numerical_round, response), (start, response.lower, response.upper)
    )
    return Bracket(head(foot), low, high)


def _gain(response: ClosedForm, alpha: Array, shift: Array, key: Array) -> Array:
    return response(from_key(key) - shift) - alpha


def _given(gain: Array, key: Array) -> Array:
    return gain


def _round(
    schedule: Schedule,
    problem: Problem,
    gain_at: Partial,
    key: Array,
    zero_key: Array,
    level: Array,
    moves: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Move every key up or down, given the gain in level at each. Overwrites `key` and `level`.

    Where prices can only fall, knowing the floor and the ceiling saves a third of the operations.
    """
    lowest, highest = (jnp.asarray(end, key.dtype) for end in extremes(key.dtype))
    bounds = [] if problem.one_sided else [problem.floor, problem.ceiling]

    def accumulate(key: Array, previous_key: Array, gain_at: Partial, *bounds: Array) -> Map:
        gain = gain_at(key)
        if problem.one_sided:
            return ClipThenAdd(
                0.0, jnp.where(key == previous_key, jnp.inf, jnp.zeros_like(gain)), gain
            )
        return ClipThenAdd(*pinned(previous_key, key, *bounds), gain)

    def follow(level: Array, key: Array, up: Array, down: Array, *bounds: Array) -> Map:
        """Unless the level decides, get as near as possible to the next variable's new key."""
        if problem.one_sided:
            return Raise(key + jnp.where(level < 0, up, down))
        return Clip(0, *(key + jnp.where(level < bound, up, down) for bound in bounds))

    before = [schedule.neighbour(bound, -1, 0) for bound in bounds]
    operands = key, schedule.neighbour(key, -1, None), gain_at, *before
    level = schedule.sweep(accumulate, *operands, start=jnp.zeros((), level.dtype), into=level)
    beyond = (
        lowest if problem.one_sided else jnp.where(schedule.last(key) < zero_key, highest, lowest)
    )
    return schedule.sweep(
        follow, level, key, *moves, *bounds, start=beyond, reverse=True, into=key
    ), level
