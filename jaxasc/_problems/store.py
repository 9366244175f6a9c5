"""The problem of `solve_storage`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape, detach, with_rank
from jaxasc._numerics.maps import times
from jaxasc._numerics.pytree import Pytree
from jaxasc._numerics.sweeps import following, preceding
from jaxasc._objectives.linear import Linear
from jaxasc._problems.box import (
    Box,
    Check,
    inflow_check,
    level_checks,
    nearest_to_zero,
    retention_check,
)


class Store(Pytree):
    """level = retention * (the level before, or 0) + flow + inflow. Each has its own cost."""

    flow: Box
    level: Box
    inflow: Array
    """The first period's includes what is left of the initial level."""
    retention: Array | None
    """None if nothing leaks."""

    def checks(self) -> list[Check]:
        floor, ceiling = self.level.lower, self.level.upper
        *ends, order = level_checks(
            floor, "level_min", ceiling, "level_max", nearest_to_zero(floor, ceiling)
        )
        return [
            *([] if self.retention is None else [retention_check(self.retention)]),
            inflow_check(self.inflow),
            *ends,
            *self.flow.bound_checks(),
            order,
            *self.flow.cost_checks(),
            *self._ordered().cost_checks(),
        ]

    def _ordered(self) -> Box:
        """The checks forgive bounds on the level that cross by a rounding error."""
        low, high = self.level.lower, self.level.upper
        return self.level._replace(upper=jnp.where(high < low, low, high))

    def folded(self) -> "Store":
        return self._replace(flow=self.flow.folded()[0], level=self._ordered().folded()[0])

    def cost(self, x: Array, level: Array, ok: Array) -> Array:
        return self.flow.cost(x, ok) + self._ordered().cost(level, ok)


def carried_in(retention: Array | None, level: Array) -> Array:
    """What each period keeps of the level before it."""
    before = preceding(level, 0)
    return before if retention is None else retention * before


def next_worth(retention: Array | None, prices: Array) -> Array:
    """What a unit in store at the end of each period is worth in the next."""
    return following(prices if retention is None else retention * prices, 0)


def level_prices(retention: Array | None, prices: Array) -> Array:
    """What holding a unit for one more period earns: 0 between two infinite prices."""
    later = following(times(retention, prices), 0)
    return jnp.where(later == prices, 0, later - prices)


def store_of(operands: Any, shape: Shape) -> Store:
    """From (objective, level_cost, the arrays of `solve_storage`). Either of level_cost and
    retention may be None."""
    objective, level_cost, arrays = operands
    initial, inflow, level_min, level_max, lower, upper, retention = arrays
    if retention is not None:  # a bad number in one of the two must not spoil the other's gradient
        first = retention[..., :1] if shape[-1] else jnp.ones_like(initial)
        bad = ~jnp.isfinite(first * initial)
        initial = detach(first, bad) * detach(initial, bad)
    inflow += jnp.where(with_rank(jnp.arange(shape[-1]) == 0, len(shape)), initial, 0)
    if level_cost is None:
        level_cost = Linear(with_rank(0, len(shape), inflow.dtype))
    scale = lax.stop_gradient(inflow)
    flow, level = Box(objective, scale, lower, upper), Box(level_cost, scale, level_min, level_max)
    return Store(flow, level, inflow, retention)
