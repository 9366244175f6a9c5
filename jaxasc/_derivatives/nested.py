"""The derivative of an allocation, from its KKT conditions with the active set fixed.

A held variable moves with its bound or kink, and a free one keeps its slope at its block's price.
Each block's price moves so as to keep the levels at its ends on their bounds. With dx = d_held +
move, and d for what the problem's own change contributes:

    curvature * move - d_price = -d_slope - curvature * d_held    for each free variable,
    -sum(move) = sum(d_held - d_demand)                           over each block.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._derivatives.blocks import BlockSystem, block_system
from jaxasc._derivatives.conditions import live_curvature, slopes_and_holds
from jaxasc._derivatives.tangents import jvp_of_moving, symmetric_solve
from jaxasc._numerics.sweeps import preceding
from jaxasc._problems.active_set import ActiveSet, active_set_of
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, Answer
from jaxasc._problems.nested import Problem


def attach(compiled: bool, problem: Problem, answer: Answer) -> tuple[Array, Array, Any]:
    """x and the prices as functions of the problem; and `ActiveSet.offset`."""
    held = active_set_of(problem, answer.x, answer.prices, answer.ok)
    if answer.roles is not None and answer.priority is not None:
        held = held.with_roles(answer.roles, answer.priority)
    system = block_system(held, answer, problem.objective)
    x, price_change = _attached(compiled, problem, held, system, answer.x)
    return x, answer.prices + price_change, (held.offset,)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(
    compiled: bool, problem: Problem, held: ActiveSet, system: BlockSystem, x: Array
) -> tuple[Array, Array]:
    """x, and a 0 with the prices' derivative. Prices passed through here could not be dropped."""
    return x, jnp.where(True, 0, x)  # vmap fails unless it is batched as x is


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(compiled: bool, primals: Any, tangents: Any) -> Any:
    problem, held, system, _ = primals
    x, zero = _attached(compiled, *primals)  # so that the rule differentiates again

    def conditions(problem: Problem) -> tuple[Array, ...]:
        ceiling = jnp.where(system.active == ON_CEILING, problem.ceiling, 0)
        level = jnp.where(system.active == ON_FLOOR, problem.floor, ceiling)
        demand = problem.alpha + level - preceding(level, 0)
        return *slopes_and_holds(held, x, problem), jnp.where(held.ok, demand, 0)

    d_slope, d_held, d_demand = jvp_of_moving(conditions, problem, tangents[0])[1]
    curvature = live_curvature(held, x, problem.objective)
    move, d_prices = symmetric_solve(
        lambda move, price: (jnp.where(held.priority > 0, curvature, 0) * move - price, -move),
        functools.partial(system.solve, compiled),
        -d_slope - curvature * d_held,
        d_held - d_demand,
    )
    return (x, zero), (jnp.where(held.ok, d_held + move, 0), jnp.where(held.ok, d_prices, 0))
