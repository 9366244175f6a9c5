"""The steps of a sweep: maps on a running state, from families that are closed under composition.

Because they compose, a sweep can run in order, in chunks or as a tree, with the same result.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, extremes, maximum


class Clip(NamedTuple):
    """state -> clip(state + add, low, high)"""

    add: Any
    low: Any
    high: Any

    @classmethod
    def identity(cls, like: Array) -> Self:
        return cls(*(jnp.full_like(like, value) for value in (0, *extremes(like.dtype))))

    def composable(self) -> Self:
        return self

    def apply(self, state: Array) -> Array:
        return clip(state + self.add, self.low, self.high)

    def then(self, later: "Clip") -> "Clip":
        return Clip(self.add + later.add, later.apply(self.low), later.apply(self.high))


class Raise(NamedTuple):
    """state -> max(state, low)"""

    low: Any

    @classmethod
    def identity(cls, like: Array) -> Self:
        return cls(jnp.full_like(like, extremes(like.dtype)[0]))

    def composable(self) -> Self:
        return self

    def apply(self, state: Array) -> Array:
        return maximum(state, self.low)

    def then(self, later: "Raise") -> "Raise":
        return Raise(later.apply(self.low))


class AddThenRaise(NamedTuple):
    """state -> max(state + add, low)"""

    add: Any
    low: Any

    @classmethod
    def identity(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.full_like(like, -jnp.inf))

    def composable(self) -> Self:
        return self

    def apply(self, state: Array) -> Array:
        return maximum(state + self.add, self.low)

    def then(self, later: "AddThenRaise") -> "AddThenRaise":
        return AddThenRaise(self.add + later.add, later.apply(self.low))


class ClipThenAdd(NamedTuple):
    """state -> clip(state, low, high) + add"""

    low: Any
    high: Any
    add: Any

    def composable(self) -> Clip:
        return Clip(self.add, self.low + self.add, self.high + self.add)

    def apply(self, state: Array) -> Array:
        return clip(state, self.low, self.high) + self.add


class Restart(NamedTuple):
    """state -> add if restart else state + add"""

    add: Any
    restart: Any

    @classmethod
    def identity(cls, like: Array) -> Self:
        return cls(jnp.zeros_like(like), jnp.zeros_like(like, bool))

    def composable(self) -> Self:
        return self

    def apply(self, state: Array) -> Array:
        return jnp.where(self.restart, self.add, state + self.add)

    def then(self, later: "Restart") -> "Restart":
        return Restart(later.apply(self.add), self.restart | later.restart)


Composable = Clip | Raise | AddThenRaise | Restart
Map = Composable | ClipThenAdd
