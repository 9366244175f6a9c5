"""Finish near an optimum: hold what is on a bound or a knot, and take Newton steps in the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.riccati import chain_of
from jaxasc._methods.interior.variables import Scales, Side
from jaxasc._numerics.sweeps import following, preceding

_STEPS = 5
_ULPS = 8
_STRICT_STEPS = 3
"""For so long the balance must hold to one rounding: what it misses adds up along the row."""


class Point(NamedTuple):
    x: Array
    level: Array
    prices: Array


def row_mean(values: Array) -> Array:
    return jnp.mean(values, -1, keepdims=True)


class Task(NamedTuple):
    """A store, as the method sees it. A row whose guess is NaN is left alone."""

    inflow: Array
    retention: Array
    guess: Scales
    sides: tuple[Side, ...]
    """The flows and the levels."""

    def imbalance(self, x: Array, level: Array) -> tuple[Array, Array]:
        """What flows in less what the level gains, and the size of those terms."""
        kept = self.retention * preceding(level, 0)
        size = jnp.abs(kept) + jnp.abs(x) + jnp.abs(self.inflow) + jnp.abs(level)
        return (kept - level) + (x + self.inflow), size

    def level_prices(self, prices: Array) -> tuple[Array, Array]:
        """What holding a unit for one more period earns, and the size of those terms."""
        later = following(self.retention * prices, 0)
        return later - prices, jnp.abs(later) + jnp.abs(prices)

    def scales(self, point: Point) -> Scales:
        """Those of the point, and a little of the guess in case that is 0."""
        least = epsilon(point.x.dtype) ** 0.5
        size = row_mean(jnp.abs(point.x) + jnp.abs(point.level)) + least * self.guess.size
        return Scales(size, row_mean(jnp.abs(point.prices)) + least * self.guess.price)


class _Balance(NamedTuple):
    """How a side stands against its prices."""

    miss: Array
    """How far the price is from the range of slopes at the value."""
    rounding: Array
    curvature: Array
    held: Array


def _balance(side: Side, value: Array, price: Array, price_size: Array, scales: Scales) -> _Balance:
    slope, curvature = side.slope_and_curvature(value, scales.size)
    passed, reached = (
        jnp.sum(jnp.where(where, side.jumps, 0), -1)
        for where in (side.knots < value[..., None], side.knots <= value[..., None])
    )
    least, most = (
        jnp.where(value <= side.lower, -jnp.inf, passed),
        jnp.where(value >= side.upper, jnp.inf, reached),
    )
    miss = price - slope - jnp.clip(price - slope, least, most)
    terms = jnp.where(side.lower < side.upper, side.smooth._slope_scale(value), 0)
    size = (
        price_size
        + jnp.nan_to_num(terms, posinf=0)
        + passed
        + scales.price / 16
        + curvature * (jnp.abs(value) + scales.size / 16)
    )
    return _Balance(miss, epsilon(value.dtype) * size, curvature, least < most)


def _within_piece(side: Side, value: Array, moved: Array) -> Array:
    """A step ends at the first bound or knot in its way."""
    bends, at = side.jumps > 0, value[..., None]
    low = jnp.max(jnp.where(bends & (side.knots < at), side.knots, -jnp.inf), -1, initial=-jnp.inf)
    high = jnp.min(jnp.where(bends & (side.knots > at), side.knots, jnp.inf), -1, initial=jnp.inf)
    return jnp.clip(moved, jnp.maximum(low, side.lower), jnp.minimum(high, side.upper))


def finish(task: Task, point: Point, scales: Scales) -> tuple[Point, Array]:
    """The new point, and whether it meets the optimality conditions to rounding."""
    eps, unit = epsilon(point.x.dtype), scales.price / scales.size
    # Flat variables bend a little and held ones give a little, or the system could be singular.
    softness = eps**0.6

    def step(carry: Any) -> Any:
        count, point, _ = carry
        imbalance, size = task.imbalance(point.x, point.level)
        # The point's own size, as in the check: finishing can shrink it to nothing.
        rounding = eps * (size + task.scales(point).size / 16)
        prices = (point.prices, jnp.abs(point.prices)), task.level_prices(point.prices)
        sides = [
            _balance(side, value, *each, scales)
            for side, value, each in zip(task.sides, point[:2], prices, strict=True)
        ]
        met = jnp.abs(imbalance) <= jnp.where(count < _STRICT_STEPS, rounding, _ULPS * rounding)
        for each in sides:
            met &= jnp.abs(each.miss) <= _ULPS * each.rounding
        settled = jnp.all(met, -1, keepdims=True)

        # After the first step, a variable that its price pulls away is let go.
        held = [
            each.held & ((count == 0) | (jnp.abs(each.miss) <= _ULPS * each.rounding))
            for each in sides
        ]
        bends = [
            jnp.where(fixed, unit / softness, each.curvature + unit * softness)
            for fixed, each in zip(held, sides, strict=True)
        ]
        force, level_force = (
            jnp.where(fixed | (jnp.abs(each.miss) <= each.rounding), 0, each.miss)
            for fixed, each in zip(held, sides, strict=True)
        )
        imbalance = jnp.where(jnp.abs(imbalance) <= rounding, 0, imbalance)
        *moves, dp = chain_of(task.retention, 1 / bends[0], bends[1]).solve(
            force, level_force, imbalance
        )
        x, level = (
            jnp.where(fixed, value, _within_piece(side, value, value + move))
            for side, value, move, fixed in zip(task.sides, point[:2], moves, held, strict=True)
        )
        stay = settled | (count == _STEPS)
        point = jax.tree.map(
            lambda a, b: jnp.where(stay, a, b), point, Point(x, level, point.prices + dp)
        )
        return count + 1, point, settled

    start = 0, point, jnp.zeros_like(unit, bool)
    return lax.while_loop(lambda c: (c[0] <= _STEPS) & ~jnp.all(c[2]), step, start)[1:]
