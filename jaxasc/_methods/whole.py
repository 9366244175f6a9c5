"""Allocations in whole units.

Replace each cost by its chords between whole numbers. With whole bounds that problem has a whole
optimum, and rounding the prefix sums of any optimum finds one. A quadratic's chords have a closed
form. Any other cost starts from its continuous optimum and is modelled near that by four chords,
which lie on or above it. So each step lowers the cost, until the true chords agree with the prices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import row_zeros
from jaxasc._methods.bisection.bracket import pinned
from jaxasc._methods.bisection.find import Find
from jaxasc._methods.bisection.verification import ULPS
from jaxasc._numerics.floats import clip, epsilon, huge, maximum, minimum, tiny
from jaxasc._numerics.recurrences import recurrence
from jaxasc._numerics.sweeps import following, is_last, preceding
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Piecewise, WholeQuadratic
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.answer import Answer
from jaxasc._problems.box import BOUND_ULPS, Check, feasible
from jaxasc._problems.nested import Problem, ascending, nested
from jaxasc._problems.optimality import causes_for
from jaxasc._status import MAX_VARIABLES, NO_FAULT, Cause, Status, first_fault

_STEPS = 64
_FIRST_REACH, _GROWTH = 4, 4
"""How far the outer chords first reach, and how much further after x has gone to their end."""
_MOST_FORGIVEN = 0.25
"""However large the numbers, a bound further than this from a whole number is not taken for it."""
_ROUND_UP_FROM = 0.618
"""Ties share in simple fractions, so their sums stay clear of the golden ratio."""

TOO_LARGE = Cause(
    Status.INACCURATE,
    "This x or its prefix sum is too large for the float type to count in whole units. Use "
    "float64, or larger units.",
)


def in_whole_units(find: Find, operands: Any, shape: Shape) -> tuple[Answer, list[Cause]]:
    like = row_zeros(operands, shape, operands[1][0].dtype)
    problem = find.problem(operands, shape)
    folded, inner = problem.folded()[0], Find(find.compiled, _bounded(problem.kind))
    arrays, checks = _rounded_inward(folded, operands[1], like)
    checks = problem.checks() + checks
    outcomes = causes_for(problem.kind, problem.objective._traits.trusted)

    def solve(objective: Objective, lower: Array, upper: Array) -> Answer:
        """Faults count from the first of the outcomes. A model that is not valid is the last."""
        operands = objective, [*arrays[:-2], lower, upper]
        answer = inner.answer(operands, shape)
        fault = answer.fault - len(inner.problem(operands, shape).checks()) * MAX_VARIABLES
        fault = jnp.where(fault < 0, (len(outcomes) - 1) * MAX_VARIABLES, fault)
        fault = jnp.where(answer.ok, NO_FAULT, fault)
        return answer._replace(fault=fault, level=like, active=None, flat_width=None)

    first, *others = folded.objective._terms()
    whole = inner.problem((folded.objective, arrays), shape)
    if isinstance(first, Quadratic) and folded.objective._traits.invertible:
        chords = Objective._sum_of([WholeQuadratic(first.center, first.weight), *others])
        answer = solve(chords, whole.lower, whole.upper)
        x, stationary = _rounded(answer.x), jnp.ones_like(like, bool)
    else:
        answer, stationary = _by_chords(whole, solve)
        x = answer.x

    level, limit = recurrence(like, 1, x - whole.alpha), 1 / epsilon(like.dtype)
    totals = jnp.sum(x, -1, keepdims=True) if problem.kind == "ascending" else level + whole.datum
    bounds = pinned(whole.floor, whole.ceiling, answer.prices, following(answer.prices, 0))
    optimal = (
        stationary
        & (bounds.low <= level)
        & (level <= bounds.high)
        & (whole.lower <= x)
        & (x <= whole.upper)
    )
    countable = (jnp.abs(x) < limit) & (jnp.abs(totals) < 2 * limit) & (jnp.abs(level) < 2 * limit)
    invalid = first_fault([check.met for check in checks], shape)
    unchecked = first_fault([countable, optimal], shape, first_cause=len(checks) + len(outcomes))
    unsolved = jnp.where(answer.ok, NO_FAULT, answer.fault + len(checks) * MAX_VARIABLES)
    fault = jnp.minimum(jnp.minimum(invalid, unsolved), unchecked)

    ok = fault == NO_FAULT
    x, prices = jnp.where(ok, x, jnp.nan), jnp.where(ok, answer.prices, jnp.nan)
    answer = Answer(x, prices, level, jnp.where(ok, answer.blocks, -1), fault)
    return answer, [*(check.cause for check in checks), *outcomes, TOO_LARGE, outcomes[-1]]


def _bounded(kind: str) -> Any:
    return _ascending_between if kind == "ascending" else nested


def _ascending_between(
    objective: Objective, shape: Shape, alpha: Array, lower: Array, upper: Array
) -> Problem:
    return ascending(objective, shape, alpha, upper)._replace(lower=lower)


def _up(bound: Array, rounding: Array | None = None) -> Array:
    """The least whole number at or above the bound, forgiving a rounding error."""
    if rounding is None:
        rounding = BOUND_ULPS * epsilon(bound.dtype) * maximum(jnp.abs(bound), 1)
    nearest = jnp.round(bound)
    return jnp.where(
        jnp.abs(bound - nearest) <= minimum(rounding, _MOST_FORGIVEN), nearest, jnp.ceil(bound)
    )


def _rounded_inward(
    problem: Problem, arrays: list[Array], like: Array
) -> tuple[list[Array], list[Check]]:
    """The arrays of `_bounded`'s form, and whether they leave any whole numbers."""
    lower = maximum(
        _up(problem.lower), jnp.ceil(problem.objective._domain() + jnp.zeros((), like.dtype))
    )
    upper = -_up(-problem.upper)
    checks = [
        feasible(lower <= upper, "No whole number lies between the bounds on this x. Widen them.")
    ]
    if problem.kind == "nested":
        least, most = _up(arrays[0]), -_up(-arrays[1])
        complaint = "No whole number lies between prefix_min and prefix_max. Widen them."
        return [least, most, lower, upper], [*checks, feasible(least <= most, complaint)]

    alpha, row = (
        problem.alpha,
        jnp.zeros_like(problem.alpha, shape=(*problem.alpha.shape[:-1], like.shape[-1])),
    )

    def with_fractions() -> tuple[Array, Array]:
        fractions = alpha - jnp.round(alpha)
        due = recurrence(row, 1, fractions)
        rounding = epsilon(like.dtype) * recurrence(
            row, 1, jnp.where(fractions != 0, 2 * jnp.abs(alpha) + jnp.abs(due), 0)
        )
        whole = _up(due, rounding)
        return jnp.round(alpha) + (whole - preceding(whole, 0)), ~is_last(row) | (
            whole == -_up(-due, rounding)
        )

    alpha, met = lax.cond(
        jnp.all(alpha == jnp.round(alpha)), lambda: (alpha + row, row == 0), with_fractions
    )
    return [alpha, lower, upper], [
        *checks,
        feasible(met, "sum(alpha) is not a whole number. Round it."),
    ]


def _rounded(x: Array) -> Array:
    """Each prefix sum, and so each x, goes to a whole number next to it."""

    def with_fractions() -> Array:
        carried = jnp.floor(recurrence(x, 1, x - jnp.round(x)) + (1 - _ROUND_UP_FROM))
        return jnp.round(x) + (carried - preceding(carried, 0))

    return lax.cond(jnp.any(jnp.abs(x - jnp.round(x)) > 0), with_fractions, lambda: x)


class _Descent(NamedTuple):
    taken: Array
    answer: Answer
    reach: Array
    stationary: Array


def _by_chords(problem: Problem, solve: Any) -> tuple[Answer, Array]:
    objective, lower, upper = problem.objective, problem.lower, problem.upper

    def chord(start: Array, end: Array, otherwise: Array | float) -> Array:
        """A cost may be undefined on its bounds, where its limit counts, or infinite."""
        hair = epsilon(start.dtype) * jnp.abs(start + end) / 2
        begin = jnp.where(jnp.isnan(objective._value(start)), start + hair, start)
        stop = jnp.where(jnp.isnan(objective._value(end)), end - hair, end)
        slope = objective._divergence(begin, stop, jnp.zeros_like(start)) / (end - start)
        steepest = jnp.where(objective._value(begin) == jnp.inf, -1, 1).astype(start.dtype) * huge(
            start.dtype
        )
        slope = jnp.where(jnp.abs(slope) < huge(start.dtype), slope, steepest)
        return jnp.where(start < end, slope, otherwise)

    def step(now: _Descent) -> _Descent:
        x = now.answer.x
        far_left, left, right, far_right = (
            clip(x + a, lower, upper) for a in (-now.reach, -1, 1, now.reach)
        )
        below, above = chord(left, x, -jnp.inf), chord(x, right, jnp.inf)
        below = jnp.where(left < x, below, jnp.where(x < right, above, 0))
        above = jnp.where(x < right, maximum(above, below), below)
        slopes = (
            minimum(chord(far_left, left, below), below),
            below,
            above,
            maximum(chord(right, far_right, above), above),
        )
        found = solve(
            Piecewise(jnp.stack([left, x, right], -1), jnp.stack(slopes, -1), 0 * x[..., :1]),
            far_left,
            far_right,
        )
        moved, prices = _rounded(found.x), found.prices

        slack = 2 * ULPS * epsilon(x.dtype) * jnp.abs(prices) + 4 * tiny(x.dtype)
        stationary = chord(maximum(moved - 1, lower), moved, -jnp.inf) <= prices + slack
        stationary &= chord(moved, minimum(moved + 1, upper), jnp.inf) >= prices - slack
        reach = jnp.where(
            jnp.abs(moved - x) >= now.reach,
            _GROWTH * now.reach,
            maximum(jnp.ceil(now.reach / 2), 2),
        )
        going = is_going(now)
        after = found._replace(x=moved), reach, stationary
        return _Descent(
            now.taken + 1, *jax.tree.map(lambda a, b: jnp.where(going, a, b), after, now[1:])
        )

    def is_going(now: _Descent) -> Array:
        return now.answer.ok & ~jnp.all(now.stationary, -1, keepdims=True)

    relaxed = solve(objective, lower, upper)
    x = jnp.round(relaxed.x)
    start = _Descent(
        jnp.int32(0), relaxed._replace(x=x), jnp.full_like(x, _FIRST_REACH), jnp.zeros_like(x, bool)
    )
    last = lax.while_loop(lambda now: (now.taken < _STEPS) & jnp.any(is_going(now)), step, start)
    return last.answer, last.stationary
