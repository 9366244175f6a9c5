"""Derivatives of the answer, from its optimality conditions. Nothing here knows the method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxasc import _schedules
from jaxasc._floats import clip, epsilon, huge, largest, maximum, minimum, tiny
from jaxasc._kkt import System, solve_blocks
from jaxasc._methods import Answer
from jaxasc._objectives.base import Objective, derivative
from jaxasc._problem import Problem


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    on_cpu: _schedules.Choice, problem: Problem, answer: Answer
) -> tuple[Array, Array]:
    """The answer's x and prices, as functions of the problem."""
    return answer.x, answer.prices


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(on_cpu: _schedules.Choice, primals: Any, tangents: Any) -> Any:
    """Each variable is either held, and moves with its bound or kink, or free, and keeps its
    slope at its block's price. Each block's price moves so as to keep its tight levels tight."""
    problem, answer = primals
    ok = answer.ok
    x, prices = differentiable(on_cpu, problem, answer)  # so that the rule differentiates again
    fixed = lax.stop_gradient(problem)
    slope, curvature = derivative(fixed.objective._slope, answer.x)
    regular = ok & jnp.isfinite(slope) & (curvature < huge(x.dtype))
    safe_x = jnp.where(regular, x, fixed.inside())

    pushed_up = jnp.where(fixed.lower < fixed.upper, answer.x >= fixed.upper, slope < answer.prices)
    pushed_down = (answer.x <= fixed.lower) & ~pushed_up
    on_kink, kink_position = _kinks(fixed, answer.x, safe_x, ok)
    on_kink &= ~pushed_up & ~pushed_down
    free = regular & ~(pushed_up | pushed_down | on_kink)

    def conditions(problem: Problem) -> tuple[Array, Array, Array]:
        slope = problem.objective._detached(~regular, ~ok)._slope(safe_x)
        kink = jnp.where(on_kink, kink_position(problem.objective), 0)
        held = jnp.where(pushed_up, problem.upper, jnp.where(pushed_down, problem.lower, kink))
        level = jnp.where(
            answer.tight > 0, problem.floor, jnp.where(answer.tight < 0, problem.ceiling, 0)
        )
        demand = problem.alpha + level - _previous(level)
        return jnp.where(regular, slope, 0), jnp.where(ok, held, 0), jnp.where(ok, demand, 0)

    d_slope, d_held, d_demand = _tangents(conditions, problem, tangents[0])

    distance = jnp.where(
        slope == answer.prices, 0, minimum(jnp.abs(slope - answer.prices), largest(x.dtype) / 2)
    )
    distance = jnp.where(ok & (fixed.lower < fixed.upper), distance, largest(x.dtype))
    give = jnp.where(curvature > 1 / huge(x.dtype), 1 / curvature, jnp.inf)
    # Curvature enters the higher derivatives too, except where its own derivative would overflow.
    tame = regular & (curvature < largest(x.dtype) ** 0.5 * (1 + jnp.abs(slope)) / 2**16)
    live = problem.objective._detached(~tame, ~ok)._curvature(jnp.where(tame, x, fixed.inside()))
    live = jnp.where(tame, live, jnp.where(regular, clip(curvature, 0, huge(x.dtype)), 0))

    linear_pieces = problem.objective._traits.stepped or problem.objective._traits.kinked
    play = jnp.where(ok, answer.play, 1) if linear_pieces else jnp.ones((1,) * x.ndim, x.dtype)
    system = System(jnp.where(free, give, -distance), play, answer.tight != 0)

    def apply(unknowns: Array) -> Array:
        move, price = unknowns
        return jnp.stack([jnp.where(free, live, 0) * move - price, -move])

    def solve(_: Any, sides: Array) -> Array:
        operands = system, *sides
        return jnp.stack(_schedules.run(solve_blocks, operands, x.ndim - 1, x.shape[-1], on_cpu))

    # Stacked, because JAX cannot transpose a solve in which only one side is perturbed.
    sides = jnp.stack([-d_slope - live * d_held, d_held - d_demand])
    move, d_prices = lax.custom_linear_solve(apply, sides, solve, symmetric=True)
    return (x, prices), (jnp.where(ok, d_held + move, 0), jnp.where(ok, d_prices, 0))


def _previous(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _tangents(function: Callable[[Problem], Any], problem: Problem, tangent: Problem) -> Any:
    """`jax.jvp` in only the perturbed leaves: a zero tangent times an infinite factor is NaN."""
    leaves, structure = jax.tree.flatten(problem)
    moving = {
        position: each
        for position, each in enumerate(structure.flatten_up_to(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def of_moving(chosen: dict[int, Array]) -> Any:
        return function(structure.unflatten([chosen.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]


def _kinks(
    problem: Problem, x: Array, live_x: Array, ok: Array
) -> tuple[Array, Callable[[Objective], Any]]:
    """Which variables sit on a kink, and a function of the objective that moves as the kinks do.

    The pieces to either side meet at a kink, so it moves by the difference of their changes over
    the jump in slope.
    """
    if not problem.objective._traits.kinked:
        return jnp.zeros_like(x, bool), lambda _: 0.0
    eps = epsilon(x.dtype)
    reach = eps * (8 * jnp.abs(x) + jnp.mean(jnp.abs(problem.alpha), -1, keepdims=True)) + 8 * tiny(
        x.dtype
    )
    (left, left_bend), (right, right_bend) = (
        derivative(problem.objective._slope, clip(x + side, problem.lower, problem.upper))
        for side in (-reach, reach)
    )
    explained = reach * maximum(left_bend, right_bend) + eps * (jnp.abs(left) + jnp.abs(right))
    on_kink = ok & (right - left > 64 * explained) & jnp.isfinite(right - left)

    def position(objective: Objective) -> Array:
        objective = objective._detached(~on_kink, ~ok)
        before, after = (
            jnp.where(on_kink, live_x + side, problem.inside()) for side in (-reach, reach)
        )
        jump = jnp.where(on_kink, objective._slope(after) - objective._slope(before), 1)
        return (objective._value(before) - objective._value(after)) / lax.stop_gradient(jump)

    return on_kink, position
