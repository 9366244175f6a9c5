"""Repeat proximal steps until x stops moving, and then check the answer.

Each step minimises the cost plus a pull towards the last x, subject to the constraints. The pull
makes even a linear cost strictly convex, and leaves no trace once x stays where it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.side_constraints.newton import (
    RUNAWAY,
    Coupling,
    Point,
    Scales,
    proximal_step,
    typical_price,
)
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.tolerances import USAGE_ULPS

_STEPS, _PATIENCE = 80, 3
_SLOWING = 1 / 64
"""Once x moves by less than this part of its last move, the active set has probably been found."""
_QUIET = 2.0**-18
"""Late in a search, the pull is kept strong enough to round x by no more than this part of it."""
_MOST_ROUNDING = 4
"""However large the prices, they excuse no more than this many times the rounding of x itself."""
_FIRST_PULL, _WEAKENING = 0.25, 4
"""The first step's curvature, in units of price over size, and by how much each next is less."""


class Found(NamedTuple):
    point: Point
    center: Array
    curvature: Array
    """These two, with the point's prices, give its x."""
    scales: Scales
    schedule: "_Schedule"
    is_infeasible: Array
    is_done: Array


class _Schedule(NamedTuple):
    """A weak pull lets x travel. Once x nearly stops, exact steps with a strong pull take out
    the rounding that the weak one magnified, and show whether it has stopped for good."""

    weak_pull: Array
    moved: Array
    run: Array
    """How many strong steps there have been in a row, counting the next; or minus the weak ones."""
    strong_steps: Array

    def after(self, moved: Array, converged: Array, stopped: Array, weakest: Array) -> "_Schedule":
        slows, is_strong = converged & (moved < _SLOWING * self.moved), self.run > 0
        is_due = (self.weak_pull <= weakest) & (self.run <= -_PATIENCE)
        goes_strong = slows | jnp.where(is_strong, self.run == 1, stopped | is_due)
        run = jnp.where(goes_strong, jnp.maximum(self.run, 0) + 1, jnp.minimum(self.run, 0) - 1)
        pull = jnp.where(
            converged & ~is_strong, self.weak_pull / _WEAKENING, self.weak_pull * _WEAKENING
        )
        return _Schedule(
            jnp.maximum(pull, weakest), moved, run, self.strong_steps + is_strong.astype(run.dtype)
        )


def search(coupling: Coupling, x: Array, own_prices: Array, value: Array, goes: Array) -> Found:
    """From the plan with no side constraints. It may be unbounded, and so NaN."""
    probes, eps = coupling.probes(), epsilon(x.dtype)
    x, first = jnp.nan_to_num(x), _scales(coupling, probes, jnp.nan_to_num(x), own_prices, value)

    def advance(now: Found, _: Array) -> Found:
        strongest, is_strong = now.scales.price / now.scales.size, now.schedule.run > 0
        curvature = jnp.where(is_strong, strongest, jnp.minimum(now.schedule.weak_pull, strongest))
        point, converged = proximal_step(
            coupling, now.scales, probes, now.point, curvature, is_strong
        )
        size, moves = jnp.max(jnp.abs(point.x)), jnp.abs(point.x - now.point.x)
        unit = size + point.price_scale / curvature
        # A few tied variables can drift by what the rounding of a whole sum allows.
        stopped = (
            converged & (jnp.mean(moves) <= 2 * eps * unit) & (jnp.max(moves) <= eps**0.75 * unit)
        )
        scales = Scales(
            jnp.where(size > 0, size, now.scales.size),
            jnp.maximum(first.price, point.price_scale),
            *now.scales[2:],
        )
        is_late = now.schedule.strong_steps > 2 * _PATIENCE
        weakest = jnp.where(is_late, max(eps**0.4, eps / _QUIET), eps**0.4)
        schedule = now.schedule.after(jnp.max(moves), converged, stopped, weakest * strongest)
        found = now._replace(
            point=point, center=now.point.x, curvature=curvature, scales=scales, schedule=schedule
        )

        # Where x creeps on between plans that cost the same but for rounding, the gap decides.
        is_tame = converged & (point.price_scale <= RUNAWAY * now.scales.price)
        may_end = is_strong & (stopped | (schedule.strong_steps > _PATIENCE))
        is_infeasible, is_done = lax.cond(
            may_end | ~is_tame,
            lambda: _verdicts(coupling, found, is_tame, first.price),
            lambda: (is_tame & False,) * 2,
        )
        return found._replace(
            is_infeasible=is_infeasible, is_done=is_done | is_infeasible | ~point.ok
        )

    nothing, count = jnp.zeros_like(first.lengths), jnp.zeros_like(goes, jnp.int32)
    point = Point(nothing, x, value, nothing, nothing, first.price, goes)
    pull = _FIRST_PULL * first.price / first.size
    start = Found(
        point, x, pull, first, _Schedule(pull, 0 * pull, count, count), goes & False, ~goes
    )
    return iterate(advance, start, lambda now: ~now.is_done, _STEPS, freeze=False)


def _scales(coupling: Coupling, probes: Array, x: Array, own_prices: Array, value: Array) -> Scales:
    def first_positive(*sizes: Array) -> Array:
        return jnp.select([(each > 0) & (each < jnp.inf) for each in sizes], sizes, 1)

    lengths = first_positive(coupling.squared_lengths(probes))
    reach = jnp.maximum(jnp.abs(coupling.usage(coupling.zeros + 1)), jnp.sqrt(lengths))
    asked = jnp.abs(coupling.bound(0 * reach, 0 * reach)) / reach
    size = first_positive(jnp.max(jnp.abs(x)), jnp.max(asked))
    price = first_positive(typical_price(own_prices) + jnp.nansum(jnp.abs(value)) / (size * x.size))
    return Scales(size, price, lengths, reach)


def _verdicts(
    coupling: Coupling, found: Found, is_tame: Array, plain_price: Array
) -> tuple[Array, Array]:
    """Whether the point shows that no plan is feasible, or that its own is optimal. Either takes
    one solve with no pull: at its prices, or at those magnified until the cost is lost in them."""
    point, eps = found.point, epsilon(found.center.dtype)
    charge = coupling.charge(point.prices)
    magnified = charge / jnp.max(jnp.abs(charge)) * (found.scales.price / eps**2)
    least = coupling.solve(jnp.where(is_tame | jnp.all(charge == 0), charge, magnified), point.x, 0)
    # Farkas: even the plan that minds nothing but the prices uses more than they allow.
    used = coupling.usage(least.x)
    terms = jnp.abs(point.prices) @ jnp.abs(used) + jnp.vdot(jnp.abs(charge), jnp.abs(least.x))
    is_a_ray = point.prices @ (used - coupling.bound(point.prices, used)) > USAGE_ULPS * eps * terms
    return ~is_tame & is_a_ray, is_tame & is_feasible(coupling, found, point.x) & _closes_the_gap(
        found, charge, least, plain_price
    )


def is_feasible(coupling: Coupling, found: Found, x: Array) -> Array:
    """Whether x meets each constraint, and lies on it if it has a price, but for rounding."""
    used, scales = coupling.usage(x), found.scales
    rounding = jnp.minimum(
        found.point.rounding, _MOST_ROUNDING * epsilon(x.dtype) * scales.reach * scales.size
    )
    return jnp.all(
        jnp.abs(used - coupling.bound(found.point.prices, used)) <= USAGE_ULPS * rounding
    )


def _closes_the_gap(found: Found, charge: Array, least: Any, plain_price: Array) -> Array:
    """Whether x is as cheap, with its charges, as the best plan at those charges."""
    x = found.point.x
    value = found.point.value
    # A strong pull adds to the point's own prices, and must not excuse a gap.
    unpulled = plain_price + typical_price(least.prices) + jnp.mean(jnp.abs(charge))
    price = jnp.minimum(found.point.price_scale, unpulled)
    eps = epsilon(charge.dtype)
    # A row with no bounds of its own can run off for a rounding error. It must have stopped.
    runs_off = ~least.ok[..., None]
    is_still = found.curvature * jnp.abs(x - found.center) <= USAGE_ULPS * eps * price
    other, other_value = jnp.where(runs_off, x, least.x), jnp.where(least.ok, least.value, value)
    gap = jnp.sum(value - other_value + jnp.sum(charge * (x - other), -1))
    terms = jnp.sum(jnp.abs(value)) + jnp.vdot(jnp.abs(charge) + price, jnp.abs(x))
    return (gap <= USAGE_ULPS * eps * terms) & jnp.all(is_still | ~runs_off)
