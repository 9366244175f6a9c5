"""Schedules that leave arrays as users give them, with the variables on the last axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._arrays import Shape, with_rank
from jaxasc._schedules.base import Combine, Schedule, neutral_of, the_state
from jaxasc._schedules.maps import Composable, Map


class LogDepth(Schedule):
    """For accelerators: each sweep is a tree of compositions, and nothing branches."""

    branches = False

    def __init__(self, operands: Any, shape: Shape) -> None:
        super().__init__(operands)
        self.shape, self.n = shape, shape[-1]
        self.depth = 2 * self.n.bit_length()

    def index(self) -> Array:
        return with_rank(jnp.arange(self.n, dtype=jnp.int32), len(self.shape))

    def reduce(self, combine: Combine, term: Callable[..., Array], *operands: Any) -> Array:
        values = term(*operands)
        values = self.carry(values, (*values.shape[:-1], self.n), values.dtype)
        neutral = neutral_of(combine, values.dtype)
        return lax.reduce(values, neutral, combine, [values.ndim - 1])[..., None]

    def last(self, values: Array) -> Array:
        return values[..., -1:]

    def shift(self, values: Array, offset: int, fill: ArrayLike) -> Array:
        values = jnp.broadcast_to(values, (*values.shape[:-1], self.n))
        edge = self.n - 1 if offset > 0 else 0
        return jnp.where(
            self.index() == edge,
            jnp.asarray(fill, values.dtype),
            jnp.roll(values, -offset, axis=-1),
        )

    def sweep(
        self,
        step: Callable[..., Map],
        *operands: Any,
        start: Array,
        reverse: bool = False,
        into: Array | None = None,
        keep: Callable[..., Array] = the_state,
    ) -> Array:
        maps = step(*operands).composable()
        dtypes = maps.identity(start)
        maps = jax.tree.map(lambda part, like: self.full(part, like.dtype), maps, dtypes)
        start = self.carry(start, (*self.shape[:-1], 1), start.dtype)
        if not reverse:
            return keep(self._states(maps, start), *operands)
        # Flipped here, so that both directions share one trace.
        states = self._states(jax.tree.map(lambda part: jnp.flip(part, -1), maps), start)
        return keep(states[..., ::-1], *operands)

    @staticmethod
    @jax.jit
    def _states(maps: Composable, start: Array) -> Array:
        composed = lax.associative_scan(type(maps).then, maps, axis=start.ndim - 1)
        return composed.apply(start)


class InOrder(LogDepth):
    """A plain scan: for work on a CPU that cannot be cut into tiles."""

    def __init__(self, operands: Any, shape: Shape) -> None:
        super().__init__(operands, shape)
        self.depth = self.n

    @staticmethod
    @jax.jit
    def _states(maps: Composable, start: Array) -> Array:
        def advance(state: Array, step: Composable) -> tuple[Array, Array]:
            state = step.apply(state)
            return state, state

        steps = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), maps)
        _, states = lax.scan(advance, start[..., 0], steps)
        return jnp.moveaxis(states, 0, -1)
