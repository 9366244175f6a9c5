"""The part that each variable plays at an optimum: free, flat, or held by a bound or a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, huge, largest, maximum, minimum, tiny
from jaxasc._numerics.tolerances import KINK_ULPS, TIE_ULPS
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problems.box import Box

_JUMP_RATIO = 64
"""A kink is a rise in slope of this many times what curvature and rounding explain."""
_REGULAR, _AT_LOWER, _AT_UPPER = 1, 2, 4
"""The bits of a role, as in active_set.h."""


class ActiveSet(NamedTuple):
    ok: Array
    regular: Array
    """The row is solved, and the cost has a finite slope and curvature at x."""
    harmless: Array
    """An x at which to evaluate the cost instead, where the result is not wanted."""
    slope: Array
    curvature: Array
    at_lower: Array
    at_upper: Array
    compliance: Array
    """Positive for a free variable: 1 / curvature, which is inf on a flat stretch. For a held one,
    minus the distance from its slope to the price."""
    on_kink: Array | None = None
    reach: Array | None = None
    """How far from x the pieces on either side of a kink are probed."""
    offset: Array | None = None
    """From x to a point on the piece whose slope is nearer to the price."""
    prices: Array | None = None

    def roles(self) -> Array:
        flags = self.regular, self.at_lower, self.at_upper
        regular, lower, upper = (each.astype(jnp.int8) for each in flags)
        return _REGULAR * regular + _AT_LOWER * lower + _AT_UPPER * upper

    def with_roles(self, roles: Array, compliance: Array) -> "ActiveSet":
        regular, lower, upper = (roles & bit != 0 for bit in (_REGULAR, _AT_LOWER, _AT_UPPER))
        return self._replace(regular=regular, at_lower=lower, at_upper=upper, compliance=compliance)


class _Kinks(NamedTuple):
    jumps: Array
    reach: Array
    before: Array
    after: Array


class Subgradients(NamedTuple):
    """Each cost's slope on either side of x."""

    box: Box
    x: Array
    ok: Array
    regular: Array
    slope: Array
    curvature: Array
    left: Array
    right: Array
    on_bounds: tuple[Array, Array]
    kinks: _Kinks | None

    def price_range(self, otherwise: Array) -> tuple[Array, Array]:
        """The least and the greatest price at which each x is optimal."""
        left, right = (jnp.where(jnp.isfinite(a), a, otherwise) for a in (self.left, self.right))
        on_lower, on_upper = self.on_bounds
        return jnp.where(on_lower, -jnp.inf, left), jnp.where(on_upper, jnp.inf, right)

    def active_set(self, prices: Array) -> ActiveSet:
        box, x, ok, regular, slope, curvature, left, right, (on_lower, on_upper), kinks = self
        prices, movable, dtype = lax.stop_gradient(prices), box.lower < box.upper, x.dtype
        at_upper = jnp.where(movable, on_upper, slope < prices)
        at_lower = on_lower & ~at_upper
        free = ok & ~at_lower & ~at_upper
        on_kinks: tuple[Array, ...] = ()
        yields: Array | bool = False
        if kinks is not None:
            to_left = at_upper | (~at_lower & (prices - left < right - prices))
            beside = jnp.where(to_left, kinks.before, kinks.after)
            slope = jnp.where(to_left, left, right)
            # A kink with a multiplier of 0 can move away, and x would stay where it is.
            rounding = TIE_ULPS * epsilon(dtype) * (jnp.abs(prices) + curvature * box.typical())
            rounding += 2 * curvature * kinks.reach
            yields = free & kinks.jumps & (jnp.abs(slope - prices) <= rounding)
            offset = jnp.where(ok & kinks.jumps, beside - x, 0)
            on_kinks = free & kinks.jumps & ~yields, kinks.reach, offset, prices
            free &= ~kinks.jumps

        # x can pass through such a kink, but not through a bound, so it takes a change first.
        distance = jnp.where(slope == prices, 0, jnp.abs(slope - prices)) + tiny(dtype)
        distance = jnp.where(yields, 0, distance)
        distance = jnp.where(movable, minimum(distance, largest(dtype) / 2), largest(dtype))
        compliance = jnp.where(regular & free, inverse(curvature), -distance)
        harmless = jnp.zeros_like(x) if box.objective._traits.quadratic else box.inside()
        costs = harmless, self.slope, curvature
        return ActiveSet(ok, regular, *costs, at_lower, at_upper, compliance, *on_kinks)


def subgradients(box: Box, x: Array, ok: Array, terms: Array | None = None) -> Subgradients:
    """`terms` is the size of a balance that x was computed from. What only its rounding keeps off a
    bound or a knot is on it, unless the cost may have a pole there."""
    box, x, dtype = *lax.stop_gradient((box, x)), x.dtype
    near: Array | int = 0
    if terms is not None and box.objective._traits.quadratic:
        near = jnp.where((box.lower < x) & (x < box.upper) & (x != 0), epsilon(dtype) * terms, 0)
    on_bounds = x - KINK_ULPS * near <= box.lower, x + KINK_ULPS * near >= box.upper
    slope, curvature = derivative(box.objective._slope, x)
    regular = ok & jnp.isfinite(slope) & (curvature < huge(dtype))
    left, right, kinks = slope, slope, None
    if box.objective._traits.kinked:
        # A closed form puts x exactly on its kink, and an iteration only near it.
        error = tiny(dtype) if box.objective._traits.invertible else box.resolution()
        reach = KINK_ULPS * (epsilon(dtype) * jnp.abs(x) + error + near)
        before, after = (clip(x + side, box.lower, box.upper) for side in (-reach, reach))
        left, right, jumps = _slopes_beside(box.objective, before, after, reach)
        left, right = jnp.where(jumps, left, slope), jnp.where(jumps, right, slope)
        kinks = _Kinks(jumps, reach, before, after)
    return Subgradients(box, x, ok, regular, slope, curvature, left, right, on_bounds, kinks)


def active_set_of(
    box: Box, x: Array, prices: Array, ok: Array, terms: Array | None = None
) -> ActiveSet:
    return subgradients(box, x, ok, terms).active_set(prices)


def inverse(curvature: Array) -> Array:
    return jnp.where(curvature > 1 / huge(curvature.dtype), 1 / curvature, jnp.inf)


def _slopes_beside(
    objective: Objective, before: Array, after: Array, reach: Array
) -> tuple[Array, Array, Array]:
    """The slope at both points, and whether it jumps between them."""
    (left, left_curvature), (right, right_curvature) = (
        derivative(objective._slope, each) for each in (before, after)
    )
    rounding = epsilon(reach.dtype) * (jnp.abs(left) + jnp.abs(right)) + tiny(reach.dtype)
    explained = reach * maximum(left_curvature, right_curvature) + rounding
    return left, right, (right - left > _JUMP_RATIO * explained) & jnp.isfinite(right - left)
