"""Sort along the last axis. On a CPU the kernel does it, since XLA's sort is slow there."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._numerics.floats import minimum

_LONGEST_ROW_ON_THE_KERNEL = 1 << 16


def descending(values: Array) -> tuple[Array, Array]:
    """The positions in descending order of value, and each position's place in that order.

    Equal values keep their order, and NaN counts as infinity.
    """
    order, places = run(_Sort(True), lax.stop_gradient(values), values.shape, values.dtype)
    return order, places


def permuted(values: Array, order: Array) -> Array:
    return jnp.take_along_axis(values, order, -1, mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class _Sort(Routine):
    results = (Result("int32"),) * 2

    def takes(self, platform: str, operands: Any, n: int) -> bool:
        return platform == "cpu" and n <= _LONGEST_ROW_ON_THE_KERNEL

    def in_jax(self, operands: Array, like: Array) -> tuple[Array, Array]:
        order = jnp.argsort(-minimum(operands, jnp.inf))
        return order, jnp.argsort(order)

    def on_kernel(self, operands: Array, like: Array, kernel: Kernel) -> list[Array]:
        return kernel("sort", [operands])
