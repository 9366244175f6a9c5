"""Prices under a leak.

Within a block, price[e] = retention[e + 1] * price[e + 1]. So price[e] * D[e] is constant there,
where D[e] is the product of the retentions so far, and that constant is what the search bisects.
D can lie far outside the range of the floats, so its binary exponent is kept as an integer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import from_key, key_dtype, key_range, unfused
from jaxasc._numerics.maps import Restart
from jaxasc._numerics.sweeps import preceding, sweep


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
