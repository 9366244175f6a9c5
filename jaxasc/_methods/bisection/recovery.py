"""From a bracket to a feasible x, its levels, and prices that are finite wherever they can be."""

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.bisection.bracket import Bracket, block_levels, clipped_levels
from jaxasc._numerics.floats import (
    clip,
    epsilon,
    far_out,
    huge,
    interpolate,
    maximum,
    minimum,
    tiny,
)
from jaxasc._numerics.sweeps import (
    Clip,
    Restart,
    block_max,
    block_sum,
    following,
    preceding,
    spread,
    sweep,
    times,
)
from jaxasc._numerics.tolerances import (
    ABSORBED_ULPS,
    DISCOUNT_ULPS,
    FILL_ULPS,
    SWEEP_ULPS,
    TIE_ULPS,
)
from jaxasc._problems.problem import ON_CEILING, ON_FLOOR, Problem

_MOST_SHARERS = 24
"""A block's free variables share what it swallows, down to the few ulps of their own rounding."""
_FILLED = 2
"""The share of such a block. Any share above 1 gives x_high."""


def up_to_bounds(problem: Problem, bracket: Bracket) -> Bracket:
    """The search takes the least price whose rounded sum is enough, which can leave a variable
    just short of its upper bound. Let it reach that: the sum then decides whether it does."""
    if problem.objective._traits.stepped:
        return bracket
    x, upper = bracket.x_high, problem.upper
    is_free = (problem.lower < x) & (x < upper)
    sharers = block_sum(is_free.astype(x.dtype), bracket.bounds.ends | problem.is_final())
    room = ABSORBED_ULPS * epsilon(x.dtype) * jnp.abs(upper) / minimum(sharers, _MOST_SHARERS)
    reaches = is_free & (x >= upper - room) & (bracket.key != 0)
    return bracket._replace(x_high=jnp.where(reaches, upper, x))


def recover(problem: Problem, bracket: Bracket) -> tuple[Array, Array]:
    """x and the levels.

    The variables of a block each take the same share of their interval [x_low, x_high]. That
    interval is wide only where the cost is flat or nearly so.
    """
    x_low, x_high, bounds = bracket.x_low, bracket.x_high, bracket.bounds
    least, most = (
        block_levels(x - problem.alpha, bounds, problem.retention) for x in (x_low, x_high)
    )
    # A final block of price 0 is not pinned, and takes all that its ceiling allows.
    share = clip((bounds.high - least) / (most - least), 0, 1)
    share = jnp.where(most > least, share, jnp.where(bracket.at_minus_infinity, 0, 1))
    # Variables that are exactly at their upper bounds can overshoot by the last sum's rounding.
    fills = jnp.abs(most - bounds.high) <= FILL_ULPS * epsilon(share.dtype) * jnp.abs(problem.alpha)
    share = jnp.where(fills & bounds.ends & (least < bounds.high), _FILLED, share)
    share = spread(share, bounds.ends | problem.is_final())
    is_narrow = x_high - x_low <= 2 * ABSORBED_ULPS * epsilon(share.dtype) * jnp.abs(x_high)
    stays = (share == _FILLED) & is_narrow & (x_high >= problem.upper)
    bracket = bracket._replace(x_low=jnp.where(stays, x_high, x_low))
    return _repair(problem, bracket, interpolate(x_low, x_high, share))


def _repair(problem: Problem, bracket: Bracket, wanted: Array) -> tuple[Array, Array]:
    """Walk back from the end, keeping each wanted x unless the level before it is out of reach."""
    x_low, x_high, bounds = bracket.x_low, bracket.x_high, bracket.bounds
    lowest, highest = (clipped_levels(problem, x, bounds) for x in (x_low, x_high))
    least, most = clip(lowest, *bounds), clip(highest, *bounds)

    # Where flat costs leave an infinite choice, stay near 0. A curved cost means it: it runs off.
    runs_off = problem.objective._strictly_convex() & (x_high - x_low > huge(wanted.dtype) / 2)
    runs_off = jnp.any(runs_off, -1, keepdims=True)
    limit, idle = jnp.where(runs_off, jnp.inf, far_out(wanted.dtype)), jnp.zeros_like(runs_off)
    if problem.retention is not None:  # a store that leaks takes in nothing that is worth 0
        idle = ~runs_off & jnp.any(following(problem.retention, 1) != 1, -1, keepdims=True)
    stays = (jnp.abs(wanted) > limit) | (idle & (bracket.key == 0))
    wanted = jnp.where(stays, clip(0.0, x_low, x_high), wanted)
    least = jnp.where(problem.is_final() & ~idle & (jnp.abs(most) < limit), most, least)

    def x_for(level: Array, wanted: Array) -> Array:
        before = times(problem.retention, preceding(level, 0))
        moved = jnp.abs(level + (problem.alpha - wanted) - before)
        kept = moved <= SWEEP_ULPS * epsilon(level.dtype) * jnp.abs(before)
        x = jnp.where(kept, wanted, clip(level - before + problem.alpha, x_low, x_high))
        only_low, only_high = level <= lowest, level >= highest
        return jnp.where(only_low == only_high, x, jnp.where(only_low, x_low, x_high))

    if problem.retention is None:
        level = sweep(Clip(following(problem.alpha - wanted, 0), least, most), 0, reverse=True)
        return x_for(level, wanted), level
    # A level far below the wanted one has lost digits to it. A second walk restores them, and
    # takes what still cancels as 0.
    for noise_ulps in 0, TIE_ULPS:
        unclipped = clipped_levels(problem, wanted, bounds)
        level = _walk_back(problem, unclipped, bracket, least, most, noise_ulps)
        wanted = x_for(level, wanted)
    return wanted, level


def _walk_back(
    problem: Problem, unclipped: Array, bracket: Bracket, least: Array, most: Array, noise_ulps: int
) -> Array:
    """Dividing by the retention magnifies errors. So sweep only the deviation from the wanted
    levels, which is exactly 0 unless one of them was clipped."""
    wanted, is_final = clip(unclipped, *bracket.bounds), problem.is_final()
    growth = jnp.where(is_final, 0, 1 / following(problem.retention, 1))  # type: ignore[arg-type]
    add = growth * following(wanted - unclipped, 0)
    below, above = least - wanted, most - wanted
    deviation = sweep(Clip(add, below, above, growth), 0, reverse=True)
    level, noise = wanted + deviation, noise_ulps * epsilon(wanted.dtype) * jnp.abs(wanted)
    level = clip(jnp.where(jnp.abs(level) < noise, 0, level), least, most)
    level = jnp.where(deviation >= above, most, level)
    return jnp.where(deviation <= below, least, level)


def is_tied(problem: Problem, bracket: Bracket, x: Array, level: Array | float = 0) -> Array:
    """Whether x lies well within a flat stretch of its cost."""
    margin = TIE_ULPS * epsilon(x.dtype) * (jnp.abs(x) + jnp.abs(level) + problem.typical())
    return (x - bracket.x_low > margin) & (bracket.x_high - x > margin)


def between_ties(problem: Problem, bracket: Bracket, x: Array, level: Array) -> Array:
    """The levels on a bound that have tied variables on both sides, within one block.

    Their multipliers are zero, yet they decide x, so they belong to the active set.
    """
    tied, is_final = is_tied(problem, bracket, x, level).astype(x.dtype), problem.is_final()
    on_ceiling = jnp.where(level >= problem.ceiling, ON_CEILING, 0)
    side, ends = jnp.where(level <= problem.floor, ON_FLOOR, on_ceiling), bracket.bounds.ends
    earlier = sweep(Restart(tied, preceding(ends | is_final | (side != 0), True)), 0)
    # A final level that is free to move acts as one more tied variable.
    next_tied = jnp.where(ends, 0, jnp.where(is_final, 1, following(tied, 0)))
    later = sweep(Restart(next_tied, ends | is_final), 0, reverse=True)
    return jnp.where((earlier > 0) & (later > 0), side, 0).astype(jnp.int8)


def price(problem: Problem, bracket: Bracket, x: Array) -> Array:
    """The least valid price, as in the paper, or the greatest if there is no least.

    More than one is valid only in a block whose variables all lie on bounds.
    """
    slope, movable = problem.objective._slope(x), problem.lower < problem.upper

    # Every variable of such a block is on its lower bound: their slopes bound its price above.
    from_below = bracket.at_minus_infinity
    prices = jnp.where(from_below | bracket.at_plus_infinity, jnp.inf, bracket.price)
    own = jnp.where(movable, maximum(slope, -jnp.inf), jnp.inf)
    prices = jnp.where(from_below, -_least(problem, -own, -prices, bracket.bounds.ends), prices)

    # What is left is short by a rounding error, or cannot move at all.
    is_open = prices == jnp.inf
    own = jnp.where(movable, minimum(slope, jnp.inf), -jnp.inf)
    ends = ~is_open | ~following(is_open, False) | (problem.floor >= problem.ceiling)
    least = _least(problem, own, jnp.where(is_open, -jnp.inf, prices), ends)
    return jnp.where(is_open, jnp.where(least == -jnp.inf, 0, least), prices)


def _least(problem: Problem, own: Array, neighbours: Array, ends: Array) -> Array:
    """The least prices of each block that reach both `own` and the prices on either side of it."""
    linked, is_final = problem.floor < problem.ceiling, problem.is_final()
    onward, ends = problem.next_retention, ends | is_final
    growth = None if problem.retention is None else 1 / problem.retention
    before = preceding(jnp.where(linked & ~is_final, neighbours, -jnp.inf), -jnp.inf)
    after = jnp.where(linked, times(onward, following(neighbours, 0)), -jnp.inf)
    least = maximum(
        own, maximum(jnp.where(before > -jnp.inf, times(growth, before), before), after)
    )
    if growth is None:
        return block_max(least, ends)
    starts = preceding(ends, True)
    least = sweep(Clip(None, least, jnp.where(starts, least, jnp.inf), growth), 0)
    return sweep(Clip(None, least, jnp.where(ends, least, jnp.inf), onward), 0, reverse=True)


def price_drop(problem: Problem, prices: Array) -> Array:
    """The sign of each level's multiplier: 1 where the price falls next, and -1 where it rises."""
    after = times(problem.next_retention, following(prices, 0))
    drop = (prices > after).astype(jnp.int8) - (prices < after).astype(jnp.int8)
    if problem.retention is None:
        return drop
    size = minimum(jnp.abs(prices), jnp.abs(after))
    rounding = DISCOUNT_ULPS * (epsilon(prices.dtype) * size + tiny(prices.dtype))
    return jnp.where(jnp.abs(prices - after) <= rounding, 0, drop)
