"""From a bracket on the prices to a feasible x."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip, epsilon, far_out, huge, interpolate
from jaxasc._methods.bisection.bracket import Bracket, Pins, held_levels, levels
from jaxasc._problems.nested import Problem
from jaxasc._numerics.sweeps import Clip, Restart, following, is_last, preceding, spread, sweep


def recover(problem: Problem, bracket: Bracket, pins: Pins) -> tuple[Array, Array]:
    """x, and +1 or -1 where a level on its floor or ceiling divides tied variables.

    The variables of a block each take the same share of their interval [x_low, x_high]. That
    interval is wide only where the cost is flat or nearly so.
    """
    least, most = (levels(problem, x, pins) for x in (bracket.x_low, bracket.x_high))
    # A last block of price 0 is not pinned, and takes all that its ceiling allows.
    share = clip((pins.high - least) / (most - least), 0, 1)
    share = jnp.where(most > least, share, jnp.where(bracket.sunk, 0, 1))
    wanted = interpolate(bracket.x_low, bracket.x_high, spread(share, pins.ends | is_last(share)))
    x, level = _repair(problem, bracket, pins, wanted)
    return x, _ties(problem, bracket, pins, x, level)


def _repair(problem: Problem, bracket: Bracket, pins: Pins, wanted: Array) -> tuple[Array, Array]:
    """Walk back from the end, keeping each wanted x unless the level before it is out of reach."""
    _, x_low, x_high = bracket
    lowest, highest = (held_levels(problem, x, pins) for x in (x_low, x_high))
    least, most = clip(lowest, *pins), clip(highest, *pins)

    # Where flat costs leave an infinite choice, stay near 0. A curved cost means it: it runs off.
    runs_off = problem.objective._strictly_convex() & (x_high - x_low > huge(wanted.dtype) / 2)
    limit = jnp.where(jnp.any(runs_off, -1, keepdims=True), jnp.inf, far_out(wanted.dtype))
    wanted = jnp.where(jnp.abs(wanted) > limit, clip(0.0, x_low, x_high), wanted)
    least = jnp.where(is_last(most) & (jnp.abs(most) < limit), most, least)

    undo = problem.alpha - wanted
    level = sweep(Clip(following(undo, 0), least, most), 0, reverse=True)
    before = preceding(level, 0)
    # A sweep that adds in another order leaves a rounding error even where nothing was moved.
    kept = jnp.abs(level + undo - before) <= 4 * epsilon(level.dtype) * jnp.abs(before)
    x = jnp.where(kept, wanted, clip(level - before + problem.alpha, x_low, x_high))
    only_low, only_high = level <= lowest, level >= highest
    return jnp.where(only_low == only_high, x, jnp.where(only_low, x_low, x_high)), level


def is_tied(problem: Problem, bracket: Bracket, x: Array, level: Array | float = 0) -> Array:
    """Whether x lies well within a flat stretch of its cost."""
    margin = 64 * epsilon(x.dtype) * (jnp.abs(x) + jnp.abs(level) + problem.typical())
    return (x - bracket.x_low > margin) & (bracket.x_high - x > margin)


def _ties(problem: Problem, bracket: Bracket, pins: Pins, x: Array, level: Array) -> Array:
    """Find the tight levels that have tied variables on both sides, within one block.

    Their multipliers are zero, yet they decide x, so its derivative has to keep them tight.
    """
    tied = is_tied(problem, bracket, x, level).astype(x.dtype)
    side = jnp.where(level <= problem.floor, 1, jnp.where(level >= problem.ceiling, -1, 0))
    earlier = sweep(Restart(tied, preceding(pins.ends | (side != 0), True)), 0)
    # A total that is free to move acts as one more tied variable.
    later = sweep(Restart(jnp.where(pins.ends, 0, following(tied, 0)), pins.ends), 1, reverse=True)
    return jnp.where((earlier > 0) & (later > 0), side, 0).astype(jnp.int8)
