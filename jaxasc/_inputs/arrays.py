"""Settle one shape and one precision for arrays, and describe them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxasc._inputs.reading import untracked

Shape: TypeAlias = tuple[int, ...]


def is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def common_dtype(values: Iterable[Any]) -> np.dtype:
    """The widest float among `values`, at least float32; weak types count only if alone."""
    types = [jax.typeof(value) for value in values if is_float(value)]
    sizes = [each.dtype.itemsize for each in types if not each.weak_type]
    if not sizes:
        return jnp.result_type(float)
    return np.dtype(np.float64 if max(sizes) == 8 else np.float32)


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except (TypeError, ValueError):
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast together: {listing}. The last axis runs over the "
            "variables and the others are the batch: give one value per row the shape (batch, 1)."
        ) from None


def with_rank(value: Any, rank: int, dtype: Any = None) -> jax.Array:
    """`value` with leading axes of size 1 added, so that shared data stays small."""
    array = jnp.asarray(value, dtype)
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def detach(value: jax.Array, where: jax.Array) -> jax.Array:
    """`value`, but constant where asked. Not even a NaN flows back through those elements."""
    return jnp.where(where, lax.stop_gradient(value), value)


def describe(value: Any) -> str:
    """A parameter in a few characters: its numbers if they are few, else its type and shape."""
    value = untracked(value)
    if isinstance(value, jax.core.Tracer) or np.size(value) > 8:
        return (
            f"{value.dtype}[{', '.join(map(str, value.shape))}]" if hasattr(value, "dtype") else "…"
        )
    if isinstance(value, jax.Array | np.ndarray):
        text = np.array2string(
            np.asarray(value), separator=", ", formatter={"float": "{:g}".format}
        )
        return " ".join(text.split())
    return repr(value)
