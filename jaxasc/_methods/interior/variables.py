"""Each side of a store, the flows and the levels, as a smooth cost plus bounds and hinges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import clip, epsilon, huge
from jaxasc._objectives.base import Objective, Sum, derivative
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.nested import Box, nearest_to_zero
from jaxasc._problems.store import Store


class Side(NamedTuple):
    """The cost is `smooth(v) + sum(jumps * max(v - knots, 0))`, between the bounds."""

    lower: Array
    upper: Array
    start: Array
    knots: Array
    jumps: Array
    smooth: Objective

    def slope_and_curvature(self, value: Array, size: Array) -> tuple[Array, Array]:
        """Of the smooth part, taken a hair inside the bounds, where there may be a pole."""
        hair = jnp.minimum(epsilon(value.dtype) / 16 * size, (self.upper - self.lower) / 2)
        at = clip(value, self.lower + hair, self.upper - hair)
        slope, curvature = derivative(self.smooth._slope, at)
        movable = self.lower < self.upper
        return jnp.where(movable, slope, 0), jnp.where(movable, curvature, 0)


class Scales(NamedTuple):
    """A row's typical size and price."""

    size: Array
    price: Array


def sides_of(store: Store, like: Array) -> tuple[Side, Side, Scales]:
    """Both sides, each with a start well within its bounds, and a first guess at the scales."""
    boxes = store.flow, store.level
    zeros = jnp.zeros_like(like)

    def typical(values: Array) -> Array:
        """The mean size of the entries that have one."""
        counted = jnp.isfinite(values + zeros) & (values != 0)
        total = jnp.sum(jnp.where(counted, jnp.abs(values), 0), -1, keepdims=True)
        return total / jnp.maximum(jnp.sum(counted, -1, like.dtype, keepdims=True), 1)

    def least_of(*sizes: Array) -> Array:
        least = jnp.min(jnp.stack([jnp.where(each > 0, each, jnp.inf) for each in sizes]), 0)
        return jnp.where(least < jnp.inf, least, 0)

    sides = [_side(box, zeros) for box in boxes]
    forced = typical(store.inflow) + sum(typical(side.start) for side in sides)
    size = jnp.maximum(forced, least_of(*(typical(box.upper - box.lower) for box in boxes)))
    # With no width to go by, the size is that of the other bounds, the knots or the cost's bend.
    bounds = sum(typical(each) for box in boxes for each in (box.lower, box.upper))
    knots = sum(typical(jnp.sum(jnp.abs(side.knots), -1)) for side in sides)
    bends = least_of(
        *(typical(jnp.divide(*derivative(side.smooth._slope, side.start))) for side in sides)
    )
    for fallback in bounds + knots, bends, 1:
        size = jnp.where(size > 0, size, fallback)

    def started(side: Side) -> Side:
        margin = jnp.minimum(side.upper / 2 - side.lower / 2, size)
        return side._replace(start=clip(side.start, side.lower + margin, side.upper - margin))

    def steepness(side: Side) -> Array:
        slope, curvature = side.slope_and_curvature(side.start, size)
        return typical(jnp.abs(slope) + jnp.sum(side.jumps, -1) + size * curvature / 4)

    flow, level = map(started, sides)
    price = steepness(flow) + steepness(level)
    return flow, level, Scales(size, jnp.where(price > 0, price, 1))


def _side(box: Box, zeros: Array) -> Side:
    smooth: list[Objective] = []
    knots, jumps = (
        [jnp.zeros((1,) * zeros.ndim + (0,), zeros.dtype)],
        [jnp.zeros((1,) * zeros.ndim + (0,), zeros.dtype)],
    )
    for term in box.objective._terms():
        if not isinstance(term, Piecewise):
            smooth.append(term)
            continue
        rises, real = jnp.diff(term.slopes), jnp.abs(term.knots) < huge(zeros.dtype)
        first = term.slopes[..., 0] + jnp.sum(jnp.where(~real & (term.knots < 0), rises, 0), -1)
        smooth += [Quadratic(jnp.zeros_like(term.curvature), term.curvature), Linear(first)]
        knots.append(jnp.where(real, term.knots, 0))
        jumps.append(jnp.where(real, rises, 0))

    def joined(parts: list[Array]) -> Array:
        shape = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return jnp.concatenate(
            [jnp.broadcast_to(each, (*shape, each.shape[-1])) for each in parts], -1
        )

    start = nearest_to_zero(box.lower, box.upper) + zeros
    return Side(box.lower, box.upper, start, joined(knots), joined(jumps), Objective._sum_of(smooth))
