"""First-order recurrences along the last axis, from a state of 0. They have no derivatives.

These are sweeps that the CPU kernel can run, for the code that is not itself in a kernel.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._numerics.maps import Clip, Riccati
from jaxasc._numerics.sweeps import sweep


def recurrence(
    like: Array,
    scale: ArrayLike,
    add: ArrayLike,
    low: ArrayLike = -math.inf,
    high: ArrayLike = math.inf,
    reverse: bool = False,
) -> Array:
    """y[e] = clip(scale[e] * y[e - 1] + add[e], low[e], high[e]), or from y[e + 1] in reverse."""
    return _run(Clip(add, low, high, scale), like, reverse)


def riccati(like: Array, add: Array, scale: Array, damping: Array) -> Array:
    """y[e] = add[e] + scale[e] * y[e - 1] / (1 + damping[e] * y[e - 1])"""
    return _run(Riccati(add, scale, damping), like, False)


def _run(maps: Any, like: Array, reverse: bool) -> Array:
    parts = (jnp.array(part, like.dtype, copy=False, ndmin=like.ndim) for part in maps)
    maps = lax.stop_gradient(type(maps)(*parts))
    return run(_Recurrence(True, reverse), maps, like.shape, like.dtype)[0]


@dataclasses.dataclass(frozen=True)
class _Recurrence(Routine):
    reverse: bool

    results = (Result(),)

    def takes(self, platform: str, operands: Any, n: int) -> bool:
        return platform == "cpu"

    def in_jax(self, operands: Any, like: Array) -> list[Array]:
        return [sweep(operands._replace(add=operands.add + like), 0, self.reverse)]

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        return kernel("recurrence", operands, [isinstance(operands, Riccati), self.reverse])
