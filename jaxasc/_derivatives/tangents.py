"""Tools for writing derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxasc._inputs.arrays import is_float
from jaxasc._numerics.floats import moving_zero

Arrays = tuple[Array, ...]


def entangled(arrays: Arrays) -> Arrays:
    """Each as it is. JAX cannot transpose a solve in which only some of the arrays take part."""
    alike = len({each.shape for each in arrays}) == 1
    parts = arrays if alike else tuple(map(jnp.sum, arrays))
    total = sum(parts[1:], parts[0])
    return tuple(jnp.where(True, each, total) for each in arrays)


def no_tangent(integers: Array) -> Any:
    return SymbolicZero(jax.typeof(integers).to_tangent_aval())


def with_derivatives(values: Any, moving: Any) -> Any:
    """The values of one pytree, with the derivatives of another."""
    return jax.tree.map(lambda a, b: a + moving_zero(b) if is_float(a) else a, values, moving)


def moving_leaves(primal: Any, tangent: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    """How to put the perturbed leaves back, those leaves, and their tangents. Only they should be
    differentiated: a zero tangent times an infinite factor is NaN."""
    leaves, structure = jax.tree.flatten(primal)
    moving = {
        position: each
        for position, each in enumerate(jax.tree.leaves(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def whole(chosen: dict[int, Array]) -> Any:
        return jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])

    return whole, {position: leaves[position] for position in moving}, moving


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    whole, leaves, changes = moving_leaves(primal, tangent)
    return jax.jvp(lambda chosen: function(whole(chosen)), (leaves,), (changes,))
