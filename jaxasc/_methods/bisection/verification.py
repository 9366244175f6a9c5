"""Check an answer against the optimality conditions, and say why if it fails them."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import (
    clip,
    epsilon,
    far_out,
    huge,
    interior_point,
    largest,
    maximum,
    minimum,
    tiny,
)
from jaxasc._methods.bisection.bracket import Bracket, Pins, levels, pins_of
from jaxasc._methods.bisection.recovery import is_tied
from jaxasc._objectives.base import Objective
from jaxasc._problems.nested import Problem
from jaxasc._status import Cause, Status
from jaxasc._numerics.sweeps import Clip, depth, preceding, sweep

_REMEDIES = {
    "ascending": ("Raise beta, or lower alpha.", "Raise sum(alpha), or lower the earlier demands."),
    "nested": ("Raise upper, or reduce prefix_min.", "Raise prefix_max, or reduce lower."),
    "stored": (
        "Raise upper, initial or inflow, or reduce level_min.",
        "Raise level_max, or reduce lower, initial or inflow.",
    ),
}
_FOR_EVERY_FORM = (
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

ULPS = 256
"""The backward error allowed, which leaves room for an imprecise slope."""
_PROBES = (1 / 64, 1 / 8, 1 / 3, 2 / 3, 63 / 64)


def causes_for(kind: str) -> tuple[Cause, ...]:
    """What `verify` can find, in the words of one entry point."""
    total, (if_short, if_over) = "level" if kind == "stored" else "prefix sum", _REMEDIES[kind]
    short = f"Even with x as high as its bounds allow, this {total} falls short. {if_short}"
    over = f"Even with x as low as its bounds allow, this {total} is too large. {if_over}"
    return Cause(Status.INFEASIBLE, short), Cause(Status.INFEASIBLE, over), *_FOR_EVERY_FORM


def verify(problem: Problem, bracket: Bracket, pins: Pins, x: Array, prices: Array) -> list[Array]:
    """Whether each variable escapes each cause in `causes_for`."""
    objective, precision = problem.objective, ULPS * epsilon(x.dtype)
    nudge = precision * jnp.abs(x) + 4 * tiny(x.dtype)
    if not objective._traits.invertible:
        nudge += ULPS * problem.resolution()
    short, over = _level_violations(problem, pins, x, prices)
    far = huge(x.dtype) / 2
    limit = jnp.where(bracket.x_high - bracket.x_low > far, far_out(x.dtype), far)
    optimal = stationary(objective, problem.lower, problem.upper, x, prices, nudge, precision)
    return [
        ~(short & bracket.soared & (x >= problem.upper)),
        ~(over & bracket.sunk & (x <= problem.lower)),
        ~(jnp.abs(x) >= limit),
        ~_blind(problem, bracket, x),
        optimal & ~short & ~over,
    ]


def _level_violations(problem: Problem, pins: Pins, x: Array, prices: Array) -> tuple[Array, Array]:
    """Where a level is below, and above, what bounds and prices demand, beyond rounding.

    Sums restart at each pinned level, so one block's rounding hides no other's fault.
    """
    level, n = levels(problem, x, pins), x.shape[-1]
    terms = 4 * (jnp.abs(x) + jnp.abs(problem.alpha))
    # A running bound on the rounding error, in units of epsilon.
    most = jnp.sum(terms, -1, keepdims=True) + depth(n) * jnp.max(jnp.abs(level), -1, keepdims=True)
    initial = jnp.where(pins.ends, 4 * jnp.abs(pins.low), 0)  # what recovery leaves unrepaired
    limit, add = jnp.where(pins.ends, initial, most), terms + jnp.abs(level)
    error = sweep(Clip(add, preceding(initial, 0) + add, preceding(limit, 0) + add), 0)
    tolerance = epsilon(x.dtype) * (error + 8 * jnp.abs(problem.datum)) + n * tiny(x.dtype)

    by_price = pins_of(problem, prices)
    short = ~(level >= maximum(pins.low, by_price.low) - tolerance)
    return short, ~short & ~(level <= minimum(pins.high, by_price.high) + tolerance)


def underflow(objective: Objective, dtype: jnp.dtype) -> Array | float:
    """Slopes that differ by less than this cannot be told apart."""
    return 4 * tiny(dtype) * (1 + objective._slope_factor())


def stationary(
    objective: Objective,
    lower: Array,
    upper: Array,
    x: Array,
    price: Array,
    nudge: Array,
    precision: float,
    price_scale: Array | float = 0,
) -> Array:
    """The slope is at most the price to the left of x, and at least the price to its right."""
    terms = objective._slope_scale(x)
    terms = jnp.where(terms < jnp.inf, terms, 0)  # at a pole they would excuse anything
    scale = minimum(jnp.abs(price) + price_scale + terms, largest(x.dtype))
    slack = precision * scale + underflow(objective, x.dtype)
    left, right = x - nudge, x + nudge
    met = (left <= lower) | (objective._slope(clip(left, lower, x)) <= price + slack)
    met &= (right >= upper) | (objective._slope(clip(right, x, upper)) >= price - slack)
    if not objective._traits.trusted:
        # Convexity implies the same further out. A NaN there proves nothing, and passes.
        horizon = 8 * (jnp.abs(x) + jnp.abs(interior_point(lower, upper)))
        for part in _PROBES:
            far_left = left - part * minimum(left - lower, horizon)
            far_right = right + part * minimum(upper - right, horizon)
            met &= (left <= lower) | ~(objective._slope(far_left) > price + slack)
            met &= (right >= upper) | ~(objective._slope(far_right) < price - slack)
    return met & ~jnp.isnan(x) & ~jnp.isnan(price)


def _blind(problem: Problem, bracket: Bracket, x: Array) -> Array:
    """Where two variables could trade, at prices that the floats cannot tell apart."""
    objective, price, eps = problem.objective, bracket.price, epsilon(x.dtype)
    typical = problem.typical() + jnp.mean(jnp.abs(x), -1, keepdims=True)
    step = ULPS * eps * (jnp.abs(x) + typical) + 4 * tiny(x.dtype)
    if objective._traits.trusted:
        lost = underflow(objective, x.dtype)
        suspect = objective._strictly_convex()
        if objective._traits.invertible:  # H(0) is exact, however small the slopes beside it
            suspect &= x != clip(
                objective._inverse_slope(jnp.zeros_like(x)), problem.lower, problem.upper
            )
    else:
        # A slope that underflows fades into 0, where a flat stretch would end with a clear slope.
        lost = tiny(x.dtype) ** (2 / 3)
        step += jnp.where(problem.typical() == 0, eps, 0)
        beside = [
            jnp.abs(objective._slope(at)) for at in (bracket.x_low - step, bracket.x_high + step)
        ]
        fades = ((beside[0] > 0) & (beside[0] < lost)) | ((beside[1] > 0) & (beside[1] < lost))
        suspect = fades & ((beside[0] == 0) | (beside[1] == 0) | (objective._slope(x) == 0))
    faint = jnp.abs(price) * (ULPS * eps) <= lost
    falls = faint & (x - step > problem.lower) & (objective._slope(x - step) >= price - lost)
    rises = faint & (x + step < problem.upper) & (objective._slope(x + step) <= price + lost)

    def another(flags: Array) -> Array:
        return jnp.sum(flags, -1, jnp.int32, keepdims=True) > flags.astype(jnp.int32)

    beyond = (bracket.sunk | (price >= largest(x.dtype))) & (problem.lower < problem.upper)
    trades = (falls & another(rises)) | (rises & another(falls))
    return (suspect & trades) | (beyond & is_tied(problem, bracket, x) & another(beyond))
