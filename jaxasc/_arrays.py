"""Turn what users pass into arrays, and settle one shape and one precision for them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Numbers: TypeAlias = Any
"""A Python number, a nested list, a NumPy or JAX array, or a pandas object."""

Shape: TypeAlias = tuple[int, ...]


def as_numbers(value: Numbers, name: str) -> Any:
    """`value` as one pytree leaf. Python scalars stay as they are, and so weakly typed."""
    if type(value) in (bool, int, float):
        return value
    remedy = "Pass a number, a list of numbers with rows of equal length, or an array."
    array: Any
    try:
        if isinstance(value, jax.Array):
            array = value
        elif any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            array = jnp.asarray(value)
        else:
            array = np.asarray(value)
            if array.dtype == object and hasattr(value, "to_numpy"):
                array = value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is not an array of numbers. {remedy}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}. {remedy}")
    return array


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
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast together: {listing}. The last axis runs over the "
            "variables and the others are the batch: give one value per row the shape (batch, 1)."
        ) from None


def with_rank(value: Any, rank: int, dtype: Any = None) -> jax.Array:
    """`value` with leading axes of size 1 added, so that shared data stays small."""
    array = jnp.asarray(value, dtype)
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def describe(value: Any) -> str:
    """A parameter in a few characters: its numbers if they are few, else its type and shape."""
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
