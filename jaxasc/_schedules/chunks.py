"""The CPU schedule for one long row: cut it into chunks, one to each vector lane."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._pytree import Pytree, static
from jaxasc._rowwise import Rowwise
from jaxasc._schedules.base import Combine, neutral_of, the_state
from jaxasc._schedules.lanes import Lanes, Neighbour, as_one_kernel
from jaxasc._schedules.maps import Composable, Map


class _InChunks(Pytree):
    """Stands in for a function that has to see its row in order."""

    function: Rowwise
    params: tuple[Array, ...]
    chunks: "Chunks" = static()

    def __call__(self, x: Array) -> Array:
        row = self.chunks.restore(jnp.broadcast_to(x, self.chunks.shape))
        return self.chunks.arrange(self.function(row))


class Chunks(Lanes):
    """Variable e sits at step `e % steps` of lane `e // steps`.

    A sweep composes the maps within each chunk, carries the state across the chunks, and then
    runs through all chunks at once. It passes over the padding that follows the last variable.
    """

    inlines = False  # a sweep reads its operands twice, and from outside the cache

    def __init__(self, operands: Any, n: int, lanes: int) -> None:
        steps = math.ceil(n / lanes)
        super().__init__(operands, steps, lanes)
        self.n, self.depth = n, steps + lanes
        self._padding = steps * lanes - n

    def _arrange(self, rows: Array) -> Array:
        _, n, *rest = rows.shape
        if n == 1:
            return rows
        padded = jnp.concatenate([rows, rows[:, : self._padding]], axis=1)
        return super()._arrange(padded.reshape(*self.shape[::-1], *rest))

    def _arrange_rowwise(self, function: Rowwise) -> Any:
        return _InChunks(function, self.arrange(function.params), self)

    def restore(self, values: Array) -> Array:
        return super().restore(values).reshape(1, -1)[:, : self.n]

    def index(self) -> Array:
        return self._index_at(jnp.arange(self.shape[0])[:, None])

    def _index_at(self, position: Array) -> Array:
        steps, lanes = self.shape
        return position.astype(jnp.int32) + steps * jnp.arange(lanes, dtype=jnp.int32)[None]

    def reduce(self, combine: Combine, term: Callable[..., Array], *operands: Any) -> Array:
        by_chunk = super().reduce(combine, term, *operands)
        return lax.reduce(by_chunk, neutral_of(combine, by_chunk.dtype), combine, [1])[None]

    def _term(
        self,
        combine: Combine,
        term: Callable[..., Array],
        operands: Any,
        position: Array,
        like: Array,
    ) -> Array:
        values = super()._term(combine, term, operands, position, like)
        return jnp.where(self._index_at(position) < self.n, values, neutral_of(combine, like.dtype))

    def last(self, values: Array) -> Array:
        lane, step = divmod(self.n - 1, self.shape[0])
        return jnp.broadcast_to(values, self.shape)[step, lane].reshape(1, 1)

    def neighbour(self, values: Array, offset: int, fill: ArrayLike | None) -> Any:
        if offset > 0 and self._padding and fill is not None:
            lane, step = divmod(self.n, self.shape[0])
            values = jnp.broadcast_to(values, self.shape).at[step, lane].set(jnp.reshape(fill, ()))
        # The step beyond a chunk is the nearest one of the next chunk along.
        border = jnp.broadcast_to(values[:1] if offset > 0 else values[-1:], (1, self.shape[1]))
        outside = jnp.asarray(False if fill is None else fill, values.dtype).reshape(1, 1)
        edge = [border[:, 1:], outside] if offset > 0 else [outside, border[:, :-1]]
        return Neighbour(values, jnp.concatenate(edge, axis=1), offset)

    def _step(self, step: Callable[..., Map], operands: Any, position: Array, like: Array) -> Map:
        real = super()._step(step, operands, position, like)
        if not self._padding:
            return real
        inside, real = self._index_at(position) < self.n, real.composable()
        return jax.tree.map(lambda a, b: jnp.where(inside, a, b), real, real.identity(like))

    def sweep(
        self,
        step: Callable[..., Map],
        *operands: Any,
        start: Array,
        reverse: bool = False,
        into: Array | None = None,
        keep: Callable[..., Array] = the_state,
    ) -> Array:
        like = self.carry(0, (1, self.shape[1]), start.dtype)
        kind = type(
            jax.eval_shape(lambda: self._step(step, operands, jnp.uint32(0), like).composable())
        )

        def compose(position: Array, so_far: Any) -> Map:
            return so_far.then(self._step(step, operands, position, so_far[0]).composable())

        whole = self._loop(compose, kind.identity(like), reverse)
        entries = self._entries(whole, self.carry(start, (1, 1), start.dtype), reverse)
        return super().sweep(step, *operands, start=entries, reverse=reverse, into=into, keep=keep)

    def _entries(self, whole: Composable, start: Array, reverse: bool) -> Array:
        """The state with which each chunk is entered."""

        def cross(state: Array, chunk: Composable) -> tuple[Array, Array]:
            return chunk.apply(state), state

        def across(start: Array) -> Array:
            chunks = jax.tree.map(lambda part: part[0], whole)
            return lax.scan(cross, start[0, 0], chunks, reverse=reverse)[1][None]

        return as_one_kernel(across, start)
