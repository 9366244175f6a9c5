"""The stationarity condition that every method's answer is held to, and why a row can fail."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip, interior_point, largest, minimum, tiny
from jaxasc._objectives.base import Objective
from jaxasc._status import Cause, Status

_REMEDIES = {
    "ascending": ("Raise beta, or lower alpha.", "Raise sum(alpha), or lower the earlier demands."),
    "nested": ("Raise upper, or reduce prefix_min.", "Raise prefix_max, or reduce lower."),
    "stored": (
        "Raise upper, initial or inflow, or reduce level_min.",
        "Raise level_max, or reduce lower, initial or inflow.",
    ),
}
_PROBES = (1 / 64, 1 / 8, 1 / 3, 2 / 3, 63 / 64)
"""Where, on the way from x to each bound, a cost that may not be convex is tried."""


def causes_for(
    kind: str, trusted: bool, failure: str = "fails the optimality conditions"
) -> tuple[Cause, ...]:
    """What can be wrong with a row whose input is valid, in the words of one entry point."""
    total, (if_short, if_over) = "level" if kind == "stored" else "prefix sum", _REMEDIES[kind]
    short = f"Even with x as high as its bounds allow, this {total} falls short. {if_short}"
    over = f"Even with x as low as its bounds allow, this {total} is too large. {if_over}"
    runaway = (
        "The cost keeps falling as this variable runs off to infinity. Bound it, or the total."
    )
    rescale = "Rescale the problem, or use float64."
    remedy = (
        f"The cost is convex, so rounding is the cause. {rescale}"
        if trusted
        else f"Check that Custom's function is convex and defined between the bounds. {rescale}"
    )
    return (
        Cause(Status.INFEASIBLE, short),
        Cause(Status.INFEASIBLE, over),
        Cause(Status.UNBOUNDED, runaway),
        Cause(Status.INACCURATE, f"The cost's slope overflows or underflows here. {rescale}"),
        Cause(Status.INACCURATE, f"The answer {failure} here. {remedy}"),
    )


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
