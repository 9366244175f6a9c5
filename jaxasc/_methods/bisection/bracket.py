"""What a search finds: for each variable, two adjacent floats that enclose its price."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import from_key, key_range
from jaxasc._numerics.maps import Clip, Restart, times
from jaxasc._numerics.sweeps import following, preceding, sweep
from jaxasc._problems.problem import Problem


class LevelBounds(NamedTuple):
    """The bounds on each level, narrowed to one value where complementary slackness pins it."""

    low: Array
    high: Array

    @property
    def ends(self) -> Array:
        """Where a block ends."""
        return self.low >= self.high


class Bracket(NamedTuple):
    """The price is above the float before `key`, and at most the one at `key`."""

    key: Array
    price: Array
    x_low: Array
    """The response H at the lower of the two prices."""
    x_high: Array
    bounds: LevelBounds

    @property
    def at_minus_infinity(self) -> Array:
        """Whether the search found no price too low."""
        return self.key == key_range(self.x_low.dtype)[0] + 1

    @property
    def at_plus_infinity(self) -> Array:
        """Whether it found none high enough."""
        return self.key == key_range(self.x_low.dtype)[1]


def bracket_at(problem: Problem, key: Array, x_low: Array, x_high: Array) -> Bracket:
    """The bracket of a problem with no leak."""
    return Bracket(key, from_key(key), x_low, x_high, bounds_by_key(problem, key, 0))


def pinned(floor: Array, ceiling: Array, price: Array | int, after: Array | int) -> LevelBounds:
    """A level is on its floor if the price falls next, and on its ceiling if it rises."""
    return LevelBounds(
        jnp.where(price < after, ceiling, floor), jnp.where(price > after, floor, ceiling)
    )


def bounds_by_key(problem: Problem, key: Array, key_of_zero: Array | int) -> LevelBounds:
    after = following(key, key_of_zero)
    if problem.retention is not None:
        after = jnp.where(problem.is_final(), key_of_zero, after)
    return pinned(problem.floor, problem.ceiling, key, after)


def block_levels(gain: Array, bounds: LevelBounds, retention: Array | None) -> Array:
    """The level after each variable, added up from the start of its block."""
    first = preceding(bounds.ends, False)
    start = jnp.where(first, times(retention, preceding(bounds.low, 0)), 0)
    return sweep(Restart(gain + start, first, retention), 0)


def clipped_levels(problem: Problem, x: Array, bounds: LevelBounds, radix: int = 4) -> Array:
    """The level after each variable, if every earlier one is first clipped to its bounds."""
    gain = x - problem.alpha
    clipped = sweep(Clip(gain, *bounds, problem.retention), 0, radix=radix)
    return times(problem.retention, preceding(clipped, 0)) + gain
