"""What a method may ask of a schedule: sweeps, neighbours and reductions along a row."""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasc._arrays import Shape
from jaxasc._floats import extremes
from jaxasc._schedules.maps import Clip, Map, Restart

T = TypeVar("T")


class Schedule(abc.ABC):
    """A memory layout for rows of `n` variables, and a way to sweep along them.

    Methods treat arrays in the layout elementwise, and leave all that runs along a row to the
    schedule. Any axis of an array may have size 1.
    """

    n: int
    shape: Shape
    depth: int
    """How many additions in a row a sweep can chain, which bounds its rounding error."""
    branches: bool
    """Whether control flow may depend on the data."""

    def __init__(self, operands: Any) -> None:
        # Under `shard_map`, a loop's carry must vary over every mesh axis that an operand does.
        self._never = jnp.zeros((), bool)
        for leaf in jax.tree.leaves(operands):
            self._never |= jnp.zeros_like(leaf, bool, shape=())

    def carry(self, value: ArrayLike, shape: Shape, dtype: DTypeLike) -> Array:
        """`value` in a form fit to start a loop."""
        array = jnp.broadcast_to(jnp.asarray(value, dtype), shape)
        return jnp.where(self._never, array, array)

    def full(self, value: ArrayLike, dtype: DTypeLike) -> Array:
        return self.carry(value, self.shape, dtype)

    @abc.abstractmethod
    def index(self) -> Array:
        """Each variable's position in its row."""

    @abc.abstractmethod
    def reduce(self, combine: Callable[[Array, Array], Array], neutral: float, values: Array) -> Array:
        """Combine the values along each row, keeping the axes."""

    @abc.abstractmethod
    def shift(self, values: Array, offset: int, fill: ArrayLike) -> Array:
        """For each variable e, the value at e + offset (which is ±1), or `fill` past the end."""

    def neighbour(self, values: Array, offset: int, fill: ArrayLike | None) -> Any:
        """Like `shift`, but only an operand for a sweep, and so perhaps no copy. None fills with anything."""
        return self.shift(values, offset, 0 if fill is None else fill)

    @abc.abstractmethod
    def sweep(
        self, step: Callable[..., Map], *operands: Any, start: Array, reverse: bool = False, into: Array | None = None
    ) -> Array:
        """The state after each variable in turn has done `state = step(*operands).apply(state)`.

        `into` offers an array of the result's type for reuse; it may be one of the operands.
        """

    @abc.abstractmethod
    def last(self, values: Array) -> Array:
        """The value of each row's last variable, keeping the axes."""

    def sum(self, values: Array) -> Array:
        return self.reduce(lax.add, 0, values)

    def min(self, values: Array) -> Array:
        return self.reduce(lax.min, extremes(values.dtype)[1], values)

    def max(self, values: Array) -> Array:
        return self.reduce(lax.max, extremes(values.dtype)[0], values)

    def cond(self, needed: Array | bool, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
        if isinstance(needed, bool):
            return then() if needed else otherwise()
        return lax.cond(needed, then, otherwise)

    def running_sum(self, values: Array, restart: Any, reverse: bool = False) -> Array:
        start = jnp.zeros((), values.dtype)
        return self.sweep(Restart, values, restart, start=start, reverse=reverse)

    def spread(self, values: Array, ends: Array, beyond: float) -> Array:
        """The value at the end of each variable's block, or `beyond` if the block never ends."""

        def step(value: Array, end: Array) -> Map:
            return Restart(jnp.where(end, value, 0), end)

        return self.sweep(step, values, ends, start=jnp.asarray(beyond, values.dtype), reverse=True)

    def block_sum(self, values: Array, ends: Array, beyond: float = 0) -> Array:
        return self.spread(self.running_sum(values, self.neighbour(ends, -1, True)), ends, beyond)

    def block_max(self, values: Array, ends: Array, beyond: float = 0) -> Array:
        def step(value: Array, first: Array) -> Map:
            return Clip(jnp.zeros_like(value), value, jnp.where(first, value, jnp.inf))

        firsts = self.neighbour(ends, -1, True)
        running = self.sweep(step, values, firsts, start=jnp.zeros((), values.dtype))
        return self.spread(running, ends, beyond)
