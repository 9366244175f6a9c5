"""The steps of a sweep. Two maps of a kind compose into a third, so they can run in any order."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasc._numerics.floats import clip, extremes, minimum


def times(scale: Array | None, value: ArrayLike) -> Array:
    """`scale * value`, where 0 silences an infinity and None stands for 1."""
    if scale is None:
        return jnp.asarray(value)
    return jnp.where((scale == 0) | (value == 0), 0, scale * value)


class Clip(NamedTuple):
    """state -> clip(scale * state + add, low, high). A part that is None is left out."""

    add: Any
    low: Any
    high: Any
    scale: Any = None

    def apply(self, state: Array) -> Array:
        state = times(self.scale, state)
        return clip(state if self.add is None else state + self.add, self.low, self.high)

    def then(self, later: Self) -> "Clip":
        ends = later.apply(self.low), later.apply(self.high)
        if self.scale is None:
            return Clip(None if self.add is None else self.add + later.add, *ends)
        scale = times(later.scale, self.scale)
        if self.add is None:
            return Clip(None, *ends, scale)
        # A map this steep is a step from `low` to `high`. Shrinking it keeps the step's place,
        # and keeps the product of two scales finite.
        shrink = minimum(2.0 ** (3 * int(jnp.finfo(scale.dtype).maxexp) // 8) / scale, 1.0)
        add = times(shrink * later.scale, self.add) + shrink * later.add
        return Clip(add, *ends, shrink * scale)

    def identity(self) -> "Clip":
        add, scale = None if self.add is None else 0, None if self.scale is None else 1
        return Clip(add, *extremes(self.low.dtype), scale)


class Restart(NamedTuple):
    """state -> value if restart else scale * state + value. A scale of None stands for 1."""

    value: Any
    restart: Any
    scale: Any = None

    def apply(self, state: Array) -> Array:
        return jnp.where(self.restart, self.value, times(self.scale, state) + self.value)

    def then(self, later: Self) -> "Restart":
        scale = None if self.scale is None else times(later.scale, self.scale)
        return Restart(later.apply(self.value), self.restart | later.restart, scale)

    def identity(self) -> "Restart":
        return Restart(0, False, None if self.scale is None else 1)


class Latest(NamedTuple):
    """state -> value, unless that is 0."""

    value: Any

    def apply(self, state: Array) -> Array:
        return jnp.where(self.value != 0, self.value, state)

    def then(self, later: Self) -> "Latest":
        return Latest(later.apply(self.value))

    def identity(self) -> "Latest":
        return Latest(0)


class Riccati(NamedTuple):
    """state -> add + scale * state / (1 + damping * state), a step of a scalar Riccati recursion.

    All three parts are 0 or more, so nothing cancels, and float32 is enough.
    """

    add: Any
    scale: Any
    damping: Any

    def apply(self, state: Array) -> Array:
        return self.add + self.scale * (state / (1 + self.damping * state))

    def then(self, later: Self) -> "Riccati":
        kept = 1 / (1 + later.damping * self.add)
        return Riccati(
            later.add + later.scale * (self.add * kept),
            (self.scale * kept) * (later.scale * kept),
            self.damping + self.scale * (later.damping * kept),
        )

    def identity(self) -> "Riccati":
        return Riccati(0, 1, 0)
