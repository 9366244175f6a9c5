"""The stationarity condition that every method's answer is held to."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip, interior_point, largest, minimum, tiny
from jaxasc._objectives.base import Objective
from jaxasc._status import Fault

_PROBES = (1 / 64, 1 / 8, 1 / 3, 2 / 3, 63 / 64)
"""Where, on the way from x to each bound, a cost that may not be convex is tried."""


def optimality_fault(objective: Objective) -> int:
    return Fault.NOT_OPTIMAL if objective._traits.trusted else Fault.CUSTOM_NOT_OPTIMAL


def underflow(objective: Objective, dtype: jnp.dtype) -> Array | float:
    """Slopes that differ by less than this cannot be told apart."""
    return 4 * tiny(dtype) * (1 + objective._slope_factor())


def stationary(
    objective: Objective,
    lower: Array,
    upper: Array,
    x: Array,
    price: Array,
    nudge: Array,
    precision: float,
    price_scale: Array | float = 0,
) -> Array:
    """The slope is at most the price to the left of x, and at least the price to its right."""
    terms = objective._slope_scale(x)
    terms = jnp.where(terms < jnp.inf, terms, 0)  # at a pole they would excuse anything
    scale = minimum(jnp.abs(price) + price_scale + terms, largest(x.dtype))
    slack = precision * scale + underflow(objective, x.dtype)
    left, right = x - nudge, x + nudge
    met = (left <= lower) | (objective._slope(clip(left, lower, x)) <= price + slack)
    met &= (right >= upper) | (objective._slope(clip(right, x, upper)) >= price - slack)
    if not objective._traits.trusted:
        # Convexity implies the same further out. A NaN there proves nothing, and passes.
        horizon = 8 * (jnp.abs(x) + jnp.abs(interior_point(lower, upper)))
        for part in _PROBES:
            far_left = left - part * minimum(left - lower, horizon)
            far_right = right + part * minimum(upper - right, horizon)
            met &= (left <= lower) | ~(objective._slope(far_left) > price + slack)
            met &= (right >= upper) | ~(objective._slope(far_right) < price - slack)
    return met & ~jnp.isnan(x) & ~jnp.isnan(price)
