"""The paper's H: the x that each variable chooses, within its bounds, at a given price."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxasc._floats import clip, epsilon, key_midpoint, maximum, minimum, tiny
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problem import Problem
from jaxasc._pytree import Pytree
from jaxasc._schedules.base import Schedule

_NEWTON_STEPS = 6
"""After this many steps, every other one bisects."""


class ClosedForm(Pytree):
    inverse_slope: Partial
    lower: Array
    upper: Array

    def __call__(self, price: Array) -> Array:
        return clip(self.inverse_slope(price), self.lower, self.upper)


class _Search(NamedTuple):
    count: Array
    x: Array
    low: Array
    high: Array


class Numerical(Pytree):
    """Solves `slope(x) = price` by Newton's method, guarded by bisection."""

    objective: Objective
    lower: Array
    upper: Array
    inside: Array
    lowest_slope: Array
    highest_slope: Array
    resolution: Array
    """Differences in x smaller than this are lost in the row's sums."""

    def __call__(self, price: Array) -> Array:
        lower, upper, price = jnp.broadcast_arrays(self.lower, self.upper, price)
        return self.between(price, lower, upper, certain=True)

    def between(self, price: Array, low: Array, high: Array, certain: Array | bool) -> Array:
        """H(price), given that it lies in [low, high].

        A `certain` answer is enclosed from both sides. Otherwise a small Newton step is trusted,
        which a kink or a barrier can fool.
        """
        eps = epsilon(price.dtype)
        trusted_step = jnp.where(certain, 0, eps**0.5 / 4).astype(price.dtype)
        low = jnp.where(price >= self.highest_slope, high, low)
        high = jnp.where(price < self.lowest_slope, low, high)

        def tolerance(x: Array) -> Array:
            return eps * jnp.abs(x) + self.resolution

        def is_open(x: Array, low: Array, high: Array) -> Array:
            return high - low > 3 * tolerance(x)

        def refine(search: _Search) -> _Search:
            count, x, low, high = search
            slope, curvature = derivative(self.objective._slope, x)
            # Where the function is undefined, head for the inside.
            below = (slope <= price) | (jnp.isnan(slope) & (x < self.inside))
            step = (price - slope) / curvature
            # Always move a little, so that the root gets enclosed from its other side too.
            newton = x + jnp.where(below, maximum(tolerance(x), step), minimum(-tolerance(x), step))
            new_low, new_high = jnp.where(below, x, low), jnp.where(below, high, x)
            usable = (new_low < newton) & (newton < new_high) & ((count < _NEWTON_STEPS) | (count % 2 == 1))
            settled = (jnp.abs(step) < trusted_step * jnp.abs(x)) | ~is_open(x, new_low, new_high)
            root = clip(jnp.where(jnp.isfinite(step), x + step, x), new_low, new_high)
            trial = jnp.where(usable, newton, key_midpoint(new_low, new_high))
            moving = low < high
            return _Search(
                count + 1,
                jnp.where(moving, jnp.where(settled, root, trial), x),
                jnp.where(settled, root, new_low),
                jnp.where(settled, root, new_high),
            )

        def unfinished(search: _Search) -> Array:
            patience = 2 * jnp.finfo(price.dtype).bits + 2 * _NEWTON_STEPS
            return (search.count < patience) & (jnp.max(search.high - search.low) > 0)

        # The price is mid-way between those of the two ends, so the root is near mid-way too.
        far_apart = high - low > 1024 * jnp.abs(self.inside) + 1024
        x = jnp.where(far_apart, clip(self.inside, low + tolerance(low), high - tolerance(high)), low / 2 + high / 2)
        x = jnp.where(low < high, x, low)
        return lax.while_loop(unfinished, refine, _Search(jnp.int32(0), x, low, high)).x


Response = ClosedForm | Numerical


def response_of(schedule: Schedule, problem: Problem) -> Response:
    objective, lower, upper = problem.objective, problem.lower, problem.upper
    if (inverse_slope := objective._inverse_slope()) is not None:
        return ClosedForm(inverse_slope, lower, upper)
    lower, upper = (schedule.full(bound, bound.dtype) for bound in (lower, upper))
    typical = schedule.sum(jnp.abs(problem.alpha)) / schedule.n
    resolution = epsilon(lower.dtype) / 8 * typical + tiny(lower.dtype)
    slopes = objective._slope(lower), objective._slope(upper)
    return Numerical(objective, lower, upper, problem.inside(), *slopes, resolution)
