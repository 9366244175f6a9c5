"""A faster way for costs with no inverse slope: Newton steps, each one solve on the kernel.

The kernel checks the levels, and the true cost's slope is checked here. Rows that do not pass, for
a kink say, take the answer of the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.bisection.groups import Slabs
from jaxasc._numerics.floats import clip, epsilon, far_out, tiny
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.sweeps import count
from jaxasc._numerics.tolerances import NEWTON_ULPS
from jaxasc._objectives.base import Sum, derivative
from jaxasc._objectives.compiled import Local
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.separated import separated
from jaxasc._problems.answer import Answer
from jaxasc._problems.optimality import stationary
from jaxasc._problems.problem import Problem
from jaxasc._status import NO_FAULT, first_fault

_STEPS = 24
_SHORT_OF_A_POLE = 255 / 256
"""How much of a step is taken if it ends where the cost has no finite slope."""
_STRAGGLERS = 1 / 8
"""The whole batch takes steps until only this share of its rows is left."""


class _Iterate(NamedTuple):
    steps: Array
    point: Array
    """Where the cost is modelled. A row that has stopped keeps it, and so keeps its answer."""
    going: Array
    answer: Answer


class Newton(NamedTuple):
    solve_model: Callable[[Problem, Array], Answer]
    by_search: Callable[[Problem, Array], Answer]

    def solve(self, problem: Problem, like: Array, partitions: int) -> Answer:
        invalid = first_fault(problem.checks(), like.shape)
        invalid += jnp.zeros_like(like[..., :1], invalid.dtype)
        valid, slabs = invalid == NO_FAULT, Slabs.of(like.shape[:-1], partitions)
        # The kernel fails a row whose point is NaN.
        point = jnp.where(valid, _first_point(problem.searchable(like)), jnp.nan)
        now = self._start(problem, jnp.int32(0), point, valid)
        objective = separated(problem.objective, like) if slabs.is_worth_grouping else None
        if objective is None:
            answer = self._in_one_batch(problem, now)
        else:
            now = self._iterate(problem, now, int(valid.size * _STRAGGLERS))

            def go_on(own: Problem, point: Array, going: Array) -> Answer:
                return self._iterate(own, self._start(own, now.steps, point, going), 0).answer

            def search(own: Problem, x: Array) -> Answer:
                return self.by_search(own, jnp.zeros_like(x))

            own = problem._replace(objective=objective)
            answer = slabs.update(now.answer, now.going, go_on, own, now.point, now.going)
            answer = slabs.update(answer, valid & ~_is_final(problem, answer), search, own, like)
        return answer._replace(fault=jnp.where(valid, answer.fault, invalid))

    def _start(self, problem: Problem, steps: Array, point: Array, going: Array) -> _Iterate:
        """The answer is a blank, and the point fills it where it can: that needs no loop."""

        def blank(result: Array) -> Array:
            fits = (result.shape, result.dtype) == (point.shape, point.dtype)
            return point if fits else jnp.zeros_like(result)

        types = self.solve_model(problem._replace(objective=Linear(point)), point)
        return _Iterate(steps, point, going, jax.tree.map(blank, types))

    def _in_one_batch(self, problem: Problem, start: _Iterate) -> Answer:
        answer = self._iterate(problem, start, 0).answer
        kept = ~start.going | _is_final(problem, answer)

        def with_search() -> Answer:
            searched = self.by_search(problem, jnp.zeros_like(answer.x))
            return in_one_loop(jax.tree.map(lambda a, b: jnp.where(kept, a, b), answer, searched))

        return lax.cond(jnp.all(kept), lambda: answer, with_search)

    def _iterate(self, problem: Problem, start: _Iterate, rows_left: int) -> _Iterate:
        """It takes at least one step."""
        like = jnp.zeros_like(start.point)
        bounds, problem = problem.folded()[0], problem.searchable(like)
        lower, upper = problem.lower, problem.upper

        def step(now: _Iterate) -> _Iterate:
            model = bounds._replace(objective=in_one_loop(_model(problem, now.point)))
            answer = self.solve_model(model, like)
            x, prices = answer.x, answer.prices
            slope, curvature = derivative(problem.objective._slope, x)
            miss = slope - prices
            held = ((x <= lower) & (miss >= 0)) | ((x >= upper) & (miss <= 0)) | (lower >= upper)
            rounding = NEWTON_ULPS * epsilon(x.dtype) * jnp.abs(prices)
            slack = curvature * _nudge(problem, x) + rounding
            close = held | ((jnp.abs(miss) <= slack / 2) & jnp.isfinite(slack))
            # With no curvature there is nothing for Newton's method to work with.
            stuck = (curvature == 0) & jnp.isfinite(slope)
            misses = jnp.where(close, 0, jnp.where(stuck, -jnp.inf, jnp.ones_like(x)))
            shorter = now.point + (x - now.point) * _SHORT_OF_A_POLE
            point = jnp.where(jnp.isfinite(slope + curvature), x, shorter)
            misses, point = in_one_loop((misses, point))
            going = now.going & answer.ok & (jnp.sum(misses, -1, keepdims=True) > 0)
            going &= now.steps + 1 < _STEPS
            return _Iterate(now.steps + 1, jnp.where(going, point, now.point), going, answer)

        def goes_on(now: _Iterate) -> Array:
            return (now.steps == start.steps) | (count(now.going, None) > rows_left)

        return lax.while_loop(goes_on, step, start)


def _is_final(problem: Problem, answer: Answer) -> Array:
    problem = problem.searchable(answer.x)
    objective, lower, upper = problem.objective, problem.lower, problem.upper
    x, prices, precision = answer.x, answer.prices, NEWTON_ULPS * epsilon(answer.x.dtype)
    good = stationary(objective, lower, upper, x, prices, _nudge(problem, x), precision)
    # Ties, runaways and slopes near underflow are for the search to judge.
    faint = tiny(x.dtype) ** 0.5
    curved = objective._curvature(x) * (jnp.abs(x) + problem.typical()) > faint
    pressed = jnp.abs(objective._slope(x) - prices) > precision * jnp.abs(prices) + faint
    good &= (curved | pressed | (lower >= upper)) & (jnp.abs(x) < far_out(x.dtype))
    return answer.ok & (count(~good) == 0)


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
