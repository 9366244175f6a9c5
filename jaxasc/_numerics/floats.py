"""Floating-point tools: cheap clipping, and integer keys that order like the floats."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike


def minimum(a: ArrayLike, b: ArrayLike) -> Array:
    """The smaller of the two, or `b` if `a` is NaN.

    This is one CPU instruction, where the NaN handling of `jnp.minimum` takes four.
    """
    return jnp.where(jnp.less(a, b), a, b)


def maximum(a: ArrayLike, b: ArrayLike) -> Array:
    """The larger of the two, or `b` if `a` is NaN."""
    return jnp.where(jnp.greater(a, b), a, b)


def clip(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """`x` held to [low, high]; NaN goes to `high`."""
    return maximum(minimum(x, high), low)


def unfused(product: Array) -> Array:
    """The product, rounded, with NaN as infinity. Compilers fuse a product with a sum only in some
    places, and a response that is a step must not depend on where it is computed."""
    return minimum(product, jnp.inf)


def moving_zero(values: Array) -> Array:
    """Zeros that have the derivatives of the values, or none where those are not finite."""
    return jnp.where(jnp.isfinite(values), values - lax.stop_gradient(values), 0)


def interpolate(low: Array, high: Array, share: Array) -> Array:
    """Exact at both ends, even if the other end is huge or infinite."""
    from_high = jnp.where(share < 1, high - (1 - share) * (high - low), high)
    return jnp.where(share < 0.5, low + share * (high - low), from_high)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def tiny(dtype: DTypeLike) -> float:
    """The smallest normal float. XLA flushes anything smaller to zero on a CPU."""
    return float(jnp.finfo(dtype).tiny)


def largest(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).max)


def huge(dtype: DTypeLike) -> float:
    """The stand-in for an infinite bound on x: a whole row of it sums without overflow."""
    return 2.0 ** (int(jnp.finfo(dtype).maxexp) - 28)


def far_out(dtype: DTypeLike) -> float:
    """Less than any share of `huge` that a variable can be handed."""
    return huge(dtype) * 2.0**-40


def extremes(dtype: DTypeLike) -> tuple[float, float]:
    if jnp.issubdtype(dtype, jnp.integer):
        return int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max)
    return -jnp.inf, jnp.inf


def key_dtype(dtype: DTypeLike) -> np.dtype:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def _mirror(dtype: DTypeLike) -> int:
    """A negative key and its float's bits sum to this, so that key -1 is `-tiny`.

    Negative subnormals and -0.0 get no key: they would compare equal to zero.
    """
    info = jnp.finfo(dtype)
    return -(1 << (info.bits - 1)) + (1 << int(info.nmant)) - 1


def to_key(x: Array) -> Array:
    """The integer that stands for `x`. Consecutive floats have consecutive keys."""
    bits = lax.bitcast_convert_type(x, key_dtype(x.dtype))
    return jnp.where(x <= -tiny(x.dtype), _mirror(x.dtype) - bits, jnp.maximum(bits, 0))


def key_range(dtype: DTypeLike) -> tuple[int, int]:
    """The keys of -inf and inf."""
    info = jnp.finfo(dtype)
    top = ((1 << int(info.nexp)) - 1) << int(info.nmant)
    return -(top - (1 << int(info.nmant)) + 1), top


def from_key(key: Array) -> Array:
    dtype = np.dtype(f"float{jnp.iinfo(key.dtype).bits}")
    return lax.bitcast_convert_type(jnp.where(key < 0, _mirror(dtype) - key, key), dtype)


def power_of_two_below(x: Array) -> Array:
    """The greatest that is at most x, for a positive x."""
    exponent_bits = key_range(x.dtype)[1]
    return lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, key_dtype(x.dtype)) & exponent_bits, x.dtype
    )


@jax.custom_jvp
def quotient(part: ArrayLike, whole: Array) -> Array:
    """`part / whole`. The plain quotient's derivative squares `whole`, and so is NaN long before
    the quotient itself overflows."""
    return jnp.divide(part, whole)


@quotient.defjvp
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) * quotient(1.0, primals[1])


def key_midpoint(low: Array, high: Array) -> Array:
    """The float with as many floats between it and `low` as between it and `high`."""
    a, b = to_key(low), to_key(high)
    return from_key((a >> 1) + (b >> 1) + (a & b & 1))


def interior_point(lower: Array, upper: Array) -> Array:
    """A point of modest size strictly between two bounds, where there is one."""
    margin = jnp.minimum(upper / 2 - lower / 2, 1 + jnp.abs(clip(0.0, lower, upper)) / 2)
    return clip(0.0, lower + margin, upper - margin)
