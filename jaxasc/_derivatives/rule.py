"""The derivative of an optimum, from its KKT conditions with the active set fixed.

With ' for the next period, and slopes that include the multipliers of whatever holds a variable,

    slope(x) - price = 0,
    level_slope(level) + price - retention' * price' = 0,
    level - retention * (the level before) - x - inflow = 0.

Their linearisation is a symmetric system in the moves of the free flows, the moves of the free
levels, and the changes of price. A change in retention enters as an inflow of that change times
the level, and as a cost on the level of minus that change times the next price. An allocation
shows no levels and has no cost on them, so its system leaves their moves out.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.blocks import BlockSystem, block_system
from jaxasc._derivatives.conditions import Linearised, live_curvature, slopes_and_holds
from jaxasc._derivatives.crossover import basic_active_sets
from jaxasc._derivatives.tangents import jvp_of_moving
from jaxasc._derivatives.tridiagonal import solve_tridiagonal
from jaxasc._problems.active_set import ActiveSet, active_set_of
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, Answer
from jaxasc._problems.problem import Problem, carried_in, next_worth


class Structure(NamedTuple):
    """What stays fixed as the problem changes."""

    flows: ActiveSet
    levels: ActiveSet | None
    """None if they have no cost."""
    blocks: BlockSystem | None
    """Unless the levels' cost curves or kinks, the system falls apart into blocks."""


class _Point(NamedTuple):
    x: Array
    level: Array | None
    """None for an allocation."""
    prices: Array | None
    """None if nothing leaks. A solve can skip the results that nothing here uses."""


def attach(
    compiled: bool, problem: Problem, answer: Answer
) -> tuple[Array, Array, Array | None, Structure]:
    """x, the prices and a store's levels, as functions of the problem."""
    structure = _structure(lax.stop_gradient(problem), answer)
    point = _Point(
        answer.x,
        answer.level if problem.kind == "stored" else None,
        None if problem.retention is None else answer.prices,
    )
    x, price_change, level = _attached(compiled, problem, structure, point)
    return x, answer.prices + price_change, level, structure


def _structure(problem: Problem, answer: Answer) -> Structure:
    if answer.active is None:
        return Structure(*basic_active_sets(problem, answer), None)
    flows, levels = active_set_of(problem.measured(), answer.x, answer.prices, answer.ok), None
    if answer.roles is not None and answer.priority is not None:
        flows = flows.with_roles(answer.roles, answer.priority)
    if problem.level_cost is not None:
        levels = active_set_of(problem.levels, answer.level, jnp.zeros_like(answer.x), answer.ok)
    return Structure(flows, levels, block_system(flows, answer, problem))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(compiled: bool, problem: Problem, structure: Structure, point: _Point) -> Any:
    """x, a 0 that has the prices' derivative, and the levels."""
    return point.x, jnp.where(True, 0, point.x), point.level  # the 0 is batched as x is


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(compiled: bool, primals: Any, tangents: Any) -> Any:
    problem, (flows, levels, blocks), point = primals
    x, price_change, level = results = _attached(compiled, *primals)  # it differentiates again
    ok, zeros = flows.ok, jnp.zeros_like(x)
    level = zeros if level is None else jnp.where(ok, level, 0)
    prices = zeros if point.prices is None else lax.stop_gradient(point.prices) + price_change
    prices = jnp.where(jnp.isfinite(prices), prices, 0)

    def retention_of(problem: Problem) -> Array | None:
        return None if problem.retention is None else jnp.where(ok, problem.retention, 1)

    def conditions(problem: Problem) -> tuple[Array, ...]:
        """What the problem sets: slopes, where variables are held, and what arrives."""
        slope, place = (
            (zeros, zeros) if levels is None else slopes_and_holds(levels, level, problem.levels)
        )
        if blocks is not None:
            place = jnp.where(blocks.active == ON_CEILING, problem.ceiling, 0)
            place = jnp.where(blocks.active == ON_FLOOR, problem.floor, place)
        retention = retention_of(problem)
        arrived = carried_in(retention, level) - problem.alpha
        place, arrived = jnp.where(ok, place, 0), jnp.where(ok, arrived, 0)
        return (
            *slopes_and_holds(flows, x, problem),
            slope - next_worth(retention, prices),
            place,
            arrived,
        )

    changes = jvp_of_moving(conditions, problem, tangents[0])[1]
    d_slope, d_held, d_level_slope, d_level_held, d_arrived = changes
    retention, curvature = retention_of(problem), live_curvature(flows, x, problem.objective)
    sides = [
        -d_slope - curvature * d_held,
        d_arrived + d_held + carried_in(retention, d_level_held) - d_level_held,
    ]
    system = Linearised(jnp.where(flows.priority > 0, curvature, 0), None, retention)
    if levels is not None:
        level_curvature = live_curvature(levels, level, problem.level_cost)
        system = system._replace(level_curvature=jnp.where(levels.priority > 0, level_curvature, 0))
        d_level_slope += level_curvature * d_level_held
    if point.level is not None:
        sides.append(-d_level_slope)

    if blocks is None:
        move, d_prices, *level_move = solve_tridiagonal(flows, levels, system, sides)
    else:
        move, d_prices, *level_move = blocks.solve(compiled, system, sides)
    d_level = jnp.where(ok, level_move[0] + d_level_held, 0) if level_move else None
    return results, (jnp.where(ok, move, 0) + d_held, jnp.where(ok, d_prices, 0), d_level)
