"""Bisect all prices at once: each round settles one bit of every price, in two sweeps."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import from_key, key_dtype, key_range
from jaxasc._methods.bisection.bracket import Bracket, held_levels, pins_of
from jaxasc._methods.bisection.response import Response
from jaxasc._problems.nested import Problem
from jaxasc._numerics.sweeps import Clip, sweep

_RADIX = 7
"""The forward sweep moves most of all the bytes, so it is worth a longer compile."""


def search(problem: Problem, respond: Response) -> Bracket:
    """`foot` is the key of a price known to be too low. Its bits are set from the highest down."""
    dtype = problem.alpha.dtype
    keys, (bottom, top) = key_dtype(dtype), key_range(dtype)
    sign_bit = jnp.asarray(jnp.iinfo(keys).min, keys)

    def one_round(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        foot, x_low, x_high = state
        below_zero = sign_bit >> count.astype(keys)  # the foot of the price 0, after the last x
        trial = foot ^ lax.shift_right_logical(sign_bit, count.astype(keys))
        x = respond(from_key(jnp.clip(trial, bottom, top)), x_low, x_high)

        # 1. Neighbours with different trial prices pin the level between them.
        pins = pins_of(problem, foot, below_zero)
        # 2. Add up the levels, forwards.
        level = held_levels(problem, x, pins, _RADIX)
        # 3. Under its floor, a level raises its price; at or over its ceiling, it lowers it.
        #    Any other variable follows the one after it.
        least, most = ((level < pin).astype(jnp.int8) for pin in pins)
        foot = jnp.where(sweep(Clip(None, least, most), 0, reverse=True), trial, foot)
        if problem.objective._traits.invertible:
            return foot, x_low, x_high
        return foot, jnp.where(foot == trial, x, x_low), jnp.where(foot == trial, x_high, x)

    start = jnp.full_like(problem.alpha, sign_bit, keys), problem.lower, problem.upper
    foot, x_low, x_high = lax.fori_loop(0, jnp.finfo(dtype).bits, one_round, start)
    key = jnp.clip(foot, bottom, top - 1) + 1
    if problem.objective._traits.invertible:
        x_low, x_high = (respond(from_key(each), x_low, x_high) for each in (key - 1, key))
    return Bracket(key, x_low, x_high)
