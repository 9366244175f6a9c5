"""From a bracket on the prices to a feasible x, and its levels."""

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.bisection.bracket import Bracket, block_levels, clipped_levels
from jaxasc._numerics.floats import clip, epsilon, far_out, huge, interpolate, minimum
from jaxasc._numerics.maps import Clip, Restart, times
from jaxasc._numerics.sweeps import block_sum, following, preceding, spread, sweep
from jaxasc._numerics.tolerances import ABSORBED_ULPS, FILL_ULPS, SWEEP_ULPS, TIE_ULPS
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR
from jaxasc._problems.problem import Problem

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
