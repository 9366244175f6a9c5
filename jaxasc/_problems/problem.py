"""The one form that every entry point reduces to, and the form of its answer.

A nested problem is a store with no leak.
"""

from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape, detach, with_rank
from jaxasc._numerics.floats import clip, epsilon, huge, maximum, power_of_two_below
from jaxasc._numerics.pytree import static
from jaxasc._numerics.sweeps import following, is_last, positions, positions_in, preceding, times
from jaxasc._numerics.tolerances import BOUND_ULPS
from jaxasc._objectives.base import Objective
from jaxasc._problems.box import Box, nearest_to_zero
from jaxasc._status import NO_FAULT, Check, Fault

Kind = Literal["nested", "ascending", "stored"]
"""Which entry point's words the faults are in."""

_PERIODS_TO_FILL = 32
"""A bound on the level that is further off than this many full flows may stand for no bound."""


class Problem(Box):
    """Minimise `objective(x) + level_cost(level)` subject to

        lower <= x <= upper,    floor <= level <= ceiling,
        level[e] = retention[e] * level[e - 1] + x[e] - alpha[e],    from a level of 0.

    Each array has the batch's rank, and a length of 1 along any axis that shares it.
    """

    floor: Array
    ceiling: Array
    level_scale: Array
    """Levels were rounded at this size on their way here, and that rounding is forgiven."""
    kind: Kind = static()
    retention: Array | None = None
    """None if nothing leaks."""
    level_cost: Objective | None = None
    origin: Array | None = None
    """For a store that leaks, a level that it cannot fall below within the row."""

    @property
    def levels(self) -> Box:
        """The checks forgive bounds on the level that cross by a rounding error."""
        assert self.level_cost is not None
        ceiling = jnp.where(self.ceiling < self.floor, self.floor, self.ceiling)
        return Box(self.level_cost, self.alpha, self.floor, ceiling)

    @property
    def next_retention(self) -> Array | None:
        """What the next period keeps of each level."""
        return None if self.retention is None else following(self.retention, 0)

    def is_final(self) -> Array:
        """Where no later period keeps any of the level, so that it is worth 0."""
        return is_last(self.alpha) if self.retention is None else following(self.retention, 0) == 0

    def measured(self) -> Self:
        """Prefix sums are measured from the admissible one nearest to 0. Levels then stay small
        where the sums grow, which keeps float32 accurate along long rows."""
        if self.kind == "ascending":
            return self
        origin = nearest_to_zero(self.floor, self.ceiling)
        problem = self._replace(level_scale=maximum(jnp.abs(origin), self.level_scale))
        if self.kind == "stored":
            return problem
        origin += jnp.zeros_like(self.alpha)
        alpha = self.alpha + (origin - preceding(origin, 0))
        return problem._replace(
            alpha=alpha, floor=self.floor - origin, ceiling=self.ceiling - origin
        )

    def from_origin(self) -> Self:
        """A slow leak from a large level rounds the same way in each period, and that adds up.
        Measured from the origin, the level is small, and the origin's leak is one more demand."""
        assert self.origin is not None
        assert self.retention is not None
        lost = jnp.where(positions(self.alpha) > 0, 1 - self.retention, 1)
        return self._replace(
            alpha=self.alpha + times(self.origin, lost),
            floor=self.floor - self.origin,
            ceiling=self.ceiling - self.origin,
            level_scale=maximum(self.origin, self.level_scale),
            origin=None,
        )

    def folded(self) -> tuple[Self, Array | bool]:
        problem, masked = super().folded()
        if self.level_cost is None:
            return problem, masked
        level = self.levels.folded()[0]
        bounds = {"floor": level.lower, "ceiling": level.upper}
        return problem._replace(level_cost=level.objective, **bounds), masked

    def value(self, x: Array, level: Array | None, ok: Array) -> Array:
        if self.level_cost is None or level is None:
            return self.cost(x, ok)
        return self.cost(x, ok) + self.levels.cost(level, ok)

    def searchable(self, like: Array) -> "Problem":
        """Folded, and with a finite box as large as `like`. Shared level bounds stay shared."""
        problem, limit, zeros = self.measured().folded()[0], huge(like.dtype), jnp.zeros_like(like)
        row = with_rank(jnp.zeros(like.shape[-1], like.dtype), like.ndim)
        return problem._replace(
            alpha=problem.alpha + zeros,
            lower=clip(problem.lower, -limit, limit) + zeros,
            upper=clip(problem.upper, -limit, limit) + zeros,
            floor=problem.floor + row,
            # The checks forgive bounds that cross by a rounding error.
            ceiling=maximum(problem.ceiling, problem.floor) + row,
            retention=None if problem.retention is None else problem.retention + row,
        )

    def checks(self) -> list[Check]:
        """What can be told of the input before solving."""
        if self.kind == "ascending":
            return [
                Check(jnp.isfinite(self.alpha), Fault.ALPHA_NOT_FINITE),
                Check(self.upper >= 0, Fault.BETA_NEGATIVE),
                *self.cost_checks(),
            ]
        own, name = self.measured(), "PREFIX" if self.kind == "nested" else "LEVEL"
        rounding = BOUND_ULPS * epsilon(self.alpha.dtype) * own.level_scale
        checks = [
            Check(jnp.isfinite(self.alpha), Fault.INFLOW_NOT_FINITE),
            Check(self.floor < jnp.inf, Fault[f"{name}_MIN_NAN"]),
            Check(self.ceiling > -jnp.inf, Fault[f"{name}_MAX_NAN"]),
            Check(own.floor <= own.ceiling + rounding, Fault[f"{name}_BOUNDS_CROSS"]),
            Check(self.lower < jnp.inf, Fault.LOWER_NAN),
            Check(self.upper > -jnp.inf, Fault.UPPER_NAN),
            Check(self.lower <= self.upper, Fault.BOUNDS_CROSS),
            *self.cost_checks(),
        ]
        if self.retention is not None:
            in_range = (self.retention >= 0) & (self.retention < jnp.inf)
            checks.append(Check(in_range, Fault.RETENTION_OUT_OF_RANGE))
        return checks if self.level_cost is None else checks + self.levels.cost_checks()

    def reach_checks(self, high_enough: Array, low_enough: Array) -> list[Check]:
        """From whether the bounds on x let each level meet its floor, and its ceiling."""
        short, over = (Fault[f"{self.kind.upper()}_{side}"] for side in ("SHORT", "OVER"))
        return [Check(high_enough, short), Check(low_enough, over)]


def ascending(objective: Objective, shape: Shape, alpha: Array, beta: Array) -> Problem:
    zero = with_rank(0, len(shape), alpha.dtype)
    ceiling = jnp.where(positions_in(shape) == shape[-1] - 1, zero, jnp.inf)
    return Problem(objective, alpha, zero, beta, zero, ceiling, zero, "ascending")


def nested(
    objective: Objective,
    shape: Shape,
    prefix_min: Array,
    prefix_max: Array,
    lower: Array,
    upper: Array,
) -> Problem:
    zeros = with_rank(jnp.zeros(shape[-1], lower.dtype), len(shape))
    return Problem(objective, zeros, lower, upper, prefix_min, prefix_max, zeros[..., :1], "nested")


def stored(
    objective: Objective,
    shape: Shape,
    initial: Array | None,
    inflow: Array,
    level_min: Array,
    level_max: Array,
    lower: Array,
    upper: Array,
    retention: Array | None = None,
    level_cost: Objective | None = None,
) -> Problem:
    """What is left of the initial level counts as the first period's inflow. None is empty."""
    is_first, bounds = positions_in(shape) == 0, (lower, upper, level_min, level_max)
    scale, origin = with_rank(0, len(shape), inflow.dtype), None
    if initial is None:
        initial = scale
    else:
        scale = _working_range(bounds[2:], bounds[:2])
    if retention is not None and initial is not scale:
        origin = _least_level(initial, retention, lower + inflow, shape[-1])
        # A bad number in one of the two must not spoil the other's gradient.
        first = retention[..., :1] if shape[-1] else jnp.ones_like(initial)
        bad = ~jnp.isfinite(first * initial)
        initial = detach(first, bad) * detach(initial, bad)
    alpha = -(inflow + jnp.where(is_first, initial, 0))
    return Problem(objective, alpha, *bounds, scale, "stored", retention, level_cost, origin)


def _least_level(initial: Array, retention: Array, gain: Array, n: int) -> Array:
    """It has few digits, so that a bound less this level is exact."""
    initial, retention, gain = lax.stop_gradient((initial, retention, gain))
    loss = jnp.abs(1 - retention) * initial - jnp.minimum(gain, 0)
    least = initial - n * jnp.max(loss, -1, keepdims=True, initial=0)
    unit = power_of_two_below(least) / 64
    return jnp.where(
        (unit > 0) & (least > 0) & (least < jnp.inf), jnp.floor(least / unit) * unit, 0
    )


def _working_range(level_bounds: tuple[Array, ...], flow_bounds: tuple[Array, ...]) -> Array:
    """How large the levels were, in the plan that a store's initial level was carried over from."""

    def size(bounds: tuple[Array, ...]) -> Array:
        low, high = (jnp.where(jnp.isfinite(a), jnp.abs(a), 0) for a in lax.stop_gradient(bounds))
        return jnp.max(maximum(low, high), -1, keepdims=True, initial=0)

    level, flow = size(level_bounds), size(flow_bounds)
    reached = jnp.where(flow > 0, jnp.minimum(level, _PERIODS_TO_FILL * flow), level)
    return jnp.where(level > 0, reached, flow)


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


ON_FLOOR, ON_CEILING, FREE_END = 1, -1, 2
"""The codes in `Answer.active`. A free end is a free level of which no later one keeps any."""


class Answer(NamedTuple):
    x: Array
    prices: Array
    """The dual variables of the balance in each period."""
    level: Array
    blocks: Array
    fault: Array
    active: Array | None = None
    """Which bounds on the level are in the active set, if the method knows: 0 where none is."""
    flat_width: Array | None = None
    """How far each x could move at the same price."""
    roles: Array | None = None
    compliance: Array | None = None
    """These two are the variables' `ActiveSet`, if the method has found that too."""
    scale: Array | None = None
    """The size of other numbers that x was computed from."""

    @property
    def ok(self) -> Array:
        return self.fault == NO_FAULT

    def terms(self, store: Problem) -> Array:
        """The size of those in each period's balance."""
        terms = jnp.abs(self.x) + jnp.abs(self.level) + jnp.abs(self.level - self.x + store.alpha)
        return terms if self.scale is None else terms + self.scale

    def failing(self, fault: Array) -> "Answer":
        """Every method's last step: these faults, and no answer in the rows that have one."""
        x, prices, level = (jnp.where(fault == NO_FAULT, each, jnp.nan) for each in self[:3])
        blocks = jnp.where(fault == NO_FAULT, self.blocks, -1)
        return self._replace(x=x, prices=prices, level=level, blocks=blocks, fault=fault)
