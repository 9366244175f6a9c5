"""Check an answer against the KKT conditions, and say why if it fails them."""

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.bisection.bracket import Bracket, block_levels, pinned
from jaxasc._methods.bisection.pricing import price_drop
from jaxasc._methods.bisection.recovery import is_tied
from jaxasc._numerics.floats import clip, epsilon, far_out, huge, largest, maximum, minimum, tiny
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.maps import Clip
from jaxasc._numerics.sweeps import depth, preceding, sweep
from jaxasc._numerics.tolerances import BOUND_ULPS, OPTIMALITY_ULPS, TERM_ULPS
from jaxasc._problems.optimality import optimality_fault, stationary, underflow
from jaxasc._problems.problem import Problem
from jaxasc._status import Check, Fault


def verify(
    problem: Problem, bracket: Bracket, x: Array, level: Array, prices: Array
) -> list[Check]:
    short, over = _level_violations(problem, bracket, x, level, prices)
    far = huge(x.dtype) / 2
    limit = jnp.where(bracket.x_high - bracket.x_low > far, far_out(x.dtype), far)
    return [
        *problem.reach_checks(
            ~(short & bracket.at_plus_infinity & (x >= problem.upper)),
            ~(over & bracket.at_minus_infinity & (x <= problem.lower)),
        ),
        Check(~(jnp.abs(x) >= limit), Fault.RUNS_OFF),
        Check(~short & ~over, optimality_fault(problem.objective)),
        *cost_checks(problem, bracket, x, prices),
    ]


def cost_checks(problem: Problem, bracket: Bracket, x: Array, prices: Array) -> list[Check]:
    """Those that need the cost."""
    objective, precision = problem.objective, OPTIMALITY_ULPS * epsilon(x.dtype)
    nudge = precision * jnp.abs(x) + 4 * tiny(x.dtype)
    if not objective._traits.invertible:
        nudge += OPTIMALITY_ULPS * problem.resolution()
    optimal = stationary(objective, problem.lower, problem.upper, x, prices, nudge, precision)
    return [
        Check(~_unresolved(problem, bracket, x), Fault.UNRESOLVED),
        Check(optimal, optimality_fault(objective)),
    ]


def _level_violations(
    problem: Problem, bracket: Bracket, x: Array, recovered: Array, prices: Array
) -> tuple[Array, Array]:
    """Where the sum of x is below, and above, what bounds and prices demand, beyond rounding.

    Sums restart at each pinned level, so one block's rounding hides no other's fault.
    """
    gain, bounds, retention, n = x - problem.alpha, bracket.bounds, problem.retention, x.shape[-1]
    by_price = pinned(problem.floor, problem.ceiling, price_drop(problem, prices), 0)
    low, high = maximum(bounds.low, by_price.low), minimum(bounds.high, by_price.high)
    if retention is not None:
        # Growth would magnify the sum's rounding, so it is taken from the recovered levels, and
        # the sum is held to those.
        gain += maximum(retention - 1, 0) * preceding(recovered, 0)
        retention = minimum(retention, 1)
        low, high = maximum(low, recovered), minimum(high, recovered)
    level = block_levels(gain, bounds, retention)

    # A running bound on the rounding error, in units of epsilon.
    terms = TERM_ULPS * (jnp.abs(x) + jnp.abs(problem.alpha))
    most = jnp.sum(terms, -1, keepdims=True) + depth(n) * jnp.max(jnp.abs(level), -1, keepdims=True)
    initial = jnp.where(bounds.ends, TERM_ULPS * jnp.abs(bounds.low), 0)
    limit, add = jnp.where(bounds.ends, initial, most), terms + jnp.abs(level)
    inherited = [preceding(each, 0) for each in (initial, limit)]
    if retention is not None:  # a store that keeps nothing keeps no error
        inherited = [jnp.where(retention == 0, 0, each) for each in inherited]
    error = sweep(Clip(add, inherited[0] + add, inherited[1] + add), 0)
    error += BOUND_ULPS * problem.level_scale
    tolerance = epsilon(x.dtype) * minimum(error, largest(x.dtype)) + n * tiny(x.dtype)

    short = ~(level >= low - tolerance)
    return short, ~short & ~(level <= high + tolerance)


def _unresolved(problem: Problem, bracket: Bracket, x: Array) -> Array:
    """Where two variables could trade, at prices that the floats cannot tell apart."""
    objective, price, eps = problem.objective, bracket.price, epsilon(x.dtype)
    typical = problem.typical() + jnp.mean(jnp.abs(x), -1, keepdims=True)
    step = OPTIMALITY_ULPS * eps * (jnp.abs(x) + typical) + 4 * tiny(x.dtype)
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
    faint = jnp.abs(price) * (OPTIMALITY_ULPS * eps) <= lost
    falls = faint & (x - step > problem.lower) & (objective._slope(x - step) >= price - lost)
    rises = faint & (x + step < problem.upper) & (objective._slope(x + step) <= price + lost)
    is_infinite = bracket.at_minus_infinity | (price >= largest(x.dtype))
    flags = falls, rises, is_infinite & (problem.lower < problem.upper)
    ones = in_one_loop([each.astype(jnp.float32) for each in flags])
    falls, rises, beyond = (each > 0 for each in ones)
    other_falls, other_rises, other_beyond = (a.sum(-1, keepdims=True) > a for a in ones)
    trades = (falls & other_rises) | (rises & other_falls)
    return (suspect & trades) | (beyond & is_tied(problem, bracket, x) & other_beyond)
