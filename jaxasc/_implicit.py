"""Derivatives of the answer, from its optimality conditions. Nothing here knows the method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxasc import _schedules
from jaxasc._floats import largest
from jaxasc._kkt import System, solve_blocks
from jaxasc._methods import Answer
from jaxasc._objectives.base import Objective
from jaxasc._problem import Problem
from jaxasc._roles import Roles, roles_of


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    on_cpu: _schedules.Choice, problem: Problem, answer: Answer
) -> tuple[Array, Array]:
    """The answer's x and prices, as functions of the problem."""
    return answer.x, answer.prices


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(on_cpu: _schedules.Choice, primals: Any, tangents: Any) -> Any:
    """A held variable moves with its bound or kink, and a free one keeps its slope at its block's
    price. Each block's price moves so as to keep the levels at its ends tight."""
    problem, answer = primals
    x, prices = differentiable(on_cpu, problem, answer)  # so that the rule differentiates again
    roles = roles_of(lax.stop_gradient(problem), answer)
    conditions = functools.partial(_conditions, roles, answer, x)
    d_slope, d_held, d_demand = _tangents(conditions, problem, tangents[0])

    # Curvature enters the higher derivatives too, except where its own derivative would overflow.
    tame = roles.regular & (
        roles.curvature < largest(x.dtype) ** 0.5 / 2**16 * (1 + jnp.abs(answer.prices))
    )
    curvature = problem.objective._detached(~tame, ~answer.ok)._curvature(
        jnp.where(tame, x, roles.harmless)
    )
    curvature = jnp.where(tame, curvature, jnp.where(roles.regular, roles.curvature, 0))

    kinked = problem.objective._traits.stepped or problem.objective._traits.kinked
    play = jnp.where(answer.ok, answer.play, 1) if kinked else jnp.ones((1,) * x.ndim, x.dtype)
    system = System(roles.priority, play, answer.tight)

    def apply(unknowns: Array) -> Array:
        move, price = unknowns
        return jnp.stack([jnp.where(roles.priority > 0, curvature, 0) * move - price, -move])

    def solve(_: Any, sides: Array) -> Array:
        operands = system, *sides
        return jnp.stack(_schedules.run(solve_blocks, operands, x.ndim - 1, x.shape[-1], on_cpu))

    # Stacked, because JAX cannot transpose a solve in which only one side is perturbed.
    sides = jnp.stack([-d_slope - curvature * d_held, d_held - d_demand])
    move, d_prices = lax.custom_linear_solve(apply, sides, solve, symmetric=True)
    return (x, prices), (jnp.where(answer.ok, d_held + move, 0), jnp.where(answer.ok, d_prices, 0))


def _conditions(roles: Roles, answer: Answer, x: Array, problem: Problem) -> tuple[Array, ...]:
    """All that the problem sets in the optimality conditions, with x and the roles fixed."""
    objective = problem.objective._detached(~roles.regular, ~answer.ok)
    slope = objective._slope(jnp.where(roles.regular, x, roles.harmless))
    held = jnp.where(roles.at_upper, problem.upper, jnp.where(roles.at_lower, problem.lower, 0))
    if problem.objective._traits.kinked:
        held = jnp.where(roles.on_kink, _kink_position(roles, answer, x, problem.objective), held)
    level = jnp.where(
        answer.tight > 0, problem.floor, jnp.where(answer.tight < 0, problem.ceiling, 0)
    )
    demand = problem.alpha + level - _previous(level)
    return (
        jnp.where(roles.regular, slope, 0),
        jnp.where(answer.ok, held, 0),
        jnp.where(answer.ok, demand, 0),
    )


def _kink_position(roles: Roles, answer: Answer, x: Array, objective: Objective) -> Array:
    """A function that has the derivative of the kink's position.

    Two pieces meet there, so it moves by the difference of their changes over the jump in slope.
    """
    objective = objective._detached(~roles.on_kink, ~answer.ok)
    before, after = (
        jnp.where(roles.on_kink, x + side, roles.harmless) for side in (-roles.reach, roles.reach)
    )
    jump = jnp.where(roles.on_kink, objective._slope(after) - objective._slope(before), 1)
    scale = lax.stop_gradient(1 / jump)  # or the square of a small jump would underflow
    return (objective._value(before) - objective._value(after)) * scale / (jump * scale)


def _previous(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _tangents(function: Callable[[Problem], Any], problem: Problem, tangent: Problem) -> Any:
    """`jax.jvp` in only the perturbed leaves: a zero tangent times an infinite factor is NaN."""
    leaves, structure = jax.tree.flatten(problem)
    moving = {
        position: each
        for position, each in enumerate(jax.tree.leaves(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def of_moving(chosen: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))[1]
