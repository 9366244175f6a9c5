"""A user's elementwise function, traced once, with all that it closes over made explicit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.closures import Program
from jaxasc._numerics.pytree import Pytree, static


class Rowwise(Pytree):
    """A program applied to every row of a batch."""

    params: tuple[Array, ...]
    """These broadcast against x."""
    constants: tuple[Array, ...]
    """Closed-over values, each behind batch axes of its own."""
    never: Array
    """False. Under `shard_map` it varies over the mesh axes that x did when it was traced."""
    program: Program = static()

    @property
    def spans_rows(self) -> bool:
        """Whether the function closes over a whole batch, so that rows cannot be taken alone."""
        return len(self.program.shape) > 1

    def __call__(self, x: Array) -> Array:
        if self.program.has_explicit_axes and not jax.sharding.get_abstract_mesh().explicit_axes:
            raise ValueError(
                "A Custom cannot be solved on a mesh's explicit axes. Make it and solve it inside "
                "jax.sharding.auto_axes or jax.shard_map, which keep the batch sharded."
            )
        rank, outer = x.ndim - 1, x.ndim - len(self.program.shape)
        batch = jnp.broadcast_shapes(*(a.shape[:outer] for a in (x, *self.params, *self.constants)))
        shape = batch + self.program.shape

        apply: Callable[..., Array] = self.program
        for level in reversed(range(outer)):
            mapped = tuple(None if each.shape[level] == 1 else 0 for each in self.constants)
            apply = jax.vmap(apply, (mapped, *[0] * (1 + len(self.params))))
        constants = tuple(
            each.squeeze([level for level in range(rank) if each.shape[level] == 1])
            for each in self.constants
        )
        arguments = (jnp.broadcast_to(each, shape) for each in (x, *self.params))
        return apply(constants, *(jnp.where(self.never.reshape(()), a, a) for a in arguments))
