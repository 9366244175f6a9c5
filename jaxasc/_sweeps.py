"""Sweeps along the last axis. Their steps are maps that compose, so they take log-depth."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasc._floats import clip, extremes

_RADIX = 7
"""How many maps a stage composes. More would take fewer launches, but longer to compile."""


class Clip(NamedTuple):
    """state -> clip(state + add, low, high). A part that is None is left out."""

    add: Any
    low: Any
    high: Any

    def apply(self, state: Array) -> Array:
        return clip(state if self.add is None else state + self.add, self.low, self.high)

    def then(self, later: Self) -> "Clip":
        add = None if self.add is None else self.add + later.add
        return Clip(add, later.apply(self.low), later.apply(self.high))

    def identity(self) -> "Clip":
        return Clip(None if self.add is None else 0, *extremes(self.low.dtype))


class Restart(NamedTuple):
    """state -> value if restart else state + value"""

    value: Any
    restart: Any

    def apply(self, state: Array) -> Array:
        return jnp.where(self.restart, self.value, state + self.value)

    def then(self, later: Self) -> "Restart":
        return Restart(later.apply(self.value), self.restart | later.restart)

    def identity(self) -> "Restart":
        return Restart(0, False)


def sweep(maps: Clip | Restart, start: ArrayLike, reverse: bool = False) -> Array:
    """The state after each variable's map, applied in turn from the first or from the last."""
    steps: Any = jax.tree.unflatten(
        jax.tree.structure(maps), jnp.broadcast_arrays(*jax.tree.leaves(maps))
    )
    n = steps[1].shape[-1]
    stages = max(1, math.ceil(math.log(n, _RADIX) - 1e-9))
    radix = next(radix for radix in range(1, _RADIX + 1) if radix**stages >= n)
    for stage in range(stages):
        # Unless a stage is stored, XLA computes it again for each of its uses in the next.
        span, shorter = radix**stage, lax.optimization_barrier(steps) if stage else steps
        steps = shorter
        for distance in range(span, min(n, radix * span), span):
            steps = _shifted_maps(shorter, -distance if reverse else distance).then(steps)
    return steps.apply(start)


def depth(n: int) -> int:
    """A bound on how many additions a sweep chains, and so on its rounding error."""
    return 3 * n.bit_length()


def preceding(values: Array, fill: ArrayLike) -> Array:
    """For each variable, the value at the one before it."""
    return _shifted(values, 1, fill)


def following(values: Array, fill: ArrayLike) -> Array:
    return _shifted(values, -1, fill)


def positions(like: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, (1,) * (like.ndim - 1) + like.shape[-1:], like.ndim - 1)


def is_last(like: Array) -> Array:
    return positions(like) == like.shape[-1] - 1


def spread(values: Array, ends: Array, beyond: float = 0) -> Array:
    """The value at the end of each variable's block, or `beyond` if the block never ends."""
    return sweep(Restart(jnp.where(ends, values, 0), ends), beyond, reverse=True)


def block_sum(values: Array, ends: Array, beyond: float = 0) -> Array:
    return spread(sweep(Restart(values, preceding(ends, True)), 0), ends, beyond)


def block_max(values: Array, ends: Array, beyond: float = 0) -> Array:
    highest = Clip(None, values, jnp.where(preceding(ends, True), values, jnp.inf))
    return spread(sweep(highest, -jnp.inf), ends, beyond)


def _shifted_maps(maps: Any, distance: int) -> Any:
    return jax.tree.map(lambda part, fill: _shifted(part, distance, fill), maps, maps.identity())


def _shifted(values: Array, distance: int, fill: ArrayLike) -> Array:
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(distance, -distance, 0)]
    return lax.pad(values, jnp.asarray(fill, values.dtype), widths)
