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
_VECTOR = 16


def batch_shape(operands: Any, rank: int) -> Shape:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(operands)))


def _tiling(rows: int, n: int) -> tuple[type[Lanes], int, int]:
    """The schedule, the rows in a tile, and the lanes."""
    if n > 4096 or (n >= 1024 and rows < 32):
        return Chunks, 1, _MIN_LANES if n < _TILE_VARIABLES else MAX_LANES
    wanted = min(max(_TILE_VARIABLES // n, _MIN_LANES), MAX_LANES)
    tiles = max(rows // wanted, math.ceil(rows / MAX_LANES))
    lanes = min(rows, _VECTOR * math.ceil(rows / tiles / _VECTOR))
    return Lanes, lanes, lanes


def run_in_tiles(kernel: Kernel, operands: Any, rank: int, n: int) -> Any:
    batch = batch_shape(operands, rank)
    rows = math.prod(batch)
    layout, height, lanes = _tiling(rows, n)

    def flatten(leaf: Array) -> Array:
        rest = leaf.shape[rank:]
        if math.prod(leaf.shape[:rank]) == 1:
            return leaf.reshape(1, *rest)
        return jnp.broadcast_to(leaf, batch + rest).reshape(rows, *rest)

    flat = jax.tree.map(flatten, operands)
    schedule = layout(flat, n, lanes)

    @jax.jit
    def run_tile(first: Array) -> Any:
        def cut(leaf: Array) -> Array:
            return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, first, height)

        results = kernel(schedule, schedule.arrange(jax.tree.map(cut, flat)))
        return jax.tree.map(schedule.restore, results)

    def store_tile(tile: Array, results: Any) -> Any:
        # A last tile that would overhang is clamped, and overlaps the one before it.
        first = tile * height
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0),
            results,
            run_tile(first),
        )

    zero = jnp.uint32(0)
    if height == rows:
        results = run_tile(zero)
    else:
        blank = jax.tree.map(
            lambda part: schedule.carry(0, (rows, part.shape[1]), part.dtype),
            run_tile.eval_shape(zero),
        )
        results = lax.fori_loop(zero, jnp.uint32(math.ceil(rows / height)), store_tile, blank)
    return jax.tree.map(lambda result: result.reshape(*batch, -1), results)
