"""Polish a point near the optimum: hold the active set, and take Newton steps in the rest.

A step ends at the first bound or knot in its way, which joins the active set. A variable whose
multiplier takes the wrong sign leaves it, and only such a step brings it back. Otherwise a run of
periods whose multipliers are all 0 would hand one error to and fro.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import constants
from jaxasc._methods.interior.newton_system import factor
from jaxasc._methods.interior.variables import Point, Program, Variables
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
    stopped: tuple[Array, Array]
    """The flows and the levels that the last step held, or ended at."""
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
    unit, proximal = price_scale / size, eps**constants.PROXIMAL_POWER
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

    def step(now: _Polishing, taken: Array) -> _Polishing:
        x, level, prices = now.point
        primal, terms = program.primal_residual(x, level)
        # The point's own size, as in the check: polishing can shrink it to nothing.
        rounding = epsilon(x.dtype) * (terms + constants.FLOOR * program.size_at(x, level))
        flows, levels = (
            _stationarity(each, value, *price, size, taken == 0, stopped)
            for each, value, price, stopped in zip(
                program.variables, (x, level), program.prices_of(prices), now.stopped, strict=True
            )
        )
        primal_error = jnp.max(jnp.abs(primal) / rounding, -1, keepdims=True)
        dual_error = jnp.max(jnp.maximum(flows.error, levels.error), -1, keepdims=True)
        met = primal_error <= jnp.where(
            taken < constants.STRICT_STEPS, constants.BALANCE_ULPS, constants.SLOPE_ULPS
        )
        met &= dual_error <= constants.SLOPE_ULPS
        error = jnp.maximum(primal_error, dual_error)
        is_better = ~now.settled & (met | (error < now.best.error))
        best = by_rows(is_better, Best(now.point, error), now.best)

        dx, ds, d_prices = factor(program.retention, flows.hessian, levels.hessian).solve(
            flows.dual_residual,
            levels.dual_residual,
            jnp.where(jnp.abs(primal) <= constants.BALANCE_ULPS * rounding, 0, primal),
        )
        x, x_stopped = _within_piece(program.flows, x, dx, flows.held)
        level, level_stopped = _within_piece(program.levels, level, ds, levels.held)
        moved = Point(x, level, prices + d_prices)
        return _Polishing(moved, (x_stopped, level_stopped), best, now.settled | met)

    start = _Polishing(point, (jnp.zeros_like(point.x, bool),) * 2, best, ~rows)
    return iterate(step, start, lambda now: ~now.settled, constants.POLISH_STEPS + 1, freeze=False)[
        2:
    ]
