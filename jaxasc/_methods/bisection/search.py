"""Bisect all prices at once: each round settles one bit of every price, in two sweeps.

A round tries, for each variable, the midpoint of its bracket:

1. Neighbours with different brackets are in different blocks, which pins the level between them.
2. A forward sweep adds up the levels that the trial prices lead to, each clipped to its bounds.
3. A level under its floor shows that its price is too low, and one at or over its ceiling that it
   is not. A backward sweep gives every other variable the verdict of the one after it.

Prices are bisected as keys, the integers that order like the floats, so no bracket is needed to
start from. A bracket is held as its lower end, a key that is known to be too low.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._methods.bisection.bracket import (
    Bracket,
    bounds_by_key,
    bracket_at,
    clipped_levels,
    pinned,
)
from jaxasc._methods.bisection.discount import Discount, discount_of, discounted, exponent_bits
from jaxasc._methods.bisection.response import response_of
from jaxasc._numerics.floats import clip, from_key, key_dtype, key_range
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.maps import Latest, times
from jaxasc._numerics.sweeps import CHUNK, sweep
from jaxasc._problems.problem import Problem

_LEVEL_RADIX = 10
"""These sweeps move most of all the bytes on an accelerator, so they are worth a longer compile."""
_VERDICT_RADIX = 21
"""A verdict is one byte, and one step to compose. Three stages reach across a year of hours."""

_PriceAt = Callable[[Any, Array], Array]
"""(what each variable needs to decode a key, the key) -> the price."""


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

    def price_at(decoding: tuple[Array, Array | int] | None, key: Array) -> Array:
        if decoding is None:
            return from_key(jnp.clip(key, bottom, top))
        mantissa, offset = decoding
        return discounted(mantissa, jnp.clip(key + offset, bottom, top))

    if problem.retention is None:
        decoding = None
        found = _rounds(problem, price_at, decoding, found, 0, info.bits)
        key = jnp.clip(found.low, bottom, top - 1) + 1
        bracket = bracket_at(problem, key, found.x_low, found.x_high)
        low_price = from_key(key - 1)
    else:
        # A key is two words. Once the exponents of two neighbours differ, their order is final, so
        # it is kept as a pinned level while the mantissas are searched.
        discount, bits = discount_of(problem.retention), exponent_bits(found.low.shape[-1], dtype)

        def price_of_exponent(discount: Discount, key: Array) -> Array:
            return price_at((discount.mantissa, 0), discount.binade(key >> (info.bits - bits)))

        found = _rounds(problem, price_of_exponent, discount, found, 0, bits)
        exponent, width = found.low >> (info.bits - bits), 1 << int(info.nmant)
        floor, ceiling = bounds_by_key(problem, exponent, -1)
        problem = problem._replace(floor=floor, ceiling=ceiling)
        # Mantissas are searched as the keys just below 0, where a final level meets its price.
        offset = jnp.minimum(discount.binade(exponent), top - width) + width
        overflows = discount.binade(exponent) == top
        decoding = jnp.where(overflows, jnp.inf, discount.mantissa), offset
        found = found._replace(low=jnp.full_like(least_key, -width))
        found = _rounds(problem, price_at, decoding, found, info.bits - info.nmant, info.bits)
        key = jnp.where(overflows, top, jnp.maximum(found.low + offset, bottom) + 1)
        low_price, price = (discounted(discount.mantissa, each) for each in (key - 1, key))
        bounds = bounds_by_key(problem, found.low + 1, 0)
        bracket = Bracket(key, price, found.x_low, found.x_high, bounds)

    if not problem.objective._traits.invertible:
        return bracket
    respond = functools.partial(response_of(problem), low=problem.lower, high=problem.upper)
    return bracket._replace(x_low=respond(low_price), x_high=respond(bracket.price))


def _rounds(
    problem: Problem, price_at: _PriceAt, decoding: Any, start: _Brackets, first: int, last: int
) -> _Brackets:
    """Settle the bits from number `first` up to `last`, counted from the sign."""
    by_sweeps = functools.partial(_by_sweeps, price_at, first, last)
    if problem.objective._traits.invertible and start.low.shape[-1] <= CHUNK:
        by_periods = functools.partial(_by_periods, price_at, first, last)
        return lax.platform_dependent(problem, decoding, start, cpu=by_periods, default=by_sweeps)
    return by_sweeps(problem, decoding, start)


def _bit_and_zero(count: Array, keys: jnp.dtype) -> tuple[Array, Array]:
    """The bit that a round tries, and the lower end that the price 0 has after it."""
    sign_bit, count = jnp.asarray(jnp.iinfo(keys).min, keys), count.astype(keys)
    return lax.shift_right_logical(sign_bit, count), sign_bit >> count


def _by_sweeps(
    price_at: _PriceAt, first: int, last: int, problem: Problem, decoding: Any, start: _Brackets
) -> _Brackets:
    respond = response_of(problem)
    if problem.retention is not None:  # what is shared would be a launch of its own in each round
        retention = problem.retention + jnp.zeros_like(problem.alpha)
        problem = problem._replace(retention=lax.optimization_barrier(retention))

    def one_round(count: Array, now: _Brackets) -> _Brackets:
        bit, below_zero = _bit_and_zero(count, now.low.dtype)
        x = respond(price_at(decoding, now.low ^ bit), now.x_low, now.x_high)
        bounds = in_one_loop(bounds_by_key(problem, now.low, below_zero))
        level = clipped_levels(problem, x, bounds, _LEVEL_RADIX)
        surely, maybe = (level < each for each in bounds)
        if problem.retention is not None:
            maybe = jnp.where(problem.is_final(), surely, maybe)
        verdict = jnp.where(surely, 1, jnp.where(maybe, 0, -1)).astype(jnp.int8)
        too_low = sweep(Latest(verdict), 0, reverse=True, radix=_VERDICT_RADIX) > 0
        now = now._replace(low=jnp.where(too_low, now.low ^ bit, now.low))
        if problem.objective._traits.invertible:
            return now
        x_low, x_high = jnp.where(too_low, x, now.x_low), jnp.where(too_low, now.x_high, x)
        return in_one_loop(_Brackets(now.low, x_low, x_high))

    return lax.fori_loop(first, last, one_round, start)


def _by_periods(
    price_at: _PriceAt, first: int, last: int, problem: Problem, decoding: Any, start: _Brackets
) -> _Brackets:
    """The same rounds for a CPU. With the periods as the leading axis, a step of a sweep works in
    place on contiguous rows, and finds each period's bounds and verdict as it goes."""
    axis, n = start.low.ndim - 1, start.low.shape[-1]
    data = problem, decoding, problem.is_final()
    data = jax.tree.map(lambda each: jnp.moveaxis(each, axis, 0), data)

    def period(e: Array, tree: Any) -> Any:
        """An index past the end is clamped, which also reads a shared array's only entry."""
        return jax.tree.map(lambda each: lax.dynamic_index_in_dim(each, e, keepdims=False), tree)

    def one_round(count: Array, low: Array) -> Array:
        bit, below_zero = _bit_and_zero(count, low.dtype)
        own, own_decoding, _ = data
        x = response_of(own)(price_at(own_decoding, low ^ bit), own.lower, own.upper)

        def forwards(e: Array, levels: Array) -> Array:
            """Each gain becomes a level in its place."""
            earlier, is_final = period(e - 1, (own, data[2]))
            after = jnp.where(is_final, below_zero, period(e, low))
            bounds = pinned(earlier.floor, earlier.ceiling, period(e - 1, low), after)
            kept = times(period(e, own.retention), clip(period(e - 1, levels), *bounds))
            return lax.dynamic_update_index_in_dim(levels, kept + period(e, levels), e, 0)

        def backwards(k: Array, low: Array) -> Array:
            e = n - 1 - k
            (at, _, is_final), key, level = period(e, data), period(e, low), period(e, levels)
            surely, maybe = (key ^ jnp.where(level < a, bit, 0) for a in (at.floor, at.ceiling))
            key = clip(jnp.where(is_final, below_zero, period(e + 1, low)), surely, maybe)
            return lax.dynamic_update_index_in_dim(low, key, e, 0)

        levels = lax.fori_loop(jnp.uint32(1), jnp.uint32(n), forwards, x - own.alpha)
        return lax.fori_loop(jnp.uint32(0), jnp.uint32(n), backwards, low)

    low = lax.fori_loop(first, last, one_round, jnp.moveaxis(start.low, axis, 0))
    return start._replace(low=jnp.moveaxis(low, 0, axis))
