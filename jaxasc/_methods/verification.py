"""Check an answer against the optimality conditions, and say why if it fails them."""

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, epsilon, far_out, huge, largest, minimum, tiny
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
    x, price, _ = point
    dtype = x.dtype
    precision = jnp.where(exact, _ULPS_EXACT, _ULPS_SHORTCUT).astype(dtype) * epsilon(dtype)
    nudge = precision * jnp.abs(x) + 4 * tiny(dtype)
    if isinstance(response, Numerical):
        nudge += precision / epsilon(dtype) * response.resolution

    short, over = _level_violations(schedule, problem, x, price)
    # A cost that is flat within a coarse cell needs the full search, which handles ties.
    objective = problem.objective
    curved = (
        objective._strictly_convex() if objective._traits.trusted else objective._curvature(x) > 0
    )
    resolved = exact | curved | (bracket.x_high - bracket.x_low <= nudge)
    conditions = [
        ~(short & grid.soared(bracket.key) & (x >= problem.upper)),
        ~(over & grid.sunk(bracket.key) & (x <= problem.lower)),
        ~(
            jnp.abs(x)
            >= jnp.where(
                bracket.x_high - bracket.x_low > huge(dtype) / 2, far_out(dtype), huge(dtype) / 2
            )
        ),
        point.ties != BLIND,
        _stationary(problem, x, price, nudge, precision) & ~short & ~over & resolved,
    ]
    return schedule.min(faults(conditions, schedule.index()))


def _level_violations(
    schedule: Schedule, problem: Problem, x: Array, price: Array
) -> tuple[Array, Array]:
    """Where a level is below or above what the bounds and the prices demand, beyond rounding."""
    level = levels(schedule, problem, x, price)

    def terms(x: Array, alpha: Array) -> Array:
        return 4 * (jnp.abs(x) + jnp.abs(alpha))

    def accumulate(x: Array, alpha: Array, level: Array, most: Array, *pins: Array) -> Map:
        """A bound on the rounding error since the last pinned level, in units of epsilon."""
        low, high = pinned(*pins)
        return ClipThenAdd(0.0, jnp.where(low >= high, 0, most), terms(x, alpha) + jnp.abs(level))

    most = jnp.full((1,) * x.ndim, jnp.inf, x.dtype)
    if schedule.depth < schedule.n:
        most = schedule.sum(terms, x, problem.alpha) + schedule.depth * schedule.max(jnp.abs, level)
    operands = x, problem.alpha, level, most, *pins_before(schedule, problem, price)
    error = schedule.sweep(accumulate, *operands, start=jnp.zeros((), x.dtype))
    tolerance = epsilon(x.dtype) * (error + 8 * jnp.abs(problem.datum)) + schedule.n * tiny(x.dtype)
    low, high = pinned(price, schedule.shift(price, 1, 0), problem.floor, problem.ceiling)
    return ~(level >= low - tolerance), ~(level <= high + tolerance)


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
