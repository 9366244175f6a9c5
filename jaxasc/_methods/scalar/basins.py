"""Find the lowest basin of a function of one number that is convex only in stretches.

It is sampled over its whole span, with its slope. Between two samples, their tangents estimate its
least value, and the stretch with the lowest estimate is then cut again and again. A basin that
lies between two samples, and shows in neither, is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip, epsilon
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import following, positions, preceding

_SPREAD, _CUTS = 24, 12
"""How many samples cover the span, and how many follow the estimates."""
_MARGIN = 1 / 1024
"""Of the span. It keeps a minimum off the ends of its stretch."""


class _Samples(NamedTuple):
    """In rising order along the last axis. Those that are yet to be taken are NaN."""

    at: Array
    value: Array
    slope: Array


def lowest_basin(
    function: Callable[[Array], tuple[Array, Array]], span: Array, rows: Array
) -> tuple[Array, Array]:
    """The start and the width of a stretch of [0, span] that holds the least value.

    `function` gives the value, which may be inf, and the slope. It is not called unless there are
    some `rows`.
    """

    def take(samples: _Samples, taken: Array) -> _Samples:
        # Basins are narrower near 0.
        spread = span * (taken.astype(span.dtype) / (_SPREAD - 1)) ** 2
        at = jnp.where(taken < _SPREAD, spread, _most_promising(samples)[2])
        before = samples.at <= at[..., None]
        is_new = ~before & preceding(before, True)
        inserted = (
            jnp.where(before, old, jnp.where(is_new, new[..., None], preceding(old, 0)))
            for old, new in zip(samples, (at, *function(at)), strict=True)
        )
        return _Samples(*inserted)

    none = jnp.repeat(jnp.full_like(span, jnp.nan)[..., None], _SPREAD + _CUTS, -1)
    samples = iterate(take, _Samples(none, none, none), lambda _: rows, none.shape[-1], False)
    low, high, _ = _most_promising(samples)
    low, high = jnp.maximum(low - _MARGIN * span, 0), high + _MARGIN * span
    return jnp.where(rows, low, 0), jnp.where(rows, high - low, span)


def _most_promising(samples: _Samples) -> tuple[Array, ...]:
    """The ends of the stretch with the lowest estimate, and where to cut it."""
    left, right = samples, _Samples(*(following(each, jnp.nan) for each in samples))
    width, rise = right.at - left.at, right.value - left.value
    rounding = 16 * epsilon(width.dtype) * (jnp.abs(left.value) + jnp.abs(right.value))
    convex = (left.slope * width <= rise + rounding) & (rise <= right.slope * width + rounding)
    turns = convex & (left.slope < 0) & (right.slope >= 0)
    crossing = clip((rise - right.slope * width) / (left.slope - right.slope), 0, width)
    at_crossing = right.value - right.slope * (width - crossing)
    # With no convexity to go by, either tangent may hold all the way.
    reach = jnp.minimum(
        left.value + jnp.minimum(left.slope, 0) * width,
        right.value - jnp.maximum(right.slope, 0) * width,
    )
    at_an_end = jnp.minimum(left.value, right.value)
    estimate = jnp.where(turns, at_crossing, jnp.where(convex, at_an_end, reach))
    best = jnp.argmin(jnp.where(jnp.isnan(estimate), jnp.inf, estimate), -1, keepdims=True)
    chosen = positions(width) == best.astype(jnp.int32)
    cut = left.at + jnp.where(turns, crossing, width / 2)
    return tuple(jnp.sum(jnp.where(chosen, each, 0), -1) for each in (left.at, right.at, cut))
