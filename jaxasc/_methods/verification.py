"""Check an answer against the optimality conditions, and say why if it fails them."""

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, huge, largest, minimum, tiny
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._methods.recovery import Point, levels
from jaxasc._methods.response import Numerical, Response
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule
from jaxasc._schedules.maps import Clip, Map
from jaxasc._status import NO_FAULT, Cause, Status, faults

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
    x, price, _ = point
    dtype = x.dtype
    precision = jnp.where(exact, _ULPS_EXACT, _ULPS_SHORTCUT).astype(dtype) * epsilon(dtype)
    nudge = precision * jnp.abs(x) + 4 * tiny(dtype)
    if isinstance(response, Numerical):
        nudge += precision / epsilon(dtype) * response.resolution

    short, over = _level_violations(schedule, problem, x, price)
    optimal = _stationary(problem, x, price, nudge, precision) & ~short & ~over

    def diagnose() -> Array:
        sunk, soared = bracket.key == grid.bottom + grid.unit, bracket.key == grid.top
        conditions = [
            ~(short & soared & (x >= problem.upper)),
            ~(over & sunk & (x <= problem.lower)),
            ~(jnp.abs(x) >= huge(dtype) / 2),
            _in_range(schedule, problem, bracket, point, nudge),
            optimal,
        ]
        return faults(conditions, schedule.index())

    def accept() -> Array:
        # A cost that is flat within a cell needs the full search, which handles ties.
        curved = problem.objective._strictly_convex() if problem.objective._traits.trusted else problem.objective._curvature(x) > 0
        resolved = curved | (bracket.x_high - bracket.x_low <= nudge)
        return jnp.where(optimal & resolved & (jnp.abs(x) < huge(dtype) / 2), NO_FAULT, jnp.int32(0))

    return schedule.min(schedule.cond(exact, diagnose, accept))


def _row_mean(schedule: Schedule, values: Array) -> Array:
    return schedule.sum(values) / schedule.n


def _level_violations(schedule: Schedule, problem: Problem, x: Array, price: Array) -> tuple[Array, Array]:
    """Where a level is below or above what the bounds and the prices demand, beyond rounding."""
    low, high = pinned(price, schedule.shift(price, 1, 0), problem.floor, problem.ceiling)
    level = levels(schedule, x - problem.alpha, low, high)

    # A running bound on the rounding error, in units of epsilon, since the last pinned level.
    terms = 4 * (jnp.abs(x) + jnp.abs(problem.alpha))
    most = jnp.full((1,) * x.ndim, jnp.inf, x.dtype)
    if schedule.depth < schedule.n:
        most = schedule.sum(terms) + schedule.depth * schedule.max(jnp.abs(level))

    def accumulate(error: Array, most: Array, restart: Array) -> Map:
        return Clip(error, error, jnp.where(restart, error, most))

    restarts = schedule.neighbour(low >= high, -1, True)
    error = schedule.sweep(accumulate, terms + jnp.abs(level), most, restarts, start=jnp.zeros((), x.dtype))
    tolerance = epsilon(x.dtype) * (error + 8 * jnp.abs(problem.datum)) + schedule.n * tiny(x.dtype)
    return ~(level >= low - tolerance), ~(level <= high + tolerance)


def _stationary(problem: Problem, x: Array, price: Array, nudge: Array, precision: Array) -> Array:
    """The slope is at most the price to the left of x, and at least the price to its right."""
    objective = problem.objective
    scale = minimum(jnp.abs(price) + objective._slope_scale(x), largest(x.dtype))
    slack = precision * scale + 4 * tiny(x.dtype)
    left, right = x - nudge, x + nudge
    met = (left <= problem.lower) | (objective._slope(clip(left, problem.lower, x)) <= price + slack)
    met &= (right >= problem.upper) | (objective._slope(clip(right, x, problem.upper)) >= price - slack)
    if not objective._traits.trusted:
        # Convexity implies the same further out. A NaN there proves nothing, and passes.
        horizon = 8 * (jnp.abs(x) + jnp.abs(problem.inside()))
        for part in _PROBES:
            far_left = left - part * minimum(left - problem.lower, horizon)
            far_right = right + part * minimum(problem.upper - right, horizon)
            met &= (left <= problem.lower) | ~(objective._slope(far_left) > price + slack)
            met &= (right >= problem.upper) | ~(objective._slope(far_right) < price - slack)
    return met & ~jnp.isnan(x) & ~jnp.isnan(price)


def _in_range(schedule: Schedule, problem: Problem, bracket: Bracket, point: Point, nudge: Array) -> Array:
    """False where variables share a price beyond the floats' range, and so were split blindly."""
    x, size = point.x, jnp.abs(point.price)
    lost = (size >= largest(x.dtype)) | ((size <= tiny(x.dtype)) & problem.objective._strictly_convex())
    margin = nudge + 64 * epsilon(x.dtype) * _row_mean(schedule, jnp.abs(x))
    blind = lost & (x - bracket.x_low > margin) & (bracket.x_high - x > margin)
    return ~blind | (schedule.sum(blind.astype(x.dtype)) < 2)
