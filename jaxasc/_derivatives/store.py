"""Derivatives of a store's answer. The roles are those of `_roles.py`; the system is a chain.

It is solved exactly, with held and flat variables as such. Two things would make it singular:
- A level that is held although nothing before it can move. It is let go, and follows.
- A flat variable whose price an earlier flat one has set. It is held, so the earlier takes all.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.implicit import jvp_of_moving
from jaxasc._derivatives.active_set import live_curvature, roles_of, slopes_and_holds
from jaxasc._numerics.riccati import along
from jaxasc._methods.interior.polish import Point
from jaxasc._problems.store import Store
from jaxasc._numerics.sweeps import following, preceding


@jax.custom_jvp
def attached(store: Store, point: Point, ok: Array) -> tuple[Point, Array]:
    """The point as a function of the store; and zeros, whose derivatives are what the levels
    that were let go would add to the value's."""
    return point, jnp.zeros_like(point.x)


@functools.partial(attached.defjvp, symbolic_zeros=True)
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    store, _, ok = primals
    results = attached(*primals)  # so that the rule differentiates again
    x, level, prices = (jnp.where(ok, each, 0) for each in results[0])
    retention = jnp.where(ok, store.retention, 1) + jnp.zeros_like(x)
    level_prices = following(retention * prices, 0) - prices
    flows, levels = (
        roles_of(store.flow, x, prices, ok),
        roles_of(store.level, level, level_prices, ok),
    )

    def conditions(store: Store) -> tuple[Array, ...]:
        kept = jnp.where(ok, store.retention, 1)
        slope, held = slopes_and_holds(levels, level, store.level)
        arrived = kept * preceding(level, 0) + jnp.where(ok, store.inflow, 0)
        return (
            *slopes_and_holds(flows, x, store.flow),
            slope - following(kept * prices, 0),
            held,
            arrived,
        )

    d_slope, d_held, d_level_slope, d_level_held, d_arrived = jvp_of_moving(
        conditions, store, tangents[0]
    )[1]
    curvature = live_curvature(flows, x, prices, store.flow.objective)
    level_curvature = live_curvature(levels, level, level_prices, store.level.objective)
    links = _links(retention, flows.priority, levels.priority)
    imbalance = d_arrived + d_held + retention * preceding(d_level_held, 0) - d_level_held
    dx, ds, dp = _solve(
        links,
        retention,
        jnp.where(links.soft, 1 / jnp.where(links.soft, curvature, 1), 0),
        jnp.where(links.level_soft, level_curvature, 0),
        -d_slope - curvature * d_held,
        -d_level_slope - level_curvature * d_level_held,
        imbalance,
    )
    slope = lax.stop_gradient(store.level.objective._slope(level) - level_prices)
    slip = jnp.where(links.let_go & levels.regular, -slope, 0) * ds
    changes = Point(dx + d_held, ds + d_level_held, dp), slip
    return results, jax.tree.map(lambda each: jnp.where(ok, each, 0), changes)


class _Links(NamedTuple):
    soft: Array
    """x is free, and its cost curves."""
    flat: Array
    """x is free, and its slope sets the price."""
    carried: Array
    """An earlier flat x has set the price."""
    level_soft: Array
    level_held: Array
    passes: Array
    """The level is flat, and hands a set price on."""
    let_go: Array


def _links(retention: Array, flow: Array, level: Array) -> _Links:
    """From the priorities of both sides, which are positive where free and infinite where flat."""

    def step(
        state: tuple[Array, Array], linked: Array, onward: Array, flow: Array, level: Array
    ) -> Any:
        carried, could_move = (each & linked for each in state)
        soft, flat = (flow > 0) & (flow < jnp.inf), (flow == jnp.inf) & ~carried
        is_set, moves = carried | flat, could_move | (flow > 0)
        # With no later period to set it, a flat level after a flat x is tied with it.
        held = (~(level > 0) & moves) | ((level == jnp.inf) & is_set & ~onward)
        passes = is_set & (level == jnp.inf) & ~held
        links = _Links(
            soft, flat, carried, (level > 0) & (level < jnp.inf), held, passes, ~(level > 0) & ~held
        )
        return (passes, moves & ~held), links

    never = jnp.zeros_like(flow[..., 0], bool)
    return along(step, (never, never), retention > 0, following(retention > 0, False), flow, level)


def _solve(
    links: _Links,
    retention: Array,
    give: Array,
    bend: Array,
    force: Array,
    level_force: Array,
    imbalance: Array,
) -> tuple[Array, Array, Array]:
    """The chain of `chain.py`. It is linear in its last three arguments, so JAX transposes it."""
    is_set, held = links.flat | links.carried, links.level_held
    zero = jnp.zeros_like(retention[..., 0])

    def over(where: Array, divisor: Array) -> Array:
        return jnp.where(where, 1 / jnp.where(where, divisor, 1), 0)

    def eliminate(
        before: Array, retention: Array, give: Array, bend: Array, is_set: Array, held: Array
    ) -> Any:
        total = retention * retention * before + give
        after = jnp.where(is_set, over(bend > 0, bend), total / (1 + total * bend))
        return (after := jnp.where(held, 0, after)), (total, after)

    total, yields = along(eliminate, zero, retention, give, bend, is_set, held)
    damping, undo = 1 / (1 + total * bend), over(links.carried, retention)

    # `known` is the change in price where that is set, and else the level's move at a fixed price.
    # What is handed on is the same for the next period, and either is linear in the one before.
    factor = jnp.where(is_set, undo, retention)
    own = jnp.where(links.carried, 0, jnp.where(links.flat, -force, give * force + imbalance))
    weight = jnp.where(links.passes, 1, jnp.where(held, 0, jnp.where(is_set, -yields, damping)))
    offset = jnp.where(links.passes, -1, yields) * level_force
    handed = _linear_scan(weight * factor, weight * own + offset)
    known = factor * preceding(handed, 0) + own

    from_later = jnp.where(is_set | held, 0, damping)
    from_known = jnp.where(
        is_set, 1, jnp.where(held, -over(held & (total > 0), total), -bend * damping)
    )
    later = following(retention, 0)
    dp = _linear_scan(
        from_later * later, from_later * level_force + from_known * known, reverse=True
    )

    # A level that hands a price on moves as the next period's balance demands.
    own_move = give * (dp + force)
    demanded = following(-undo * (own_move + imbalance), 0)
    free_move = yields * later * following(dp, 0) + handed
    ds = _linear_scan(
        following(undo, 0), jnp.where(links.passes, demanded, free_move), reverse=True
    )
    return (
        jnp.where(links.soft | links.flat, ds - retention * preceding(ds, 0) - imbalance, 0),
        ds,
        dp,
    )


def _linear_scan(factor: Array, add: Array, reverse: bool = False) -> Array:
    def step(state: Array, factor: Array, add: Array) -> tuple[Array, Array]:
        return (state := factor * state + add), state

    return along(step, jnp.zeros_like(factor[..., 0]), factor, add, reverse=reverse)
