"""The part that each variable plays at an optimum: free, flat, or held by a bound or a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, huge, largest, maximum, minimum, tiny
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problems.nested import Box


class Roles(NamedTuple):
    ok: Array
    regular: Array
    """The row is solved, and the cost has a finite slope and curvature at x."""
    harmless: Array
    """An x at which to evaluate the cost instead, where the result is not wanted."""
    curvature: Array
    at_lower: Array
    at_upper: Array
    on_kink: Array
    reach: Array
    """How far from x the pieces on either side of a kink are probed."""
    priority: Array
    """As in `System`."""


def roles_of(problem: Box, x: Array, prices: Array, ok: Array) -> Roles:
    problem, x, prices, dtype = *lax.stop_gradient((problem, x, prices)), x.dtype
    slope, curvature = derivative(problem.objective._slope, x)
    regular = ok & jnp.isfinite(slope) & (curvature < huge(dtype))
    movable = problem.lower < problem.upper
    at_upper = jnp.where(movable, x >= problem.upper, slope < prices)
    at_lower = (x <= problem.lower) & ~at_upper
    between = ok & ~at_lower & ~at_upper

    reach, on_kink = jnp.zeros_like(x), jnp.zeros_like(between)
    if problem.objective._traits.kinked:
        typical = problem.typical()
        reach = epsilon(dtype) * (8 * jnp.abs(x) + typical) + 8 * tiny(dtype)
        on_kink = between & _slope_jumps(problem, x, reach)

    give = jnp.where(curvature > 1 / huge(dtype), 1 / curvature, jnp.inf)
    distance = jnp.where(slope == prices, 0, jnp.abs(slope - prices))
    distance = jnp.where(movable, minimum(distance, largest(dtype) / 2), largest(dtype))
    priority = jnp.where(regular & between & ~on_kink, give, -distance)
    return Roles(
        ok, regular, problem.inside(), curvature, at_lower, at_upper, on_kink, reach, priority
    )


def _slope_jumps(problem: Box, x: Array, reach: Array) -> Array:
    """Whether the slope rises across x by much more than curvature and rounding explain."""
    (left, left_bend), (right, right_bend) = (
        derivative(problem.objective._slope, clip(x + side, problem.lower, problem.upper))
        for side in (-reach, reach)
    )
    rounding = epsilon(x.dtype) * (jnp.abs(left) + jnp.abs(right)) + tiny(x.dtype)
    explained = reach * maximum(left_bend, right_bend) + rounding
    return (right - left > 64 * explained) & jnp.isfinite(right - left)


def slopes_and_holds(roles: Roles, x: Array, problem: Box) -> tuple[Array, Array]:
    """What the problem sets, with x and the roles fixed: each slope, and where each x is held."""
    objective = problem.objective._detached(~roles.regular, ~roles.ok)
    slope = objective._slope(jnp.where(roles.regular, x, roles.harmless))
    held = jnp.where(roles.at_upper, problem.upper, jnp.where(roles.at_lower, problem.lower, 0))
    if problem.objective._traits.kinked:
        held = jnp.where(roles.on_kink, _kink_position(roles, x, problem.objective), held)
    return jnp.where(roles.regular, slope, 0), jnp.where(roles.ok, held, 0)


def live_curvature(roles: Roles, x: Array, prices: Array, objective: Objective) -> Array:
    """Curvature enters the higher derivatives, except where its own derivative would overflow."""
    limit = largest(x.dtype) ** 0.5 / 2**16 * (1 + jnp.abs(lax.stop_gradient(prices)))
    tame = roles.regular & (roles.curvature < limit)
    curvature = objective._detached(~tame, ~roles.ok)._curvature(jnp.where(tame, x, roles.harmless))
    return jnp.where(tame, curvature, jnp.where(roles.regular, roles.curvature, 0))


def _kink_position(roles: Roles, x: Array, objective: Objective) -> Array:
    """A function that has the derivative of the kink's position.

    Two pieces meet there, so it moves by the difference of their changes over the jump in slope.
    """
    objective = objective._detached(~roles.on_kink, ~roles.ok)
    before, after = (
        jnp.where(roles.on_kink, x + side, roles.harmless) for side in (-roles.reach, roles.reach)
    )
    jump = jnp.where(roles.on_kink, objective._slope(after) - objective._slope(before), 1)
    scale = lax.stop_gradient(1 / jump)  # or the square of a small jump would underflow
    return (objective._value(before) - objective._value(after)) * scale / (jump * scale)
