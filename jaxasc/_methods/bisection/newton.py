"""A faster way for costs with no inverse slope: Newton steps, each one solve on the kernel.

The kernel checks the levels, and the true cost's slope is checked here. If a row does not pass, for
a kink say, the whole batch is searched, and that row takes the search's answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, far_out, tiny
from jaxasc._numerics.loops import by_rows, iterate
from jaxasc._numerics.tolerances import NEWTON_ULPS
from jaxasc._objectives.base import Sum, derivative
from jaxasc._objectives.compiled import Local
from jaxasc._objectives.linear import Linear
from jaxasc._problems.box import stationary
from jaxasc._problems.problem import Answer, Problem
from jaxasc._status import NO_FAULT, first_fault

_STEPS = 24
_SHORT_OF_A_POLE = 255 / 256
"""How much of a step is taken if it ends where the cost has no finite slope."""


class _Iterate(NamedTuple):
    point: Array
    """Where the cost is modelled. A row that has stopped keeps it, and so keeps its answer."""
    going: Array
    answer: Answer


def by_newton(
    problem: Problem, like: Array, solve: Callable[[Problem], Answer], search: Callable[[], Answer]
) -> Answer:
    """Repeat  point <- the optimum of the cost's model at that point,  which `solve` finds."""
    bounds, own = problem.folded()[0], problem.searchable(like)
    lower, upper, eps = own.lower, own.upper, epsilon(like.dtype)

    def step(now: _Iterate, _: Array) -> _Iterate:
        answer = solve(bounds._replace(objective=_model(own, now.point)))
        x, prices = answer.x, answer.prices
        slope, curvature = derivative(own.objective._slope, x)
        miss = slope - prices
        held = ((x <= lower) & (miss >= 0)) | ((x >= upper) & (miss <= 0)) | (lower >= upper)
        slack = curvature * _nudge(own, x) + NEWTON_ULPS * eps * jnp.abs(prices)
        close = held | ((jnp.abs(miss) <= slack / 2) & jnp.isfinite(slack))
        # With no curvature there is nothing for Newton's method to work with, so the row stops.
        stuck = (curvature == 0) & jnp.isfinite(slope)
        misses = jnp.where(close, 0, jnp.where(stuck, -jnp.inf, jnp.ones_like(x)))
        going = now.going & answer.ok & (jnp.sum(misses, -1, keepdims=True) > 0)
        shorter = now.point + (x - now.point) * _SHORT_OF_A_POLE
        point = jnp.where(jnp.isfinite(slope + curvature), x, shorter)
        return _Iterate(jnp.where(going, point, now.point), going, answer)

    invalid = first_fault(problem.checks(), like.shape)
    # The kernel fails a row whose point is NaN.
    point = jnp.where(invalid == NO_FAULT, _first_point(own), jnp.nan)
    blank = jax.tree.map(jnp.zeros_like, solve(bounds._replace(objective=Linear(point))))
    start = _Iterate(point, blank.fault == 0, blank)
    answer = iterate(step, start, lambda now: now.going, _STEPS, freeze=False).answer
    kept = (invalid != NO_FAULT) | _is_final(own, answer)
    answer = lax.cond(jnp.all(kept), lambda: answer, lambda: by_rows(kept, answer, search()))
    return answer._replace(fault=jnp.where(invalid == NO_FAULT, answer.fault, invalid))


def _is_final(problem: Problem, answer: Answer) -> Array:
    objective, lower, upper = problem.objective, problem.lower, problem.upper
    x, prices, precision = answer.x, answer.prices, NEWTON_ULPS * epsilon(answer.x.dtype)
    good = stationary(objective, lower, upper, x, prices, _nudge(problem, x), precision)
    # Ties, runaways and slopes near underflow are for the search to judge.
    faint = tiny(x.dtype) ** 0.5
    curved = objective._curvature(x) * (jnp.abs(x) + problem.typical()) > faint
    pressed = jnp.abs(objective._slope(x) - prices) > precision * jnp.abs(prices) + faint
    good &= (curved | pressed | (lower >= upper)) & (jnp.abs(x) < far_out(x.dtype))
    return answer.ok & jnp.all(good, -1, keepdims=True)


def _nudge(problem: Problem, x: Array) -> Array:
    return NEWTON_ULPS * (epsilon(x.dtype) * jnp.abs(x) + problem.resolution())


def _first_point(problem: Problem) -> Array:
    """The row's mean demand, kept away from the bounds, where the cost may have a pole."""
    mean, inside = jnp.mean(problem.alpha, -1, keepdims=True), problem.inside()
    middle = jnp.where((mean > problem.lower) & (mean < problem.upper), mean, inside)
    margin = jnp.minimum((problem.upper - problem.lower) / 4, jnp.abs(middle))
    return clip(middle, problem.lower + margin, problem.upper - margin)


def _model(problem: Problem, at: Array) -> Sum:
    """It has the cost's slope and curvature at one point, and its curvature at another: a quarter
    of the point's size away, on the side with more room."""
    below, above = at - problem.lower, problem.upper - at
    size = jnp.minimum(jnp.maximum(below, above) / 2, (jnp.abs(at) + problem.typical() / 64) / 4)
    offset = jnp.where(above > below, size, -size)
    slope, curvature = derivative(problem.objective._slope, at)
    skew = (jnp.sqrt(curvature / problem.objective._curvature(at + offset)) - 1) / offset
    slope, curvature = (jnp.where(problem.lower < problem.upper, a, 1) for a in (slope, curvature))
    return Sum((Local(at, curvature, jnp.where(jnp.isfinite(skew), skew, 0)), Linear(slope)))
