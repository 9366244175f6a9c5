"""The paper's H: the x that each variable chooses, within its bounds, at a given price."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, key_midpoint, maximum, minimum
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.sweeps import count
from jaxasc._objectives.base import derivative
from jaxasc._problems.problem import Problem

_NEWTON_STEPS = 8
"""How many steps Newton's method gets before every other step bisects."""

_WIDE = 1024
"""An interval this many times as wide as its numbers are large is bisected by exponent."""


class Response(Protocol):
    def __call__(self, price: Array, low: Array, high: Array) -> Array:
        """H(price), given that it lies in [low, high]."""


class _State(NamedTuple):
    taken: Array
    x: Array
    low: Array
    high: Array


def response_of(problem: Problem) -> Response:
    objective = problem.objective
    if objective._traits.invertible:
        return lambda price, low, high: clip(objective._inverse_slope(price), low, high)
    lowest, highest = objective._slope(problem.lower), objective._slope(problem.upper)
    lowest, highest, inside = in_one_loop((lowest, highest, problem.inside()))

    def respond(price: Array, low: Array, high: Array) -> Array:
        low = jnp.where(price >= highest, high, low)
        return _root(problem, inside, price, low, jnp.where(price < lowest, low, high))

    return respond


def _root(problem: Problem, inside: Array, price: Array, low: Array, high: Array) -> Array:
    """Enclose the solution of `slope(x) = price`: by Newton's method, or else by bisection."""
    eps, resolution = epsilon(low.dtype), problem.resolution()

    def far_apart(low: Array, high: Array) -> Array:
        return high - low > _WIDE * (jnp.abs(inside) + jnp.abs(clip(0.0, low, high)))

    start = jnp.where(far_apart(low, high), clip(inside, low, high), low / 2 + high / 2)
    price, start, first_low, first_high = in_one_loop((price, start, low, high))

    def step(state: _State) -> _State:
        taken, x, low, high = state
        slope, curvature = derivative(problem.objective._slope, x)
        # Where the function is undefined, head for the inside.
        below = (slope <= price) | (jnp.isnan(slope) & (x < inside))
        low, high = jnp.where(below, x, low), jnp.where(below, high, x)
        tolerance = eps * jnp.abs(x) + resolution
        move = (price - slope) / jnp.abs(curvature)
        # On a kink, stay on the end that an earlier round found, or x would creep away from it.
        kink = jnp.where(low == first_low, low, jnp.where(high == first_high, high, x))
        root = clip(jnp.where(jnp.isfinite(move), x + move, kink), low, high)

        # Always move enough to change the slope, so as to enclose the root from its other side.
        least = maximum(eps * jnp.abs(price / curvature), tolerance)
        newton = x + jnp.where(below, maximum(move, least), minimum(move, -least))
        early = taken < _NEWTON_STEPS
        trusted = (low < newton) & (newton < high) & (early | (taken % 2 == 1))
        middle = jnp.where(
            early & ~far_apart(low, high), low / 2 + high / 2, key_midpoint(low, high)
        )
        # Where the cost is linear in pieces, the root is often at one of the two ends.
        end = jnp.where(below, high, low)
        by_end = end + jnp.where(below, -4, 4) * (eps * jnp.abs(end) + resolution)
        try_end = (taken < 2) & (curvature == 0) & (low < by_end) & (by_end < high)
        trial = jnp.where(trusted, newton, jnp.where(try_end, by_end, middle))

        done = ~(high - low > 3 * tolerance)
        x, low, high = in_one_loop([jnp.where(done, root, each) for each in (trial, low, high)])
        return _State(taken + 1, x, low, high)

    def unfinished(state: _State) -> Array:
        most = 2 * (jnp.finfo(low.dtype).bits + _NEWTON_STEPS)
        return (state.taken < most) & (count(state.high > state.low, None) > 0)

    return lax.while_loop(unfinished, step, _State(jnp.int32(0), start, first_low, first_high)).x
