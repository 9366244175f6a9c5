"""From a bracket on the prices to a feasible x and one price for each variable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, huge, maximum, minimum
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, ClipThenAdd


class Point(NamedTuple):
    x: Array
    price: Array
    tie_breaks: Array
    """+1 or -1 where a level on its floor or ceiling divides tied variables of one block."""


def levels(schedule: Schedule, gain: Array, low: Array, high: Array) -> Array:
    """Add up `gain`. Each level is given as reached, and then held to [low, high] to go on."""

    before = schedule.neighbour(low, -1, 0), schedule.neighbour(high, -1, 0)
    return schedule.sweep(ClipThenAdd, *before, gain, start=jnp.zeros((), gain.dtype))


def _interpolate(low: Array, high: Array, share: Array) -> Array:
    """Exact at both ends, even if the other end is huge."""
    return jnp.where(share < 0.5, low + share * (high - low), high - (1 - share) * (high - low))


def recover(schedule: Schedule, problem: Problem, grid: Grid, bracket: Bracket, exact: Array | bool) -> Point:
    """Give each variable of a block the same share of its interval [x_low, x_high].

    The interval is wide where the cost is flat or nearly so, and then H(price) would be infeasible.
    """
    key, x_low, x_high = bracket
    next_key = schedule.shift(key, 1, grid.zero)
    low, high = pinned(key, next_key, problem.floor, problem.ceiling)
    least, most = (levels(schedule, x - problem.alpha, low, high) for x in (x_low, x_high))
    ends = (low >= high) | (schedule.index() == schedule.n - 1)

    # A share of 1 unless the ceiling stops it: the last block may end anywhere if its price is 0.
    share = schedule.spread(clip((high - least) / (most - least), 0, 1), ends, 1)
    x = _interpolate(x_low, x_high, share)

    def repair() -> tuple[Array, Array]:
        feasible, level = _repair(schedule, problem, bracket, x, (least, most), (low, high))
        return feasible, _tie_breaks(schedule, problem, bracket, feasible, level, low >= high)

    x, tie_breaks = schedule.cond(exact, repair, lambda: (x, schedule.full(0, jnp.int8)))
    return Point(x, _prices(schedule, problem, grid, bracket, x, share, ends, exact), tie_breaks)


def _repair(
    schedule: Schedule,
    problem: Problem,
    bracket: Bracket,
    wanted: Array,
    reach: tuple[Array, Array],
    bounds: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Walk back from the end, keeping each wanted x unless the level before it is out of reach."""
    _, x_low, x_high = bracket
    far = huge(wanted.dtype) * 2.0**-40  # a share of an infinite interval
    wanted = jnp.where(jnp.abs(wanted) > far, clip(0.0, x_low, x_high), wanted)
    least, most = (clip(level, *bounds) for level in reach)
    last = schedule.index() == schedule.n - 1
    final = jnp.where(jnp.abs(most) > far, clip(0.0, least, most), most)
    least, most = jnp.where(last, final, least), jnp.where(last, final, most)

    undo = schedule.neighbour(problem.alpha - wanted, 1, 0)
    level = schedule.sweep(Clip, undo, least, most, start=jnp.zeros((), wanted.dtype), reverse=True)
    previous = schedule.shift(level, -1, 0)
    kept = previous == level + (problem.alpha - wanted)
    x = jnp.where(kept, wanted, clip(level - previous + problem.alpha, x_low, x_high))
    only_low, only_high = level <= reach[0], level >= reach[1]
    return jnp.where(only_low == only_high, x, jnp.where(only_low, x_low, x_high)), level


def _tie_breaks(
    schedule: Schedule, problem: Problem, bracket: Bracket, x: Array, level: Array, ends: Array
) -> Array:
    """Find the tight levels that have tied variables on both sides, within one block.

    Their multipliers are zero, yet they decide x, so its derivative has to keep them tight.
    """
    _, x_low, x_high = bracket
    margin = 64 * epsilon(x.dtype) * (jnp.abs(x) + jnp.abs(problem.alpha) + jnp.abs(level))
    tied = ((x - x_low > margin) & (x_high - x > margin)).astype(jnp.int32)
    side = jnp.where(level <= problem.floor, 1, jnp.where(level >= problem.ceiling, -1, 0)).astype(jnp.int8)
    earlier = schedule.running_sum(tied, schedule.neighbour(ends | (side != 0), -1, True))
    # A total that is free to move acts as one more tied variable.
    later = schedule.running_sum(jnp.where(ends, 0, schedule.shift(tied, 1, 1)), ends, reverse=True)
    return jnp.where((earlier > 0) & (later > 0), side, 0)


def _prices(
    schedule: Schedule,
    problem: Problem,
    grid: Grid,
    bracket: Bracket,
    x: Array,
    share: Array,
    ends: Array,
    exact: Array | bool,
) -> Array:
    """The least valid price of each block, as in the paper, or the greatest if there is no least."""
    key = bracket.key
    foot, head = grid.price(key - grid.unit), grid.price(key)
    price = jnp.where(exact, head, _interpolate(foot, head, share))
    sunk, soared = key == grid.bottom + grid.unit, key == grid.top
    filled = (share == 1) & (key != grid.zero) & jnp.logical_not(exact)
    ambiguous = sunk | soared | (filled & (bracket.x_low < x) & (x >= problem.upper))
    return schedule.cond(jnp.any(schedule.max(ambiguous.astype(jnp.int32)) > 0) if schedule.branches else True, lambda: _choose_prices(schedule, problem, bracket, x, ends, price, foot, head, sunk, soared, filled), lambda: price)


def _choose_prices(schedule, problem, bracket, x, ends, price, foot, head, sunk, soared, filled):
    slope = problem.objective._slope(x)
    movable = problem.lower < problem.upper

    # A block with every variable on its lower bound takes the lowest of their slopes and of its
    # neighbours' prices.
    def neighbouring(offset: int) -> Any:
        return schedule.shift(jnp.where(sunk | soared, jnp.inf, price), offset, jnp.inf if offset < 0 else 0)

    linked = problem.floor < problem.ceiling
    limit = minimum(
        jnp.where(schedule.shift(linked, -1, False), neighbouring(-1), jnp.inf),
        jnp.where(linked, neighbouring(1), jnp.inf),
    )
    limit = minimum(jnp.where(movable, maximum(slope, -jnp.inf), jnp.inf), limit)
    # A block that fills up inside a coarse cell takes the slope of the last variable to do so.
    filled_at = jnp.where(bracket.x_high > bracket.x_low, slope, -jnp.inf)
    best = schedule.block_max(jnp.where(sunk, -limit, filled_at), ends)
    filled &= best > -jnp.inf
    price = jnp.where(sunk, -best, jnp.where(filled, clip(best, foot, head), price))

    # A block that is short by a rounding error, or cannot move at all, takes the row's top price.
    unlimited = soared | (price == jnp.inf)
    known = jnp.where(unlimited, jnp.where(movable, minimum(slope, jnp.inf), -jnp.inf), price)
    top = schedule.max(known)
    top = jnp.where(schedule.last(linked) | (top == -jnp.inf), maximum(top, 0), top)
    return jnp.where(unlimited, top, price)
