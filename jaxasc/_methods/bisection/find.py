"""Solve a batch of rows: search, recover, price and verify."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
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
from jaxasc._methods.bisection.verification import cost_checks, verify
from jaxasc._numerics.floats import far_out, huge, largest, maximum, minimum
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.maps import Restart
from jaxasc._numerics.sweeps import following, preceding, sweep
from jaxasc._objectives.base import Objective
from jaxasc._objectives.compiled import has_struct, term_operands
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Quadratic
from jaxasc._problems.active_set import active_set_of
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, SEVERED, Answer
from jaxasc._problems.optimality import optimality_fault
from jaxasc._problems.problem import Kind, Problem
from jaxasc._status import NO_FAULT, Fault, first_fault, is_fault, renamed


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
        return not any(term._spans_rows for term in problem.objective._terms())

    def in_jax(self, problem: Problem, like: Array) -> Any:
        return find(problem, like)

    def on_kernel(self, problem: Problem, like: Array, kernel: Kernel) -> Any:
        if has_struct(problem.objective):
            return _on_kernel(problem, like, kernel)
        on_kernel = functools.partial(_on_kernel, kernel=kernel, also=(0, 1))
        by_search = functools.partial(_search_in_jax, on_kernel)
        return Newton(on_kernel, by_search).solve(problem, like, kernel.partitions)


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


def _search_in_jax(on_kernel: Callable[..., Answer], problem: Problem, like: Array) -> Answer:
    """`find` on valid rows, with only the steps that need the cost left to JAX. The kernel does
    the others, which would take seconds to compile."""
    own = problem.searchable(like)
    bracket, objective, far = search(own), own.objective, huge(like.dtype) / 2
    _, price, x_low, x_high, bounds = bracket
    # Only a block with no finite price needs its slopes.
    slope = objective._slope(jnp.where(price < 0, x_low, x_high))
    slope = jnp.where(price < 0, maximum(slope, -jnp.inf), minimum(slope, jnp.inf))
    slope = jnp.where((price <= -largest(like.dtype)) | (price == jnp.inf), slope, price)
    runs_off = objective._strictly_convex() & (x_high - x_low > far)
    limit = jnp.where(runs_off, jnp.inf, far_out(like.dtype)).astype(like.dtype)
    given = [slope, price, x_low, x_high, limit, *(() if own.retention is None else bounds)]
    flat = problem.folded()[0]._replace(objective=Linear(with_rank(0, like.ndim, like.dtype)))
    answer = on_kernel(flat, like, bracket=in_one_loop(given))

    missed = is_fault(answer.fault, Fault.NOT_OPTIMAL)
    fault = renamed(answer.fault, missed, optimality_fault(objective))
    checks = cost_checks(own, bracket, answer.x, answer.prices)
    fault = jnp.where(answer.ok, first_fault(checks, like.shape), fault)
    ok = fault == NO_FAULT
    x, prices, level = (jnp.where(ok, each, jnp.nan) for each in answer[:3])
    return Answer(x, prices, level, jnp.where(ok, answer.blocks, -1), fault, *answer[5:])


def _on_kernel(
    problem: Problem,
    like: Array,
    kernel: Kernel,
    also: Sequence[int] = (),
    bracket: Sequence[Array] = (),
) -> Answer:
    """The operands and the options are in the order of those in problem.h and given.h."""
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
        *bracket,
    ]
    options = family, get_args(Kind).index(problem.kind), len(linear), leaks, bool(bracket)
    state = 12 + 3 * (problem.kind != "ascending") + 6 * leaks, 6 * leaks
    return Answer(*kernel("find", operands, options, like, also, state))
