"""Run the JAX implementation on a CPU a tile of rows at a time.

XLA stores every intermediate array. For a whole batch those fall out of the cache, and come fresh
from the system in each call, which costs more than the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_FEWEST_ROWS = 512
"""With fewer, starting a step of a sweep costs more than taking it."""
_VARIABLES = 1 << 16
"""A tile of short rows is filled up to this."""


def in_tiles(
    compute: Callable[..., list[Array]], types: Sequence[Any], like: Array, *operands: Array
) -> list[Array]:
    """`compute(like, *operands)`, whose results have these types."""
    *batch, n = like.shape
    if not batch or not all(isinstance(size, int) and size > 0 for size in like.shape):
        return compute(like, *operands)
    axis = batch.index(length := max(batch))
    count = min(length, like.size // max(_FEWEST_ROWS * n, _VARIABLES))
    if count < 2:
        return compute(like, *operands)
    size = -(-length // count)

    def next_tile(tile: Array, results: list[Array]) -> list[Array]:
        """The last tile is moved back to fit, and repeats a few rows."""
        start = tile * size
        parts = (
            lax.dynamic_slice_in_dim(each, start, size, axis) if each.shape[axis] > 1 else each
            for each in (like, *operands)
        )
        return [
            lax.dynamic_update_slice_in_dim(whole, part, start, axis)
            for whole, part in zip(results, compute(*parts), strict=True)
        ]

    blank = [jnp.zeros_like(like[..., : each.shape[-1]], each.dtype) for each in types]
    return lax.fori_loop(0, count, next_tile, blank)
