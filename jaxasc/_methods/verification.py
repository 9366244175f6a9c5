"""Check an answer against the optimality conditions, and say why if it fails them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, far_out, huge, largest, maximum, minimum, tiny
from jaxasc._methods.bracket import Bracket, Grid, levels, pinned, pins_before
from jaxasc._methods.recovery import BLIND, Point
from jaxasc._methods.response import Numerical, Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import ClipThenAdd, Map
from jaxasc._status import Cause, Status, faults

CAUSES = (
    Cause(
        Status.INFEASIBLE,
        "Even with x as high as its bounds allow, this prefix sum falls short. Raise the caps "
        "(beta or upper), or lower the demand (alpha or prefix_min).",
    ),
    Cause(
        Status.INFEASIBLE,
        "Even with x as low as its bounds allow, this prefix sum is too large. Raise the total "
        "(sum(alpha)) or prefix_max, or relax lower or the earlier demands.",
    ),
    Cause(
        Status.UNBOUNDED,
        "The cost keeps falling as this variable runs off to infinity. Bound it, or the total.",
    ),
    Cause(
        Status.INACCURATE,
        "The cost's slope overflows or underflows here. Rescale the problem, or use float64.",
    ),
    Cause(
        Status.INACCURATE,
        "The answer fails the optimality conditions here. Check that the cost is convex and "
        "defined between the bounds; then rescale the problem, or use float64.",
    ),
)

_ULPS_EXACT = 256
"""The backward error allowed to a full search, which leaves room for an imprecise slope."""
_ULPS_SHORTCUT = 8
"""A shortcut is kept only if it is as good as a full search."""
_PROBES = (1 / 64, 1 / 8, 1 / 3, 2 / 3, 63 / 64)


def verify(
    schedule: Schedule,
    problem: Problem,
    response: Response,
    grid: Grid,
    bracket: Bracket,
    point: Point,
    exact: Array | bool,
) -> Array:
    """Each row's fault, as an index into `CAUSES` and a position."""
    x, price, ties = point
    dtype, traits = x.dtype, problem.objective._traits
    precision = jnp.where(exact, _ULPS_EXACT, _ULPS_SHORTCUT).astype(dtype) * epsilon(dtype)
    least_nudge = jnp.full((1,) * x.ndim, 4 * tiny(dtype), dtype)
    if isinstance(response, Numerical):
        least_nudge += precision / epsilon(dtype) * response.resolution

    def optimal(problem: Problem, x: Array, price: Array, bracket: Bracket, least: Array) -> Array:
        objective, nudge = problem.objective, precision * jnp.abs(x) + least
        # A cost that is flat within a coarse cell needs the full search, which handles ties.
        curved = objective._strictly_convex() if traits.trusted else objective._curvature(x) > 0
        resolved = exact | curved | (bracket.x_high - bracket.x_low <= nudge)
        return (resolved & _stationary(problem, x, price, nudge, precision)).astype(jnp.int8)

    met = schedule.map(optimal, problem, x, price, bracket, least_nudge, short=traits.cheap)
    side = _level_violations(schedule, problem, grid, bracket.key, x, price)
    operands = grid, bracket, x, ties, problem.lower, problem.upper, side, met
    return schedule.min(_diagnose, *operands, schedule.index())


def _diagnose(
    grid: Grid,
    bracket: Bracket,
    x: Array,
    ties: Array,
    lower: Array,
    upper: Array,
    side: Array,
    stationary: Array,
    index: Array,
) -> Array:
    far = huge(x.dtype) / 2
    limit = jnp.where(bracket.x_high - bracket.x_low > far, far_out(x.dtype), far)
    conditions = [
        ~((side < 0) & grid.soared(bracket.key) & (x >= upper)),
        ~((side > 0) & grid.sunk(bracket.key) & (x <= lower)),
        ~(jnp.abs(x) >= limit),
        ties != BLIND,
        (stationary > 0) & (side == 0),
    ]
    return faults(conditions, index)


def _level_violations(
    schedule: Schedule, problem: Problem, grid: Grid, key: Array, x: Array, price: Array
) -> Array:
    """-1 or +1 where a level is below or above what bounds and prices demand, beyond rounding.

    Sums restart at each level that the keys pin, so one block's rounding hides no other's fault.
    """
    level = levels(schedule, problem, x, key)

    def terms(x: Array, alpha: Array) -> Array:
        return 4 * (jnp.abs(x) + jnp.abs(alpha))

    def accumulate(level: Array, before: tuple[Array, ...], _: Any) -> Map:
        """A bound on the rounding error since the last pinned level, in units of epsilon."""
        x, alpha, most, *pins = before
        low, high = pinned(*pins)
        initial = jnp.where(low >= high, 4 * jnp.abs(low), 0)  # what recovery leaves unrepaired
        limit = jnp.where(low >= high, initial, most)
        return ClipThenAdd(initial, limit, terms(x, alpha) + jnp.abs(level))

    def side(error: Array, level: Array, _: Any, after: tuple[Any, ...]) -> Array:
        datum, keys, prices, bounds = after
        by_key, by_price = pinned(*keys, *bounds), pinned(*prices, *bounds)
        low, high = maximum(by_key[0], by_price[0]), minimum(by_key[1], by_price[1])
        tolerance = epsilon(x.dtype) * (error + 8 * jnp.abs(datum)) + schedule.n * tiny(x.dtype)
        above = jnp.where(level <= high + tolerance, 0, 1)
        return jnp.where(level >= low - tolerance, above, -1).astype(jnp.int8)

    most = jnp.full((1,) * x.ndim, jnp.inf, x.dtype)
    if schedule.depth < schedule.n:
        most = schedule.sum(terms, x, problem.alpha) + schedule.depth * schedule.max(jnp.abs, level)
    before = x, problem.alpha, most, *pins_before(schedule, problem, key)
    keys = key, schedule.neighbour(key, 1, grid.zero)
    prices = price, schedule.neighbour(price, 1, 0)
    after = problem.datum, keys, prices, (problem.floor, problem.ceiling)
    start, into = jnp.zeros((), x.dtype), schedule.full(0, jnp.int8)
    return schedule.sweep(accumulate, level, before, after, start=start, into=into, keep=side)


def _stationary(problem: Problem, x: Array, price: Array, nudge: Array, precision: Array) -> Array:
    """The slope is at most the price to the left of x, and at least the price to its right."""
    objective = problem.objective
    scale = minimum(jnp.abs(price) + objective._slope_scale(x), largest(x.dtype))
    slack = precision * scale + 4 * tiny(x.dtype) * (1 + objective._slope_factor())
    left, right = x - nudge, x + nudge
    met = (left <= problem.lower) | (
        objective._slope(clip(left, problem.lower, x)) <= price + slack
    )
    met &= (right >= problem.upper) | (
        objective._slope(clip(right, x, problem.upper)) >= price - slack
    )
    if not objective._traits.trusted:
        # Convexity implies the same further out. A NaN there proves nothing, and passes.
        horizon = 8 * (jnp.abs(x) + jnp.abs(problem.inside()))
        for part in _PROBES:
            far_left = left - part * minimum(left - problem.lower, horizon)
            far_right = right + part * minimum(problem.upper - right, horizon)
            met &= (left <= problem.lower) | ~(objective._slope(far_left) > price + slack)
            met &= (right >= problem.upper) | ~(objective._slope(far_right) < price - slack)
    return met & ~jnp.isnan(x) & ~jnp.isnan(price)
