"""Run a kernel over a batch on one CPU device, in tiles that stay in cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._arrays import Shape
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.chunks import Chunks
from jaxasc._schedules.lanes import MAX_LANES, Lanes

Kernel = Callable[[Schedule, Any], Any]
"""Maps operands to arrays that hold one value for each variable or one for each row."""


_MIN_LANES = 128  # LLVM unrolls narrower steps into scalar code
_TILE_VARIABLES = 32768
_VECTOR = 8


def batch_shape(operands: Any, rank: int) -> Shape:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(operands)))


def _tiling(rows: int, n: int) -> tuple[type[Lanes], int, int]:
    """The schedule, the rows in a tile, and the lanes."""
    if n > 4096 or (n >= 1024 and rows < 32):
        # A count that divides n needs no padding.
        widths = range(_MIN_LANES, MAX_LANES + 1)
        return Chunks, 1, min(widths, key=lambda lanes: (n % lanes > 0, lanes % _VECTOR, -lanes))
    wanted = min(max(_TILE_VARIABLES // n, _MIN_LANES), MAX_LANES)
    tiles = max(rows // wanted, math.ceil(rows / MAX_LANES))
    lanes = min(rows, _VECTOR * math.ceil(rows / tiles / _VECTOR))
    return Lanes, lanes, lanes


def run_in_tiles(kernel: Kernel, operands: Any, rank: int, n: int) -> Any:
    batch = batch_shape(operands, rank)
    rows = math.prod(batch)
    layout, height, lanes = _tiling(rows, n)
    schedule = layout(operands, n, lanes)

    def flatten(leaf: Array) -> Array:
        rest = leaf.shape[rank:]
        if math.prod(leaf.shape[:rank]) == 1:
            return leaf.reshape(1, *rest)
        return jnp.broadcast_to(leaf, batch + rest).reshape(rows, *rest)

    flat = jax.tree.map(flatten, operands)

    def run_tile(_: None, first: Array) -> tuple[None, Any]:
        def cut(leaf: Array) -> Array:
            return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, first, height)

        results = kernel(schedule, schedule.arrange(jax.tree.map(cut, flat)))
        return None, jax.tree.map(schedule.restore, results)

    def join(tiles: Array) -> Array:
        result = tiles.reshape(-1, tiles.shape[-1])
        if len(result) > rows:
            result = jnp.concatenate([result[: rows - height], tiles[-1]])
        return result.reshape(*batch, -1)

    # The last tile overlaps the one before it, so that nothing needs padding.
    firsts = jnp.minimum(jnp.arange(0, rows, height, jnp.uint32), rows - height)
    return jax.tree.map(join, lax.scan(run_tile, None, firsts)[1])
