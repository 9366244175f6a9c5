"""What a method may ask of a schedule: sweeps, neighbours and reductions along a row."""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasc._arrays import Shape
from jaxasc._floats import extremes
from jaxasc._schedules.maps import Clip, Map, Restart

T = TypeVar("T")
Combine = Callable[[Array, Array], Array]


def the_state(state: Array, *operands: Any) -> Array:
    return state


class Schedule(abc.ABC):
    """A memory layout for rows of `n` variables, and a way to sweep along them.

    Methods treat arrays in the layout elementwise, and leave all that runs along a row to the
    schedule. Any axis of an array may have size 1.
    """

    n: int
    shape: Shape
    depth: int
    """How many additions in a row a sweep can chain, which bounds its rounding error."""
    inlines = True
    """Whether to compute a step's operands within it, rather than store them first."""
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

    def map(self, term: Callable[..., Array], *operands: Any, short: bool = True) -> Array:
        """`term(*operands)`, which is elementwise. Say if it is `short`: plain arithmetic only."""
        return term(*operands)

    @abc.abstractmethod
    def reduce(self, combine: Combine, term: Callable[..., Array], *operands: Any) -> Array:
        """Combine `term(*operands)` along each row, keeping the axes."""

    @abc.abstractmethod
    def shift(self, values: Array, offset: int, fill: ArrayLike) -> Array:
        """For each variable e, the value at e + offset (which is ±1), or `fill` past the end."""

    def neighbour(self, values: Array, offset: int, fill: ArrayLike | None) -> Any:
        """`shift` as an operand for a sweep, perhaps with no copy. A fill of None is any value."""
        return self.shift(values, offset, False if fill is None else fill)

    @abc.abstractmethod
    def sweep(
        self,
        step: Callable[..., Map],
        *operands: Any,
        start: Array,
        reverse: bool = False,
        into: Array | None = None,
        keep: Callable[..., Array] = the_state,
    ) -> Array:
        """The state after each variable in turn has done `state = step(*operands).apply(state)`.

        `into` offers an array of the result's type for reuse; it may be one of the operands.
        If so, a neighbour that the sweep has passed may show either its old value or its new one.
        With `into`, the result can be `keep(state, *operands)` instead of the state.
        """

    @abc.abstractmethod
    def last(self, values: Array) -> Array:
        """The value of each row's last variable, keeping the axes."""

    def is_last(self) -> Any:
        """An operand for a sweep, true at each row's last variable."""
        return self.neighbour(jnp.zeros((1,) * len(self.shape), bool), 1, True)

    # Each takes an array, or else a short elementwise function and its operands.

    def sum(self, *values: Any) -> Array:
        return self.reduce(lax.add, *_as_term(values))

    def min(self, *values: Any) -> Array:
        return self.reduce(lax.min, *_as_term(values))

    def max(self, *values: Any) -> Array:
        return self.reduce(lax.max, *_as_term(values))

    def cond(self, needed: Array | bool, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
        if isinstance(needed, bool):
            return then() if needed else otherwise()
        return lax.cond(needed, then, otherwise)

    def repeat(
        self,
        times: Array | int,
        body: Callable[["Schedule", Array, T], T],
        state: T,
        only_sweeps: bool,
    ) -> T:
        """Loop over `body(schedule, count, state)`. Say if its bulk work is all in sweeps."""
        return lax.fori_loop(0, times, functools.partial(body, self), state)

    def block_sum(
        self, term: Callable[..., Array], *operands: Array, ends: Array, beyond: float = 0
    ) -> Array:
        """The sum of `term(*operands)` over each variable's block."""

        def step(first: Array, *operands: Array) -> Map:
            return Restart(term(*operands), first)

        start = jnp.zeros((), operands[0].dtype)
        return self._spread(
            self.sweep(step, self.neighbour(ends, -1, None), *operands, start=start), ends, beyond
        )

    def block_max(self, values: Array, ends: Array, beyond: float = 0) -> Array:
        def step(first: Array, value: Array) -> Map:
            return Clip(0.0, value, jnp.where(first, value, jnp.inf))

        start = jnp.full((), -jnp.inf, values.dtype)
        return self._spread(
            self.sweep(step, self.neighbour(ends, -1, None), values, start=start), ends, beyond
        )

    def _spread(self, values: Array, ends: Array, beyond: float) -> Array:
        """The value at the end of each variable's block, or `beyond` if the block never ends."""

        def step(value: Array, end: Array) -> Map:
            return Restart(jnp.where(end, value, 0), end)

        start = jnp.asarray(beyond, values.dtype)
        return self.sweep(step, values, ends, start=start, reverse=True, into=values)


def _as_term(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values if callable(values[0]) else (lambda value: value, *values)


def neutral_of(combine: Combine, dtype: DTypeLike) -> np.ndarray:
    lowest, highest = extremes(dtype)
    return np.array(highest if combine is lax.min else lowest if combine is lax.max else 0, dtype)
