"""Allocations in whole units.

Replace each cost by its chords between whole numbers. With whole bounds that problem has a whole
optimum, and rounding the prefix sums of any optimum finds one. A quadratic's chords have a closed
form. Any other cost starts from its continuous optimum and is modelled near that by four chords,
which lie on or above it. So each step lowers the cost, until the true chords agree with the prices.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import row_zeros
from jaxasc._kernel.routines import recurrence
from jaxasc._methods.bisection.bracket import pinned
from jaxasc._methods.bisection.find import Find
from jaxasc._numerics.floats import clip, epsilon, huge, maximum, minimum, tiny
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import following, is_last, preceding
from jaxasc._numerics.tolerances import BOUND_ULPS, OPTIMALITY_ULPS
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Piecewise, WholeQuadratic
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.box import nearest_to_zero, optimality_fault
from jaxasc._problems.problem import Answer, Problem
from jaxasc._status import NO_FAULT, Check, Fault, Status, first_fault, renamed, status_of

_STEPS = 64
_FIRST_REACH, _GROWTH = 4, 4
"""How far the outer chords first reach, and how much further after x has gone to their end."""
_MOST_FORGIVEN = 0.25
"""However large the numbers, a bound further than this from a whole number is not taken for it."""
_ROUND_UP_FROM = 0.618
"""Ties share in simple fractions, so their sums stay clear of the golden ratio."""


def in_whole_units(find: Find, problem: Problem, shape: Shape) -> Answer:
    like = row_zeros(problem, shape, problem.alpha.dtype)
    whole, checks = _rounded_inward(problem.folded()[0], like)

    def solve(model: Problem) -> Answer:
        """The user's input is checked below, so what is invalid here is only a model of it."""
        answer = find(model, shape)
        invalid = status_of(answer.fault) == int(Status.INVALID_INPUT)
        fault = renamed(answer.fault, invalid, optimality_fault(whole.objective))
        return answer._replace(fault=fault, level=like, active=None, flat_width=None)

    first, *others = whole.objective._terms()
    if isinstance(first, Quadratic) and whole.objective._traits.invertible:
        chords = Objective._sum_of([WholeQuadratic(first.center, first.weight), *others])
        answer = solve(whole._replace(objective=chords))
        x, stationary = _rounded(answer.x), jnp.ones_like(like, bool)
    else:
        answer, stationary = _by_chords(whole, solve)
        x = answer.x

    checks += problem.checks()
    fault = jnp.where(answer.ok, _verified(whole, x, answer.prices, stationary), answer.fault)
    refused = first_fault(checks, shape)
    return answer._replace(x=x).failing(jnp.where(refused == NO_FAULT, fault, refused))


def _verified(problem: Problem, x: Array, prices: Array, stationary: Array) -> Array:
    """Each row's fault. Whole numbers add exactly, so the bounds must hold exactly."""
    own, limit = problem.measured(), 1 / epsilon(x.dtype)
    level = recurrence(x, 1, x - own.alpha)
    totals = level + nearest_to_zero(problem.floor, problem.ceiling)
    if problem.kind == "ascending":
        totals = jnp.sum(x, -1, keepdims=True)
    countable = (jnp.abs(x) < limit) & (jnp.abs(totals) < 2 * limit) & (jnp.abs(level) < 2 * limit)
    low, high = pinned(own.floor, own.ceiling, prices, following(prices, 0))
    optimal = stationary & (low <= level) & (level <= high) & (own.lower <= x) & (x <= own.upper)
    checks = (
        Check(countable, Fault.TOO_LARGE_TO_COUNT),
        Check(optimal, optimality_fault(own.objective)),
    )
    return first_fault(checks, x.shape)


def _up(bound: Array, rounding: Array | None = None) -> Array:
    """The least whole number at or above the bound, forgiving a rounding error."""
    if rounding is None:
        rounding = BOUND_ULPS * epsilon(bound.dtype) * maximum(jnp.abs(bound), 1)
    nearest = jnp.round(bound)
    return jnp.where(
        jnp.abs(bound - nearest) <= minimum(rounding, _MOST_FORGIVEN), nearest, jnp.ceil(bound)
    )


def _rounded_inward(problem: Problem, like: Array) -> tuple[Problem, list[Check]]:
    """The problem with whole bounds, and whether they leave any whole numbers."""
    lower = maximum(
        _up(problem.lower), jnp.ceil(problem.objective._domain() + jnp.zeros((), like.dtype))
    )
    problem = problem._replace(lower=lower, upper=-_up(-problem.upper))
    checks = [Check(problem.lower <= problem.upper, Fault.NO_WHOLE_X)]
    if problem.kind == "nested":
        floor, ceiling = _up(problem.floor), -_up(-problem.ceiling)
        checks.append(Check(floor <= ceiling, Fault.NO_WHOLE_PREFIX))
        return problem._replace(floor=floor, ceiling=ceiling), checks

    alpha = problem.alpha
    row = jnp.zeros_like(alpha, shape=(*alpha.shape[:-1], like.shape[-1]))

    def with_fractions() -> tuple[Array, Array]:
        fractions = alpha - jnp.round(alpha)
        due = recurrence(row, 1, fractions)
        terms = jnp.where(fractions != 0, 2 * jnp.abs(alpha) + jnp.abs(due), 0)
        rounding = epsilon(like.dtype) * recurrence(row, 1, terms)
        whole, rounded_down = _up(due, rounding), -_up(-due, rounding)
        demands = jnp.round(alpha) + (whole - preceding(whole, 0))
        return demands, ~is_last(row) | (whole == rounded_down)

    alpha, met = lax.cond(
        jnp.all(alpha == jnp.round(alpha)), lambda: (alpha + row, row == 0), with_fractions
    )
    return problem._replace(alpha=alpha), [*checks, Check(met, Fault.TOTAL_NOT_WHOLE)]


def _rounded(x: Array) -> Array:
    """Each prefix sum, and so each x, goes to a whole number next to it."""
    carried = jnp.floor(recurrence(x, 1, x - jnp.round(x)) + (1 - _ROUND_UP_FROM))
    return jnp.round(x) + (carried - preceding(carried, 0))


class _Descent(NamedTuple):
    answer: Answer
    reach: Array
    stationary: Array


def _by_chords(problem: Problem, solve: Callable[[Problem], Answer]) -> tuple[Answer, Array]:
    """Repeat until  chord(x - 1, x) <= price <= chord(x, x + 1),  and say where that holds."""
    objective, lower, upper = problem.objective, problem.lower, problem.upper

    def chord(start: Array, end: Array, otherwise: Array | float) -> Array:
        """A cost may be undefined on its bounds, where its limit counts, or infinite."""
        inset = epsilon(start.dtype) * jnp.abs(start + end) / 2
        begin = jnp.where(jnp.isnan(objective._value(start)), start + inset, start)
        stop = jnp.where(jnp.isnan(objective._value(end)), end - inset, end)
        slope = objective._divergence(begin, stop, jnp.zeros_like(start)) / (end - start)
        side = jnp.where(objective._value(begin) == jnp.inf, -1, 1).astype(start.dtype)
        slope = jnp.where(jnp.abs(slope) < huge(start.dtype), slope, side * huge(start.dtype))
        return jnp.where(start < end, slope, otherwise)

    def step(now: _Descent, _: Array) -> _Descent:
        x = now.answer.x
        far_left, left, right, far_right = (
            clip(x + a, lower, upper) for a in (-now.reach, -1, 1, now.reach)
        )
        # Computed again for each use, a chord could round differently, and fall out of order.
        far_below, below, above, far_above = lax.optimization_barrier(
            [chord(*ends, 0) for ends in pairwise((far_left, left, x, right, far_right))]
        )
        below = jnp.where(left < x, below, above)
        above = jnp.where(x < right, maximum(above, below), below)
        far_below = jnp.where(far_left < left, minimum(far_below, below), below)
        far_above = jnp.where(right < far_right, maximum(far_above, above), above)
        slopes = far_below, below, above, far_above
        model = Piecewise(jnp.stack([left, x, right], -1), jnp.stack(slopes, -1), 0 * x[..., :1])
        found = solve(problem._replace(objective=model, lower=far_left, upper=far_right))
        moved, prices = _rounded(found.x), found.prices

        slack = 2 * OPTIMALITY_ULPS * epsilon(x.dtype) * jnp.abs(prices) + 4 * tiny(x.dtype)
        stationary = chord(maximum(moved - 1, lower), moved, -jnp.inf) <= prices + slack
        stationary &= chord(moved, minimum(moved + 1, upper), jnp.inf) >= prices - slack
        went_all_the_way = jnp.abs(moved - x) >= now.reach
        reach = jnp.where(
            went_all_the_way, _GROWTH * now.reach, maximum(jnp.ceil(now.reach / 2), 2)
        )
        return _Descent(found._replace(x=moved), reach, stationary)

    def is_going(now: _Descent) -> Array:
        return now.answer.ok & ~jnp.all(now.stationary, -1, keepdims=True)

    relaxed = solve(problem)
    x = jnp.round(relaxed.x)
    start = _Descent(relaxed._replace(x=x), jnp.full_like(x, _FIRST_REACH), jnp.zeros_like(x, bool))
    last = iterate(step, start, is_going, _STEPS)
    return last.answer, last.stationary
