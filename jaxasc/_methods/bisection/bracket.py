"""What a search finds: for each variable, two adjacent floats that enclose its price."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import from_key, key_range
from jaxasc._problems.nested import Problem
from jaxasc._numerics.sweeps import Clip, Restart, following, preceding, sweep


class Bracket(NamedTuple):
    """The price is above the float before `key`, and at most the one at `key`."""

    key: Array
    x_low: Array
    """H at the lower of the two prices."""
    x_high: Array

    @property
    def price(self) -> Array:
        return from_key(self.key)

    @property
    def sunk(self) -> Array:
        """Whether the search found no price too low."""
        return self.key == key_range(self.x_low.dtype)[0] + 1

    @property
    def soared(self) -> Array:
        """Whether it found none high enough."""
        return self.key == key_range(self.x_low.dtype)[1]


class Pins(NamedTuple):
    """The bounds on the level after each variable."""

    low: Array
    high: Array

    @property
    def ends(self) -> Array:
        """Where a block ends."""
        return self.low >= self.high


def pins_of(problem: Problem, price: Array, beyond: Array | int = 0) -> Pins:
    """A level is on its floor if the price falls next, and on its ceiling if it rises."""
    after = following(price, beyond)
    return Pins(
        jnp.where(price < after, problem.ceiling, problem.floor),
        jnp.where(price > after, problem.floor, problem.ceiling),
    )


def levels(problem: Problem, x: Array, pins: Pins) -> Array:
    """The level after each variable, added up from the start of its block."""
    first = preceding(pins.ends, False)
    return sweep(Restart(x - problem.alpha + jnp.where(first, preceding(pins.low, 0), 0), first), 0)


def held_levels(problem: Problem, x: Array, pins: Pins, radix: int = 4) -> Array:
    """The level after each variable, if every earlier one is first held within its pins."""
    gain = x - problem.alpha
    return preceding(sweep(Clip(gain, *pins), 0, radix=radix), 0) + gain
