"""What all operators share: their axis, their mask, their precision, and their refusals."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import Numbers, Shape, as_numbers, detach
from jaxasc._inputs.binding import bound_call

Axes: TypeAlias = int | tuple[int, ...] | None

_LEAST = {"cap": 1, "alpha": 1, "k": 0, "strength": 0, "weight": 0}
"""The least whole number that each setting can be. One below it was probably meant as an axis."""


def along(
    axis: Axes, where: Numbers, function: Callable[..., Array], *options: Any, **arguments: Numbers
) -> Array:
    """`function(*options, **arguments)` on the last axis. Half precision is computed in float32."""
    name, first = next(iter(arguments.items()))
    first = as_numbers(first, name)
    rank = getattr(first, "ndim", 0)
    axes = _axes(axis, rank)
    if not axes or len(set(axes)) < len(axes) or not all(-rank <= each < 0 for each in axes):
        raise ValueError(
            f"{name} has shape {jnp.shape(first)}, so it has no axis {axis}. Pass an array, and "
            "one of its axes or a tuple of different ones."
        )
    for setting in arguments.keys() & _LEAST.keys():
        _check_setting(setting, arguments[setting], rank)
    if where is not None:
        if jnp.issubdtype(jnp.result_type(as_numbers(where, "where")), jnp.floating):
            raise TypeError(
                "where holds floats, but it is a boolean mask: True keeps an entry. Compare it, as "
                "in where=mask > 0, or add an additive mask to the scores."
            )
        arguments["where"] = where
    is_half = first.dtype.itemsize < 4 and jnp.issubdtype(first.dtype, jnp.floating)
    settings = (
        function,
        options,
        axes,
        first.dtype if is_half else None,
        name,
    )
    return bound_call(_apply, settings, [], arguments)


def _axes(axis: Axes, rank: int) -> tuple[int, ...]:
    """Counted from the end."""
    listed: Any = (
        range(rank) if axis is None else axis if isinstance(axis, tuple | list) else [axis]
    )
    return tuple(int(each) - rank if each >= 0 else int(each) for each in listed)


def _check_setting(name: str, value: Any, rank: int) -> None:
    if isinstance(value, str) and value in ("l2", "kl"):
        raise TypeError(f"{name} is {value!r}, but it is a number. Write regularization={value!r}.")
    if not isinstance(value, numbers.Integral):
        return
    remedy = f"If you mean an axis, write axis={value}."
    if int(value) < _LEAST[name]:
        raise ValueError(f"{name} is {value}, which no row can meet. {remedy}")
    if name == "cap" and int(value) < rank:
        warnings.warn(f"cap is {value}, which caps nothing. {remedy}", stacklevel=4)


def _apply(
    function: Callable[..., Array],
    options: tuple[Any, ...],
    axes: tuple[int, ...],
    half: Any,
    name: str,
    _: Any,
    arrays: dict[str, Array],
    shape: Shape,
) -> Array:
    last = range(-len(axes), 0)
    lengths = tuple(shape[each] for each in axes)

    def as_rows(array: Array) -> Array:
        array = jnp.moveaxis(array, axes, last)
        batch = array.shape[: -len(axes)]
        if array.shape[-len(axes) :] == (1,) * len(axes):
            return array.reshape(*batch, 1)
        return jnp.broadcast_to(array, batch + lengths).reshape(*batch, math.prod(lengths))

    arrays[name] = jnp.broadcast_to(arrays[name], shape)
    others = {key: as_rows(each) for key, each in arrays.items()}
    first, has_mask = others.pop(name), "where" in others
    if has_mask:
        kept = others.pop("where") != 0
        first = jnp.where(kept, first, -jnp.inf)
    result = first if 0 in shape else function(*options, first, **others)
    result = _detach_failed(result)
    if has_mask:
        result = jnp.where(jnp.any(kept, -1, keepdims=True), result, 0)
    result = jnp.moveaxis(result.reshape(result.shape[:-1] + lengths), last, axes)
    return result.astype(half) if half is not None and result.dtype == jnp.float32 else result


@functools.partial(jax.checkpoint, prevent_cse=False)  # a gradient then keeps no mask and no zeros
def _detach_failed(result: Array) -> Array:
    return detach(result, jnp.isnan(result))


def if_finite(cap: Numbers) -> dict[str, Numbers]:
    return {} if isinstance(cap, float) and cap == math.inf else {"cap": cap}


def length_along(axis: Axes, first: Numbers, name: str, setting: Numbers) -> tuple[int, int]:
    """The lengths of the axis that is worked on, in the first argument and in a setting."""
    shapes = [
        getattr(as_numbers(*each), "shape", ())
        for each in ((first, "The first argument"), (setting, name))
    ]
    axes = _axes(axis, len(shapes[0]))
    lengths = [math.prod(shape[a] for a in axes if len(shape) >= -a > 0) for shape in shapes]
    return lengths[0], lengths[1]


def varies_along_a_row(name: str) -> str:
    return (
        f"{name} varies along the axis that is worked on, but a row has only one. To give each "
        f"row its own, put an axis of length 1 there, as in {name}[:, None]."
    )


def one_for_a_row(name: str, setting: Array) -> None:
    if setting.shape[-1] > 1:
        raise ValueError(varies_along_a_row(name))


def is_kl(regularization: str) -> bool:
    if regularization not in ("l2", "kl"):
        raise ValueError(f'regularization is {regularization!r}. Choose "l2" or "kl".')
    return regularization == "kl"


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_):
        warnings.warn(
            f"{name} is {value!r}, and is taken as {bool(value)}: the direction is never chosen "
            "from the data. Pass True or False.",
            stacklevel=3,
        )
    return bool(value)
