"""Variables with a cost each, between bounds: the checks on such input, and on an answer."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import (
    clip,
    epsilon,
    from_key,
    interior_point,
    largest,
    minimum,
    tiny,
    to_key,
)
from jaxasc._numerics.pytree import Pytree
from jaxasc._numerics.sweeps import row_sums
from jaxasc._objectives.base import Objective
from jaxasc._status import Check, Fault

_NEAR_HARMONIC = 16
"""Real prices, a few of them near 0, have their two means within about this factor."""


class Box(Pytree):
    """Variables with a cost each, between bounds."""

    objective: Objective
    alpha: Array
    """The demands, which also set the scale of x."""
    lower: Array
    upper: Array

    def inside(self) -> Array:
        """A harmless x: between the bounds, or above them where they meet."""
        return interior_point(self.lower, jnp.where(self.upper > self.lower, self.upper, jnp.inf))

    def typical(self) -> Array:
        """The size of a row's demands."""
        return jnp.mean(jnp.abs(self.alpha), -1, keepdims=True)

    def resolution(self) -> Array:
        """Differences in x smaller than this are lost in the row's sums."""
        return epsilon(self.alpha.dtype) / 8 * self.typical() + tiny(self.alpha.dtype)

    def folded(self) -> tuple[Self, Array | bool]:
        """Fold the objective's domain and masks into the bounds on x. Also returns the masks."""
        objective, masked = self.objective._unmasked()
        domain = objective._domain()
        lower = jnp.where(domain > self.lower, domain, self.lower)
        upper = jnp.where(masked, lower, self.upper)
        return self._replace(objective=objective, lower=lower, upper=upper), masked

    def cost(self, x: Array, ok: Array) -> Array:
        """Each row's cost at x, or NaN where it is not `ok`."""
        box, masked = self.folded()
        return box.objective._total_cost(x, masked, ok, lax.stop_gradient(box).inside())

    def cost_checks(self) -> list[Check]:
        folded, _ = self.folded()
        inside = jnp.where(folded.upper > folded.lower, folded.inside(), jnp.nan)
        return [
            *folded.objective._checks(inside),
            Check(folded.upper > -jnp.inf, Fault.MASKED_WITHOUT_BOUND),
            Check(folded.lower <= folded.upper, Fault.OUTSIDE_DOMAIN),
        ]


def typical_size(values: Array) -> Array:
    """The geometric mean of a row's sizes other than 0, which a few outliers hardly move. It is
    held near their harmonic mean, which not even many large ones can raise."""
    counted = jnp.abs(values) > tiny(values.dtype) ** 0.75  # so that the inverses' sum is finite
    sizes = jnp.where(counted, jnp.abs(values), 1)
    one = to_key(jnp.ones((), values.dtype))
    logarithms = (to_key(sizes) - one).astype(values.dtype)  # in other units, and to within 6%
    terms = counted.astype(values.dtype), logarithms, jnp.where(counted, 1 / sizes, 0)
    count, total, inverses = row_sums(*terms)
    geometric, harmonic = from_key((total / count).astype(one.dtype) + one), count / inverses
    return jnp.where(count > 0, jnp.minimum(geometric, _NEAR_HARMONIC * harmonic), 0)


def nearest_to_zero(low: Array, high: Array) -> Array:
    nearest = lax.stop_gradient(clip(0.0, low, high))
    return jnp.where(jnp.isfinite(nearest), nearest, 0)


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
