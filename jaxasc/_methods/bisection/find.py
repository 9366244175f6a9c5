"""Solve a batch of rows: search, recover, price and verify."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import Kernel, Result, Routine
from jaxasc._objectives.compiled import has_struct, term_operands
from jaxasc._methods import paper
from jaxasc._problems.answer import Answer
from jaxasc._methods.bisection.bracket import pins_of
from jaxasc._methods.bisection.newton import by_newton
from jaxasc._methods.bisection.pricing import price
from jaxasc._methods.bisection.recovery import recover
from jaxasc._methods.bisection.response import response_of
from jaxasc._methods.bisection.search import search
from jaxasc._methods.bisection.verification import verify
from jaxasc._objectives.base import Objective
from jaxasc._problems.nested import Problem
from jaxasc._status import NO_FAULT, first_fault
from jaxasc._numerics.sweeps import Restart, following, preceding, sweep

Method = Literal["auto", "bisection", "paper"]
Form = Callable[..., Problem]


def find(problem: Problem, like: Array, by_paper: bool = False) -> Answer:
    admitted = [check.met for check in problem.checks()]
    problem = problem.searchable(like)
    bracket = (paper.algorithm_1 if by_paper else search)(problem, response_of(problem))
    pins = pins_of(problem, bracket.key)
    x, ties = recover(problem, bracket, pins)
    prices = price(problem, bracket, pins, x)
    fault = first_fault(admitted + verify(problem, bracket, pins, x, prices), x.shape)

    after = following(prices, 0)
    held_down = (prices > after) | ((prices == after) & (problem.floor >= problem.ceiling))
    tight = jnp.where(held_down, 1, jnp.where(prices < after, -1, ties))
    blocks = sweep(Restart(preceding(prices != after, False).astype(jnp.int32), False), 0)
    ok = fault == NO_FAULT
    x, prices = jnp.where(ok, x, jnp.nan), jnp.where(ok, prices, jnp.nan)
    return Answer(
        x, prices, tight, jnp.where(ok, blocks, -1), bracket.x_high - bracket.x_low, fault
    )


@dataclasses.dataclass(frozen=True)
class Find(Routine):
    """`find` for (objective, the arrays of the form)."""

    form: Form
    by_paper: bool

    results = (
        Result(),  # x
        Result(),  # prices
        Result("int8"),  # tight
        Result("int32"),  # blocks
        Result(),  # play
        Result("int32", per_row=True),  # fault
    )

    def check(self, shape: Shape) -> None:
        if self.by_paper:
            paper.refuse_if_too_large(shape)

    def in_jax(self, operands: Any, like: Array) -> Answer:
        objective, arrays = operands
        return find(self.form(objective, like.shape, *arrays), like, self.by_paper)

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> Any:
        objective, arrays = operands

        problem = self.form(objective, like.shape, *arrays)
        totals = arrays[:1] if problem.kind == "ascending" else arrays[:-2]
        kind = ("nested", "ascending", "stored").index(problem.kind)

        def solve(
            objective: Objective, lower: Array, upper: Array, everything: bool = True
        ) -> Answer:
            (family, *tilt), parameters = term_operands(objective)
            operands = [*totals, lower, upper, *parameters]
            return Answer(*kernel("find", operands, [kind, family, len(tilt)], everything))

        if has_struct(objective):
            return solve(objective, problem.lower, problem.upper, everything=False)
        return by_newton(problem, like, solve, lambda: find(problem, like))
