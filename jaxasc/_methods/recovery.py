"""From a bracket on the prices to a feasible x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, far_out, huge, interpolate, largest, tiny
from jaxasc._methods.bracket import Bracket, Grid, levels, pinned
from jaxasc._methods.pricing import block_prices
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, Map, Restart

BLIND = 2
"""Marks a variable that shares a price beyond the floats' range, and so was placed by guess."""


class Point(NamedTuple):
    x: Array
    price: Array
    ties: Array
    """+1 or -1 where a level on its floor or ceiling divides tied variables; or `BLIND`; or 0."""


def recover(
    schedule: Schedule, problem: Problem, grid: Grid, bracket: Bracket, exact: Array | bool
) -> Point:
    """Give each variable of a block the same share of its interval [x_low, x_high].

    On a coarse grid this is a secant step. On the `exact` one the interval is wide only where the
    cost is flat or nearly so, and there H(price) would be infeasible.
    """
    key, x_low, x_high = bracket
    least, most = (levels(schedule, problem, x, key) for x in (x_low, x_high))

    def share_at_end(least: Array, most: Array, last: Array, lowest: Array, *pins: Array) -> Map:
        # A last block of price 0 is not pinned, and takes all that its ceiling allows.
        low, high = pinned(*pins)
        end = (low >= high) | last
        share = jnp.where(most > least, clip((high - least) / (most - least), 0, 1), 1)
        return Restart(jnp.where(end & ((most > least) | (pins[0] != lowest)), share, 0), end)

    pins = key, schedule.neighbour(key, 1, grid.zero), problem.floor, problem.ceiling
    start = jnp.zeros((), x_low.dtype)
    share = schedule.sweep(
        share_at_end,
        least,
        most,
        schedule.is_last(),
        grid.bottom + grid.unit,
        *pins,
        start=start,
        reverse=True,
    )
    x = schedule.map(interpolate, x_low, x_high, share)

    def settle_ties() -> tuple[Array, Array]:
        low, high = pinned(key, schedule.shift(key, 1, grid.zero), problem.floor, problem.ceiling)
        reach = (
            levels(schedule, problem, x_low, key, held=True),
            levels(schedule, problem, x_high, key, held=True),
        )
        feasible, level = _repair(schedule, problem, bracket, x, reach, (low, high))
        return feasible, _ties(schedule, problem, grid, bracket, feasible, level, low >= high)

    x, ties = schedule.cond(exact, settle_ties, lambda: (x, schedule.full(0, jnp.int8)))
    return Point(
        x,
        block_prices(schedule, problem, grid, bracket, x, jnp.where(exact, 1, share), exact),
        ties,
    )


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
    # Where flat costs leave an infinite choice, stay near 0. A curved cost means it: it runs off.
    limit = jnp.full((1,) * wanted.ndim, far_out(wanted.dtype), wanted.dtype)
    if (curved := problem.objective._strictly_convex()) is not False:
        runs_off = (curved & (x_high - x_low > huge(wanted.dtype) / 2)).astype(wanted.dtype)
        limit = jnp.where(schedule.max(runs_off) > 0, jnp.inf, limit)
    wanted = jnp.where(jnp.abs(wanted) > limit, clip(0.0, x_low, x_high), wanted)
    undo = problem.alpha - wanted

    def step_back(
        undo: Array,
        last: Array,
        limit: Array,
        reach: tuple[Array, Array],
        bounds: tuple[Array, Array],
    ) -> Map:
        least, most = (clip(level, *bounds) for level in reach)
        return Clip(undo, jnp.where(last & (jnp.abs(most) < limit), most, least), most)

    operands = schedule.neighbour(undo, 1, 0), schedule.is_last(), limit, reach, bounds
    level = schedule.sweep(step_back, *operands, start=jnp.zeros((), wanted.dtype), reverse=True)
    previous = schedule.shift(level, -1, 0)
    # A schedule that adds in another order leaves a rounding error even where nothing was moved.
    kept = jnp.abs(level + undo - previous) <= 4 * epsilon(level.dtype) * jnp.abs(previous)
    x = jnp.where(kept, wanted, clip(level - previous + problem.alpha, x_low, x_high))
    only_low, only_high = level <= reach[0], level >= reach[1]
    return jnp.where(only_low == only_high, x, jnp.where(only_low, x_low, x_high)), level


def _ties(
    schedule: Schedule,
    problem: Problem,
    grid: Grid,
    bracket: Bracket,
    x: Array,
    level: Array,
    ends: Array,
) -> Array:
    """Find the tight levels that have tied variables on both sides, within one block.

    Their multipliers are zero, yet they decide x, so its derivative has to keep them tight.
    """
    key, x_low, x_high = bracket
    typical = schedule.sum(jnp.abs(problem.alpha)) / schedule.n
    margin = 64 * epsilon(x.dtype) * (jnp.abs(x) + jnp.abs(level) + typical)
    tied = ((x - x_low > margin) & (x_high - x > margin)).astype(x.dtype)
    side = jnp.where(level <= problem.floor, 1, jnp.where(level >= problem.ceiling, -1, 0)).astype(
        jnp.int8
    )
    zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
    earlier = schedule.sweep(
        Restart, tied, schedule.neighbour(ends | (side != 0), -1, True), start=zero
    )

    def count_later(tied: Array, end: Array) -> Map:
        return Restart(jnp.where(end, 0, tied), end)

    # A total that is free to move acts as one more tied variable.
    later = schedule.sweep(
        count_later, schedule.neighbour(tied, 1, 0), ends, start=one, reverse=True
    )
    size = jnp.abs(grid.price(key))
    underflow = size <= 4 * tiny(x.dtype) * (1 + problem.objective._slope_factor())
    overflow = size >= largest(x.dtype)
    rivals = schedule.sum(
        ((overflow | underflow) & (problem.lower < problem.upper)).astype(x.dtype)
    )
    blind = (
        (overflow | (underflow & problem.objective._strictly_convex())) & (tied > 0) & (rivals > 1)
    )
    return jnp.where(blind, BLIND, jnp.where((earlier > 0) & (later > 0), side, 0))
