"""A faster way for costs with no inverse slope: Newton steps, each one solve on the kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, far_out, tiny
from jaxasc._objectives.compiled import Local
from jaxasc._problems.answer import Answer
from jaxasc._methods.bisection.verification import stationary
from jaxasc._objectives.base import Objective, Sum, derivative
from jaxasc._objectives.linear import Linear
from jaxasc._problems.nested import Problem
from jaxasc._status import NO_FAULT, first_fault

_STEPS = 24
_ULPS = 32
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
        count, at, going, _ = state
        model = _model(problem, at)
        answer = solve_model(Sum(model), bounds.lower, bounds.upper)
        x, prices = answer.x, answer.prices
        slope, bend = derivative(objective._slope, x)
        miss = slope - prices
        held = ((x <= lower) & (miss >= 0)) | ((x >= upper) & (miss <= 0)) | (lower >= upper)
        slack = bend * nudge(x) + precision * jnp.abs(prices)
        close = held | ((jnp.abs(miss) <= slack / 2) & jnp.isfinite(slack))
        # With no curvature there is nothing for Newton's method to work with.
        state_of_row = jnp.max(
            jnp.where(close, 0, jnp.where((bend == 0) & jnp.isfinite(slope), 2, 1)),
            -1,
            keepdims=True,
        )
        going &= answer.ok & (state_of_row == 1)
        # A row that has stopped keeps its model, and so its answer.
        point = jnp.where(jnp.isfinite(slope + bend), x, at + (x - at) * (255 / 256))
        return count + 1, jnp.where(going, point, at), going, answer

    zeros, rows = jnp.zeros_like(like), jnp.zeros_like(like[..., :1], jnp.int32)
    blank = Answer(zeros, zeros, zeros.astype(jnp.int8), zeros.astype(jnp.int32), zeros, rows)
    start = jnp.int32(0), _first_point(problem), invalid + rows == NO_FAULT, blank
    answer = lax.while_loop(lambda state: (state[0] < _STEPS) & jnp.any(state[2]), step, start)[3]

    x, prices = answer.x, answer.prices
    good = stationary(objective, lower, upper, x, prices, nudge(x), precision)
    # Ties, runaways and slopes near underflow are for the search to judge.
    curved = objective._curvature(x) * (jnp.abs(x) + problem.typical()) > tiny(x.dtype) ** 0.5
    pressed = (
        jnp.abs(objective._slope(x) - prices) > precision * jnp.abs(prices) + tiny(x.dtype) ** 0.5
    )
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


def _model(problem: Problem, at: Array) -> tuple[Local, Linear]:
    """It has the cost's slope and curvature at one point, and its curvature at another nearby."""
    below, above = at - problem.lower, problem.upper - at
    size = jnp.minimum(jnp.maximum(below, above) / 2, (jnp.abs(at) + problem.typical() / 64) / 4)
    offset = jnp.where(above > below, size, -size)
    slope, bend = derivative(problem.objective._slope, at)
    skew = (jnp.sqrt(bend / problem.objective._curvature(at + offset)) - 1) / offset
    slope, bend = (jnp.where(problem.lower < problem.upper, each, 1) for each in (slope, bend))
    return Local(at, bend, jnp.where(jnp.isfinite(skew), skew, 0)), Linear(slope)
