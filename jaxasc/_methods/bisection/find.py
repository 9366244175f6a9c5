"""Solve a batch of rows: search, recover, price and verify."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, get_args

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._kernel.dispatch import Kernel, Result, Routine, run
from jaxasc._methods.bisection.bracket import Bracket
from jaxasc._methods.bisection.newton import Newton
from jaxasc._methods.bisection.pricing import price, price_drop
from jaxasc._methods.bisection.recovery import between_ties, recover, up_to_bounds
from jaxasc._methods.bisection.search import search
from jaxasc._methods.bisection.verification import verify
from jaxasc._numerics.maps import Restart
from jaxasc._numerics.sweeps import following, preceding, sweep
from jaxasc._objectives.base import Objective
from jaxasc._objectives.compiled import has_struct, term_operands
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.active_set import active_set_of
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, SEVERED, Answer
from jaxasc._problems.problem import Kind, Problem
from jaxasc._status import NO_FAULT, first_fault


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
    active = jnp.where((active == 0) & problem.is_final(), SEVERED, active)

    ok = fault == NO_FAULT
    x, prices, level = (jnp.where(ok, each, jnp.nan) for each in (x, prices, level))
    flat_width = bracket.x_high - bracket.x_low
    return Answer(x, prices, level, jnp.where(ok, blocks, -1), fault, active, flat_width)


def _has_separate_rows(objective: Objective) -> bool:
    return not any(term._spans_rows for term in objective._terms())


@dataclasses.dataclass(frozen=True)
class Find(Routine):
    """`find`, on a kernel where it can be. The problem has no level cost."""

    results = (
        Result(),  # x
        Result(),  # prices
        Result(),  # level
        Result("int32"),  # blocks
        Result("int32", per_row=True),  # fault
        Result("int8"),  # active
        Result(),  # flat_width
    )

    def answer(self, problem: Problem, shape: Shape) -> Answer:
        if problem.origin is None:
            return Answer(*run(self, problem, shape, problem.alpha.dtype))
        own = problem.from_origin()
        answer = self.answer(own, shape)
        level = jnp.where(
            answer.level >= own.ceiling, problem.ceiling, answer.level + problem.origin
        )
        return answer._replace(level=jnp.where(answer.level <= own.floor, problem.floor, level))

    def is_worth_tiling(self, problem: Problem) -> bool:
        return _has_separate_rows(problem.objective)

    def in_jax(self, problem: Problem, like: Array) -> Any:
        return find(problem, like)

    def on_kernel(self, problem: Problem, like: Array, kernel: Kernel) -> Any:
        if has_struct(problem.objective):
            return _on_kernel(problem, like, kernel)
        solve_model = functools.partial(_on_kernel, kernel=kernel, everything=True)
        can_gather = kernel.partitions == 1 and _has_separate_rows(problem.objective)
        return Newton(solve_model, find).solve(problem, like, can_gather)


class FindWithActiveSet(Find):
    """The kernel classifies the variables while it has their row at hand. Around a solve as
    quick as a quadratic one, that saves a derivative several passes over the whole batch."""

    results = (*Find.results, Result("int8"), Result())  # type: ignore[assignment]

    @staticmethod
    def suits(objective: Objective) -> bool:
        return has_struct(objective) and type(objective._terms()[0]) is Quadratic

    def in_jax(self, problem: Problem, like: Array) -> Any:
        answer = find(problem, like)
        held = active_set_of(problem.folded()[0], answer.x, answer.prices, answer.ok)
        return answer._replace(roles=held.roles(), priority=held.priority)


def _on_kernel(problem: Problem, like: Array, kernel: Kernel, everything: bool = False) -> Answer:
    """The operands and the options are in the order of those in problem.h."""
    absent, leaks = with_rank(0, like.ndim, like.dtype), problem.retention is not None
    (family, *linear), parameters = term_operands(problem.objective)
    level_bounds = problem.floor, problem.ceiling, problem.level_scale
    operands = [
        problem.alpha,
        *((absent,) * 3 if problem.kind == "ascending" else level_bounds),
        problem.lower,
        problem.upper,
        absent if problem.retention is None else problem.retention,
        *parameters,
    ]
    options = family, get_args(Kind).index(problem.kind), len(linear), leaks
    state = 12 + 3 * (problem.kind != "ascending") + 6 * leaks, 6 * leaks
    return Answer(*kernel("find", operands, options, like, everything, state))
