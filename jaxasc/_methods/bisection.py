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
from jaxasc._schedules.maps import AddThenRaise, Clip, ClipThenAdd, Map, Raise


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

    def move(schedule: Schedule, count: Array, key: Array, gain_at: Partial) -> Array:
        if problem.one_sided:
            return _falling_round(schedule, gain_at, key, *moves(count))
        return _round(schedule, problem, gain_at, key, grid.zero, *moves(count))

    def closed_round(schedule: Schedule, count: Array, key: Array) -> Array:
        gain_at = Partial(_gain, response, problem.alpha, grid.shift)
        return move(schedule, count, key, gain_at if inlined else Partial(_given, gain_at(key)))

    def numerical_round(response: Numerical, count: Array, state: Any) -> Any:
        key, low, high = state
        x = response.between(grid.price(key), low, high, certain=exact)
        moved = move(schedule, count, key, Partial(_gain_of, x, problem.alpha))
        return moved, jnp.where(moved >= key, x, low), jnp.where(moved >= key, high, x)

    def head(foot: Array) -> Array:
        return jnp.clip(foot, grid.bottom, grid.top - grid.unit) + grid.unit

    start = schedule.full(middle, keys)
    if isinstance(response, ClosedForm):
        key = head(schedule.repeat(rounds, closed_round, start, only_sweeps=inlined))
        ends = (
            schedule.map(_respond, response, grid, key, back, short=inlined)
            for back in (grid.unit, jnp.zeros_like(grid.unit))
        )
        return Bracket(key, *ends)
    foot, low, high = lax.fori_loop(
        0, rounds, Partial(numerical_round, response), (start, response.lower, response.upper)
    )
    return Bracket(head(foot), low, high)


def _respond(response: ClosedForm, grid: Grid, key: Array, back: Array) -> Array:
    return response(grid.price(key - back))


def _gain(response: ClosedForm, alpha: Array, shift: Array, key: Array) -> Array:
    return response(from_key(key) - shift) - alpha


def _gain_of(x: Array, alpha: Array, key: Array) -> Array:
    return x - alpha


def _given(gain: Array, key: Array) -> Array:
    return gain


def _round(
    schedule: Schedule,
    problem: Problem,
    gain_at: Partial,
    key: Array,
    zero_key: Array,
    up: Array,
    down: Array,
) -> Array:
    """Move every key up or down, given the gain in level at each."""
    lowest, highest = (jnp.asarray(end, key.dtype) for end in extremes(key.dtype))
    bounds = problem.floor, problem.ceiling

    def accumulate(key: Array, previous_key: Array, gain_at: Partial, *bounds: Array) -> Map:
        return ClipThenAdd(*pinned(previous_key, key, *bounds), gain_at(key))

    def follow(level: Array, key: Array, up: Array, down: Array, *bounds: Array) -> Map:
        """Unless the level decides, get as near as possible to the next variable's new key."""
        return Clip(0, *(key + jnp.where(level < bound, up, down) for bound in bounds))

    before = (schedule.neighbour(bound, -1, 0) for bound in bounds)
    operands = key, schedule.neighbour(key, -1, None), gain_at, *before
    level = schedule.sweep(accumulate, *operands, start=from_key(jnp.zeros((), key.dtype)))
    beyond = jnp.where(schedule.last(key) < zero_key, highest, lowest)
    return schedule.sweep(
        follow, level, key, up, down, *bounds, start=beyond, reverse=True, into=key
    )


def _falling_round(
    schedule: Schedule, gain_at: Partial, key: Array, up: Array, down: Array
) -> Array:
    """`_round` where prices can only fall. It needs no bounds and stores no levels.

    Each key moves as its own level says, and is then raised to the highest key after it.
    """

    def accumulate(key: Array, previous_key: Array, gain_at: Partial, up: Array, _: Array) -> Map:
        gain = gain_at(key)
        same_price = previous_key <= key + up  # whether or not that key has moved yet
        return AddThenRaise(jnp.where(same_price, gain, -jnp.inf), gain)

    def moved(level: Array, key: Array, _: Array, __: Partial, up: Array, down: Array) -> Array:
        return key + jnp.where(level < 0, up, down)

    operands = key, schedule.neighbour(key, -1, None), gain_at, up, down
    empty = from_key(jnp.zeros((), key.dtype))
    key = schedule.sweep(accumulate, *operands, start=empty, into=key, keep=moved)
    lowest = jnp.asarray(extremes(key.dtype)[0], key.dtype)
    return schedule.sweep(Raise, key, start=lowest, reverse=True, into=key)
