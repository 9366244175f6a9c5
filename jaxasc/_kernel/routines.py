"""Recurrences from a state of 0, and sorting, along the last axis. They have no derivatives.

XLA is slow at these on a CPU, so there the kernel runs them for the code that is in JAX.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._kernel.loading import in_order
from jaxasc._numerics.floats import minimum
from jaxasc._numerics.sweeps import Clip, Riccati, sweep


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
    return run(_Recurrence((Result(),), reverse, compiled=True), maps, like.shape, like.dtype)[0]


@dataclasses.dataclass(frozen=True)
class _Recurrence(Routine):
    reverse: bool

    def takes(self, platform: str, operands: Any, n: int) -> bool:
        return platform == "cpu"

    def in_jax(self, operands: Any, like: Array) -> list[Array]:
        return [sweep(operands._replace(add=operands.add + like), 0, self.reverse)]

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        options = {"is_riccati": isinstance(operands, Riccati), "reverse": self.reverse}
        return kernel("recurrence", operands, in_order("RecurrenceOption", **options))


_LONGEST_ROW_ON_THE_KERNEL = 1 << 16


def descending(values: Array) -> tuple[Array, Array]:
    """The positions in descending order of value, and each position's place in that order.

    Equal values keep their order, and NaN counts as infinity.
    """
    sort = _Sort((Result("int32"),) * 2, compiled=True)
    order, places = run(sort, lax.stop_gradient(values), values.shape, values.dtype)
    return order, places


def permuted(values: Array, order: Array) -> Array:
    return jnp.take_along_axis(values, order, -1, mode="promise_in_bounds")


class _Sort(Routine):
    def takes(self, platform: str, operands: Any, n: int) -> bool:
        return platform == "cpu" and n <= _LONGEST_ROW_ON_THE_KERNEL

    def in_jax(self, operands: Array, like: Array) -> tuple[Array, Array]:
        order = jnp.argsort(-minimum(operands, jnp.inf))
        return order, jnp.argsort(order)

    def on_kernel(self, operands: Array, like: Array, kernel: Kernel) -> list[Array]:
        return kernel("sort", [operands])
