"""Derivatives of the answer, from its optimality conditions. Nothing here knows the method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxasc._arrays import Shape
from jaxasc._dispatch import run
from jaxasc._floats import largest
from jaxasc._kkt import SolveBlocks, System
from jaxasc._methods.answer import Answer
from jaxasc._methods.find import Find
from jaxasc._objectives.base import Objective
from jaxasc._objectives.binding import detached
from jaxasc._problem import Problem
from jaxasc._roles import Roles, roles_of
from jaxasc._sweeps import preceding

Pair = tuple[Array, Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def optimum(find: Find, shape: Shape, operands: Any) -> tuple[Array, ...]:
    """x, prices, blocks and fault, as functions of the objective and the arrays of a form."""
    answer = Answer(*run(find, operands, shape, operands[1][0].dtype))
    return answer.x, answer.prices, answer.blocks, answer.fault


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(find: Find, shape: Shape, primals: Any, tangents: Any) -> Any:
    """Only here is the rest of the answer used, so only a derivative pays for it."""
    (operands,), (tangent,) = primals, tangents
    answer = Answer(*run(find, lax.stop_gradient(operands), shape, operands[1][0].dtype))
    traits = operands[0]._traits
    play = answer.play if traits.stepped or traits.kinked else jnp.ones((1,) * len(shape), answer.x.dtype)
    needed = answer._replace(play=play, blocks=answer.fault)

    def attached(operands: Any) -> Pair:
        return _attached(find.compiled, find.form(operands[0], shape, *operands[1]).folded()[0], needed)

    results, changes = jvp_of_moving(attached, operands, tangent)
    integers = answer.blocks, answer.fault
    return (*results, *integers), (*changes, *map(no_tangent, integers))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(compiled: bool, problem: Problem, answer: Answer) -> Pair:
    """The answer's x and prices, as functions of the problem."""
    return answer.x, answer.prices


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(compiled: bool, primals: Any, tangents: Any) -> Any:
    """A held variable moves with its bound or kink, and a free one keeps its slope at its block's
    price. Each block's price moves so as to keep the levels at its ends tight."""
    problem, answer = primals
    x, prices = _attached(compiled, problem, answer)  # so that the rule differentiates again
    roles = roles_of(lax.stop_gradient(problem), answer)
    conditions = functools.partial(_conditions, roles, answer, x)
    d_slope, d_held, d_demand = jvp_of_moving(conditions, problem, tangents[0])[1]

    # Curvature enters the higher derivatives too, except where its own derivative would overflow.
    tame = roles.regular & (
        roles.curvature < largest(x.dtype) ** 0.5 / 2**16 * (1 + jnp.abs(answer.prices))
    )
    curvature = detached(problem.objective, ~tame, ~answer.ok)._curvature(
        jnp.where(tame, x, roles.harmless)
    )
    curvature = jnp.where(tame, curvature, jnp.where(roles.regular, roles.curvature, 0))

    play = jnp.where(answer.ok, answer.play, 1) if answer.play.size > 1 else answer.play
    system = System(roles.priority, play, answer.tight)

    def apply(unknowns: Pair) -> Pair:
        move, price = unknowns
        return jnp.where(roles.priority > 0, curvature, 0) * move - price, -move

    def solve(_: Any, sides: Pair) -> Pair:
        move, price = run(SolveBlocks(compiled), (system, *sides), x.shape, x.dtype)
        return move, price

    sides = _entangled(-d_slope - curvature * d_held, d_held - d_demand)
    move, d_prices = lax.custom_linear_solve(apply, sides, solve, symmetric=True)
    return (x, prices), (jnp.where(answer.ok, d_held + move, 0), jnp.where(answer.ok, d_prices, 0))


def _entangled(a: Array, b: Array) -> Pair:
    """Both, as they are. JAX cannot transpose a solve in which only one side is perturbed."""
    return jnp.where(True, a, b), jnp.where(True, b, a)


def _conditions(roles: Roles, answer: Answer, x: Array, problem: Problem) -> tuple[Array, ...]:
    """All that the problem sets in the optimality conditions, with x and the roles fixed."""
    objective = detached(problem.objective, ~roles.regular, ~answer.ok)
    slope = objective._slope(jnp.where(roles.regular, x, roles.harmless))
    held = jnp.where(roles.at_upper, problem.upper, jnp.where(roles.at_lower, problem.lower, 0))
    if problem.objective._traits.kinked:
        held = jnp.where(roles.on_kink, _kink_position(roles, answer, x, problem.objective), held)
    level = jnp.where(
        answer.tight > 0, problem.floor, jnp.where(answer.tight < 0, problem.ceiling, 0)
    )
    demand = problem.alpha + level - preceding(jnp.broadcast_to(level, x.shape), 0)
    return (
        jnp.where(roles.regular, slope, 0),
        jnp.where(answer.ok, held, 0),
        jnp.where(answer.ok, demand, 0),
    )


def _kink_position(roles: Roles, answer: Answer, x: Array, objective: Objective) -> Array:
    """A function that has the derivative of the kink's position.

    Two pieces meet there, so it moves by the difference of their changes over the jump in slope.
    """
    objective = detached(objective, ~roles.on_kink, ~answer.ok)
    before, after = (
        jnp.where(roles.on_kink, x + side, roles.harmless) for side in (-roles.reach, roles.reach)
    )
    jump = jnp.where(roles.on_kink, objective._slope(after) - objective._slope(before), 1)
    scale = lax.stop_gradient(1 / jump)  # or the square of a small jump would underflow
    return (objective._value(before) - objective._value(after)) * scale / (jump * scale)


def no_tangent(integers: Array) -> Any:
    return SymbolicZero(jax.typeof(integers).to_tangent_aval())


def jvp_of_moving(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """`jax.jvp` in only the perturbed leaves: a zero tangent times an infinite factor is NaN."""
    leaves, structure = jax.tree.flatten(primal)
    moving = {
        position: each
        for position, each in enumerate(jax.tree.leaves(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def of_moving(chosen: dict[int, Array]) -> Any:
        return function(structure.unflatten(chosen.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))
