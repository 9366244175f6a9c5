"""From any optimal prices of a store to a valid active set.

At a degenerate optimum more constraints hold than are needed to fix the plan, and the prices have
room to move. Letting go of just any of those constraints gives a wrong derivative. So lower the
prices as far as they can go: the constraints whose multipliers reach 0 are the ones to let go.
Prices that could fall for ever are raised instead.

With ' for the next period, the greatest falls are those that satisfy

    fall <= the flow's room,
    fall <= retention' * fall' + the level's room above,
    retention' * fall' <= fall + the level's room below,

which are shortest paths along a line: one sweep each way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._derivatives.active_set import ActiveSet, active_set_of, inverse
from jaxasc._numerics.floats import epsilon, maximum
from jaxasc._numerics.maps import times
from jaxasc._numerics.recurrences import recurrence
from jaxasc._numerics.sweeps import following, preceding
from jaxasc._problems.answer import Answer
from jaxasc._problems.store import Store, level_prices, next_worth

_TIE_ULPS = 64
"""A path from the right must be shorter by this much. Otherwise rounding could close a loop."""


class _Shift(NamedTuple):
    distance: Array
    frees_flow: Array
    frees_level: Array


def basic_active_sets(store: Store, answer: Answer) -> tuple[ActiveSet, ActiveSet]:
    """Those of the flows and of the levels."""

    def active_sets(prices: Array) -> tuple[ActiveSet, ActiveSet]:
        earned = level_prices(store.retention, prices)
        flows = active_set_of(store.flow, answer.x, prices, answer.ok)
        return flows, active_set_of(store.level, answer.level, earned, answer.ok)

    flows, levels = active_sets(answer.prices)
    retention = jnp.where(answer.ok, 1 if store.retention is None else store.retention, 1)
    retention = jnp.zeros_like(answer.x) + retention.astype(answer.x.dtype)
    down = _shift(retention, flows.room_below, levels.room_below, levels.room_above)
    fell = down.distance < jnp.inf
    fall = jnp.where(fell, down.distance, 0)
    gained = fall - next_worth(retention, fall)
    rooms = maximum(levels.room_above - gained, 0), maximum(levels.room_below + gained, 0)
    up = _shift(retention, jnp.where(fell, 0, flows.room_above), *rooms, settled=fell)
    rise = jnp.where(up.distance < jnp.inf, up.distance, 0)

    def released(held: ActiveSet, freed: Array) -> ActiveSet:
        free = jnp.where(held.regular, inverse(held.curvature), jnp.inf)
        return held._replace(priority=jnp.where(freed & held.ok, free, held.priority))

    flows, levels = active_sets(answer.prices - fall + rise)
    return (
        released(flows, down.frees_flow | up.frees_flow),
        released(levels, down.frees_level | up.frees_level),
    )


def _shift(
    retention: Array, own: Array, to_next: Array, from_next: Array, settled: Array | bool = False
) -> _Shift:
    """How far each price can move, and which constraints stop it."""
    linked = preceding(jnp.ones_like(own, bool), False) & (retention > 0)
    growth, onward = jnp.where(linked, 1 / retention, 0), following(retention, 0)
    step = jnp.where(linked, growth * preceding(to_next, 0), jnp.inf)
    forwards = recurrence(own, growth, step, 0, own)
    distance = recurrence(own, onward, from_next, 0, forwards, reverse=True)

    moved = (distance < jnp.inf) & jnp.logical_not(settled)
    through_next = times(onward, following(distance, 0)) + from_next
    by_right = moved & (through_next * (1 + _TIE_ULPS * epsilon(own.dtype)) < forwards)
    by_left = moved & ~by_right & (forwards < own)
    return _Shift(distance, moved & ~by_right & ~by_left, by_right | following(by_left, False))
