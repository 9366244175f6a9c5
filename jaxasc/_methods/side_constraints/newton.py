"""The prices y of one proximal step.

With x(y) the plan when each variable is charged A^T y and pulled towards the center, the dual
function is concave and has the gradient A x(y) - (the bound that y presses on). Its Hessian is
-A J A^T, where J is how far x falls as its charge rises. Conjugate gradients solve for Newton's
direction from products with J, each of which is one derivative of the solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxasc._numerics.floats import clip, epsilon
from jaxasc._numerics.loops import by_rows, iterate
from jaxasc._numerics.tolerances import USAGE_ULPS
from jaxasc._objectives.steering import Steering

_PROBES = 6


class Coupling(NamedTuple):
    plan: Callable[[Steering], Any]
    usage: Callable[[Array], Array]
    """A, to a flat array."""
    lower: Array
    upper: Array
    zeros: Array
    """Like x."""

    def charge(self, prices: Array) -> Array:
        """What the prices add to each variable's unit cost: their product with A's transpose."""
        return jax.linear_transpose(self.usage, self.zeros)(prices)[0]

    def solve(self, charge: Array, center: Array, curvature: Array | float) -> Any:
        return self.plan(Steering(charge, center, jnp.asarray(curvature, center.dtype)))

    def bound(self, side: Array, used: Array) -> Array:
        """The one that a price of this sign presses on. For 0, `used` within the bounds."""
        return jnp.where(
            side > 0,
            self.upper,
            jnp.where(side < 0, self.lower, clip(used, self.lower, self.upper)),
        )

    def probes(self) -> Array:
        """Fixed random directions in x."""
        shape, dtype = (_PROBES, *self.zeros.shape), self.zeros.dtype
        return jax.random.normal(jax.random.key(0), shape, dtype) + self.zeros[None]

    def squared_lengths(self, probes: Array) -> Array:
        """About those of A's rows, over the variables where the probes are not 0."""
        return jnp.mean(jax.vmap(self.usage)(probes) ** 2, 0)


class Scales(NamedTuple):
    size: Array
    """Of x."""
    price: Array
    """Of a variable's price."""
    lengths: Array
    """The squared length of each constraint."""
    reach: Array
    """How much each one's usage moves if every x moves by 1."""


_SOLVES, _LINE_SOLVES = 160, 16
_FLAT = 0.4
"""A line search ends where the slope has fallen to this part of the one that it began with,"""
_ENOUGH = 0.1
"""and the dual has surely risen by this part of what that slope promised."""
_RESIDUAL = 0.1
"""The part of the gradient that conjugate gradients may leave."""
_BESIDE_THE_MOVE = 0.01
"""A step need only be accurate to this part of the distance that x has moved from the center."""
_LEAP = 64
"""A step that is trusted changes the charges by at most about this many times the prices."""
_GROWTH, _LEAST_TRUST, _MOST_TRUST = 4, 2.0**-10, 16
"""The trust region follows the last line search's step, by at most this factor at a time."""
_SOON = 0.1
"""A price is about to reach 0 if this part of its own Newton step would take it there."""
RUNAWAY = 1024
"""Charges this many times the prices suggest that no plan meets the constraints."""


class Point(NamedTuple):
    prices: Array
    x: Array
    value: Array
    gradient: Array
    rounding: Array
    """Of each constraint's usage."""
    price_scale: Array
    ok: Array


class _Line(NamedTuple):
    """A search along a direction, between a step at which the dual still rises and one beyond."""

    direction: Array
    slope: Array
    step: Array
    near: tuple[Array, Array]
    far: tuple[Array, Array]
    """Each is a step, and the slope there."""
    solves: Array


class _State(NamedTuple):
    point: Point
    line: _Line
    trust: Array
    """How far x may move in a step, as a part of its size."""
    going: Array
    converged: Array


def proximal_step(
    coupling: Coupling, scales: Scales, probes: Array, start: Point, curvature: Array, exact: Array
) -> tuple[Point, Array]:
    """From `start`'s prices, with its x as the center, repeat

        y <- y + step * (A J A^T + damping)^-1 gradient.

    Each pass makes one solve, which either ends a line search or narrows it. Also returns whether
    the prices converged."""
    center, eps, zero = start.x, epsilon(start.x.dtype), jnp.zeros_like(curvature)

    def respond(charge: Array) -> tuple[Array, tuple[Array, ...]]:
        solution = coupling.solve(charge, center, curvature)
        return solution.x, (solution.value, solution.prices, jnp.all(solution.ok))

    def advance(now: _State, solves: Array) -> _State:
        prices = _along(coupling, now.point, now.line.direction, now.line.step)[0]
        charge = coupling.charge(prices)
        x, change, (value, own_prices, ok) = jax.linearize(respond, charge, has_aux=True)
        response, used = _response(change, probes[0], curvature), coupling.usage(x)
        price_scale = typical_price(own_prices) + jnp.mean(jnp.abs(charge))
        size = jnp.maximum(jnp.max(jnp.abs(x)), scales.size)
        from_prices = jnp.minimum(price_scale * response.compliance, 2 * size / eps**0.5)
        rounding = eps * scales.reach * (size + from_prices)
        gradient = used - coupling.bound(prices, used)
        point = Point(prices, x, value, gradient, rounding, price_scale, ok)

        slope, ends_the_line = _slope_and_verdict(now, point, curvature)
        accepted = (solves == 0) | ends_the_line
        moved = jnp.where(exact, 0, jnp.sqrt(jnp.mean((x - center) ** 2)))
        converged = _is_within(point, _BESIDE_THE_MOVE * moved * scales.reach)
        converged |= (solves > 0) & _has_stalled(now.point, point)

        growth = jnp.clip(now.line.step, 1 / _GROWTH, _GROWTH)
        trust = jnp.clip(now.trust * growth, _LEAST_TRUST, _MOST_TRUST)
        diagonal = coupling.squared_lengths(jnp.where(response.free, probes, 0))
        diagonal *= response.compliance
        damping = _damping(scales, point, response, size, trust) + eps**0.5 * diagonal
        residual = jnp.where(exact, _RESIDUAL**4, _RESIDUAL)
        residual = jnp.where(converged | ~accepted, 2, residual).astype(x.dtype)  # 2 takes no step
        direction = _newton_direction(coupling, change, point, diagonal, damping, residual)
        line = _line(direction, gradient @ _along(coupling, point, direction, eps)[1])
        going = ~converged & ok & (price_scale <= RUNAWAY * scales.price)
        turned = _State(point, line, trust, going, converged)
        return by_rows(accepted, turned, now._replace(line=_narrowed(now.line, slope)))

    first = _State(start, _line(0 * start.prices, zero), zero + 1, zero == 0, zero > 0)
    last = iterate(advance, first, lambda now: now.going, _SOLVES, freeze=False)
    return last.point, last.converged


class _Response(NamedTuple):
    free: Array
    compliance: Array
    """How far a free variable typically falls for a unit of charge."""


def _response(change: Callable[[Array], Array], probe: Array, curvature: Array) -> _Response:
    moves = change(probe)
    compliance = -jnp.vdot(probe, moves) / jnp.sum(jnp.where(moves != 0, probe**2, 0))
    return _Response(moves != 0, jnp.where(compliance > 0, compliance, 1 / curvature))


def _slope_and_verdict(now: _State, point: Point, curvature: Array) -> tuple[Array, Array]:
    """The dual's slope along the line, and whether the point meets Wolfe's conditions."""
    last, line, step = now.point, now.line, point.prices - now.point.prices
    slope = jnp.where(point.ok, point.gradient @ step / line.step, -line.slope)
    # The cost curves at least as the pull does, so the dual rose by more than this slope shows.
    rise = point.gradient @ step + curvature / 2 * jnp.sum((point.x - last.x) ** 2)
    has_risen = (slope >= 0) | (rise >= _ENOUGH * last.gradient @ step)
    is_good = (slope <= _FLAT * line.slope) & has_risen
    is_good |= jnp.all(jnp.abs(point.gradient) <= 2 * last.rounding)
    return slope, (point.ok & is_good) | (line.solves >= _LINE_SOLVES)


def _is_within(point: Point, tolerance: Array) -> Array:
    return jnp.all(jnp.abs(point.gradient) <= jnp.maximum(2 * point.rounding, tolerance))


def _has_stalled(last: Point, point: Point) -> Array:
    """Whether a miss that is a few times the rounding has failed to halve."""
    miss, before = (jnp.max(jnp.abs(each.gradient) / point.rounding) for each in (point, last))
    return (miss <= USAGE_ULPS / 4) & (2 * miss > before)


def _damping(scales: Scales, point: Point, response: _Response, size: Array, trust: Array) -> Array:
    """Levenberg and Marquardt's: in proportion to the violation, so that it fades at the end."""
    violation = jnp.max(jnp.abs(point.gradient) / scales.reach) / (trust * size)
    # Near a corner, Entropy gives almost nothing, and a step would go to any price.
    least = size / (_LEAP * jnp.maximum(point.price_scale, scales.price))
    compliance = jnp.maximum(response.compliance, least)
    return scales.lengths * compliance * jnp.maximum(violation, epsilon(size.dtype))


def _line(direction: Array, slope: Array) -> _Line:
    zero = jnp.zeros_like(slope)
    ends = (zero, slope), (zero + jnp.inf, zero)
    return _Line(direction, slope, zero + 1, *ends, zero.astype(jnp.int32))


def typical_price(prices: Array) -> Array:
    return jnp.mean(jnp.where(jnp.isfinite(prices), jnp.abs(prices), 0))


def _along(
    coupling: Coupling, point: Point, direction: Array, step: Array | float
) -> tuple[Array, Array]:
    """The prices after a step, and the direction there. An inequality's price stops at 0."""
    prices = point.prices + step * direction
    side = jnp.where(point.prices != 0, jnp.sign(point.prices), jnp.sign(point.gradient))
    stopped = (side * prices <= 0) & (coupling.lower < coupling.upper) & (step > 0)
    return jnp.where(stopped, 0, prices), jnp.where(stopped, 0, direction)


def _narrowed(line: _Line, slope: Array) -> _Line:
    """A secant step on the slope, which falls along the line."""
    near, far = (
        jax.tree.map(lambda a, b, is_end=is_end: jnp.where(is_end, a, b), (line.step, slope), end)
        for is_end, end in ((slope > 0, line.near), (slope <= 0, line.far))
    )
    share = jnp.clip(near[1] / (near[1] - far[1]), 0.2, 0.8)
    step = jnp.where(far[0] == jnp.inf, 4 * near[0], near[0] + share * (far[0] - near[0]))
    step = jnp.where(line.solves + 1 < _LINE_SOLVES, step, near[0])
    return line._replace(step=step, near=near, far=far, solves=line.solves + 1)


def _newton_direction(
    coupling: Coupling,
    change: Callable[[Array], Array],
    point: Point,
    diagonal: Array,
    damping: Array,
    tolerance: Array,
) -> Array:
    """Damping bounds the step of a constraint that no free variable feels. As in Bertsekas's
    method, a price that is about to reach 0 goes there alone, or it would block the others."""
    after = point.prices + _SOON * point.gradient / (diagonal + damping)
    leaves = (jnp.sign(after) * point.prices < 0) & (coupling.lower < coupling.upper)
    active = ((point.prices != 0) | (point.gradient != 0)) & ~leaves
    gradient = jnp.where(active, point.gradient, 0)

    def product(direction: Array) -> Array:
        fall = -coupling.usage(change(coupling.charge(direction)))
        return jnp.where(active, fall, 0) + damping * direction

    # In these units the system has a diagonal of about 1, and a right side of at most 1.
    unit = lax.rsqrt(diagonal + damping)
    size = jnp.max(jnp.abs(unit * gradient))
    side = jnp.where(size == 0, 0, unit * gradient / size)
    # Under `shard_map`, JAX 0.12 needs both tolerances to vary as the system does.
    limits: Any = {"tol": tolerance, "atol": jnp.zeros_like(size), "maxiter": 2 * side.size}
    direction = size * unit * cg(lambda v: unit * product(unit * v), side, **limits)[0]
    return jnp.where(leaves, -point.prices, direction)
