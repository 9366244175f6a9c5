"""Everyday operators that are allocations in disguise. Each is exact, and works along one axis.

Other arguments broadcast against the first. An entry of `-inf` in the first is masked: it is left
out of the problem. A row that fails, for a NaN or a total that cannot be met, is NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.binding import bind
from jaxasc._inputs.reading import Numbers, as_numbers
from jaxasc._numerics.floats import clip
from jaxasc._numerics.sorting import descending, permuted
from jaxasc._numerics.sweeps import following, is_last, positions, preceding
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Entropy, Quadratic, Tsallis
from jaxasc._solve import solve, solve_nested

__all__ = [
    "entmax",
    "isotonic",
    "soft_rank",
    "soft_sort",
    "soft_top_k",
    "softmax",
    "sparsemax",
    "total_variation",
]


def softmax(scores: Numbers, cap: Numbers = math.inf, *, axis: int = -1) -> Array:
    """The softmax, with no entry above `cap`.

    >>> softmax([9.0, 0.0, 0.0], cap=0.5).round(4).tolist()
    [0.5, 0.25, 0.25]
    """
    return _along(axis, _softmax, scores=scores, **_if_finite(cap))


def sparsemax(scores: Numbers, cap: Numbers = math.inf, *, axis: int = -1) -> Array:
    """The nearest point with entries between 0 and `cap` that add up to 1.

    >>> sparsemax([0.5, 1.0, -1.0]).tolist()
    [0.25, 0.75, 0.0]
    """
    return _along(axis, _soft_top_k, scores=scores, k=1.0, strength=1.0, **_if_finite(cap))


def entmax(
    scores: Numbers, alpha: Numbers = 1.5, cap: Numbers = math.inf, *, axis: int = -1
) -> Array:
    """Softmax at `alpha` = 1, sparsemax at 2, and sparser the greater that `alpha` is.

    >>> entmax([1.0, 1.0, -1.0]).round(4).tolist()
    [0.5, 0.5, 0.0]
    """
    return _along(axis, _entmax, scores=scores, alpha=alpha, **_if_finite(cap))


def soft_top_k(scores: Numbers, k: Numbers, strength: Numbers = 1, *, axis: int = -1) -> Array:
    """The nearest point to `scores / strength` with entries between 0 and 1 that add up to `k`.

    >>> soft_top_k([3.0, 1.0, 0.5, -2.0], k=2).tolist()
    [1.0, 0.75, 0.25, 0.0]
    """
    return _along(axis, _soft_top_k, scores=scores, k=k, strength=strength, cap=1.0)


def soft_rank(values: Numbers, strength: Numbers = 1, *, axis: int = -1) -> Array:
    """Ascending ranks from 1: the mix of rankings that is nearest to `values / strength`.

    A masked entry has the rank 0.

    >>> soft_rank([5.0, 1.0, 1.5]).tolist()
    [3.0, 1.25, 1.75]
    """
    return _along(axis, _soft_rank, values=values, strength=strength)


def soft_sort(values: Numbers, strength: Numbers = 1, *, axis: int = -1) -> Array:
    """The values in ascending order, pulled together where they rise faster than `1 / strength`.

    Masked entries come first, and stay `-inf`.

    >>> soft_sort([5.0, 1.0, 1.5]).tolist()
    [1.5, 2.5, 3.5]
    """
    return _along(axis, _soft_sort, values=values, strength=strength)


def isotonic(y: Numbers, weight: Numbers = 1, *, increasing: bool = True, axis: int = -1) -> Array:
    """The monotone sequence nearest to `y`, in weighted least squares.

    A point that is masked or has a weight of 0 takes the fit of a neighbour.

    >>> isotonic([1.0, 3.0, 2.0, 4.0]).tolist()
    [1.0, 2.5, 2.5, 4.0]
    """
    return _along(axis, _increasing if increasing else _decreasing, y=y, weight=weight)


def total_variation(y: Numbers, strength: Numbers, *, axis: int = -1) -> Array:
    """The z that minimises `sum((z - y)**2) / 2 + sum(strength * abs(diff(z)))`.

    `strength` may have an entry for each of the n - 1 differences. A masked point takes the fit
    of a neighbour.

    >>> total_variation([0.0, 0.0, 4.0, 4.0], strength=1).tolist()
    [0.5, 0.5, 3.5, 3.5]
    """
    shape, given = jnp.shape(as_numbers(y, "y")), as_numbers(strength, "strength")
    position = axis - len(shape) if axis >= 0 else axis
    if (
        min(len(shape), jnp.ndim(given)) >= -position > 0
        and given.shape[position] == shape[position] - 1
    ):
        widths = [(0, int(each == position)) for each in range(-given.ndim, 0)]
        strength = jnp.pad(given, widths)
    return _along(axis, _total_variation, y=y, strength=strength)


def _if_finite(cap: Numbers) -> dict[str, Numbers]:
    return {} if isinstance(cap, float) and cap == math.inf else {"cap": cap}


def _along(axis: int, function: Callable[..., Array], **arguments: Numbers) -> Array:
    """Apply a function of the last axis. Half precision is computed in float32."""
    name, first = next(iter(arguments.items()))
    first = as_numbers(first, name)
    if not -jnp.ndim(first) <= axis < jnp.ndim(first):
        raise ValueError(f"{name} has shape {jnp.shape(first)}, so it has no axis {axis}.")
    _, arrays, shape = bind(Linear(0.0), arguments)
    is_half = jnp.issubdtype(first.dtype, jnp.floating) and first.dtype.itemsize < 4
    dtype = first.dtype if is_half and arrays[0].dtype == jnp.float32 else arrays[0].dtype
    return _compiled(function, axis % first.ndim - first.ndim, shape, dtype, *arrays)


@jax.jit(static_argnums=(0, 1, 2, 3))
def _compiled(
    function: Callable[..., Array], axis: int, shape: Any, dtype: Any, *arrays: Array
) -> Array:
    first, *others = (
        jnp.moveaxis(each, axis, -1) for each in (jnp.broadcast_to(arrays[0], shape), *arrays[1:])
    )
    return jnp.moveaxis(function(first, *others) if first.size else first, -1, axis).astype(dtype)


def _share(
    cost: Callable[[Array], Objective], scores: Array, total: Array | float, cap: Array | None
) -> Array:
    """A common shift changes no answer, and without it large scores would cost digits."""
    fixed = lax.stop_gradient(scores)
    shift = jnp.max(fixed, -1, keepdims=True)
    if cap is not None:
        # A capped top may lie far above the scores that matter. This shift enlarges none of them.
        least = jnp.min(jnp.where(fixed > -jnp.inf, fixed, jnp.inf), -1, keepdims=True)
        shift = jnp.where(jnp.all(cap >= total, -1, keepdims=True), shift, clip(0.0, least, shift))
    objective = cost(scores - jnp.where(jnp.isfinite(shift), shift, 0))
    alpha = jnp.where(is_last(scores), total, jnp.zeros((), scores.dtype))
    return solve(objective, alpha, math.inf if cap is None else cap).x


def _one_for_a_row(name: str, setting: Array) -> None:
    if setting.shape[-1] > 1:
        raise ValueError(
            f"{name} varies along the axis that is worked on, but a row has only one. To give each "
            f"row its own, put an axis of length 1 there, as in {name}[:, None]."
        )


def _divided(values: Array, strength: Array) -> Array:
    """Masks stay masks, and pass no gradient. A strength that is not positive fails its row."""
    _one_for_a_row("strength", strength)
    masked, good = ~jnp.isfinite(values), (strength > 0) & (strength < jnp.inf)
    quotient = jnp.where(masked, 0, values) / jnp.where(good, strength, 1)
    return jnp.where(good, jnp.where(masked, lax.stop_gradient(values), quotient), jnp.nan)


def _softmax(scores: Array, cap: Array | None = None) -> Array:
    return _share(Entropy, scores, 1, cap)


def _entmax(scores: Array, alpha: Array, cap: Array | None = None) -> Array:
    return _share(lambda scores: Tsallis(scores, alpha - 1), scores, 1, cap)


def _soft_top_k(scores: Array, k: Array, strength: Array, cap: Array | None = None) -> Array:
    _one_for_a_row("k", k)
    return _share(lambda scores: Quadratic(_divided(scores, strength)), scores, k, cap)


def _fit(y: Array, weight: Array, least: Array | float, most: Array | float) -> Array:
    """The prices z of a cost whose x is the weighted residual `weight * (z - y)`.

    They rise only where the residuals so far add up to `most`, and fall only at `least`.
    """
    left_out = (weight == 0) | (y == -jnp.inf)
    weight, y = jnp.where(left_out, 1, weight), jnp.where(left_out, 0, y)
    room = jnp.where(left_out, 0, jnp.full_like(y, jnp.inf))
    least, most = (jnp.where(is_last(y), 0, each).astype(y.dtype) for each in (least, most))
    cost = Quadratic(0.0, 1 / weight) + Linear(jnp.where(y == jnp.inf, jnp.nan, y))
    prices = solve_nested(cost, least, most, lower=-room, upper=room).prices
    return jnp.where(jnp.all(left_out, -1, keepdims=True), jnp.nan, prices)


def _increasing(y: Array, weight: Array) -> Array:
    return _fit(y, weight, -jnp.inf, 0.0)


def _decreasing(y: Array, weight: Array) -> Array:
    return _fit(y, weight, 0.0, jnp.inf)


def _total_variation(y: Array, strength: Array) -> Array:
    return _fit(y, jnp.ones((1,) * y.ndim, y.dtype), -strength, strength)


def _steps(gaps: Array, masked: Array, ends: Array) -> Array:
    """The decreasing fit to `gaps`, less `gaps`: what a projection onto permutations adds.

    That is the x of the cost `sum(x**2 / 2 + gaps * x)`, with prefix sums of at least 0.
    The stretches between `ends` are fitted apart.
    """
    gaps, room = jnp.where(masked, 0, gaps), jnp.where(masked, 0, jnp.full_like(gaps, jnp.inf))
    most = jnp.where(ends, 0, jnp.inf).astype(gaps.dtype)
    x = solve_nested(
        Quadratic(-jnp.where(gaps == jnp.inf, jnp.nan, gaps)), 0.0, most, lower=-room, upper=room
    ).x
    return jnp.where(jnp.all(masked, -1, keepdims=True), jnp.nan, x)


def _ranks(masked: Array, dtype: Any) -> Array:
    """n, n - 1, ..., 1 for the n entries that are not masked."""
    return (jnp.sum(~masked, -1, jnp.int32, keepdims=True) - positions(masked)).astype(dtype)


def _soft_rank(values: Array, strength: Array) -> Array:
    order, places = descending(values)
    ordered = permuted(values, order)
    masked, fixed = ordered == -jnp.inf, lax.stop_gradient(ordered)
    ranks = jnp.where(masked, 0, _ranks(masked, values.dtype))
    # No ranks mix across a wide gap. Measured from the top of their own stretch, the values stay
    # small enough for the ranks to count beside them.
    ends = is_last(fixed) | (fixed - following(fixed, 0) > values.shape[-1] * strength)
    tops = lax.cummin(jnp.where(preceding(ends, True) & ~masked, fixed, jnp.inf), fixed.ndim - 1)
    scaled = _divided(ordered - tops, strength)
    return permuted(ranks - _steps(scaled - ranks, masked, ends), places)


def _soft_sort(values: Array, strength: Array) -> Array:
    ordered = permuted(values, descending(values)[0])
    masked = ordered == -jnp.inf
    steps = _steps(
        _divided(_ranks(masked, values.dtype), strength) - ordered, masked, is_last(ordered)
    )
    return jnp.flip(ordered - steps, -1)
