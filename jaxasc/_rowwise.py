"""A user's elementwise function, traced once, with all that it closes over made explicit."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._arrays import Shape
from jaxasc._pytree import Pytree, static


class Program:
    """A traced function of `(constants, x, *params)`.

    Two traces of one function that read alike are equal, so a repeated call does not recompile.
    """

    def __init__(self, traced: Any, source: Callable[..., Any]) -> None:
        self._jaxpr = traced.jaxpr
        self.shape: Shape = traced.in_avals[0].shape
        try:
            identity: object = (id(source), weakref.ref(source))
            hash(identity)
        except TypeError:
            identity = object()
        self._key = (identity, str(self._jaxpr))

    def __call__(self, constants: tuple[Array, ...], x: Array, *params: Array) -> Array:
        return jax.core.eval_jaxpr(self._jaxpr, constants, x, *params)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Rowwise(Pytree):
    """A program applied to every row of a batch."""

    params: tuple[Array, ...]
    """These broadcast against x."""
    constants: tuple[Array, ...]
    """Closed-over values, each behind batch axes of its own."""
    never: Array
    """False. Under `shard_map` it varies over the mesh axes that x did when it was traced."""
    program: Program = static()
    transposed: bool = static(default=False)
    """Whether x and the parameters have the shape (n, rows)."""

    @property
    def spans_rows(self) -> bool:
        """Whether the function closes over a whole batch, so that rows cannot be taken alone."""
        return len(self.program.shape) > 1

    def __call__(self, x: Array) -> Array:
        own = len(self.program.shape)
        if self.transposed:
            rank, batches = 1, [x.shape[1:], *(param.shape[1:] for param in self.params)]
            outer = 1
        else:
            rank, outer = x.ndim - 1, x.ndim - own
            batches = [x.shape[:outer], *(param.shape[:outer] for param in self.params)]
        batch = jnp.broadcast_shapes(*batches, *(each.shape[:outer] for each in self.constants))
        shape = self.program.shape + batch if self.transposed else batch + self.program.shape

        apply: Callable[..., Array] = self.program
        axis = 1 if self.transposed else 0
        for level in reversed(range(outer)):
            mapped = tuple(None if each.shape[level] == 1 else 0 for each in self.constants)
            apply = jax.vmap(apply, (mapped, *[axis] * (1 + len(self.params))), axis)
        constants = tuple(
            each.squeeze([level for level in range(rank) if each.shape[level] == 1])
            for each in self.constants
        )
        arguments = (jnp.broadcast_to(each, shape) for each in (x, *self.params))
        return apply(constants, *(jnp.where(self.never.reshape(()), a, a) for a in arguments))
