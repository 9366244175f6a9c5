"""Derivatives of the answer, from its optimality conditions. Nothing here knows the method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import run
from jaxasc._derivatives.blocks import SolveBlocks, System
from jaxasc._problems.answer import Answer
from jaxasc._methods.bisection.find import Find
from jaxasc._problems.nested import Problem
from jaxasc._derivatives.active_set import live_curvature, roles_of, slopes_and_holds
from jaxasc._numerics.sweeps import preceding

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
    play = (
        answer.play
        if traits.stepped or traits.kinked
        else jnp.ones((1,) * len(shape), answer.x.dtype)
    )
    needed = answer._replace(play=play, blocks=answer.fault)

    def attached(operands: Any) -> Pair:
        return _attached(
            find.compiled, find.form(operands[0], shape, *operands[1]).folded()[0], needed
        )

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
    roles = roles_of(problem, x, prices, answer.ok)

    def conditions(problem: Problem) -> tuple[Array, ...]:
        level = jnp.where(
            answer.tight > 0, problem.floor, jnp.where(answer.tight < 0, problem.ceiling, 0)
        )
        demand = problem.alpha + level - preceding(level, 0)
        return *slopes_and_holds(roles, x, problem), jnp.where(answer.ok, demand, 0)

    d_slope, d_held, d_demand = jvp_of_moving(conditions, problem, tangents[0])[1]
    curvature = live_curvature(roles, x, prices, problem.objective)
    play = jnp.where(answer.ok, answer.play, 1) if answer.play.size > 1 else answer.play
    system = System(roles.priority, play, answer.tight)

    def apply(unknowns: Pair) -> Pair:
        move, price = _entangled(*unknowns)
        return _entangled(jnp.where(roles.priority > 0, curvature, 0) * move - price, -move)

    def solve(_: Any, sides: Pair) -> Pair:
        move, price = run(SolveBlocks(compiled), (system, *sides), x.shape, x.dtype)
        return move, price

    sides = _entangled(-d_slope - curvature * d_held, d_held - d_demand)
    move, d_prices = _entangled(*lax.custom_linear_solve(apply, sides, solve, symmetric=True))
    return (x, prices), (jnp.where(answer.ok, d_held + move, 0), jnp.where(answer.ok, d_prices, 0))


def _entangled(a: Array, b: Array) -> Pair:
    """Both, as they are. JAX cannot transpose a solve in which only one of a pair takes part."""
    return jnp.where(True, a, b), jnp.where(True, b, a)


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
        return function(
            jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({position: leaves[position] for position in moving},), (moving,))
