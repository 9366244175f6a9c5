"""The part that each variable plays at an optimum: free, flat, or held by a bound or a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, huge, largest, maximum, minimum, tiny
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problems.box import Box

_KINK_ULPS = 8
"""A kink this near to x holds it."""
_JUMP_RATIO = 64
"""A kink is a rise in slope of this many times what curvature and rounding explain."""
_HEADROOM = 2.0**16
"""How far below overflow the square of a curvature must be, for its derivative to be taken."""


class ActiveSet(NamedTuple):
    ok: Array
    regular: Array
    """The row is solved, and the cost has a finite slope and curvature at x."""
    harmless: Array
    """An x at which to evaluate the cost instead, where the result is not wanted."""
    curvature: Array
    at_lower: Array
    at_upper: Array
    priority: Array
    """Positive for a free variable: 1 / curvature, which is inf on a flat stretch. For a held one,
    minus the distance from its slope to the price."""
    on_kink: Array | None = None
    reach: Array | None = None
    """How far from x the pieces on either side of a kink are probed."""
    offset: Array | None = None
    """From x to a point on the piece whose slope is nearer to the price."""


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
    kinks: _Kinks | None

    def price_range(self, otherwise: Array) -> tuple[Array, Array]:
        """The least and the greatest price at which each x is optimal."""
        left, right = (jnp.where(jnp.isfinite(a), a, otherwise) for a in (self.left, self.right))
        return (
            jnp.where(self.x <= self.box.lower, -jnp.inf, left),
            jnp.where(self.x >= self.box.upper, jnp.inf, right),
        )

    def active_set(self, prices: Array) -> ActiveSet:
        box, x, ok, regular, slope, curvature, left, right, kinks = self
        prices, movable, dtype = lax.stop_gradient(prices), box.lower < box.upper, x.dtype
        at_upper = jnp.where(movable, x >= box.upper, slope < prices)
        at_lower = (x <= box.lower) & ~at_upper
        free = ok & ~at_lower & ~at_upper
        on_kinks: tuple[Array, ...] = ()
        if kinks is not None:
            to_left = at_upper | (~at_lower & (prices - left < right - prices))
            beside = jnp.where(to_left, kinks.before, kinks.after)
            on_kinks = free & kinks.jumps, kinks.reach, jnp.where(ok & kinks.jumps, beside - x, 0)
            slope, free = jnp.where(to_left, left, right), free & ~kinks.jumps

        distance = jnp.where(slope == prices, 0, jnp.abs(slope - prices))
        distance = jnp.where(movable, minimum(distance, largest(dtype) / 2), largest(dtype))
        priority = jnp.where(regular & free, inverse(curvature), -distance)
        return ActiveSet(
            ok, regular, box.inside(), curvature, at_lower, at_upper, priority, *on_kinks
        )


def subgradients(box: Box, x: Array, ok: Array) -> Subgradients:
    box, x, dtype = *lax.stop_gradient((box, x)), x.dtype
    slope, curvature = derivative(box.objective._slope, x)
    regular = ok & jnp.isfinite(slope) & (curvature < huge(dtype))
    left, right, kinks = slope, slope, None
    if box.objective._traits.kinked:
        # A closed form puts x exactly on its kink, and an iteration only near it.
        error = tiny(dtype) if box.objective._traits.invertible else box.resolution()
        reach = _KINK_ULPS * (epsilon(dtype) * jnp.abs(x) + error)
        before, after = (clip(x + side, box.lower, box.upper) for side in (-reach, reach))
        left, right, jumps = _slopes_beside(box.objective, before, after, reach)
        left, right = jnp.where(jumps, left, slope), jnp.where(jumps, right, slope)
        kinks = _Kinks(jumps, reach, before, after)
    return Subgradients(box, x, ok, regular, slope, curvature, left, right, kinks)


def active_set_of(box: Box, x: Array, prices: Array, ok: Array) -> ActiveSet:
    return subgradients(box, x, ok).active_set(prices)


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


def _probe(held: ActiveSet, x: Array, where: Array) -> Array:
    return jnp.where(where, x if held.offset is None else x + held.offset, held.harmless)


def slopes_and_holds(held: ActiveSet, x: Array, box: Box) -> tuple[Array, Array]:
    """What the problem sets, with x fixed: each slope, and where each x is held."""
    slope = box.objective._detached(~held.regular, ~held.ok)._slope(_probe(held, x, held.regular))
    place = jnp.where(held.at_upper, box.upper, jnp.where(held.at_lower, box.lower, 0))
    if held.on_kink is not None and held.reach is not None:
        kink = _kink_position(held, held.on_kink, held.reach, x, box.objective)
        place = jnp.where(held.on_kink, kink, place)
    return jnp.where(held.regular, slope, 0), jnp.where(held.ok, place, 0)


def live_curvature(held: ActiveSet, x: Array, prices: Array, objective: Objective) -> Array:
    """Curvature enters the higher derivatives, except where its own derivative would overflow."""
    limit = largest(x.dtype) ** 0.5 / _HEADROOM * (1 + jnp.abs(lax.stop_gradient(prices)))
    moderate = held.regular & (held.curvature < limit)
    curvature = objective._detached(~moderate, ~held.ok)._curvature(_probe(held, x, moderate))
    return jnp.where(moderate, curvature, jnp.where(held.regular, held.curvature, 0))


def _kink_position(
    held: ActiveSet, on_kink: Array, reach: Array, x: Array, objective: Objective
) -> Array:
    """A function that has the derivative of the kink's position.

    Two pieces meet there, so it moves by the difference of their changes over the jump in slope.
    """
    objective = objective._detached(~on_kink, ~held.ok)
    before, after = (jnp.where(on_kink, x + side, held.harmless) for side in (-reach, reach))
    jump = jnp.where(on_kink, objective._slope(after) - objective._slope(before), 1)
    scale = lax.stop_gradient(1 / jump)  # or the square of a small jump would underflow
    return (objective._value(before) - objective._value(after)) * scale / (jump * scale)
