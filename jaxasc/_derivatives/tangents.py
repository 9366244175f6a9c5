"""Tools for writing derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Arrays = tuple[Array, ...]


def entangled(arrays: Arrays) -> Arrays:
    """Each as it is. JAX cannot transpose a solve in which only some of the arrays take part."""
    alike = len({each.shape for each in arrays}) == 1
    parts = arrays if alike else tuple(map(jnp.sum, arrays))
    total = sum(parts[1:], parts[0])
    return tuple(jnp.where(True, each, total) for each in arrays)


def no_tangent(integers: Array) -> Any:
    return SymbolicZero(jax.typeof(integers).to_tangent_aval())


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """`jax.jvp` in only the perturbed leaves: a zero tangent times an infinite factor is NaN."""
    leaves, structure = jax.tree.flatten(primal)
    moving = {
        position: each
        for position, each in enumerate(jax.tree.leaves(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def of_moving(chosen: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))
