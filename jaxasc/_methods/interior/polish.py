"""Polish a point near the optimum: hold the active set, and take Newton steps in the rest.

A step ends at the first bound or knot in its way, which joins the active set. A variable whose
multiplier takes the wrong sign leaves it, and only such a step brings it back. Otherwise a run of
periods whose multipliers are all 0 would hand one error to and fro.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import constants
from jaxasc._methods.interior.variables import Arrays, Point, Program, Variables
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.loops import by_rows, iterate


class _Stationarity(NamedTuple):
    error: Array
    """In roundings."""
    held: Array
    dual_residual: Array
    hessian: Array


class Best(NamedTuple):
    """The point with the least error so far, in roundings."""

    point: Point
    error: Array


class _Polishing(NamedTuple):
    point: Point
    stopped: Arrays
    """The variables that the last step held, or ended at."""
    best: Best
    settled: Array


def _stationarity(
    each: Variables,
    value: Array,
    price: Array,
    price_scale: Array,
    size: Array,
    is_first: Array,
    stopped: Array,
    proximal: float,
) -> _Stationarity:
    slope, curvature = each.slope_and_curvature(value, size)
    at, eps = value[..., None], epsilon(size.dtype)
    rising, falling = jnp.maximum(each.jumps, 0), jnp.minimum(each.jumps, 0)
    near = constants.KNOT_ULPS * eps * jnp.abs(at)
    left = jnp.sum(jnp.where(each.knots < at - near, rising, falling), -1)
    right = jnp.sum(jnp.where(each.knots <= at + near, rising, falling), -1)
    least = jnp.where(value <= each.lower, -jnp.inf, left)
    most = jnp.where(value >= each.upper, jnp.inf, right)
    miss = price - slope - jnp.clip(price - slope, least, most)
    terms = jnp.nan_to_num(jnp.where(each.movable, each.slope_scale(value), 0), posinf=0)
    reach = eps * (jnp.abs(value) + constants.FLOOR * size)
    if not each.is_quadratic:
        reach = jnp.minimum(
            reach, constants.POLE_REACH * jnp.minimum(value - each.lower, each.upper - value)
        )
    rounding = eps * (price_scale + terms) + curvature * reach

    met = jnp.abs(miss) <= constants.SLOPE_ULPS * rounding
    held = (least < most) & (is_first | (met & stopped))
    unit = price_scale / size
    hessian = jnp.where(held, unit / proximal, curvature + unit * proximal)
    residual = jnp.where(held | (jnp.abs(miss) <= rounding), 0, miss)
    return _Stationarity(jnp.abs(miss) / rounding, held, residual, hessian)


def _within_piece(each: Variables, value: Array, move: Array, held: Array) -> tuple[Array, Array]:
    """Where each variable's step ends, and whether it was stopped."""
    kinked, knots, at = each.jumps != 0, each.knots, value[..., None]
    low = jnp.max(jnp.where(kinked & (knots < at), knots, -jnp.inf), -1, initial=-jnp.inf)
    high = jnp.min(jnp.where(kinked & (knots > at), knots, jnp.inf), -1, initial=jnp.inf)
    low, high, moved = jnp.maximum(low, each.lower), jnp.minimum(high, each.upper), value + move
    stopped = held | (moved <= low) | (moved >= high)
    return jnp.where(held, value, jnp.clip(moved, low, high)), stopped


def polish(
    program: Program, point: Point, size: Array, rows: Array, best: Best
) -> tuple[Best, Array]:
    """The best point, and whether it meets the KKT conditions to rounding."""

    proximal = epsilon(size.dtype) ** program.system.tuning.proximal_power

    def step(now: _Polishing, taken: Array) -> _Polishing:
        values, prices = now.point
        primal, terms = program.primal_residual(values)
        # The point's own size, as in the check: polishing can shrink it to nothing.
        rounding = epsilon(size.dtype) * (terms + constants.FLOOR * program.size_at(values))
        kinds = zip(program.variables, values, program.prices_of(prices), now.stopped, strict=True)
        parts = (
            _stationarity(each, value, *price, size, taken == 0, stopped, proximal)
            for each, value, price, stopped in kinds
        )
        errors, held, duals, hessians = zip(*parts, strict=True)
        primal_error = jnp.max(jnp.abs(primal) / rounding, -1, keepdims=True)
        dual_error = jnp.max(functools.reduce(jnp.maximum, errors), -1, keepdims=True)
        met = primal_error <= jnp.where(
            taken < constants.STRICT_STEPS, constants.BALANCE_ULPS, constants.SLOPE_ULPS
        )
        met &= dual_error <= constants.SLOPE_ULPS
        error = jnp.maximum(primal_error, dual_error)
        is_better = ~now.settled & (met | (error < now.best.error))
        best = by_rows(is_better, Best(now.point, error), now.best)

        primal = jnp.where(jnp.abs(primal) <= constants.BALANCE_ULPS * rounding, 0, primal)
        moves, d_prices = program.factor(hessians, jnp.zeros_like(primal))(duals, primal)
        steps = map(_within_piece, program.variables, values, moves, held)
        values, stopped = zip(*steps, strict=True)
        return _Polishing(Point(values, prices + d_prices), stopped, best, now.settled | met)

    start = _Polishing(point, tuple(jnp.zeros_like(a, bool) for a in point.values), best, ~rows)
    last = iterate(step, start, lambda now: ~now.settled, constants.POLISH_STEPS + 1, freeze=False)
    return last.best, last.settled
