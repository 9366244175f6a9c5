"""Solve a batch of rows: search, recover, price and verify."""

import dataclasses
from collections.abc import Callable
from typing import Any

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
from jaxasc._problems.nested import Problem
from jaxasc._problems.optimality import causes_for
from jaxasc._status import NO_FAULT, Cause, first_fault

Form = Callable[..., Problem]
"""(objective, shape, *arrays) -> the problem."""

_KINDS = "nested", "ascending", "stored"
"""In the order of `Kind` in problem.h."""


def find(problem: Problem, like: Array, search: Callable[[Problem], Bracket] = search) -> Answer:
    admitted = [check.met for check in problem.checks()]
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
    """`find` for (objective, the arrays of the form)."""

    form: Form

    results = (
        Result(),  # x
        Result(),  # prices
        Result(),  # level
        Result("int32"),  # blocks
        Result("int32", per_row=True),  # fault
        Result("int8"),  # active
        Result(),  # flat_width
    )

    def problem(self, operands: Any, shape: Shape) -> Problem:
        objective, arrays = operands
        return self.form(objective, shape, *arrays)

    def causes(self, operands: Any, shape: Shape) -> list[Cause]:
        problem = self.problem(operands, shape)
        outcomes = causes_for(problem.kind, problem.objective._traits.trusted)
        return [*(check.cause for check in problem.checks()), *outcomes]

    def answer(self, operands: Any, shape: Shape) -> Answer:
        return Answer(*run(self, operands, shape, operands[1][0].dtype))

    def is_worth_tiling(self, operands: Any) -> bool:
        return _has_separate_rows(operands[0])

    def in_jax(self, operands: Any, like: Array) -> Any:
        return find(self.problem(operands, like.shape), like)

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> Any:
        def solve(operands: Any, like: Array, model: Any = None) -> Answer:
            """With a model, that cost and its bounds on x stand in for the problem's."""
            problem = self.problem(operands, like.shape)
            box, absent = model or problem, with_rank(0, like.ndim, like.dtype)
            # The kernel finds the datum itself.
            limits = (
                operands[1][:2] if problem.kind == "nested" else (problem.floor, problem.ceiling)
            )
            (family, *tilt), parameters = term_operands(box.objective)
            arrays = [
                absent if problem.kind == "nested" else problem.alpha,
                *((absent, absent) if problem.kind == "ascending" else limits),
                box.lower,
                box.upper,
                absent if problem.retention is None else problem.retention,
                *parameters,
            ]
            checks = problem._replace(objective=box.objective).checks()
            options = [
                _KINDS.index(problem.kind),
                family,
                len(tilt),
                problem.retention is not None,
                len(checks),
            ]
            return Answer(*kernel("find", arrays, options, like, everything=model is not None))

        if has_struct(operands[0]):
            return solve(operands, like)
        can_gather = kernel.partitions == 1 and _has_separate_rows(operands[0])
        return Newton(self.problem, solve, find).solve(operands, like, can_gather)


class FindWithActiveSet(Find):
    """The kernel classifies the variables while their row is in its cache. Around a solve as quick
    as a quadratic one, that saves a derivative several passes over the whole batch."""

    results = (*Find.results, Result("int8"), Result())  # type: ignore[assignment]

    @staticmethod
    def suits(objective: Objective) -> bool:
        return has_struct(objective) and type(objective._terms()[0]) is Quadratic

    def in_jax(self, operands: Any, like: Array) -> Any:
        answer, box = super().in_jax(operands, like), self.problem(operands, like.shape).folded()[0]
        held = active_set_of(box, answer.x, answer.prices, answer.ok)
        return answer._replace(roles=held.roles(), priority=held.priority)
