"""Algorithm 1 of Akhil, Singh and Sundaresan, in the paper's notation.

Arrays have the variables on their last axis. A position is counted from 0, so s(j) is the number
of variables that the first j blocks hold.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._methods.bisection.bracket import Bracket, bracket_at
from jaxasc._methods.bisection.find import Find, find
from jaxasc._methods.bisection.search import Response, response_of
from jaxasc._numerics.floats import from_key, key_dtype, key_range
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import positions
from jaxasc._problems.problem import Problem

MAX_VARIABLES = 4096
MAX_ENTRIES = 1 << 28


class Trace(NamedTuple):
    """The steps of Algorithm 1. Entry j along an axis of steps is the paper's step j + 1.

    >>> paper_trace(Quadratic([0, 1, 1]), alpha=[1, 0, 1]).steps.item()
    2
    """

    a: Array
    """Shape (..., n steps, n): `a[j, l - 1]` is the least price at which the variables after
    block j, up to variable l, meet their demand. NaN where the paper does not define it."""
    gamma: Array
    """Shape (..., n steps): Γ, the greatest `a` of each step. NaN after the last step."""
    s: Array
    """Shape (..., n steps): s, the number of variables settled by the end of each step."""
    steps: Array
    """Shape (...): the number of steps taken, which is 0 for a row that failed."""


def refuse_if_too_large(shape: Shape) -> None:
    rows, n = math.prod(shape[:-1]), shape[-1]
    remedy = 'Use method="auto", whose cost is linear in n'
    if n > MAX_VARIABLES:
        raise ValueError(
            f"The paper's method takes at most {MAX_VARIABLES} variables, and a row here "
            f"has {n}. {remedy}."
        )
    if isinstance(rows, int) and rows * n * n > MAX_ENTRIES:
        raise ValueError(
            f"The paper's method needs memory for batch × n² = {rows} × {n}² numbers, and its "
            f"limit is {MAX_ENTRIES}. {remedy}, or split the batch."
        )


def _step(problem: Problem, H: Response, done: Array) -> tuple[Array, Array, Array]:
    """From s(j - 1) to a_l^j for every l, Γ_j and s(j). Prices are given as keys."""
    e, dtype = positions(problem.alpha), problem.alpha.dtype
    bottom, top = key_range(dtype)

    def smallest_solution(l: Array) -> Array:
        """Equation (11). It is -inf if any price will do, and inf if none will."""

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            eta = (low >> 1) + (high >> 1) + (low & high & 1)
            gain = H(from_key(eta), problem.lower, problem.upper) - problem.alpha
            enough = jnp.sum(jnp.where((done <= e) & (e <= l), gain, 0), -1, keepdims=True) >= 0
            return jnp.where(enough, low, eta), jnp.where(enough, eta, high)

        ends = (jnp.full_like(done, end, key_dtype(dtype)) for end in (bottom, top))
        return lax.fori_loop(0, jnp.finfo(dtype).bits + 1, halve, tuple(ends))[1][..., 0]

    a = jax.vmap(smallest_solution, out_axes=-1)(e.ravel())
    gamma = jnp.max(jnp.where(done <= e, a, bottom), -1, keepdims=True)
    s = jnp.max(jnp.where((done <= e) & (a == gamma), e + 1, done), -1, keepdims=True)
    return a, gamma, s


def algorithm_1(problem: Problem) -> Bracket:
    alpha, H = problem.alpha, response_of(problem)
    bottom, top = key_range(alpha.dtype)

    def next_block(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        done, keys = state
        gamma, s = _step(problem, H, done)[1:]
        # The minimum only guards the order of the Γ against rounding.
        return s, jnp.where(done <= positions(alpha), jnp.minimum(keys, gamma), keys)

    n, none = alpha.shape[-1], jnp.zeros_like(alpha[..., :1], jnp.int32)
    start = none, jnp.full_like(alpha, top, key_dtype(alpha.dtype))
    _, key = iterate(next_block, start, lambda state: state[0] < n, n)
    key = jnp.maximum(key, bottom + 1)
    responses = (H(from_key(each), problem.lower, problem.upper) for each in (key - 1, key))
    return bracket_at(problem, key, *responses)


@dataclasses.dataclass(frozen=True)
class FindByPaper(Find):
    """Algorithm 1 takes the place of the search."""

    def check(self, shape: Shape) -> None:
        refuse_if_too_large(shape)

    def in_jax(self, problem: Problem, like: Array) -> Any:
        return find(problem, like, algorithm_1)


def trace(problem: Problem, solvable: Array) -> Trace:
    alpha, n, H = problem.alpha, problem.alpha.shape[-1], response_of(problem)
    refuse_if_too_large(alpha.shape)

    def record(state: tuple[Array, Trace], j: Array) -> tuple[Array, Trace]:
        done, so_far = state
        a, gamma, s = _step(problem, H, done)
        going = done[..., 0] < n
        return s, Trace(
            so_far.a.at[..., j, :].set(jnp.where(done <= positions(alpha), from_key(a), jnp.nan)),
            so_far.gamma.at[..., j].set(jnp.where(going, from_key(gamma[..., 0]), jnp.nan)),
            so_far.s.at[..., j].set(s[..., 0]),
            so_far.steps + going.astype(jnp.int32),
        )

    unknown, none = jnp.full_like(alpha, jnp.nan), jnp.zeros_like(alpha[..., 0], jnp.int32)
    square = unknown[..., None] + unknown[..., None, :]
    blank = Trace(square, unknown, jnp.full_like(alpha, n, jnp.int32), none)
    start = jnp.where(solvable, none, n)[..., None], blank
    return iterate(record, start, lambda state: state[0] < n, n, freeze=False)[1]
