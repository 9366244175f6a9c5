"""From any optimal prices of a store to a valid active set.

At a degenerate optimum more constraints hold than are needed to fix the plan, and the prices have
room to move. Letting go of just any of those constraints gives a wrong derivative. So lower the
prices as far as they can go: the constraints whose multipliers reach 0 are the ones to let go.
Prices that could fall for ever are raised instead.

With ' for the next period, the prices that suit the plan are those that satisfy

    price in the flow's range of slopes,
    retention' * price' - price in the level's range of slopes.

The least of them are longest paths along a line: one sweep each way. They are built from the
slopes, since the method's own prices can be as large as a penalty, and then keep no digits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._kernel.dispatch import Deferred, Result, run
from jaxasc._kernel.routines import recurrence
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.sweeps import following, positions, preceding, times
from jaxasc._numerics.tolerances import TIE_ULPS
from jaxasc._problems.active_set import ActiveSet, inverse, subgradients
from jaxasc._problems.problem import Answer, Problem, level_prices


class _Extreme(NamedTuple):
    prices: Array
    frees_flow: Array
    frees_level: Array


def basic_active_sets(store: Problem, answer: Answer) -> tuple[ActiveSet, ActiveSet]:
    """Those of the flows and of the levels."""
    prices, ok, terms = answer.prices, answer.ok, answer.terms(store)
    flows = subgradients(store, answer.x, ok, terms)
    levels = subgradients(store.levels, answer.level, ok, terms)
    retention = jnp.where(ok, 1 if store.retention is None else store.retention, 1)
    retention = jnp.where(positions(prices) > 0, retention, 0).astype(prices.dtype)
    ranges = *flows.price_range(prices), *levels.price_range(level_prices(retention, prices))
    vertex = Deferred((Result(), Result("bool"), Result("bool")), _vertex)
    found = _Extreme(*run(vertex, (retention, prices, *ranges), prices.shape, prices.dtype))

    def released(held: ActiveSet, freed: Array) -> ActiveSet:
        free = jnp.where(held.regular, inverse(held.curvature), jnp.inf)
        return held._replace(compliance=jnp.where(freed & held.ok, free, held.compliance))

    earned = level_prices(retention, found.prices)
    held = released(flows.active_set(found.prices), found.frees_flow)
    return held, released(levels.active_set(earned), found.frees_level)


def _vertex(operands: Any, like: Array) -> _Extreme:
    retention, prices, low, high, level_low, level_high = operands
    growth, own = jnp.where(retention > 0, 1 / retention, 0), jnp.minimum(low, prices)
    links = growth, following(retention, 0)
    down = _least(*links, own, prices, level_low, level_high)
    fell = down.prices > -jnp.inf
    bounds = -jnp.where(fell, down.prices, high), jnp.where(fell, -down.prices, jnp.inf)
    up = _least(*links, *bounds, -level_high, -level_low, settled=fell)
    # Of flows that stop the same prices, let one go: a kink before a bound, as x can pass it.
    stops, n = down.frees_flow | up.frees_flow, like.shape[-1]
    rank = jnp.where(stops, jnp.where(high - low < jnp.inf, 2 * n, n) - positions(like), 0)
    rank = jnp.where(low == high, 3 * n, rank).astype(like.dtype)
    joins = (level_low == level_high) & (links[1] > 0)
    best = recurrence(like, preceding(joins, False), 0, rank)
    best = recurrence(like, joins, 0, best, reverse=True)
    return _Extreme(
        jnp.where(up.prices > -jnp.inf, -up.prices, prices),
        stops & (rank == best),
        down.frees_level | up.frees_level,
    )


def _least(
    growth: Array,
    onward: Array,
    own: Array,
    most: Array,
    level_low: Array,
    level_high: Array,
    settled: Array | bool = False,
) -> _Extreme:
    """The least prices between `own` and `most`, and which constraints stop them. `growth` is the
    inverse of a retention other than 0, and `onward` is the next period's retention."""
    step = jnp.where(growth > 0, growth * preceding(level_low, 0), -jnp.inf)
    from_left = recurrence(own, growth, step, own, most)
    from_right = recurrence(own, onward, -level_high, own, most, reverse=True)
    prices = jnp.maximum(from_left, from_right)

    terms = prices, jnp.where(from_left > own, step, 0), times(onward, following(from_right, 0))
    margin = TIE_ULPS * epsilon(own.dtype) * sum(jnp.where(jnp.isinf(a), 0, abs(a)) for a in terms)
    moved = (prices > -jnp.inf) & jnp.logical_not(settled)
    by_right = moved & (from_right > from_left + margin)
    by_left = moved & ~by_right & (from_left > own + margin)
    return _Extreme(prices, moved & ~by_right & ~by_left, by_right | following(by_left, False))
