"""The part that each variable plays at an optimum: free, flat, or held by a bound or a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, huge, largest, maximum, minimum, tiny
from jaxasc._methods.answer import Answer
from jaxasc._objectives.base import derivative
from jaxasc._problem import Problem


class Roles(NamedTuple):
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


def roles_of(problem: Problem, answer: Answer) -> Roles:
    x, dtype = answer.x, answer.x.dtype
    slope, curvature = derivative(problem.objective._slope, x)
    regular = answer.ok & jnp.isfinite(slope) & (curvature < huge(dtype))
    movable = problem.lower < problem.upper
    at_upper = jnp.where(movable, x >= problem.upper, slope < answer.prices)
    at_lower = (x <= problem.lower) & ~at_upper
    between = answer.ok & ~at_lower & ~at_upper

    reach, on_kink = jnp.zeros_like(x), jnp.zeros_like(between)
    if problem.objective._traits.kinked:
        typical = problem.typical()
        reach = epsilon(dtype) * (8 * jnp.abs(x) + typical) + 8 * tiny(dtype)
        on_kink = between & _slope_jumps(problem, x, reach)

    give = jnp.where(curvature > 1 / huge(dtype), 1 / curvature, jnp.inf)
    distance = jnp.where(slope == answer.prices, 0, jnp.abs(slope - answer.prices))
    distance = jnp.where(movable, minimum(distance, largest(dtype) / 2), largest(dtype))
    priority = jnp.where(regular & between & ~on_kink, give, -distance)
    return Roles(regular, problem.inside(), curvature, at_lower, at_upper, on_kink, reach, priority)


def _slope_jumps(problem: Problem, x: Array, reach: Array) -> Array:
    """Whether the slope rises across x by much more than curvature and rounding explain."""
    (left, left_bend), (right, right_bend) = (
        derivative(problem.objective._slope, clip(x + side, problem.lower, problem.upper))
        for side in (-reach, reach)
    )
    rounding = epsilon(x.dtype) * (jnp.abs(left) + jnp.abs(right)) + tiny(x.dtype)
    explained = reach * maximum(left_bend, right_bend) + rounding
    return (right - left > 64 * explained) & jnp.isfinite(right - left)
