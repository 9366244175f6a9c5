"""What a search finds: for each variable, two adjacent floats that enclose its price.

Under a leak, price[e] = retention[e + 1] * price[e + 1] within a block. So price[e] * D[e] is
constant there, where D[e] is the product of the retentions so far, and the search bisects that.
D can lie far outside the range of the floats, so its binary exponent is kept as an integer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import from_key, key_dtype, key_range, unfused
from jaxasc._numerics.sweeps import Clip, Restart, following, preceding, sweep, times
from jaxasc._problems.problem import Problem


class LevelBounds(NamedTuple):
    """The bounds on each level, narrowed to one value where complementary slackness pins it."""

    low: Array
    high: Array

    @property
    def ends(self) -> Array:
        """Where a block ends."""
        return self.low >= self.high


class Bracket(NamedTuple):
    """The price is above the float before `key`, and at most the one at `key`."""

    key: Array
    price: Array
    x_low: Array
    """The response H at the lower of the two prices."""
    x_high: Array
    bounds: LevelBounds

    @property
    def at_minus_infinity(self) -> Array:
        """Whether the search found no price too low."""
        return self.key == key_range(self.x_low.dtype)[0] + 1

    @property
    def at_plus_infinity(self) -> Array:
        """Whether it found none high enough."""
        return self.key == key_range(self.x_low.dtype)[1]


def bracket_at(problem: Problem, key: Array, x_low: Array, x_high: Array) -> Bracket:
    """The bracket of a problem with no leak."""
    return Bracket(key, from_key(key), x_low, x_high, bounds_by_key(problem, key, 0))


def pinned(floor: Array, ceiling: Array, price: Array | int, after: Array | int) -> LevelBounds:
    """A level is on its floor if the price falls next, and on its ceiling if it rises."""
    return LevelBounds(
        jnp.where(price < after, ceiling, floor), jnp.where(price > after, floor, ceiling)
    )


def bounds_by_key(problem: Problem, key: Array, key_of_zero: Array | int) -> LevelBounds:
    after = following(key, key_of_zero)
    if problem.retention is not None:
        after = jnp.where(problem.is_final(), key_of_zero, after)
    return pinned(problem.floor, problem.ceiling, key, after)


def block_levels(gain: Array, bounds: LevelBounds, retention: Array | None) -> Array:
    """The level after each variable, added up from the start of its block."""
    first = preceding(bounds.ends, False)
    start = jnp.where(first, times(retention, preceding(bounds.low, 0)), 0)
    return sweep(Restart(gain + start, first, retention), 0)


def clipped_levels(problem: Problem, x: Array, bounds: LevelBounds, radix: int = 4) -> Array:
    """The level after each variable, if every earlier one is first clipped to its bounds."""
    gain = x - problem.alpha
    clipped = sweep(Clip(gain, *bounds, problem.retention), 0, radix=radix)
    return times(problem.retention, preceding(clipped, 0)) + gain


class Discount(NamedTuple):
    """1 / D[e] is proportional to `mantissa[e] / 2**power[e]`."""

    mantissa: Array
    """From 1 to 2."""
    power: Array
    """0 or more."""

    def binade(self, exponent: Array) -> Array:
        """The least key in the binade of each period's price, given a block's signed exponent."""
        width = 1 << int(jnp.finfo(self.mantissa.dtype).nmant)
        most = key_range(self.mantissa.dtype)[1] // width
        positive = jnp.clip(exponent - self.power, 0, most)
        return width * jnp.where(exponent < 0, jnp.clip(exponent + self.power, -most, -1), positive)


def discounted(mantissa: Array, key: Array) -> Array:
    """A period's price."""
    return unfused(mantissa * from_key(key))


def discount_of(retention: Array) -> Discount:
    """Logarithms are added in fixed point, which is exact in any order. So neighbours agree with
    their retention to a few ulps, however the sweep is grouped."""
    dtype, keys = retention.dtype, key_dtype(retention.dtype)
    bits = int(jnp.finfo(dtype).nmant)
    # A retention of 0 starts a new problem, whose prices need no relation to those before it.
    mantissa, exponent = jnp.frexp(jnp.where((retention > 0) & (retention < jnp.inf), retention, 1))
    is_low = mantissa < 0.5**0.5  # the logarithm is most accurate near 1
    logarithm = jnp.log2(jnp.where(is_low, 2 * mantissa, mantissa))
    step = jnp.round(-logarithm * 2.0**bits).astype(keys)
    fraction = sweep(Restart(step, False), 0) & ((1 << bits) - 1)  # the sum may wrap round
    carry = (preceding(fraction, 0) + step) >> bits
    whole = sweep(Restart(carry - exponent.astype(keys) + is_low.astype(keys), False), 0)
    power = jnp.max(whole, -1, keepdims=True) - whole
    return Discount(jnp.exp2(fraction.astype(dtype) * 2.0**-bits), power)


def exponent_bits(n: int, dtype: jnp.dtype) -> int:
    """Enough for a sign, and for the exponent of any price times any n retentions."""
    info = jnp.finfo(dtype)
    return min(1 + (int(info.maxexp) * (n + 1)).bit_length(), int(info.bits))
