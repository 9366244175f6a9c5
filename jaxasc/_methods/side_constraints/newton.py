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
    """From `start`'s prices, with its x as the center. Also returns whether it converged."""
    center, eps, zero = start.x, epsilon(start.x.dtype), jnp.zeros_like(curvature)

    def respond(charge: Array) -> tuple[Array, tuple[Array, ...]]:
        solution = coupling.solve(charge, center, curvature)
        return solution.x, (solution.value, solution.prices, jnp.all(solution.ok))

    def advance(now: _State, solves: Array) -> _State:
        line = now.line
        prices, last = _along(coupling, now.point, line.direction, line.step)[0], now.point
        charge = coupling.charge(prices)
        x, change, (value, own_prices, ok) = jax.linearize(respond, charge, has_aux=True)
        used = coupling.usage(x)
        gradient, step = used - coupling.bound(prices, used), prices - last.prices
        slope = jnp.where(ok, gradient @ step / line.step, -line.slope)
        # The cost curves at least as the pull does, so the dual rose by more than this slope shows.
        rise = gradient @ step + curvature / 2 * jnp.sum((x - last.x) ** 2)
        is_good = (slope <= _FLAT * line.slope) & (
            (slope >= 0) | (rise >= _ENOUGH * last.gradient @ step)
        )
        is_good |= jnp.all(jnp.abs(gradient) <= 2 * last.rounding)
        accepted = (solves == 0) | (ok & is_good) | (line.solves >= _LINE_SOLVES)

        def turn() -> _State:
            moves = change(probes[0])
            free = moves != 0
            # How far a free variable typically falls for a unit of charge.
            compliance = -jnp.vdot(probes[0], moves) / jnp.sum(jnp.where(free, probes[0] ** 2, 0))
            compliance = jnp.where(compliance > 0, compliance, 1 / curvature)
            price_scale = typical_price(own_prices) + jnp.mean(jnp.abs(charge))
            size = jnp.maximum(jnp.max(jnp.abs(x)), scales.size)
            rounding = (
                eps
                * scales.reach
                * (size + jnp.minimum(price_scale * compliance, 2 * size / eps**0.5))
            )
            point = Point(prices, x, value, gradient, rounding, price_scale, ok)
            moved = jnp.where(exact, 0, _BESIDE_THE_MOVE * jnp.sqrt(jnp.mean((x - center) ** 2)))
            miss, before = (
                jnp.max(jnp.abs(each) / rounding) for each in (gradient, now.point.gradient)
            )
            has_stalled = (solves > 0) & (miss <= USAGE_ULPS / 4) & (2 * miss > before)
            converged = has_stalled | jnp.all(
                jnp.abs(gradient) <= jnp.maximum(2 * rounding, moved * scales.reach)
            )
            trust = jnp.clip(now.trust * jnp.clip(now.line.step, 0.25, 4), 2.0**-10, 16)
            violation = jnp.max(jnp.abs(gradient) / scales.reach) / (trust * size)
            # Near a corner, Entropy gives almost nothing, and a step would go to any price.
            softness = jnp.maximum(
                compliance, size / (_LEAP * jnp.maximum(price_scale, scales.price))
            )
            diagonal = compliance * coupling.squared_lengths(jnp.where(free, probes, 0))
            damping = scales.lengths * softness * jnp.maximum(violation, eps) + eps**0.5 * diagonal
            is_idle = converged | ~accepted
            tolerance = jnp.where(is_idle, 2, jnp.where(exact, _RESIDUAL**4, _RESIDUAL)).astype(
                x.dtype
            )
            direction = _newton_direction(coupling, change, point, diagonal, damping, tolerance)
            slope = gradient @ _along(coupling, point, direction, eps)[1]
            line = _Line(
                direction,
                slope,
                zero + 1,
                (zero, slope),
                (zero + jnp.inf, zero),
                0 * now.line.solves,
            )
            is_tame = price_scale <= RUNAWAY * scales.price
            return _State(point, line, trust, ~converged & ok & is_tame, converged)

        return by_rows(accepted, turn(), now._replace(line=_narrowed(line, slope)))

    count = jnp.zeros_like(curvature, jnp.int32)
    line = _Line(0 * start.prices, zero, zero + 1, (zero, zero), (zero, zero), count)
    first = _State(start, line, zero + 1, count == 0, count > 0)
    last = iterate(advance, first, lambda now: now.going, _SOLVES, freeze=False)
    return last.point, last.converged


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
    """Damping bounds the step of a constraint that no free variable feels."""
    active = (point.prices != 0) | (point.gradient != 0)

    def product(direction: Array) -> Array:
        fall = -coupling.usage(change(coupling.charge(direction)))
        return jnp.where(active, fall, 0) + damping * direction

    # In these units the system has a diagonal of about 1, and a right side of at most 1.
    unit = lax.rsqrt(diagonal + damping)
    size = jnp.max(jnp.abs(unit * point.gradient))
    side = jnp.where(size == 0, 0, unit * point.gradient / size)
    # Under `shard_map`, JAX 0.12 needs both tolerances to vary as the system does.
    limits: Any = {"tol": tolerance, "atol": jnp.zeros_like(size), "maxiter": 2 * side.size}
    return size * unit * cg(lambda v: unit * product(unit * v), side, **limits)[0]
