"""A faster way for costs with no inverse slope: Newton steps, each one solve on the kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._floats import clip, epsilon, far_out, tiny
from jaxasc._methods.answer import Answer
from jaxasc._methods.verification import stationary
from jaxasc._objectives.base import Objective, Sum, derivative
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problem import Problem
from jaxasc._status import NO_FAULT, first_fault

_STEPS = 24
_ULPS = 16
"""A row is kept only if it is as good as a search would leave it."""

_State = tuple[Array, Array, Array, Answer]


def by_newton(
    problem: Problem,
    like: Array,
    solve_model: Callable[[Objective, Array, Array], Answer],
    by_search: Callable[[], Answer],
) -> Answer:
    """The kernel checks the levels, and the true cost's slope is checked here.

    Rows that do not pass, for a kink say, take the answer of the search.
    """
    invalid = first_fault([check.met for check in problem.checks()], like.shape)
    bounds, problem = problem.folded()[0], problem.searchable(like)
    objective, lower, upper = problem.objective, problem.lower, problem.upper
    precision = _ULPS * epsilon(like.dtype)

    def nudge(x: Array) -> Array:
        return precision * jnp.abs(x) + _ULPS * problem.resolution()

    def step(state: _State) -> _State:
        count, at, going, answer = state
        slope, curvature = derivative(objective._slope, at)
        slope, curvature = (jnp.where(lower < upper, each, 1) for each in (slope, curvature))
        model = Sum((Quadratic(at, curvature), Linear(slope)))
        new = solve_model(model, bounds.lower, bounds.upper)
        x, prices = new.x, new.prices

        miss, bend = derivative(objective._slope, x)
        miss -= prices
        held = ((x <= lower) & (miss >= 0)) | ((x >= upper) & (miss <= 0))
        close = jnp.abs(miss) <= bend * nudge(x) / 2 + precision / 2 * jnp.abs(prices)
        settled = jnp.all(held | close | (lower >= upper), -1, keepdims=True)
        answer = jax.tree.map(lambda a, b: jnp.where(going, a, b), new, answer)
        at = jnp.where(going, _next_point(problem, at, curvature, x, miss, bend, held), at)
        # With no curvature there is nothing for Newton's method to work with.
        curved = jnp.all((curvature > 0) | held, -1, keepdims=True)
        return count + 1, at, going & new.ok & curved & ~settled, answer

    zeros, rows = jnp.zeros_like(like), jnp.zeros_like(like[..., :1], jnp.int32)
    blank = Answer(zeros, zeros, zeros.astype(jnp.int8), zeros.astype(jnp.int32), zeros, rows)
    start = jnp.int32(0), _first_point(problem), invalid + rows == NO_FAULT, blank
    answer = lax.while_loop(lambda state: (state[0] < _STEPS) & jnp.any(state[2]), step, start)[3]

    x, prices = answer.x, answer.prices
    good = stationary(objective, lower, upper, x, prices, nudge(x), precision)
    # Ties, runaways and slopes near underflow are for the search to judge.
    curved = objective._curvature(x) * (jnp.abs(x) + problem.typical()) > tiny(x.dtype) ** 0.5
    pressed = jnp.abs(objective._slope(x) - prices) > precision * jnp.abs(prices) + tiny(x.dtype) ** 0.5
    good &= (curved | pressed | (lower >= upper)) & (jnp.abs(x) < far_out(x.dtype))
    kept = answer.ok & jnp.all(good, -1, keepdims=True)

    def with_search() -> Answer:
        return jax.tree.map(lambda a, b: jnp.where(kept, a, b), answer, by_search())

    return lax.cond(jnp.all(kept), lambda: answer, with_search)


def _first_point(problem: Problem) -> Array:
    """The row's mean demand, kept away from the bounds, where the cost may have a pole."""
    mean, inside = jnp.mean(problem.alpha, -1, keepdims=True), problem.inside()
    middle = jnp.where((mean > problem.lower) & (mean < problem.upper), mean, inside)
    margin = jnp.minimum((problem.upper - problem.lower) / 4, jnp.abs(middle))
    return clip(middle, problem.lower + margin, problem.upper - margin)


def _next_point(
    problem: Problem, at: Array, curvature: Array, x: Array, miss: Array, bend: Array, held: Array
) -> Array:
    """Where to expand the cost next: nearer than x to each variable's response to its new price.

    A step to where the cost bends far more sharply, or is undefined, is cut short.
    """
    corrected = clip(x - miss / bend, problem.lower, problem.upper)
    too_far = ~(bend <= 16 * curvature) | ~jnp.isfinite(miss)
    inward = jnp.abs(corrected - x) < jnp.abs(x - at) / 2
    point = jnp.where(too_far, at + (x - at) * 0.75, jnp.where(inward, corrected, x))
    return jnp.where(held & jnp.isfinite(bend), x, point)
