"""Bisect all prices at once: each round settles one bit of every price in two sweeps.

Neighbours whose trial prices differ are in different blocks, which pins the level between them.
A forward sweep adds up the levels at the trial prices. A level under its floor means that the
price must go up; one at or over its ceiling, that it must go down. A backward sweep hands each
such verdict to the undecided variables before it.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxasc._floats import clip, extremes, from_key, maximum, minimum, tiny, to_key
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._methods.response import ClosedForm, Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, ClipThenAdd, Map, Raise


def likely_prices(schedule: Schedule, problem: Problem) -> tuple[Grid, int]:
    """An even grid over the range where each row's prices are likely to be, and its rounds.

    Prices lie between the least and the greatest slope at any feasible point. The points tried
    here need not be feasible, so the range is only a guess. The grid is fine enough that
    interpolating within a cell is exact to rounding, unless a variable meets a bound inside it.
    """
    dtype = problem.alpha.dtype
    info = jnp.finfo(dtype)
    mean = schedule.sum(problem.alpha) / schedule.n
    near_mean = clip(problem.alpha, -4 * jnp.abs(mean), 4 * jnp.abs(mean))
    even, uneven = (
        problem.objective._slope(clip(x, problem.lower, problem.upper)) for x in (mean, near_mean)
    )
    uneven = jnp.where(jnp.isfinite(uneven), uneven, even)
    even = jnp.where((problem.lower < problem.upper) & jnp.isfinite(even), even, jnp.nan)
    least = schedule.min(lambda a, b: minimum(minimum(b, a), jnp.inf), even, uneven)
    most = schedule.max(lambda a, b: maximum(maximum(b, a), -jnp.inf), even, uneven)
    free_total = schedule.last(problem.floor) < schedule.last(problem.ceiling)
    least, most = (
        jnp.where(free_total, minimum(least, 0), least),
        jnp.where(free_total, maximum(most, 0), most),
    )

    # The floats from a power of two to its double are evenly spaced, so they serve as the grid.
    span = maximum(most - least, maximum(jnp.abs(most) / 16, tiny(dtype) ** 0.5))
    bottom = to_key(2.1 * span) & -(1 << info.nmant)
    width = from_key(bottom)
    shift = width - (jnp.floor(least / width * 64) - 1) / 64 * width

    rare_kinks = (schedule.shape[0] * schedule.shape[1]).bit_length() + (
        6 if info.bits == 32 else 9
    )
    no_curvature = 0 if problem.objective._traits.affine else info.nmant // 2 + 8
    rounds = min(max(rare_kinks, no_curvature), int(info.nmant))
    unit = jnp.full((1,) * bottom.ndim, 1 << (info.nmant - rounds), bottom.dtype)
    return Grid(bottom, bottom + (1 << info.nmant), unit, shift), rounds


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

    def numerical_round(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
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
        0, rounds, numerical_round, (start, response.lower, response.upper)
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
