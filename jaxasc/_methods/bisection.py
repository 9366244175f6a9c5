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

from jaxasc._floats import clip, from_key, maximum, minimum, tiny, to_key
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._methods.response import ClosedForm, Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, Map, Restart


def likely_prices(schedule: Schedule, problem: Problem) -> tuple[Grid, int]:
    """An even grid over the range where each row's prices are likely to be, and its rounds.

    Prices lie between the least and the greatest slope at any feasible point. The points tried
    here need not be feasible, so the range is only a guess. The grid is fine enough that
    interpolating within a cell is exact to rounding, unless a variable meets a bound inside it.
    """
    dtype = problem.alpha.dtype
    info = jnp.finfo(dtype)
    mean = schedule.reduce(jnp.sum, problem.alpha, 0) / schedule.n
    near_mean = clip(problem.alpha, -4 * jnp.abs(mean), 4 * jnp.abs(mean))
    even, uneven = (problem.objective._slope(clip(x, problem.lower, problem.upper)) for x in (mean, near_mean))
    uneven = jnp.where(jnp.isfinite(uneven), uneven, even)
    matters = (problem.lower < problem.upper) & jnp.isfinite(even)
    least = schedule.reduce(jnp.min, jnp.where(matters, minimum(even, uneven), jnp.inf), jnp.inf)
    most = schedule.reduce(jnp.max, jnp.where(matters, maximum(even, uneven), -jnp.inf), -jnp.inf)
    free_total = schedule.last(problem.floor) < schedule.last(problem.ceiling)
    least, most = jnp.where(free_total, minimum(least, 0), least), jnp.where(free_total, maximum(most, 0), most)

    # The floats from a power of two to its double are evenly spaced, so they serve as the grid.
    span = maximum(most - least, maximum(jnp.abs(most) / 16, tiny(dtype) ** 0.5))
    bottom = to_key(2.1 * span) & -(1 << info.nmant)
    width = from_key(bottom)
    shift = width - (jnp.floor(least / width * 64) - 1) / 64 * width

    rare_kinks = (schedule.shape[0] * schedule.shape[1]).bit_length() + (6 if info.bits == 32 else 9)
    no_curvature = 0 if problem.objective._traits.affine else info.nmant // 2 + 8
    rounds = min(max(rare_kinks, no_curvature), int(info.nmant))
    unit = jnp.full_like(bottom, 1 << (info.nmant - rounds))
    return Grid(bottom, bottom + (1 << info.nmant), unit, shift), rounds


def bisect(
    schedule: Schedule, problem: Problem, response: Response, grid: Grid, rounds: Array | int, exact: Array | bool
) -> Bracket:
    """Search a grid of `2**rounds` prices."""
    keys = grid.unit.dtype
    first_step = grid.unit << jnp.asarray(rounds - 2, keys)
    middle = jnp.where(exact, 0, grid.bottom + 2 * first_step)

    def moves(count: Array) -> tuple[Array, Array]:
        """How far a key goes up and down. The last round leaves it at the foot of its cell."""
        step = first_step >> count.astype(keys)
        return step & -grid.unit, -jnp.maximum(step, grid.unit)

    def closed_round(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, verdicts = state
        if problem.objective._traits.cheap:
            choice = Partial(lambda response, grid, key: response(grid.price(key)), response, grid)
        else:
            choice = Partial(lambda x, _: x, response(grid.price(key)))
        return _round(schedule, problem, choice, key, grid.zero, verdicts, moves(count))

    def numerical_round(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        key, verdicts, low, high = state
        x = response.between(grid.price(key), low, high, certain=exact)
        moved, verdicts = _round(
            schedule, problem, Partial(lambda x, _: x, x), key, grid.zero, verdicts, moves(count)
        )
        return moved, verdicts, jnp.where(moved >= key, x, low), jnp.where(moved >= key, high, x)

    def head(foot: Array) -> Array:
        return jnp.clip(foot, grid.bottom, grid.top - grid.unit) + grid.unit

    start = schedule.full(middle, keys), schedule.full(0, jnp.int32)
    if isinstance(response, ClosedForm):
        key = head(lax.fori_loop(0, rounds, closed_round, start)[0])
        return Bracket(key, response(grid.price(key - grid.unit)), response(grid.price(key)))
    foot, _, low, high = lax.fori_loop(0, rounds, numerical_round, (*start, response.lower, response.upper))
    return Bracket(head(foot), low, high)


def _round(
    schedule: Schedule,
    problem: Problem,
    choice: Partial,
    key: Array,
    zero_key: Array,
    verdicts: Array,
    moves: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Move every key up or down, given the `choice` of x at each. Reuses the verdicts' memory."""

    def accumulate(key: Array, before: Any, after: Any, choice: Partial, alpha: Array) -> Map:
        previous_key, floor, ceiling = before
        low, high = pinned(previous_key, key, floor, ceiling)
        gain = choice(key) - alpha
        return Clip(gain, low + gain, high + gain)

    def judge(level: Array, key: Array, before: Any, after: Any, *_: Any) -> Array:
        low, high = pinned(key, *after)
        return jnp.where(level < low, 1, jnp.where(level >= high, -1, 0)).astype(verdicts.dtype)

    def inherit(verdict: Array, *_: Array) -> Map:
        return Restart(verdict, verdict != 0)

    def move(verdict: Array, _: Array, key: Array, up: Array, down: Array) -> Array:
        return key + jnp.where(verdict > 0, up, down)

    before = [schedule.neighbour(each, -1, 0) for each in (key, problem.floor, problem.ceiling)]
    after = schedule.neighbour(key, 1, zero_key), problem.floor, problem.ceiling
    verdicts = schedule.sweep(
        accumulate, key, before, after, choice, problem.alpha,
        start=jnp.zeros((), problem.alpha.dtype), emit=judge, into=verdicts,
    )  # fmt: skip
    down = jnp.full((), -1, verdicts.dtype)
    key = schedule.sweep(inherit, verdicts, key, *moves, start=down, reverse=True, emit=move, into=key)
    return key, verdicts
