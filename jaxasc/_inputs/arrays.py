"""Read what users pass as its owner means it, or refuse it; and settle its shape and precision."""

import decimal
import numbers
import sys
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Numbers: TypeAlias = Any
"""A Python number, a nested list, or an array or table from any library."""

_REMEDY = "Pass a number, a list of numbers with rows of equal length, or an array."


def as_numbers(value: Numbers, name: str) -> Any:
    """`value` as one pytree leaf that JAX takes unchanged. A missing entry becomes NaN.

    Python scalars stay as they are, and so weakly typed.
    """
    if type(value) in (bool, float):
        return value
    if type(value) is int:
        return value if abs(value) < 2**31 else float(value)
    if isinstance(value, decimal.Decimal | numbers.Rational) and not isinstance(value, np.generic):
        return float(value)  # type: ignore[arg-type]
    array = value if isinstance(value, jax.Array) else _as_array(value, name)
    real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if not real or array.dtype.kind == "m":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}. {_REMEDY}")
    return array if isinstance(array, jax.Array) else _native(array)


def as_leaf(value: Numbers, name: str) -> Any:
    """The same for a pytree of ours, where a Python int would have no gradient."""
    value = as_numbers(value, name)
    return float(value) if isinstance(value, int) else value


def is_just(value: Numbers, default: float | None) -> bool:
    """Whether an argument was left at its default, and so can be left out of the program."""
    return value is None is default or (isinstance(value, int | float) and value == default)


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def untracked(value: Any) -> Any:
    """A PyTorch tensor's numbers as a NumPy array; anything else as it is."""
    if not is_tensor(value):
        return value
    tensor = value.detach().cpu().resolve_conj().resolve_neg().to_dense()
    is_half = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_half else tensor).numpy()


def _as_array(value: Any, name: str) -> Any:
    if is_tensor(value):
        if value.requires_grad:
            raise TypeError(
                f"{name} is a tensor that needs a gradient, and would get none. Wrap the call in "
                "jaxasc.torch.layer and pass the tensor as an argument, or detach it."
            )
        return untracked(value)
    if hasattr(type(value), "_terms"):
        raise TypeError(
            f"{name} takes numbers, but got the objective {type(value).__name__}. spo_plus gives "
            "its solver a Linear: pass that objective's .cost as the price."
        )
    has_units = hasattr(type(value), "units") or hasattr(type(value), "unit")
    if has_units and (hasattr(value, "magnitude") or hasattr(value, "to_value")):
        raise TypeError(
            f"{name} carries units, which would be dropped. Convert every argument to one "
            "system of units, and pass the plain numbers."
        )
    if hasattr(type(value), "todense"):
        raise TypeError(f"{name} is a sparse array. Pass its dense form, from .todense().")
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufO":
        data = np.asarray(value.data)
        filled = np.where(np.ma.getmaskarray(value), np.nan, data) if value.mask.any() else data
        return _as_array(filled, name)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {bool, int, float}:
        value = [np.nan if each is None else as_numbers(each, name) for each in value]
        library: Any = jnp if any(isinstance(each, jax.Array) for each in value) else np
    else:
        library = np
    try:
        array = library.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is not an array of numbers. {_REMEDY}") from error
    return _from_objects(array, name) if array.dtype == object and array.ndim else array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Databases give Decimals and None, and pandas gives NA."""

    def number(entry: Any) -> float:
        if entry is None or type(entry).__name__ in ("NAType", "MaskedConstant"):
            return np.nan
        if isinstance(entry, numbers.Real | decimal.Decimal | np.bool_):
            return float(entry)
        raise TypeError(f"{name} must hold real numbers, but it holds {entry!r}. {_REMEDY}")

    return np.fromiter(map(number, array.flat), float, array.size).reshape(array.shape)


def _native(array: np.ndarray) -> np.ndarray:
    """JAX refuses foreign byte orders and long doubles, and wraps large integers round."""
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(float)
    if array.dtype.kind in "iu" and array.size and would_wrap(array.dtype.itemsize, array):
        return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def would_wrap(itemsize: int, integers: Any) -> bool:
    """Whether JAX would cut these to 32 bits, and change one."""
    is_cut = itemsize > jax.dtypes.canonicalize_dtype(np.int64).itemsize
    return is_cut and bool(integers.max() >= 2**31 or integers.min() < -(2**31))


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
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name!r}: {describe(each)}' for name, each in value.items())}}}"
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
