"""Algorithm 1 of Akhil, Singh and Sundaresan, in the paper's notation.

Arrays have the variables on their last axis. A position is counted from 0, so s(j) is the number
of variables that the first j blocks hold.
"""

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
from jaxasc._numerics.sweeps import positions, preceding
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


def _steps(problem: Problem, solvable: Array | bool) -> Trace:
    """With prices as keys."""
    alpha, n, H = problem.alpha, problem.alpha.shape[-1], response_of(problem)

    def record(state: tuple[Array, Trace], j: Array) -> tuple[Array, Trace]:
        done, so_far = state
        a, gamma, s = _step(problem, H, done)
        return s, Trace(
            so_far.a.at[..., j, :].set(a),
            so_far.gamma.at[..., j].set(gamma[..., 0]),
            so_far.s.at[..., j].set(s[..., 0]),
            so_far.steps + (done[..., 0] < n).astype(jnp.int32),
        )

    keys, ends = jnp.zeros_like(alpha, key_dtype(alpha.dtype)), jnp.full_like(alpha, n, jnp.int32)
    blank = Trace(keys[..., None] + keys[..., None, :], keys, ends, 0 * ends[..., 0])
    start = jnp.where(solvable, blank.steps, n)[..., None], blank
    return iterate(record, start, lambda state: state[0] < n, n, freeze=False)[1]


def algorithm_1(problem: Problem) -> Bracket:
    (_, gamma, s, _), (bottom, top) = _steps(problem, True), key_range(problem.alpha.dtype)
    # Each price is the Γ of its block. The minimum only guards their order against rounding.
    begun = preceding(s, 0)[..., None] <= positions(s)[..., None, :]
    key = jnp.maximum(jnp.min(jnp.where(begun, gamma[..., None], top), -2), bottom + 1)
    H, ends = response_of(problem), (problem.lower, problem.upper)
    return bracket_at(problem, key, H(from_key(key - 1), *ends), H(from_key(key), *ends))


class FindByPaper(Find):
    """Algorithm 1 takes the place of the search."""

    def check(self, shape: Shape) -> None:
        refuse_if_too_large(shape)

    def in_jax(self, problem: Problem, like: Array) -> Any:
        return find(problem, like, algorithm_1)


def trace(problem: Problem, solvable: Array) -> Trace:
    refuse_if_too_large(problem.alpha.shape)
    a, gamma, s, steps = _steps(problem, solvable)
    taken = positions(s) < steps[..., None]
    defined = taken[..., None] & (preceding(s, 0)[..., None] <= positions(a))
    a, gamma = jnp.where(defined, from_key(a), jnp.nan), jnp.where(taken, from_key(gamma), jnp.nan)
    return Trace(a, gamma, s, steps)
