"""From a bracket to the prices, finite wherever a finite one is valid."""

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.bisection.bracket import Bracket
from jaxasc._numerics.floats import epsilon, maximum, minimum, tiny
from jaxasc._numerics.maps import Clip, times
from jaxasc._numerics.sweeps import block_max, following, preceding, sweep
from jaxasc._numerics.tolerances import DISCOUNT_ULPS
from jaxasc._problems.problem import Problem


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
