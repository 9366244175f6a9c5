"""What a method finds: for each variable, two prices that enclose the optimal one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import from_key, key_dtype, to_key
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import ClipThenAdd, Map


class Grid(NamedTuple):
    """The prices that a search may visit: `from_key(key) - shift`, at every `unit`-th key."""

    bottom: Array
    top: Array
    unit: Array
    shift: Array

    def price(self, key: Array) -> Array:
        return from_key(key) - self.shift

    def sunk(self, key: Array) -> Array:
        """Whether the search found no price too low."""
        return key == self.bottom + self.unit

    def soared(self, key: Array) -> Array:
        return key == self.top

    @property
    def zero(self) -> Array:
        """The key of the price 0, which stands after the last variable."""
        return to_key(self.shift)


def every_float(like: Array) -> Grid:
    bottom, top = (to_key(jnp.full_like(like, end)) for end in (-jnp.inf, jnp.inf))
    return Grid(bottom, top, jnp.ones_like(like, key_dtype(like.dtype)), jnp.zeros_like(like))


class Bracket(NamedTuple):
    """The price is above the grid point before `key`, and at most the one at `key`."""

    key: Array
    x_low: Array
    """H at the lower of the two prices."""
    x_high: Array


def pinned(price: Array, next_price: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
    """The bounds on a level: on its floor if the price falls next, on its ceiling if it rises."""
    return jnp.where(price < next_price, ceiling, floor), jnp.where(
        price > next_price, floor, ceiling
    )


def levels(schedule: Schedule, problem: Problem, x: Array, key: Array, held: bool = False) -> Array:
    """The level after each variable, added up from the last one that the prices pin.

    If `held`, every level in between is held within its bounds before the sum goes on.
    """

    def step(x: Array, alpha: Array, *pins: Array) -> Map:
        low, high = pinned(*pins)
        if not held:
            low, high = jnp.where(low >= high, low, -jnp.inf), jnp.where(low >= high, high, jnp.inf)
        return ClipThenAdd(low, high, x - alpha)

    return schedule.sweep(
        step, x, problem.alpha, *pins_before(schedule, problem, key), start=jnp.zeros((), x.dtype)
    )


def pins_before(schedule: Schedule, problem: Problem, key: Array) -> tuple[Any, ...]:
    """Operands of a sweep that `pinned` turns into the bounds on the level before each variable."""
    bounds = (schedule.neighbour(bound, -1, 0) for bound in (problem.floor, problem.ceiling))
    return schedule.neighbour(key, -1, None), key, *bounds
