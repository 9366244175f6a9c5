"""Solve a batch of rows: search, recover, price, and verify against the KKT conditions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._kernel.loading import in_order, names
from jaxasc._methods.bisection.bracket import Bracket, block_levels, pinned
from jaxasc._methods.bisection.newton import by_newton
from jaxasc._methods.bisection.recovery import (
    between_ties,
    is_tied,
    price,
    price_drop,
    recover,
    up_to_bounds,
)
from jaxasc._methods.bisection.search import search
from jaxasc._numerics.floats import clip, epsilon, far_out, huge, largest, maximum, minimum, tiny
from jaxasc._numerics.sweeps import Clip, Restart, depth, following, preceding, sweep
from jaxasc._numerics.tolerances import BOUND_ULPS, OPTIMALITY_ULPS, TERM_ULPS
from jaxasc._objectives.base import Objective
from jaxasc._objectives.compiled import has_struct, term_operands
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.active_set import active_set_of
from jaxasc._problems.box import optimality_fault, stationary, underflow
from jaxasc._problems.problem import FREE_END, ON_CEILING, ON_FLOOR, Answer, Problem
from jaxasc._status import Check, Fault, first_fault

_FOR_A_SEARCH, _FOR_BOTH_SIDES, _FOR_A_LEAK = 12, 3, 6
"""How many numbers a GPU's thread keeps at once for each variable: see `Call.state`."""
_INTEGERS = {"blocks": "int32", "fault": "int32", "active": "int8", "roles": "int8"}
RESULTS = tuple(
    Result(_INTEGERS.get(name), 1 if name == "fault" else None) for name in names("FindResult")
)


def find(problem: Problem, like: Array, search: Callable[[Problem], Bracket] = search) -> Answer:
    admitted = problem.checks()
    problem = problem.searchable(like)
    bracket = up_to_bounds(problem, search(problem))
    x, level = recover(problem, bracket)
    prices = price(problem, bracket, x)
    fault = first_fault(admitted + verify(problem, bracket, x, level, prices), x.shape)

    drop, linked = price_drop(problem, prices), problem.floor < problem.ceiling
    if problem.retention is not None:  # keys tell apart what rounded prices cannot
        chosen = bracket.at_minus_infinity | bracket.at_plus_infinity
        by_key = bracket.bounds.ends & linked & ~chosen & ~following(chosen, False)
        side = jnp.where(bracket.bounds.low <= problem.floor, ON_FLOOR, ON_CEILING)
        drop = jnp.where(by_key, side, drop)
    ends = (drop != 0) | problem.is_final()
    blocks = sweep(Restart(preceding(ends, False).astype(jnp.int32), False), 0)
    active = jnp.where(linked, between_ties(problem, bracket, x, level), ON_FLOOR)
    active = jnp.where(drop != 0, drop, active)
    active = jnp.where((active == 0) & problem.is_final(), FREE_END, active)

    flat_width = bracket.x_high - bracket.x_low
    return Answer(x, prices, level, blocks, fault, active.astype(jnp.int8), flat_width).failing(
        fault
    )


@dataclasses.dataclass(frozen=True)
class Find(Routine):
    """`find`, on a kernel where it can be. The problem has no level cost."""

    results: tuple[Result, ...] = RESULTS[:-2]

    def __call__(self, problem: Problem, shape: Shape) -> Answer:
        if problem.origin is None:
            return Answer(*run(self, problem, shape, problem.alpha.dtype))
        own = problem.from_origin()
        answer = self(own, shape)
        level = jnp.where(
            answer.level >= own.ceiling, problem.ceiling, answer.level + problem.origin
        )
        return answer._replace(level=jnp.where(answer.level <= own.floor, problem.floor, level))

    def in_jax(self, problem: Problem, like: Array) -> Any:
        return find(problem, like)

    def on_kernel(self, problem: Problem, like: Array, kernel: Kernel) -> Any:
        if has_struct(problem.objective):
            return _on_kernel(kernel, problem)
        with_prices = dataclasses.replace(kernel, wanted=(0, 1, *kernel.wanted))

        def by_search() -> Answer:
            """As from the kernel, a result that nothing uses is empty."""
            found: Any = enumerate(find(problem, like)[: len(self.results)])
            return Answer(*(a[..., : with_prices.length(i)] for i, a in found))

        return by_newton(problem, like, functools.partial(_on_kernel, with_prices), by_search)


@dataclasses.dataclass(frozen=True)
class FindWithActiveSet(Find):
    """The kernel classifies the variables while it has their row at hand. Around a solve as
    quick as a quadratic one, that saves a derivative several passes over the whole batch."""

    results: tuple[Result, ...] = RESULTS

    @staticmethod
    def suits(objective: Objective) -> bool:
        return has_struct(objective) and type(objective._terms()[0]) is Quadratic

    def in_jax(self, problem: Problem, like: Array) -> Any:
        answer = find(problem, like)
        held = active_set_of(problem.folded()[0], answer.x, answer.prices, answer.ok)
        return answer._replace(roles=held.roles(), compliance=held.compliance)


def _on_kernel(kernel: Kernel, problem: Problem) -> Answer:
    absent = with_rank(0, kernel.like.ndim, kernel.like.dtype)
    leaks, two_sided = problem.retention is not None, problem.kind != "ascending"
    (family, *linear), parameters = term_operands(problem.objective)
    operands = in_order(
        "FindOperand",
        alpha=problem.alpha,
        floor=problem.floor if two_sided else absent,
        ceiling=problem.ceiling if two_sided else absent,
        level_scale=problem.level_scale if two_sided else absent,
        lower=problem.lower,
        upper=problem.upper,
        retention=problem.retention if leaks else absent,
        parameters=parameters,
    )
    kind = names("Kind").index(problem.kind)
    options = in_order("FindOption", family=family, kind=kind, has_linear=len(linear), leaks=leaks)
    numbers = _FOR_A_SEARCH + _FOR_BOTH_SIDES * two_sided + _FOR_A_LEAK * leaks
    return Answer(*kernel("find", operands, options, numbers, cold=_FOR_A_LEAK * leaks))


def verify(
    problem: Problem, bracket: Bracket, x: Array, level: Array, prices: Array
) -> list[Check]:
    objective, precision = problem.objective, OPTIMALITY_ULPS * epsilon(x.dtype)
    short, over = _level_violations(problem, bracket, x, level, prices)
    far = huge(x.dtype) / 2
    limit = jnp.where(bracket.x_high - bracket.x_low > far, far_out(x.dtype), far)
    nudge = precision * jnp.abs(x) + 4 * tiny(x.dtype)
    if not objective._traits.invertible:
        nudge += OPTIMALITY_ULPS * problem.resolution()
    optimal = stationary(objective, problem.lower, problem.upper, x, prices, nudge, precision)
    return [
        *problem.reach_checks(
            ~(short & bracket.at_plus_infinity & (x >= problem.upper)),
            ~(over & bracket.at_minus_infinity & (x <= problem.lower)),
        ),
        Check(~(jnp.abs(x) >= limit), Fault.RUNS_OFF),
        Check(~_unresolved(problem, bracket, x), Fault.UNRESOLVED),
        Check(optimal & ~short & ~over, optimality_fault(objective)),
    ]


def _level_violations(
    problem: Problem, bracket: Bracket, x: Array, recovered: Array, prices: Array
) -> tuple[Array, Array]:
    """Where the sum of x is below, and above, what bounds and prices demand, beyond rounding.

    Sums restart at each pinned level, so one block's rounding hides no other's fault.
    """
    gain, bounds, retention, n = x - problem.alpha, bracket.bounds, problem.retention, x.shape[-1]
    by_price = pinned(problem.floor, problem.ceiling, price_drop(problem, prices), 0)
    low, high = maximum(bounds.low, by_price.low), minimum(bounds.high, by_price.high)
    if retention is not None:
        # Growth would magnify the sum's rounding, so it is taken from the recovered levels, and
        # the sum is held to those.
        gain += maximum(retention - 1, 0) * preceding(recovered, 0)
        retention = minimum(retention, 1)
        low, high = maximum(low, recovered), minimum(high, recovered)
    level = block_levels(gain, bounds, retention)

    # A running bound on the rounding error, in units of epsilon.
    terms = TERM_ULPS * (jnp.abs(x) + jnp.abs(problem.alpha))
    most = jnp.sum(terms, -1, keepdims=True) + depth(n) * jnp.max(jnp.abs(level), -1, keepdims=True)
    initial = jnp.where(bounds.ends, TERM_ULPS * jnp.abs(bounds.low), 0)
    limit, add = jnp.where(bounds.ends, initial, most), terms + jnp.abs(level)
    inherited = [preceding(each, 0) for each in (initial, limit)]
    if retention is not None:  # a store that keeps nothing keeps no error
        inherited = [jnp.where(retention == 0, 0, each) for each in inherited]
    error = sweep(Clip(add, inherited[0] + add, inherited[1] + add), 0)
    error += BOUND_ULPS * problem.level_scale
    tolerance = epsilon(x.dtype) * minimum(error, largest(x.dtype)) + n * tiny(x.dtype)

    short = ~(level >= low - tolerance)
    return short, ~short & ~(level <= high + tolerance)


def _unresolved(problem: Problem, bracket: Bracket, x: Array) -> Array:
    """Where two variables could trade, at prices that the floats cannot tell apart."""
    objective, price, eps = problem.objective, bracket.price, epsilon(x.dtype)
    typical = problem.typical() + jnp.mean(jnp.abs(x), -1, keepdims=True)
    step = OPTIMALITY_ULPS * eps * (jnp.abs(x) + typical) + 4 * tiny(x.dtype)
    if objective._traits.trusted:
        lost = underflow(objective, x.dtype)
        suspect = objective._strictly_convex()
        if objective._traits.invertible:  # H(0) is exact, however small the slopes beside it
            suspect &= x != clip(
                objective._inverse_slope(jnp.zeros_like(x)), problem.lower, problem.upper
            )
    else:
        # A slope that underflows fades into 0, where a flat stretch would end with a clear slope.
        lost = tiny(x.dtype) ** (2 / 3)
        step += jnp.where(problem.typical() == 0, eps, 0)
        beside = [
            jnp.abs(objective._slope(at)) for at in (bracket.x_low - step, bracket.x_high + step)
        ]
        fades = ((beside[0] > 0) & (beside[0] < lost)) | ((beside[1] > 0) & (beside[1] < lost))
        suspect = fades & ((beside[0] == 0) | (beside[1] == 0) | (objective._slope(x) == 0))
    faint = jnp.abs(price) * (OPTIMALITY_ULPS * eps) <= lost
    falls = faint & (x - step > problem.lower) & (objective._slope(x - step) >= price - lost)
    rises = faint & (x + step < problem.upper) & (objective._slope(x + step) <= price + lost)
    is_infinite = bracket.at_minus_infinity | (price >= largest(x.dtype))
    beyond = is_infinite & (problem.lower < problem.upper)
    other_falls, other_rises, other_beyond = (
        jnp.sum(each, -1, jnp.int32, keepdims=True) > each.astype(jnp.int32)
        for each in (falls, rises, beyond)
    )
    trades = (falls & other_rises) | (rises & other_falls)
    return (suspect & trades) | (beyond & is_tied(problem, bracket, x) & other_beyond)
