"""The derivative of a store, from its KKT conditions with the active set fixed.

With ' for the next period, and slopes that include the multipliers of whatever holds a variable,

    slope(x) - price = 0,
    level_slope(level) + price - retention' * price' = 0,
    level - retention * (the level before) - x - inflow = 0.

Their linearisation is a symmetric system in the moves of the free flows, the moves of the free
levels, and the changes of price. A change in retention enters as an inflow of that change times
the level, and as a cost on the level of minus that change times the next price.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.blocks import BlockSystem, block_system
from jaxasc._derivatives.conditions import live_curvature, slopes_and_holds
from jaxasc._derivatives.crossover import basic_active_sets
from jaxasc._derivatives.tangents import jvp_of_moving, symmetric_solve
from jaxasc._derivatives.tridiagonal import solve_tridiagonal
from jaxasc._problems.active_set import ActiveSet, active_set_of
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, Answer
from jaxasc._problems.store import Store, carried_in, next_worth


class _Structure(NamedTuple):
    flows: ActiveSet
    levels: ActiveSet
    blocks: BlockSystem | None
    """If the level's cost is linear, the system falls apart into blocks."""


def attach(store: Store, answer: Answer) -> tuple[Array, Array, Array, Any]:
    """x, the prices and the levels as functions of the store; and each `ActiveSet.offset`."""
    fixed = lax.stop_gradient(store)
    if answer.active is None:
        structure = _Structure(*basic_active_sets(fixed, answer), None)
    else:
        flows = active_set_of(fixed.flow, answer.x, answer.prices, answer.ok)
        levels = active_set_of(fixed.level, answer.level, jnp.zeros_like(answer.x), answer.ok)
        levels = levels._replace(
            at_lower=answer.active == ON_FLOOR, at_upper=answer.active == ON_CEILING
        )
        blocks = block_system(flows, answer, fixed.flow.objective, fixed.retention)
        structure = _Structure(flows, levels, blocks)
    x, prices, level = _attached(store, structure, answer[:3])
    return x, prices, level, (structure.flows.offset, structure.levels.offset)


@jax.custom_jvp
def _attached(store: Store, structure: _Structure, point: Any) -> Any:
    return point


def _attached_jvp(primals: Any, tangents: Any) -> Any:
    store, (flows, levels, blocks), _ = primals
    results, ok = _attached(*primals), flows.ok  # so that the rule differentiates again
    x, prices, level = (jnp.where(ok & jnp.isfinite(each), each, 0) for each in results)

    def retention_of(store: Store) -> Array | None:
        return None if store.retention is None else jnp.where(ok, store.retention, 1)

    def conditions(store: Store) -> tuple[Array, ...]:
        slope, place = slopes_and_holds(levels, level, store.level)
        slope -= next_worth(retention_of(store), prices)
        arrived = carried_in(retention_of(store), level) + jnp.where(ok, store.inflow, 0)
        return *slopes_and_holds(flows, x, store.flow), slope, place, arrived

    changes = jvp_of_moving(conditions, store, tangents[0])[1]
    d_slope, d_held, d_level_slope, d_level_held, d_arrived = changes
    retention = retention_of(store)
    curvature = live_curvature(flows, x, store.flow.objective)
    level_curvature = live_curvature(levels, level, store.level.objective)

    def apply(move: Array, d_prices: Array, level_move: Array) -> tuple[Array, ...]:
        stiffness = jnp.where(levels.priority > 0, level_curvature, 0)
        return (
            jnp.where(flows.priority > 0, curvature, 0) * move - d_prices,
            level_move - carried_in(retention, level_move) - move,
            stiffness * level_move + d_prices - next_worth(retention, d_prices),
        )

    def solve(*sides: Array) -> Any:
        if blocks is None:
            return solve_tridiagonal(flows, levels, lax.stop_gradient(retention), *sides)
        return blocks.solve(True, *sides)

    move, d_prices, level_move = symmetric_solve(
        apply,
        solve,
        -d_slope - curvature * d_held,
        d_arrived + d_held + carried_in(retention, d_level_held) - d_level_held,
        -d_level_slope - level_curvature * d_level_held,
    )
    changes = move + d_held, d_prices, level_move + d_level_held
    return results, tuple(jnp.where(ok, each, 0) for each in changes)


_attached.defjvp(_attached_jvp, symbolic_zeros=True)
