"""Find and check the answer. Nothing here knows of derivatives."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._floats import maximum
from jaxasc._methods.bisection import bisect
from jaxasc._methods.bracket import Bracket, Grid, every_float
from jaxasc._methods.paper import algorithm_1
from jaxasc._methods.recovery import Point, recover
from jaxasc._methods.response import response_of
from jaxasc._methods.shortcut import likely_prices
from jaxasc._methods.verification import verify
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Restart
from jaxasc._status import MAX_VARIABLES, NO_FAULT, faults

Method = Literal["auto", "bisection", "paper"]

_SHORTCUT_VARIABLES = 256
"""On a smaller tile the shortcut saves microseconds, and takes a second to compile."""


class Answer(NamedTuple):
    x: Array
    prices: Array
    tight: Array
    """+1 where the level is held on its floor, -1 on its ceiling, and 0 where it is free."""
    blocks: Array
    play: Array
    """How far each x could move at the same price."""
    fault: Array

    @property
    def ok(self) -> Array:
        return self.fault == NO_FAULT


class _Attempt(NamedTuple):
    point: Point
    play: Array
    fault: Array


def find(method: Method, schedule: Schedule, problem: Problem) -> Answer:
    def input_faults(problem: Problem, index: Array) -> Array:
        return faults([check.met for check in problem.checks()], index)

    short, first_cause = problem.objective._traits.cheap, len(problem.checks())
    bad_input = schedule.min(schedule.map(input_faults, problem, schedule.index(), short=short))
    problem = problem.folded()[0].with_finite_box()
    if not problem.one_sided:  # the checks forgive bounds that cross by a rounding error
        problem = problem._replace(ceiling=maximum(problem.ceiling, problem.floor))
    (x, prices, ties), play, fault = _search(method, schedule, problem, bad_input != NO_FAULT)
    fault = jnp.minimum(
        bad_input, jnp.where(fault == NO_FAULT, fault, fault + first_cause * MAX_VARIABLES)
    )

    following = schedule.shift(prices, 1, 0)
    held_down = (prices > following) | ((prices == following) & (problem.floor >= problem.ceiling))
    tight = jnp.where(held_down, 1, jnp.where(prices < following, -1, ties))
    changes = schedule.neighbour((prices != following).astype(jnp.int32), -1, 0)
    blocks = schedule.sweep(lambda change: Restart(change, False), changes, start=jnp.int32(0))
    ok = fault == NO_FAULT
    x, prices = jnp.where(ok, x, jnp.nan), jnp.where(ok, prices, jnp.nan)
    return Answer(x, prices, tight, jnp.where(ok, blocks, -1), play, fault)


def _search(method: Method, schedule: Schedule, problem: Problem, hopeless: Array) -> _Attempt:
    dtype = problem.alpha.dtype
    response = response_of(schedule, problem)
    floats = every_float(jnp.zeros((1,) * len(schedule.shape), dtype))
    bits = int(jnp.finfo(dtype).bits)

    def conclude(grid: Grid, bracket: Bracket, exact: Array | bool) -> _Attempt:
        point = recover(schedule, problem, grid, bracket, exact)
        fault = verify(schedule, problem, response, grid, bracket, point, exact)
        return _Attempt(point, bracket.x_high - bracket.x_low, fault)

    if method == "paper":
        return conclude(floats, algorithm_1(schedule, problem, response, floats), True)
    worth_a_shortcut = schedule.branches and math.prod(schedule.shape) >= _SHORTCUT_VARIABLES
    if method == "bisection" or problem.objective._traits.stepped or not worth_a_shortcut:
        return conclude(floats, bisect(schedule, problem, response, floats, bits, True), True)

    # Try a coarse grid, then all floats if a row needs it. As a loop, the two share their code.
    coarse, coarse_rounds = likely_prices(schedule, problem)

    def attempt(state: tuple[Array, _Attempt]) -> tuple[Array, _Attempt]:
        count, kept = state
        exact = count > 0
        grid = jax.tree.map(lambda a, b: jnp.where(exact, a, b), floats, coarse)
        rounds = jnp.where(exact, bits, coarse_rounds)
        new = conclude(grid, bisect(schedule, problem, response, grid, rounds, exact), exact)
        if hopeless.size == 1:
            return count + 1, new
        return count + 1, jax.tree.map(
            lambda a, b: jnp.where(kept.fault == NO_FAULT, a, b), kept, new
        )

    def unfinished(state: tuple[Array, _Attempt]) -> Array:
        count, kept = state
        return (count < 2) & jnp.any((kept.fault != NO_FAULT) & ~hopeless)

    zeros = schedule.full(0, dtype)
    blank = _Attempt(
        Point(zeros, zeros, schedule.full(0, jnp.int8)),
        zeros,
        schedule.carry(0, hopeless.shape, jnp.int32),
    )
    return lax.while_loop(unfinished, attempt, (jnp.int32(0), blank))[1]
