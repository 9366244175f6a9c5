"""Repeat proximal steps until x stops moving, and then check the answer.

Each step minimises the cost plus a pull towards the last x, subject to the constraints. The pull
makes even a linear cost strictly convex, and leaves no trace once x stays where it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.side_constraints.coupling import Coupling, Scales
from jaxasc._methods.side_constraints.newton import Point, proximal_step, typical_price
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.tolerances import USAGE_ULPS

_STEPS = 60
_FIRST_PULL, _WEAKENING = 0.25, 4
"""The first step's curvature, in units of price over size, and by how much each next is less."""


class Found(NamedTuple):
    point: Point
    center: Array
    curvature: Array
    """These two, with the point's prices, give its x."""
    scales: Scales
    is_infeasible: Array
    is_last: Array
    """x has stopped, so one exact step with a strong pull is left, to take the rounding out."""
    is_done: Array
    steps: Array


def weakest_pull(scales: Scales) -> Array:
    """x then still has two thirds of its digits."""
    return epsilon(scales.size.dtype) ** (1 / 3) * scales.price / scales.size


def search(coupling: Coupling, x: Array, own_prices: Array, value: Array, goes: Array) -> Found:
    """From the plan with no side constraints. It may be unbounded, and so NaN."""
    probes, eps = coupling.probes(), epsilon(x.dtype)
    x, scales = jnp.nan_to_num(x), _scales(coupling, probes, jnp.nan_to_num(x), own_prices, value)

    def advance(now: Found) -> Found:
        strongest = now.scales.price / now.scales.size
        curvature = jnp.where(
            now.is_last,
            strongest,
            jnp.maximum(now.curvature / _WEAKENING, weakest_pull(now.scales)),
        )
        point, converged = proximal_step(
            coupling, now.scales, probes, now.point, curvature, now.is_last
        )
        size = jnp.max(jnp.abs(point.x))
        is_met = jnp.all(jnp.abs(point.gradient) <= USAGE_ULPS * point.rounding)
        moved = jnp.max(jnp.abs(point.x - now.point.x))
        stopped = is_met & (moved <= USAGE_ULPS / 4 * eps * (size + point.price_scale / curvature))
        is_infeasible = lax.cond(
            converged | is_met,
            lambda: is_met & False,
            lambda: _is_a_ray(coupling, now.scales, point),
        )
        scales = now.scales._replace(
            price=jnp.maximum(now.scales.price, point.price_scale),
            size=jnp.where(size > 0, size, now.scales.size),
        )
        is_done = (now.is_last & is_met) | is_infeasible | ~point.ok
        return Found(
            point, now.point.x, curvature, scales, is_infeasible, stopped, is_done, now.steps + 1
        )

    nothing, no = jnp.zeros_like(scales.lengths), goes & False
    point = Point(nothing, x, nothing, nothing, scales.price, goes)
    curvature = _WEAKENING * _FIRST_PULL * scales.price / scales.size
    start = Found(point, x, curvature, scales, no, no, ~goes, jnp.zeros_like(goes, jnp.int32))
    return lax.while_loop(lambda now: ~now.is_done & (now.steps < _STEPS), advance, start)


def _scales(coupling: Coupling, probes: Array, x: Array, own_prices: Array, value: Array) -> Scales:
    def first_positive(*sizes: Array) -> Array:
        return jnp.select([(each > 0) & (each < jnp.inf) for each in sizes], sizes, 1)

    lengths = first_positive(coupling.squared_lengths(probes))
    reach = jnp.maximum(jnp.abs(coupling.usage(coupling.zeros + 1)), jnp.sqrt(lengths))
    asked = jnp.abs(coupling.bound(0 * reach, 0 * reach)) / reach
    size = first_positive(jnp.max(jnp.abs(x)), jnp.max(asked))
    price = first_positive(typical_price(own_prices) + jnp.nansum(jnp.abs(value)) / (size * x.size))
    return Scales(size, price, lengths, reach)


def _is_a_ray(coupling: Coupling, scales: Scales, point: Point) -> Array:
    """Farkas: whether even the plan that minds nothing but the prices uses more than they allow."""
    charge, eps = coupling.charge(point.prices), epsilon(point.x.dtype)
    least = coupling.solve(charge / jnp.max(jnp.abs(charge)) * (scales.price / eps**2), point.x, 0)
    x = jnp.where(jnp.any(charge != 0), least.x, point.x)
    used = coupling.usage(x)
    rounding = (
        USAGE_ULPS
        * eps
        * (jnp.abs(point.prices) @ jnp.abs(used) + jnp.vdot(jnp.abs(charge), jnp.abs(x)))
    )
    return point.prices @ (used - coupling.bound(point.prices, used)) > rounding


def is_optimal(coupling: Coupling, found: Found, x: Array, value: Array) -> Array:
    """Whether x is feasible, and as cheap as the bound that one solve at its prices gives."""
    prices, rounding, eps = found.point.prices, found.point.rounding, epsilon(x.dtype)
    used, charge = coupling.usage(x), coupling.charge(prices)
    feasible = jnp.all(jnp.abs(used - coupling.bound(prices, used)) <= USAGE_ULPS * rounding)
    # A row with no bounds of its own can run off for a rounding error. It must have stopped.
    has_run_off = jnp.isnan((least := coupling.solve(charge, x, 0)).value)
    other, other_value = (
        jnp.where(has_run_off[..., None], x, least.x),
        jnp.where(has_run_off, value, least.value),
    )
    is_still = (
        found.curvature * jnp.abs(x - found.center) <= USAGE_ULPS * eps * found.point.price_scale
    )
    gap = jnp.sum(value - other_value + jnp.sum(charge * (x - other), -1))
    terms = jnp.sum(jnp.abs(value)) + jnp.vdot(
        jnp.abs(charge) + found.point.price_scale, jnp.abs(x) + jnp.abs(other)
    )
    is_cheap = gap <= USAGE_ULPS * eps * terms
    return feasible & is_cheap & jnp.all(is_still | ~has_run_off[..., None])
