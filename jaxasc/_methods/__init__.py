"""Find and check the answer. Nothing here knows of derivatives."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.bisection import bisect, likely_prices
from jaxasc._methods.bracket import Bracket, Grid, every_float
from jaxasc._methods.paper import algorithm_1
from jaxasc._methods.recovery import recover
from jaxasc._methods.response import response_of
from jaxasc._methods.verification import verify
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._status import NO_FAULT

Method = Literal["auto", "bisection", "paper"]


class Answer(NamedTuple):
    x: Array
    prices: Array
    tight: Array
    """+1 where the level is held on its floor, -1 on its ceiling, and 0 where it is free."""
    blocks: Array
    play: Array
    """How far each x could move at the same price."""
    fault: Array


def find(method: Method, schedule: Schedule, problem: Problem) -> Answer:
    problem = problem.with_finite_box()
    dtype = problem.alpha.dtype
    response = response_of(schedule, problem)
    floats = every_float(jnp.zeros((1,) * len(schedule.shape), dtype))
    bits = int(jnp.finfo(dtype).bits)

    def conclude(grid: Grid, bracket: Bracket, exact: Array | bool) -> tuple[Array, ...]:
        point = recover(schedule, problem, grid, bracket, exact)
        fault = verify(schedule, problem, response, grid, bracket, point, exact)
        return *point, bracket.x_high - bracket.x_low, fault

    if method == "paper":
        result = conclude(floats, algorithm_1(schedule, problem, response, floats), True)
    elif method == "bisection" or not schedule.branches or problem.objective._traits.stepped:
        result = conclude(floats, bisect(schedule, problem, response, floats, bits, True), True)
    else:
        # Try a coarse grid, then all floats if a row needs it. As a loop, this compiles once.
        coarse, coarse_rounds = likely_prices(schedule, problem)

        def attempt(state: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
            count, kept = state
            exact = count > 0
            grid = jax.tree.map(lambda a, b: jnp.where(exact, a, b), floats, coarse)
            rounds = jnp.where(exact, bits, coarse_rounds)
            new = conclude(grid, bisect(schedule, problem, response, grid, rounds, exact), exact)
            keep = kept[-1] == NO_FAULT
            return count + 1, tuple(jnp.where(keep, a, b) for a, b in zip(kept, new, strict=True))

        def unfinished(state: tuple[Array, tuple[Array, ...]]) -> Array:
            return (state[0] < 2) & jnp.any(state[1][-1] != NO_FAULT)

        blank = [schedule.full(0, each) for each in (dtype, dtype, jnp.int8, dtype)]
        unsolved = schedule.carry(0, coarse.shift.shape, jnp.int32)
        _, result = lax.while_loop(unfinished, attempt, (jnp.int32(0), (*blank, unsolved)))

    x, prices, tie_breaks, play, fault = result
    following = schedule.shift(prices, 1, 0)
    held_down = (prices > following) | ((prices == following) & (problem.floor >= problem.ceiling))
    tight = jnp.where(held_down, 1, jnp.where(prices < following, -1, tie_breaks))
    changes = (schedule.index() > 0) & (prices != schedule.shift(prices, -1, 0))
    blocks = schedule.running_sum(changes.astype(jnp.int32), schedule.index() == 0)
    return Answer(x, prices, tight, blocks, play, fault)
