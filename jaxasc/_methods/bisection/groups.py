"""Take the few rows of a batch that need more work, and finish them a group at a time.

Each axis of the batch is cut into as many slabs as could be devices. A group takes its rows from
every slab alike, so no row leaves its device.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._numerics.fusion import in_one_loop

Results = TypeVar("Results")

_ROWS_AT_A_TIME = 16
"""From each slab. This fills the widest vector."""


class Slabs(NamedTuple):
    counts: Shape
    """Along each axis of the batch."""
    shape: Shape
    """Of one slab."""

    @classmethod
    def of(cls, batch: Shape, partitions: int) -> "Slabs":
        counts = tuple(math.gcd(size, partitions) for size in batch)
        return cls(counts, tuple(a // b for a, b in zip(batch, counts, strict=True)))

    @property
    def is_worth_grouping(self) -> bool:
        return math.prod(self.shape) > 2 * _ROWS_AT_A_TIME

    def update(
        self, results: Results, rows: Array, finish: Callable[..., Results], *operands: Any
    ) -> Results:
        """The results, with the given rows replaced by `finish` of those rows of the operands."""
        rank, size = len(self.shape), math.prod(self.shape)
        flags = self._cut(rows).reshape(*self.counts, size)
        # The others sort last, as an index that a read clips and a write drops.
        places = lax.broadcasted_iota(jnp.uint32, flags.shape, rank)
        order = lax.sort(jnp.where(flags, places, size), is_stable=False)

        def any_left(state: tuple[Array, Results]) -> Array:
            first = lax.dynamic_index_in_dim(order, state[0], rank)
            return (state[0] < size) & jnp.any(first < size)

        def next_group(state: tuple[Array, Results]) -> tuple[Array, Results]:
            done, results = state
            index = [lax.dynamic_slice_in_dim(order, done, _ROWS_AT_A_TIME, rank)]
            for length in self.shape[:0:-1]:
                index[:1] = divmod(index[0], length)
            found = finish(*in_one_loop(jax.tree.map(lambda a: self._taken(a, index), operands)))
            results = jax.tree.map(lambda old, new: self._put(old, index, new), results, found)
            return done + _ROWS_AT_A_TIME, results

        start = jnp.int32(0), jax.tree.map(self._cut, results)
        return jax.tree.map(self._joined, lax.while_loop(any_left, next_group, start)[1])

    def _cut(self, array: Array) -> Array:
        """To the shape (*counts, *shape, ...), with a length of 1 in a slab for what is shared."""
        rank = len(self.shape)
        pairs = zip(self.counts, self.shape, array.shape, strict=False)
        sizes = [size for *pair, whole in pairs for size in (pair if whole > 1 else (1, 1))]
        array = array.reshape(*sizes, *array.shape[rank:])
        array = jnp.moveaxis(array, range(0, 2 * rank, 2), range(rank))
        return jnp.broadcast_to(array, self.counts + array.shape[rank:])

    def _joined(self, array: Array) -> Array:
        rank = len(self.shape)
        batch = (a * b for a, b in zip(self.counts, self.shape, strict=True))
        return jnp.moveaxis(array, range(rank), range(0, 2 * rank, 2)).reshape(*batch, -1)

    def _in_each(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """Mapped over the slabs. `vmap` would pad the indices even along an axis of 1."""

        def on_the_only(function: Callable[..., Array], *arrays: Array) -> Array:
            return function(*(each[0] for each in arrays))[None]

        for count in reversed(self.counts):
            function = jax.vmap(function) if count > 1 else functools.partial(on_the_only, function)
        return function

    def _taken(self, array: Array, index: list[Array]) -> Array:
        """A group has the rank of the batch."""
        rank = len(self.shape)
        if math.prod(array.shape[:rank]) == 1:
            return array
        read = self._in_each(lambda slab, *at: slab.at[at].get(mode="clip"))
        batch = *self.counts[:-1], self.counts[-1] * _ROWS_AT_A_TIME
        return read(self._cut(array), *index).reshape(*batch, *array.shape[rank:])

    def _put(self, array: Array, index: list[Array], group: Array) -> Array:
        write = self._in_each(lambda slab, rows, *at: slab.at[at].set(rows, mode="drop"))
        return write(array, group.reshape(*self.counts, _ROWS_AT_A_TIME, -1), *index)
