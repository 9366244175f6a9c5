"""A problem in the method's terms: variables with a smooth cost, two bounds and hinges, and the
linear system of their balances."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._kernel.loading import in_order
from jaxasc._methods.interior import constants
from jaxasc._numerics.floats import clip, epsilon, huge, power_of_two_below
from jaxasc._numerics.sweeps import row_sums
from jaxasc._objectives.base import Objective, derivative
from jaxasc._objectives.compiled import term_operands
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.box import Box, nearest_to_zero, typical_size

Arrays = tuple[Array, ...]


class Units(NamedTuple):
    """Powers of two."""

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
    smooth: Any
    """An objective, or as much of one as the method uses."""
    units: Units | None = None
    """Those of all the arrays above. `smooth` keeps the user's."""

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    @property
    def is_quadratic(self) -> bool:
        return self.smooth._traits.quadratic

    def slope(self, value: Array) -> Array:
        amount, price = self.units or (1, 1)
        return self.smooth._slope(value * amount) / price

    def slope_and_curvature(self, value: Array, size: Array) -> tuple[Array, Array]:
        """Of the smooth part, taken just inside the bounds, where there may be a pole."""
        inset = jnp.minimum(
            epsilon(value.dtype) * constants.FLOOR * size, (self.upper - self.lower) / 2
        )
        at = clip(value, self.lower + inset, self.upper - inset)
        slope, curvature = derivative(self.slope, at)
        return jnp.where(self.movable, slope, 0), jnp.where(self.movable, curvature, 0)

    def slope_scale(self, value: Array) -> Array:
        amount, price = self.units or (1, 1)
        return jnp.divide(self.smooth._slope_scale(value * amount), price)

    def measured_in(self, units: Units) -> "Variables":
        lower, upper, start = (each / units.amount for each in self[:3])
        knots, jumps = self.knots / units.amount[..., None], self.jumps / units.price[..., None]
        units = Units(*map(jnp.multiply, units, self.units or (1, 1)))
        return Variables(lower, upper, start, knots, jumps, self.smooth, units)


class Point(NamedTuple):
    values: Arrays
    """Of each kind of variable."""
    prices: Array


class Tuning(NamedTuple):
    """What suits a linear system: see constants.h."""

    first_target: float
    least_curvature: float
    proximal_power: float
    farthest: float
    stiffening: int = 0


class System(Protocol):
    """The balances A z + inflow = 0, where z is every kind of variable."""

    @property
    def tuning(self) -> Tuning: ...

    def imbalance(self, values: Arrays, inflow: Array) -> tuple[Array, Array]:
        """What each balance has left over, and the size of its terms."""

    def prices_of(self, prices: Array, typical: Array) -> Sequence[tuple[Array, Array]]:
        """For each kind: the price that it meets, which is A' p, and the scale of that price.

        Scales are local, so that a penalty in one period loosens no tolerance in another.
        """

    def factor(
        self, hessians: Arrays, movable: Arrays, give: Array
    ) -> Callable[[Arrays, Array], tuple[Arrays, Array]]:
        """From (dual, primal) to (dz, dp), where H dz - A' dp = dual, A dz + give dp = -primal."""


class Program(NamedTuple):
    """A problem, with a guess at each row's scales."""

    inflow: Array
    size: Array
    """Of the variables. A row is left alone if this is NaN."""
    steepest_price: Array
    typical_price: Array
    """This leaves penalties out."""
    system: System
    variables: tuple[Variables, ...]

    def in_its_own_units(self) -> tuple["Program", Units]:
        """A barrier's curvature reaches the square of a penalty over μ, which in the user's units
        can overflow. These are in the middle of the row's range."""
        middle = jnp.sqrt(self.steepest_price) * jnp.sqrt(self.typical_price)
        amount, price = units = Units(power_of_two_below(self.size), power_of_two_below(middle))
        scales = self.size / amount, self.steepest_price / price, self.typical_price / price
        variables = tuple(each.measured_in(units) for each in self.variables)
        return Program(self.inflow / amount, *scales, self.system, variables), units

    def spread(self, like: Array, balances: Array) -> "Program":
        """With every row's own copy of what the method changes."""
        size, steepest, typical = (each + like[..., :1] for each in self[1:4])
        variables = tuple(each._replace(start=each.start + like) for each in self.variables)
        return Program(self.inflow + balances, size, steepest, typical, self.system, variables)

    def for_the_kernel(
        self, coefficients: Array, costs: Sequence[Objective]
    ) -> tuple[list[Array], list[int]]:
        """The operands and the options."""
        variables, options = [], []
        for each, cost in zip(self.variables, costs, strict=True):
            families, parameters = term_operands(cost)
            one = jnp.ones((1,) * self.size.ndim, self.size.dtype)
            more = {"parameters": parameters, "unit": each.units.amount if each.units else one}
            variables += in_order("VariableOperand", **each._asdict(), **more)
            options += [len(families), *families]
        given = self._asdict() | {"coefficients": coefficients, "variables": variables}
        return in_order("InteriorOperand", **given), options

    def primal_residual(self, values: Arrays) -> tuple[Array, Array]:
        return self.system.imbalance(values, self.inflow)

    def prices_of(self, prices: Array) -> Sequence[tuple[Array, Array]]:
        return self.system.prices_of(prices, self.typical_price)

    def factor(
        self, hessians: Arrays, give: Array
    ) -> Callable[[Arrays, Array], tuple[Arrays, Array]]:
        return self.system.factor(hessians, tuple(a.movable for a in self.variables), give)

    def size_at(self, values: Arrays) -> Array:
        """The point's own size, and a little of the guess in case that is 0."""
        total = functools.reduce(jnp.add, map(jnp.abs, values))
        return row_mean(total) + epsilon(total.dtype) ** 0.5 * self.size


def row_mean(values: Array) -> Array:
    return jnp.mean(values, -1, keepdims=True)


def _over_hinges(values: Array) -> Array:
    return sum(jnp.unstack(values, axis=-1), jnp.zeros(values.shape[:-1], values.dtype))


def program_of(system: System, inflow: Array, kinds: Sequence[Variables], like: Array) -> Program:
    """Each variable starts well within its bounds, or is fixed if they leave it no room."""

    def mean_size(values: Array) -> Array:
        """Of the entries that have one."""
        counted = jnp.isfinite(values) & (values != 0)
        count, total = row_sums(counted.astype(like.dtype), jnp.where(counted, jnp.abs(values), 0))
        return total / jnp.maximum(count, 1)

    def least_of(first: Array, second: Array) -> Array:
        return jnp.where((first > 0) & ((first < second) | (second == 0)), first, second)

    def with_no_width() -> Array:
        """The size of the other bounds and the knots, or else that of a Newton step."""
        marks = ((a.lower, a.upper, _over_hinges(jnp.abs(a.knots))) for a in kinds)
        steps = (jnp.divide(*derivative(each.slope, each.start + like)) for each in kinds)
        found = jnp.where(usual > 0, usual, sum(sum(map(mean_size, each)) for each in marks))
        found = jnp.where(found > 0, found, functools.reduce(least_of, map(mean_size, steps)))
        return jnp.where(found > 0, found, 1)

    width = functools.reduce(least_of, (mean_size(each.upper - each.lower) for each in kinds))
    usual = jnp.maximum(mean_size(inflow) + sum(mean_size(each.start) for each in kinds), width)
    usual += like[..., :1]
    size = lax.cond(jnp.all(usual > 0), lambda: usual, with_no_width)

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

    variables = tuple(map(started, kinds))
    slopes, jumps = zip(*map(steepness, variables), strict=True)
    steepest = functools.reduce(jnp.add, map(mean_size, map(jnp.add, slopes, jumps)))
    # A hinge on a later kind, which is a store's level, is most likely a penalty.
    gentle = jnp.where(slopes[0] > 0, slopes[0], jumps[0]), *slopes[1:]
    typical = functools.reduce(least_of, map(typical_size, gentle))
    for each in jumps[1:]:
        typical = jnp.where(typical > 0, typical, typical_size(each))
    steepest, typical = jnp.where(steepest > 0, steepest, 1), jnp.where(typical > 0, typical, 1)
    return Program(inflow, size, steepest, typical, system, variables)


def variables_of(box: Box, like: Array) -> Variables:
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
