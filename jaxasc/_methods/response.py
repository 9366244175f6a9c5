"""The paper's H: the x that each variable chooses, within its bounds, at a given price."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxasc._floats import clip, epsilon, key_midpoint, maximum, minimum, tiny
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problem import Problem
from jaxasc._pytree import Pytree, static
from jaxasc._schedules.base import Schedule

_NEWTON_STEPS = 8
"""How many steps Newton's method gets unguarded, and again before every other step bisects."""

_State = tuple[Array, Array, Array, Array]


class ClosedForm(Pytree):
    inverse_slope: Partial
    lower: Array
    upper: Array

    def __call__(self, price: Array) -> Array:
        return clip(self.inverse_slope(price), self.lower, self.upper)


class Numerical(Pytree):
    """Solves `slope(x) = price`: by Newton's method, guarded by bisection where that stalls."""

    objective: Objective
    lower: Array
    upper: Array
    inside: Array
    lowest_slope: Array
    highest_slope: Array
    resolution: Array
    """Differences in x smaller than this are lost in the row's sums."""
    schedule: Schedule = static()

    def __call__(self, price: Array) -> Array:
        return self.between(price, self.lower, self.upper, certain=True)

    def between(self, price: Array, low: Array, high: Array, certain: Array | bool) -> Array:
        """H(price), given that it lies in [low, high].

        A `certain` answer is enclosed from both sides. Otherwise a small Newton step is trusted,
        which a kink or a barrier can fool.
        """
        at_high, at_low = price >= self.highest_slope, price < self.lowest_slope

        def start() -> Array:
            # The price is mid-way between those of the two ends, so the root is near mid-way too.
            far_apart = self._far_apart(low, high)
            middle = jnp.where(far_apart, clip(self.inside, low, high), low / 2 + high / 2)
            return jnp.where(at_high, high, jnp.where(at_low, low, middle))

        x, moving, stalled = self._newton(price, start(), ~at_high & ~at_low, low, high)

        def enclose() -> Array:
            settled = at_high | at_low | ((moving == 0) & jnp.logical_not(certain))
            ends = (jnp.where(settled, x, end) for end in (low, high))
            return self._enclose(price, jnp.where(moving == 0, x, start()), *ends)

        return self.schedule.cond(certain is True or certain | stalled, enclose, lambda: x)

    def _far_apart(self, low: Array, high: Array) -> Array:
        return high - low > 1024 * (jnp.abs(self.inside) + jnp.abs(clip(0.0, low, high)))

    def _newton(
        self, price: Array, start: Array, moving: Array, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """The last iterate, a 1 where that has not converged, and whether there is any such."""

        def step(state: _State) -> _State:
            count, x, moving, _ = state
            slope, curvature = derivative(self.objective._slope, x)
            # An x stops when it converges, so that it does not depend on how long others take.
            moved = jnp.where(moving > 0, clip(x + (price - slope) / curvature, low, high), x)
            moving = self._is_large_step(x, moved).astype(jnp.int8)
            return count + 1, moved, moving, self._any(lambda flag: flag, moving)

        state = jnp.int32(0), start, moving.astype(jnp.int8), self.schedule.carry(True, (), bool)
        return lax.while_loop(lambda state: (state[0] < _NEWTON_STEPS) & state[3], step, state)[1:]

    def _is_large_step(self, x: Array, moved: Array) -> Array:
        """After a smaller one, converging quadratically, the next step would be nothing."""
        root_epsilon = epsilon(x.dtype) ** 0.5
        small = root_epsilon / 2 * jnp.abs(moved) + self.resolution / root_epsilon
        return jnp.abs(moved - x) > small

    def _enclose(self, price: Array, x: Array, low: Array, high: Array) -> Array:
        def step(state: _State) -> _State:
            count, x, old_low, old_high = state
            slope, curvature = derivative(self.objective._slope, x)
            # Where the function is undefined, head for the inside.
            below = (slope <= price) | (jnp.isnan(slope) & (x < self.inside))
            low, high = jnp.where(below, x, old_low), jnp.where(below, old_high, x)
            tolerance = epsilon(x.dtype) * jnp.abs(x) + self.resolution
            move = (price - slope) / jnp.abs(curvature)
            root = clip(jnp.where(jnp.isfinite(move), x + move, x), low, high)

            # Always move enough to change the slope, so as to enclose the root from its other side.
            least = maximum(epsilon(x.dtype) * jnp.abs(price / curvature), tolerance)
            newton = x + jnp.where(below, maximum(move, least), minimum(move, -least))
            trusted = (
                (low < newton) & (newton < high) & ((count < _NEWTON_STEPS) | (count % 2 == 1))
            )
            by_value = ~self._far_apart(low, high) & (count < _NEWTON_STEPS)
            middle = jnp.where(by_value, low / 2 + high / 2, key_midpoint(low, high))
            # Where the cost is linear in pieces, the root is often at one of the two ends.
            end = jnp.where(below, high, low)
            by_end = end + jnp.where(below, -4, 4) * (
                epsilon(x.dtype) * jnp.abs(end) + self.resolution
            )
            try_end = (count < 2) & (curvature == 0) & (low < by_end) & (by_end < high)
            trial = jnp.where(trusted, newton, jnp.where(try_end, by_end, middle))

            done = ~(high - low > 3 * tolerance)
            x, low, high = (jnp.where(done, root, each) for each in (trial, low, high))
            return count + 1, x, low, high

        def unfinished(state: _State) -> Array:
            count, _, low, high = state
            enough = 2 * (jnp.finfo(x.dtype).bits + _NEWTON_STEPS)
            return (count < enough) & self._any(jnp.subtract, high, low)

        return lax.while_loop(unfinished, step, (jnp.int32(0), x, low, high))[1]

    def _any(self, term: Callable[..., Array], *operands: Array) -> Array:
        """Whether the term is positive anywhere."""
        return jnp.any(self.schedule.max(lambda *each: maximum(term(*each), 0), *operands) > 0)


Response = ClosedForm | Numerical


def response_of(schedule: Schedule, problem: Problem) -> Response:
    objective, lower, upper = problem.objective, problem.lower, problem.upper
    if (inverse_slope := objective._inverse_slope()) is not None:
        return ClosedForm(inverse_slope, lower, upper)
    lower, upper = (schedule.full(bound, bound.dtype) for bound in (lower, upper))
    typical = schedule.sum(jnp.abs(problem.alpha)) / schedule.n
    resolution = epsilon(lower.dtype) / 8 * typical + tiny(lower.dtype)
    slopes = objective._slope(lower), objective._slope(upper)
    return Numerical(objective, lower, upper, problem.inside(), *slopes, resolution, schedule)
