"""Costs that are linear, or linear in pieces."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers
from jaxasc._numerics.floats import maximum, minimum, tiny, unfused
from jaxasc._numerics.tolerances import KINK_ULPS
from jaxasc._objectives.base import Objective, Traits
from jaxasc._status import Check, Fault

_FEW_PIECES = 6
"""Beyond this, writing out the pieces compiles slower than summing along their axis."""


class Linear(Objective):
    """`cost * x`.

    A cost of `inf` masks its variable: it stays at its lower bound and costs nothing.

    Args:
        cost: of one unit.

    >>> solve(Linear([2, 1]), alpha=[0, 3], beta=2).x.tolist()
    [1.0, 2.0]
    """

    cost: Numbers

    _family = Traits(stepped=True, invertible=True, quadratic=True, mask=jnp.inf)
    _is_linear = True

    def _value(self, x: Array) -> Array:
        return self.cost * x

    def _slope(self, x: Array) -> Array:
        return self.cost + jnp.zeros_like(x)

    def _inverse_slope(self, price: Array) -> Array:
        return jnp.where(price < self.cost, -jnp.inf, jnp.inf).astype(price.dtype)

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        return (self.cost - price) * (end - start)


class Piecewise(Objective):
    """A convex piecewise linear cost that is 0 at 0, plus `curvature / 2 * x**2`.

    Args:
        knots: k rising numbers on an extra last axis, of shape (..., n, k). They may be infinite.
        slopes: k + 1 rising numbers, of shape (..., n, k + 1).
        curvature: 0 or more.

    >>> Piecewise([1], [2, 5]).value([1, 3]).tolist()  # 2 a unit up to 1, and 5 beyond
    [2.0, 12.0]
    """

    knots: Numbers
    slopes: Numbers
    curvature: Numbers = 0.0

    _family = Traits(kinked=True, stepped=True, invertible=True, quadratic=True)
    _lists = ("knots", "slopes")

    def __post_init__(self) -> None:
        super().__post_init__()
        knots, slopes = jnp.shape(self.knots), jnp.shape(self.slopes)
        if not knots or not slopes or slopes[-1] != knots[-1] + 1:
            raise ValueError(
                f"Piecewise's knots have shape {knots} and its slopes {slopes}. Put k knots and "
                "k + 1 slopes on the last axis: a slope for each side of every knot."
            )

    def _edges(self) -> tuple[Array, Array]:
        """Where each piece begins and ends."""
        far = jnp.full_like(self.knots.sum(-1, keepdims=True), jnp.inf)
        return jnp.concatenate([-far, self.knots], -1), jnp.concatenate([self.knots, far], -1)

    def _over_pieces(
        self, term: Callable[..., Array], *per_variable: Array, greatest: bool = False
    ) -> Array:
        """The sum, or the greatest, of `term(begin, end, slope, *per_variable)`. Written out, it
        fuses with its neighbours, where a reduction would be a pass of its own."""
        if self.slopes.shape[-1] > _FEW_PIECES:
            terms = term(*self._edges(), self.slopes, *(a[..., None] for a in per_variable))
            return jnp.max(terms, -1) if greatest else jnp.sum(terms, -1)
        edges = -jnp.inf, *jnp.unstack(self.knots, axis=-1), jnp.inf
        pieces = zip(edges, edges[1:], jnp.unstack(self.slopes, axis=-1), strict=False)
        combine: Any = maximum if greatest else jnp.add
        return functools.reduce(combine, (term(*piece, *per_variable) for piece in pieces))

    def _value(self, x: Array) -> Array:
        # A derivative probes just beside a knot at 0, and must then measure from the same side.
        start = jnp.where(jnp.abs(x) <= KINK_ULPS * tiny(x.dtype), lax.stop_gradient(x), 0)
        return self._divergence(start, x, jnp.zeros_like(x))

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        def rise(low: Array, high: Array, slope: Array, price: Array, *ends: Array) -> Array:
            first, last = (jnp.where(x < low, low, jnp.where(x >= high, high, x)) for x in ends)
            return (slope - price) * (last - first)

        curved = self.curvature / 2 * (end - start) * (end + start)
        return self._over_pieces(rise, price, start, end) + curved

    @jax.jit(inline=True)
    def _slope(self, x: Array) -> Array:
        def if_on_piece(begin: Array, end: Array, slope: Array, x: Array) -> Array:
            return jnp.where((begin <= x) & (x < end), slope, 0)

        return self._over_pieces(if_on_piece, x) + self.curvature * x

    def _inverse_slope(self, price: Array) -> Array:
        def up_to_end(_: Array, end: Array, slope: Array, price: Array, rate: Array) -> Array:
            return minimum((price - slope) * rate, end)

        return self._over_pieces(up_to_end, price, 1 / jnp.abs(self.curvature), greatest=True)

    def _kink(self, where: Array, before: Array, after: Array, price: Array) -> Array:
        """Of several knots that coincide, the one whose jump holds the price."""
        price, place = price - self.curvature * after, jnp.zeros_like(after)
        is_first = jnp.ones_like(where)
        for k in range(self.knots.shape[-1]):
            knot, left, right = self.knots[..., k], self.slopes[..., k], self.slopes[..., k + 1]
            is_here = (before < knot) & (knot <= after) & (left < right)
            place = jnp.where(is_here & (is_first | (left < price)), knot, place)
            is_first &= ~is_here
        return place

    def _gentlest_slope(self, x: Array) -> Array:
        least = jnp.min(jnp.where(self.slopes == 0, jnp.inf, jnp.abs(self.slopes)), -1)
        return jnp.where(least < jnp.inf, least, 0) + jnp.abs(self.curvature * x)

    def _slope_scale(self, x: Array) -> Array:
        return jnp.abs(self.curvature * x)

    def _checks(self, inside: Array) -> Iterator[Check]:
        for name, valid in ("knots", ~jnp.isnan(self.knots)), ("slopes", jnp.isfinite(self.slopes)):
            pieces = getattr(self, name)
            rises = jnp.all(valid, -1) & jnp.all(pieces[..., 1:] >= pieces[..., :-1], -1)
            yield Check(rises, self._fault(name, "DISORDERED"))
        yield Check(jnp.isfinite(self.curvature), Fault.PIECEWISE_CURVATURE_NOT_FINITE)
        yield Check(self.curvature >= 0, Fault.PIECEWISE_CURVATURE_NEGATIVE)


class WholeQuadratic(Objective):
    """The chords of a `Quadratic` between whole numbers. Only its slope is ever used."""

    center: Array
    weight: Array

    _family = Traits(kinked=True, stepped=True, invertible=True)

    def _slope(self, x: Array) -> Array:
        return self.weight * (jnp.floor(x) + 0.5 - self.center)

    def _inverse_slope(self, price: Array) -> Array:
        return jnp.floor(self.center + 0.5 + unfused(price * (1 / jnp.abs(self.weight))))

    def _slope_scale(self, x: Array) -> Array:
        return self.weight * (jnp.abs(x) + jnp.abs(self.center))
