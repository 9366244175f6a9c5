"""The problem of `solve_storage`, and what can be decided about it without solving it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import epsilon, huge, maximum, minimum, tiny
from jaxasc._objectives.base import Objective
from jaxasc._problems.nested import Box, Check, inflow_check, level_checks, nearest_to_zero, valid
from jaxasc._numerics.pytree import Pytree
from jaxasc._numerics.riccati import along
from jaxasc._numerics.sweeps import following, positions


class Store(Pytree):
    """level = retention * (the level before, or 0) + flow + inflow. Each side has its own cost."""

    flow: Box
    level: Box
    inflow: Array
    """The first period's includes what is left of the initial level."""
    retention: Array

    def checks(self) -> list[Check]:
        floor, ceiling = self.level.lower, self.level.upper
        *ends, order = level_checks(
            floor, "level_min", ceiling, "level_max", nearest_to_zero(floor, ceiling)
        )
        return [
            valid(
                (self.retention >= 0) & (self.retention < jnp.inf),
                "retention is negative, NaN or infinite. Give 0 or more: 1 is no leak.",
            ),
            inflow_check(self.inflow),
            *ends,
            *self.flow.bound_checks(),
            order,
            *self.flow.cost_checks(),
            *self._ordered().level.cost_checks(),
        ]

    def _ordered(self) -> "Store":
        """The checks forgive bounds on the level that cross by a rounding error."""
        low, high = self.level.lower, self.level.upper
        return self._replace(level=self.level._replace(upper=jnp.where(high < low, low, high)))

    def folded(self) -> tuple["Store", tuple[Array | bool, ...]]:
        (flow, flow_mask), (level, level_mask) = self.flow.folded(), self._ordered().level.folded()
        return self._replace(flow=flow, level=level), (flow_mask, level_mask)

    def reachable(self, like: Array) -> tuple[Array, Array]:
        """Whether each level can be high enough, and low enough."""
        ends = self.inflow + self.flow.lower, self.inflow + self.flow.upper
        rounding = 4 * epsilon(like.dtype)
        return _overlaps(like, self.retention, *ends, self.level.lower, self.level.upper, rounding)

    def bounded(self, like: Array) -> Array:
        """Whether any prices are in range of all the slopes. That is the same sweep, backwards."""
        (least, most), (low, high) = _slope_range(self.level, like), _slope_range(self.flow, like)
        later = following(self.retention + like, 0)
        high_enough, low_enough = _overlaps(like, later, -most, -least, low, high, 0, reverse=True)
        return high_enough & low_enough


def store_of(objective: Objective, level_cost: Objective, like: Array, *arrays: Array) -> Store:
    initial, inflow, retention, level_min, level_max, lower, upper = arrays
    inflow += jnp.where(positions(like) == 0, retention * initial, 0)
    scale = lax.stop_gradient(inflow)
    return Store(
        Box(objective, scale, lower, upper),
        Box(level_cost, scale, level_min, level_max),
        inflow,
        retention,
    )


def _overlaps(
    like: Array,
    factor: Array,
    least: Array,
    most: Array,
    floor: Array,
    ceiling: Array,
    rounding: float,
    reverse: bool = False,
) -> tuple[Array, Array]:
    """Carry an interval along: scale it, add [least, most], and cut it to [floor, ceiling]."""

    def step(interval: tuple[Array, Array], *period: Array) -> tuple[tuple[Array, Array], ...]:
        factor, least, most, floor, ceiling = period
        low, high = (jnp.where(factor == 0, 0, factor * end) for end in interval)
        if rounding:
            least -= rounding * (jnp.abs(low) + jnp.abs(least))
            most += rounding * (jnp.abs(high) + jnp.abs(most))
        low, high = low + least, high + most
        return (maximum(low, floor), minimum(high, ceiling)), (~(high < floor), ~(low > ceiling))

    zero = jnp.zeros_like(like[..., 0])
    periods = (each + jnp.zeros_like(like) for each in (factor, least, most, floor, ceiling))
    return along(step, (zero, zero), *periods, reverse=reverse)


def _slope_range(box: Box, like: Array) -> tuple[Array, Array]:
    """The prices at which a variable has a best value. A curved cost never reaches its limits."""

    def limit(side: int, bound: Array) -> Array:
        slope = box.objective._slope(jnp.full_like(like, side * huge(like.dtype)))
        margin = 4 * (epsilon(like.dtype) * jnp.abs(slope) + tiny(like.dtype))
        slope = jnp.where(box.objective._strictly_convex(), slope - side * margin, slope)
        return jnp.where(jnp.isinf(bound) & jnp.isfinite(slope), slope, side * jnp.inf)

    return limit(-1, box.lower), limit(1, box.upper)
