"""Bisect all prices at once: each round settles one bit of every price, in two sweeps.

A round tries, for each variable, the midpoint of its bracket:

1. Neighbours with different brackets are in different blocks, which pins the level between them.
2. A forward sweep adds up the levels that the trial prices lead to, each clipped to its bounds.
3. A level under its floor shows that its price is too low, and one at or over its ceiling that it
   is not. A backward sweep gives every other variable the verdict of the one after it.

Prices are bisected as keys, the integers that order like the floats, so no bracket is needed to
start from. A bracket is held as its lower end, a key that is known to be too low.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.bisection.bracket import (
    Bracket,
    bounds_by_key,
    bracket_at,
    clipped_levels,
    discount_of,
    discounted,
    exponent_bits,
)
from jaxasc._numerics.floats import (
    clip,
    epsilon,
    from_key,
    key_dtype,
    key_midpoint,
    key_range,
    maximum,
    minimum,
)
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import Latest, sweep
from jaxasc._objectives.base import derivative
from jaxasc._problems.problem import Problem

_LEVEL_RADIX = 10
"""These sweeps move most of all the bytes on an accelerator, so they are worth a longer compile."""
_VERDICT_RADIX = 21
"""A verdict is one byte, and one step to compose. Three stages reach across a year of hours."""


class _Brackets(NamedTuple):
    low: Array
    x_low: Array
    """These two enclose x. They are narrowed only where that speeds up an iterative response."""
    x_high: Array


def search(problem: Problem) -> Bracket:
    dtype = problem.alpha.dtype
    info, keys, (bottom, top) = jnp.finfo(dtype), key_dtype(dtype), key_range(dtype)
    least_key = jnp.full_like(problem.alpha, jnp.iinfo(keys).min, keys)
    found = _Brackets(least_key, problem.lower, problem.upper)

    def price_at(key: Array, mantissa: Array | None = None) -> Array:
        key = jnp.clip(key, bottom, top)
        return from_key(key) if mantissa is None else discounted(mantissa, key)

    if problem.retention is None:
        found = _rounds(problem, price_at, found, 0, info.bits)
        key = jnp.clip(found.low, bottom, top - 1) + 1
        bracket = bracket_at(problem, key, found.x_low, found.x_high)
        low_price = from_key(key - 1)
    else:
        # A key is two words. Once the exponents of two neighbours differ, their order is final, so
        # it is kept as a pinned level while the mantissas are searched.
        discount, bits = discount_of(problem.retention), exponent_bits(found.low.shape[-1], dtype)

        def price_of_exponent(key: Array) -> Array:
            return price_at(discount.binade(key >> (info.bits - bits)), discount.mantissa)

        found = _rounds(problem, price_of_exponent, found, 0, bits)
        exponent, width = found.low >> (info.bits - bits), 1 << int(info.nmant)
        floor, ceiling = bounds_by_key(problem, exponent, -1)
        problem = problem._replace(floor=floor, ceiling=ceiling)
        # Mantissas are searched as the keys just below 0, where a final level meets its price.
        offset = jnp.minimum(discount.binade(exponent), top - width) + width
        overflows = discount.binade(exponent) == top
        mantissa, first = jnp.where(overflows, jnp.inf, discount.mantissa), info.bits - info.nmant
        found = found._replace(low=jnp.full_like(least_key, -width))
        found = _rounds(
            problem, lambda key: price_at(key + offset, mantissa), found, first, info.bits
        )
        key = jnp.where(overflows, top, jnp.maximum(found.low + offset, bottom) + 1)
        low_price, price = (discounted(discount.mantissa, each) for each in (key - 1, key))
        bounds = bounds_by_key(problem, found.low + 1, 0)
        bracket = Bracket(key, price, found.x_low, found.x_high, bounds)

    if not problem.objective._traits.invertible:
        return bracket
    respond, ends = response_of(problem), (problem.lower, problem.upper)
    return bracket._replace(x_low=respond(low_price, *ends), x_high=respond(bracket.price, *ends))


def _rounds(
    problem: Problem, price_at: Callable[[Array], Array], start: _Brackets, first: int, last: int
) -> _Brackets:
    """Settle the bits from number `first` up to `last`, counted from the sign."""
    respond, keys = response_of(problem), start.low.dtype
    sign_bit = jnp.asarray(jnp.iinfo(keys).min, keys)
    if problem.retention is not None:  # what is shared would be a launch of its own in each round
        retention = problem.retention + jnp.zeros_like(problem.alpha)
        problem = problem._replace(retention=lax.optimization_barrier(retention))

    def one_round(count: Array, now: _Brackets) -> _Brackets:
        trial = now.low ^ lax.shift_right_logical(sign_bit, count.astype(keys))
        x = respond(price_at(trial), now.x_low, now.x_high)
        bounds = bounds_by_key(problem, now.low, key_of_zero=sign_bit >> count.astype(keys))
        level = clipped_levels(problem, x, bounds, _LEVEL_RADIX)
        surely, maybe = (level < each for each in bounds)
        if problem.retention is not None:
            maybe = jnp.where(problem.is_final(), surely, maybe)
        verdict = jnp.where(surely, 1, jnp.where(maybe, 0, -1)).astype(jnp.int8)
        too_low = sweep(Latest(verdict), 0, reverse=True, radix=_VERDICT_RADIX) > 0
        now = now._replace(low=jnp.where(too_low, trial, now.low))
        if problem.objective._traits.invertible:
            return now
        x_low, x_high = jnp.where(too_low, x, now.x_low), jnp.where(too_low, now.x_high, x)
        return _Brackets(now.low, x_low, x_high)

    return lax.fori_loop(first, last, one_round, start)


_NEWTON_STEPS = 8
"""How many steps Newton's method gets before every other step bisects."""

_WIDE = 1024
"""An interval this many times as wide as its numbers are large is bisected by exponent."""


Response = Callable[[Array, Array, Array], Array]
"""From a price, to H(price), given two ends that it lies between."""


class _State(NamedTuple):
    x: Array
    low: Array
    high: Array


def response_of(problem: Problem) -> Response:
    """The paper's H: the x that each variable chooses, within its bounds, at a given price."""
    objective = problem.objective
    if objective._traits.invertible:
        return lambda price, low, high: clip(objective._inverse_slope(price), low, high)
    lowest, highest = objective._slope(problem.lower), objective._slope(problem.upper)

    def respond(price: Array, low: Array, high: Array) -> Array:
        low = jnp.where(price >= highest, high, low)
        return _root(problem, price, low, jnp.where(price < lowest, low, high))

    return respond


def _root(problem: Problem, price: Array, first_low: Array, first_high: Array) -> Array:
    """Enclose the solution of `slope(x) = price`: by Newton's method, or else by bisection."""
    eps, resolution, inside = epsilon(price.dtype), problem.resolution(), problem.inside()

    def far_apart(low: Array, high: Array) -> Array:
        return high - low > _WIDE * (jnp.abs(inside) + jnp.abs(clip(0.0, low, high)))

    def step(state: _State, taken: Array) -> _State:
        x, low, high = state
        slope, curvature = derivative(problem.objective._slope, x)
        # Where the function is undefined, head for the inside.
        below = (slope <= price) | (jnp.isnan(slope) & (x < inside))
        low, high = jnp.where(below, x, low), jnp.where(below, high, x)
        tolerance = eps * jnp.abs(x) + resolution
        move = (price - slope) / jnp.abs(curvature)
        # On a kink, stay on the end that an earlier round found, or x would creep away from it.
        kink = jnp.where(low == first_low, low, jnp.where(high == first_high, high, x))
        root = clip(jnp.where(jnp.isfinite(move), x + move, kink), low, high)

        # Always move enough to change the slope, so as to enclose the root from its other side.
        least = maximum(eps * jnp.abs(price / curvature), tolerance)
        newton = x + jnp.where(below, maximum(move, least), minimum(move, -least))
        early = taken < _NEWTON_STEPS
        trusted = (low < newton) & (newton < high) & (early | (taken % 2 == 1))
        middle = jnp.where(
            early & ~far_apart(low, high), low / 2 + high / 2, key_midpoint(low, high)
        )
        # Where the cost is linear in pieces, the root is often at one of the two ends.
        end = jnp.where(below, high, low)
        by_end = end + jnp.where(below, -4, 4) * (eps * jnp.abs(end) + resolution)
        try_end = (taken < 2) & (curvature == 0) & (low < by_end) & (by_end < high)
        trial = jnp.where(trusted, newton, jnp.where(try_end, by_end, middle))

        done = ~(high - low > 3 * tolerance)
        return _State(*(jnp.where(done, root, each) for each in (trial, low, high)))

    ends, most = (first_low, first_high), 2 * (jnp.finfo(price.dtype).bits + _NEWTON_STEPS)
    start = jnp.where(far_apart(*ends), clip(inside, *ends), first_low / 2 + first_high / 2)
    return iterate(step, _State(start, *ends), lambda now: now.high > now.low, most, freeze=False).x
