"""Least-squares fits under constraints on their differences. Each is the dual of an allocation."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, moving_zero, quotient
from jaxasc._numerics.sweeps import is_last
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Quadratic
from jaxasc._solvers.nested import solve_nested


def _exponent(values: Array) -> Array:
    return jnp.frexp(lax.stop_gradient(values))[1]


def _power_of_two(exponent: Array, like: Array) -> Array:
    most = int(jnp.finfo(like.dtype).maxexp) - 2
    return jnp.ldexp(jnp.ones_like(exponent, like.dtype), jnp.clip(exponent, -most, most))


def moderating(values: Array) -> Array:
    """A power of 2 that brings each row's greatest size between 1/2 and the fourth root of the
    largest float. That changes no digit."""
    size = _exponent(
        jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0), -1, keepdims=True)
    )
    return _power_of_two(jnp.clip(size, 0, int(jnp.finfo(values.dtype).maxexp) // 4) - size, values)


def _balanced(weight: Array) -> tuple[Array, Array]:
    """The inverses of the weights, scaled so that no weighted residual underflows or overflows;
    and that scale. The range that is left holds weights that differ by 1e40 in float32."""
    unit = int(jnp.finfo(weight.dtype).maxexp) // 16
    ends = (
        jnp.max(weight, -1, keepdims=True),
        jnp.min(jnp.where(weight > 0, weight, jnp.inf), -1, keepdims=True),
    )
    scale = _power_of_two(-(_exponent(ends[0]) + _exponent(ends[1])) // 2 - unit, weight)
    scaled = clip(jnp.where(weight == 0, 1, weight * scale), 2.0 ** (-10 * unit), 2.0 ** (7 * unit))
    return jnp.where((weight >= 0) & (weight < jnp.inf), quotient(1.0, scaled), jnp.nan), scale


def _fit(y: Array, weight: Array, least: Array | float, most: Array | float) -> Array:
    """The prices z of a cost whose x is the weighted residual `weight * (z - y)`.

    They rise only where the residuals so far add up to `most`, and fall only at `least`.
    """
    left_out = (weight == 0) | (y == -jnp.inf)
    y = jnp.where(left_out, 0, jnp.where(y == jnp.inf, jnp.nan, y))
    kept = {"axis": -1, "keepdims": True, "where": ~left_out}
    lowest, highest = jnp.min(y, initial=jnp.inf, **kept), jnp.max(y, initial=-jnp.inf, **kept)  # type: ignore[arg-type]
    (inverse, weight_scale), y_scale = _balanced(weight), moderating(jnp.maximum(-lowest, highest))
    room = jnp.where(left_out, 0, jnp.full_like(y, jnp.inf))

    def bound(total: Array | float) -> Array:
        scaled = total if isinstance(total, float) else total * weight_scale * y_scale
        return jnp.where(is_last(y), 0, scaled).astype(y.dtype)

    cost = Quadratic(0.0, jnp.where(left_out, 1, inverse)) + Linear(y * y_scale)
    prices = solve_nested(cost, bound(least), bound(most), lower=-room, upper=room).prices
    # Rounding must not take the fit outside its data.
    within = lax.stop_gradient(jnp.clip(prices / y_scale, lowest, highest))
    return jnp.where(lowest <= highest, within + moving_zero(prices / y_scale), jnp.nan)


def isotonic(increasing: bool, y: Array, weight: Array) -> Array:
    return _fit(y, weight, -jnp.inf, 0.0) if increasing else _fit(y, weight, 0.0, jnp.inf)


def total_variation(y: Array, strength: Array, weight: Array) -> Array:
    return _fit(y, weight, -strength, strength)
