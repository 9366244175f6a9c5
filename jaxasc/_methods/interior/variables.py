"""The flows, or the levels, in the method's terms: a smooth cost, two bounds, and hinges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import constants
from jaxasc._numerics.floats import clip, epsilon, huge, power_of_two_below
from jaxasc._numerics.sweeps import following, preceding
from jaxasc._objectives.base import Objective, derivative
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.box import Box, nearest_to_zero, typical_size
from jaxasc._problems.problem import Problem


class Units(NamedTuple):
    """Powers of two, for each row."""

    amount: Array
    price: Array


class Variables(NamedTuple):
    """The cost is `smooth(v) + sum(max(jumps * (v - knots), 0))`, between the bounds.

    A hinge faces away from the gentlest piece, so that a steep one cancels against nothing.
    """

    lower: Array
    upper: Array
    start: Array
    knots: Array
    jumps: Array
    smooth: Objective
    units: Units | None = None
    """Those of all the arrays above, while the method runs. `smooth` keeps the user's."""

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    @property
    def is_quadratic(self) -> bool:
        return self.smooth._traits.quadratic

    def slope_and_curvature(self, value: Array, size: Array) -> tuple[Array, Array]:
        """Of the smooth part, taken just inside the bounds, where there may be a pole."""
        inset = jnp.minimum(
            epsilon(value.dtype) * constants.FLOOR * size, (self.upper - self.lower) / 2
        )
        at = clip(value, self.lower + inset, self.upper - inset)
        amount, price = self.units or (1, 1)
        slope, curvature = derivative(lambda v: self.smooth._slope(v * amount) / price, at)
        return jnp.where(self.movable, slope, 0), jnp.where(self.movable, curvature, 0)

    def slope_scale(self, value: Array) -> Array:
        amount, price = self.units or (1, 1)
        return jnp.divide(self.smooth._slope_scale(value * amount), price)

    def measured_in(self, units: Units) -> "Variables":
        lower, upper, start = (each / units.amount for each in self[:3])
        knots, jumps = self.knots / units.amount[..., None], self.jumps / units.price[..., None]
        return Variables(lower, upper, start, knots, jumps, self.smooth, units)


class Point(NamedTuple):
    x: Array
    level: Array
    prices: Array


class Program(NamedTuple):
    """A store as the method sees it, with a guess at each row's scales."""

    inflow: Array
    retention: Array
    size: Array
    """Of the variables. A row is left alone if this is NaN."""
    steepest_price: Array
    typical_price: Array
    """This leaves penalties out."""
    flows: Variables
    levels: Variables

    @property
    def variables(self) -> tuple[Variables, Variables]:
        return self.flows, self.levels

    def in_its_own_units(self) -> tuple["Program", Units]:
        """A barrier's curvature reaches the square of a penalty over μ, which in the user's units
        can overflow. These are in the middle of the row's range."""
        middle = jnp.sqrt(self.steepest_price) * jnp.sqrt(self.typical_price)
        amount, price = units = Units(power_of_two_below(self.size), power_of_two_below(middle))
        scales = self.size / amount, self.steepest_price / price, self.typical_price / price
        flows, levels = (each.measured_in(units) for each in self.variables)
        return Program(self.inflow / amount, self.retention, *scales, flows, levels), units

    def primal_residual(self, x: Array, level: Array) -> tuple[Array, Array]:
        """What flows in less what the level gains, and the size of those terms."""
        kept = self.retention * preceding(level, 0)
        terms = jnp.abs(kept) + jnp.abs(x) + jnp.abs(self.inflow) + jnp.abs(level)
        return (kept - level) + (x + self.inflow), terms

    def prices_of(self, prices: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """For the flows and for the levels: the price that each meets, and its scale.

        Scales are local, so that a penalty in one period loosens no tolerance in another.
        """
        later, scale = following(self.retention * prices, 0), jnp.abs(prices) + self.typical_price
        return (prices, scale), (later - prices, jnp.abs(later) + scale)

    def size_at(self, x: Array, level: Array) -> Array:
        """The point's own size, and a little of the guess in case that is 0."""
        return row_mean(jnp.abs(x) + jnp.abs(level)) + epsilon(x.dtype) ** 0.5 * self.size


def row_mean(values: Array) -> Array:
    return jnp.mean(values, -1, keepdims=True)


def _over_hinges(values: Array) -> Array:
    return sum(jnp.unstack(values, axis=-1), jnp.zeros(values.shape[:-1], values.dtype))


def program_of(store: Problem, like: Array) -> Program:
    """Each variable starts well within its bounds, or is fixed if they leave it no room."""
    both = [_variables(box, like) for box in (store, store.levels)]

    def mean_size(values: Array) -> Array:
        """Of the entries that have one."""
        counted = jnp.isfinite(values) & (values != 0)
        count = jnp.sum(counted, -1, like.dtype, keepdims=True)
        return jnp.sum(jnp.abs(values), -1, keepdims=True, where=counted) / jnp.maximum(count, 1)

    def least_of(first: Array, second: Array) -> Array:
        return jnp.where((first > 0) & ((first < second) | (second == 0)), first, second)

    def measures(each: Variables) -> list[Array]:
        newton_step = jnp.divide(*derivative(each.smooth._slope, each.start + like))
        knots = _over_hinges(jnp.abs(each.knots))
        return [each.start, each.upper - each.lower, each.lower, each.upper, knots, newton_step]

    inflow, *sizes = map(mean_size, [store.alpha, *measures(both[0]), *measures(both[1])])
    starts, widths, *marks, steps = zip(sizes[:6], sizes[6:], strict=True)
    size = jnp.maximum(inflow + sum(starts), least_of(*widths))
    # With no width to go by, the size is that of the other bounds, the knots or a Newton step.
    for fallback in sum(map(sum, marks)), least_of(*steps), 1:
        size = jnp.where(size > 0, size, fallback)

    def started(each: Variables) -> Variables:
        margin = jnp.minimum(each.upper / 2 - each.lower / 2, size)
        start = clip(each.start, each.lower + margin, each.upper - margin)
        # Between bounds that only rounding keeps apart, a barrier would be infinite.
        room = jnp.minimum(start - each.lower, each.upper - start)
        has_room = room > epsilon(like.dtype) ** 2 * size
        lower, upper = (jnp.where(has_room, bound, start) for bound in each[:2])
        return each._replace(lower=lower, upper=upper, start=start)

    def steepness(each: Variables) -> tuple[Array, Array]:
        slope, curvature = each.slope_and_curvature(each.start + like, size)
        return jnp.abs(slope) + size * curvature / 4, _over_hinges(jnp.abs(each.jumps))

    flows, levels = map(started, both)
    (flow, flow_jumps), (level, level_jumps) = steepness(flows), steepness(levels)
    steepest = mean_size(flow + flow_jumps) + mean_size(level + level_jumps)
    typical = least_of(typical_size(jnp.where(flow > 0, flow, flow_jumps)), typical_size(level))
    typical = jnp.where(typical > 0, typical, typical_size(level_jumps))
    steepest, typical = jnp.where(steepest > 0, steepest, 1), jnp.where(typical > 0, typical, 1)
    assert store.retention is not None
    return Program(-store.alpha, store.retention, size, steepest, typical, flows, levels)


def _variables(box: Box, like: Array) -> Variables:
    smooth: list[Objective] = []
    none = jnp.zeros((1,) * like.ndim + (0,), like.dtype)
    knots, jumps = [none], [none]
    for term in box.objective._terms():
        if not isinstance(term, Piecewise):
            smooth.append(term)
            continue
        begin, end = term._edges()
        exists = (begin < huge(like.dtype)) & (end > -huge(like.dtype))
        sizes = jnp.where(exists, jnp.abs(term.slopes), jnp.inf)
        least = jnp.min(sizes, -1, keepdims=True)
        gentlest = jnp.where(
            jnp.any(exists & (term.slopes == least), -1, keepdims=True), least, -least
        )
        rises = jnp.where(term.slopes[..., 1:] <= gentlest, -1, 1).astype(like.dtype) * jnp.diff(
            term.slopes
        )
        smooth += [
            Quadratic(jnp.zeros_like(term.curvature), term.curvature),
            Linear(gentlest[..., 0]),
        ]
        is_finite = jnp.abs(term.knots) < huge(like.dtype)
        knots.append(jnp.where(is_finite, term.knots, 0))
        jumps.append(jnp.where(is_finite, rises, 0))

    def joined(parts: list[Array]) -> Array:
        shape = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return jnp.concatenate([jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in parts], -1)

    start = nearest_to_zero(box.lower, box.upper)
    return Variables(
        box.lower, box.upper, start, joined(knots), joined(jumps), Objective._sum_of(smooth)
    )
