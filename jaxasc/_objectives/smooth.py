"""The differentiable families, each with its inverse slope in closed form."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Numbers
from jaxasc._objectives.base import Objective, Traits
from jaxasc._status import Check, Fault


def _weighted(weight: Array, value: Array) -> Array:
    """`weight * value`, where a zero weight silences an infinite value."""
    return weight * jnp.where((weight == 0) & jnp.isinf(value), 0, value)


def _step_at(slope: Array | float, price: Array) -> Array:
    """The inverse of a constant slope."""
    return jnp.where(price < slope, -jnp.inf, jnp.inf)


def _root(base: Array, power: Array) -> Array:
    # exp and log are vectorised on a CPU, and pow is not.
    return jnp.exp(jnp.log(base) * power)


class Quadratic(Objective):
    """`weight / 2 * (x - center)**2`, with `weight >= 0`.

    A center of `-inf` masks its variable: it stays at its lower bound and costs nothing.

    Args:
        center: where the cost is least.
        weight: its curvature.

    >>> Quadratic(center=1, weight=2).value([0, 1, 3]).tolist()
    [1.0, 0.0, 4.0]
    """

    center: Numbers = 0.0
    weight: Numbers = 1.0

    _family = Traits(invertible=True, quadratic=True, mask=-jnp.inf)
    _nonnegative = ("weight",)

    def _value(self, x: Array) -> Array:
        return self.weight / 2 * (x - self.center) * (x - self.center)

    def _slope(self, x: Array) -> Array:
        return self.weight * (x - self.center)

    def _inverse_slope(self, price: Array) -> Array:
        return self.center + price * (1 / jnp.abs(self.weight))

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        middle = (start + end) / 2
        # Cancel the center against whichever is nearer to it in size: x, or the price.
        by_x = self.weight * ((start - self.center) + (end - start) / 2) - price
        by_price = self.weight * middle - (self.weight * self.center + price)
        slope = jnp.where(jnp.abs(price) > jnp.abs(self.weight * middle), by_price, by_x)
        return (end - start) * jnp.where((end == start) & jnp.isinf(slope), 0, slope)

    def _strictly_convex(self) -> Array:
        return self.weight > 0


class Power(Objective):
    """`weight * x**exponent`, for `x >= 0`, or for any x if the exponent is 2, 4, 6, ...

    It is convex when `weight * exponent * (exponent - 1) >= 0`: `Power(0.5, -1)` is `-sqrt(x)`.

    Args:
        exponent: any number.
        weight: of the sign that makes the cost convex.

    >>> Power(3).value([-1, 2]).tolist()
    [inf, 8.0]
    """

    exponent: Numbers
    weight: Numbers = 1.0

    _family = Traits(invertible=True, has_pole=True)

    def _convexity(self) -> Array:
        return jnp.sign(self.weight) * jnp.sign(self.exponent) * jnp.sign(self.exponent - 1)

    def _value(self, x: Array) -> Array:
        power = jnp.abs(x) ** self.exponent
        return _weighted(self.weight, jnp.where((x < 0) & (self.exponent == 1), -power, power))

    def _slope(self, x: Array) -> Array:
        power = _weighted(self.weight * self.exponent, jnp.abs(x) ** (self.exponent - 1))
        return jnp.where((x < 0) & (self.exponent != 1), -power, power)

    def _inverse_slope(self, price: Array) -> Array:
        factor = self.weight * self.exponent
        ratio = price / factor
        size = _root(jnp.abs(ratio), 1 / (self.exponent - 1))
        x = jnp.where(ratio > 0, size, jnp.where(self.exponent > 1, -size, jnp.inf))
        return jnp.where((self.exponent == 1) | (factor == 0), _step_at(factor, price), x)

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.exponent)

    def _strictly_convex(self) -> Array:
        return self._convexity() > 0

    def _domain(self) -> Array:
        even = (self.exponent > 0) & (self.exponent % 2 == 0)
        return jnp.where(even | (self.exponent == 1), -jnp.inf, jnp.zeros_like(self.exponent))

    def _checks(self, inside: Array) -> Iterator[Check]:
        yield from super()._checks(inside)
        yield Check(self._convexity() >= 0, Fault.POWER_NOT_CONVEX)


class Log(Objective):
    """`-weight * log(offset + x)`, with `weight >= 0`, for `x >= -offset`.

    An offset of `inf` masks its variable: it stays at 0, or at a higher bound, and costs nothing.

    Args:
        offset: a channel's noise, in water-filling.
        weight: 0 or more.

    >>> solve(Log([1, 2]), alpha=[0, 3]).x.round(4).tolist()
    [2.0, 1.0]
    """

    offset: Numbers = 0.0
    weight: Numbers = 1.0

    _family = Traits(invertible=True, has_pole=True, mask=jnp.inf)
    _nonnegative = ("weight",)

    def _value(self, x: Array) -> Array:
        return -_weighted(self.weight, jnp.log(self.offset + x))

    def _slope(self, x: Array) -> Array:
        room = jnp.abs(self.offset + x)
        return -self.weight / jnp.where((self.weight == 0) & (room == 0), 1, room)

    def _inverse_slope(self, price: Array) -> Array:
        return jnp.where(price < 0, -self.weight / price - self.offset, jnp.inf)

    def _strictly_convex(self) -> Array:
        return self.weight > 0

    def _domain(self) -> Array:
        return -self.offset


class Entropy(Objective):
    """`temperature * x * log(x) - score * x`, with `temperature >= 0`, for `x >= 0`.

    A score of `-inf` masks its variable: it stays at its lower bound and costs nothing.

    Args:
        score: the logit, in a softmax.
        temperature: 0 or more.

    >>> solve(Entropy(jnp.log(jnp.array([1, 3]))), alpha=[0, 1]).x.round(4).tolist()
    [0.25, 0.75]
    """

    score: Numbers = 0.0
    temperature: Numbers = 1.0

    _family = Traits(invertible=True, mask=-jnp.inf)
    _nonnegative = ("temperature",)

    def _value(self, x: Array) -> Array:
        return x * (self.temperature * jnp.log(jnp.where(x > 0, x, 1)) - self.score)

    def _slope(self, x: Array) -> Array:
        return _weighted(self.temperature, jnp.log(x) + 1) - self.score

    def _inverse_slope(self, price: Array) -> Array:
        return jnp.exp((price + self.score) * (1 / jnp.abs(self.temperature)) - 1)

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        inside = (start > 0) & (end > 0)
        a, b = jnp.where(inside, start, 1), jnp.where(inside, end, 1)
        near = jnp.abs(b - a) < a / 2
        ratio = jnp.where(near, jnp.log1p(jnp.where(near, b - a, 0) / a), jnp.log(b) - jnp.log(a))
        # With one end at 0, this is the logarithm of the other.
        log = jnp.log(jnp.where(start > 0, start, jnp.where(end > 0, end, 1)))
        slope = self.temperature * log - (self.score + price)
        return self.temperature * b * ratio + (end - start) * slope

    def _slope_scale(self, x: Array) -> Array:
        return jnp.abs(self.score)

    def _strictly_convex(self) -> Array:
        return self.temperature > 0

    def _domain(self) -> float:
        return 0.0


class Reciprocal(Objective):
    """`weight / (offset + x)**exponent`, with `weight, exponent >= 0`, for `x >= -offset`.

    Args:
        weight: 0 or more.
        offset: minus the place of the pole.
        exponent: 0 or more.

    >>> Reciprocal(6, offset=1).value([1, 2]).tolist()
    [3.0, 2.0]
    """

    weight: Numbers = 1.0
    offset: Numbers = 0.0
    exponent: Numbers = 1.0

    _family = Traits(invertible=True, has_pole=True)
    _nonnegative = ("weight", "exponent")

    def _value(self, x: Array) -> Array:
        return _weighted(self.weight, jnp.abs(self.offset + x) ** -self.exponent)

    def _slope(self, x: Array) -> Array:
        power = jnp.abs(self.offset + x) ** (-self.exponent - 1)
        return -_weighted(self.weight * self.exponent, power)

    def _inverse_slope(self, price: Array) -> Array:
        room = _root(-self.weight * self.exponent / price, 1 / (self.exponent + 1))
        return jnp.where(price < 0, room - self.offset, jnp.inf)

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.exponent)

    def _strictly_convex(self) -> Array:
        return (self.weight > 0) & (self.exponent > 0)

    def _domain(self) -> Array:
        return -self.offset


class Exponential(Objective):
    """`weight * exp(rate * x)`, with `weight >= 0` and a rate of either sign.

    Args:
        weight: the cost of x = 0.
        rate: the relative growth for each unit of x.

    >>> Exponential(2, rate=-1).value(0).item()
    2.0
    """

    weight: Numbers = 1.0
    rate: Numbers = 1.0

    _family = Traits(invertible=True)
    _nonnegative = ("weight",)

    def _value(self, x: Array) -> Array:
        return _weighted(self.weight, jnp.exp(self.rate * x))

    def _slope(self, x: Array) -> Array:
        return _weighted(self.weight, self.rate * jnp.exp(self.rate * x))

    def _inverse_slope(self, price: Array) -> Array:
        factor = self.weight * self.rate
        x = jnp.log(jnp.maximum(price / factor, 0)) / self.rate
        return jnp.where(factor == 0, _step_at(0.0, price), x)

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.rate)

    def _strictly_convex(self) -> Array:
        return (self.weight > 0) & (self.rate != 0)


class Tsallis(Objective):
    """The cost behind `ops.entmax`, with q = alpha - 1. Its slope is `(x**q - 1) / q - score`.

    That keeps its digits as q nears 0, where it becomes `log(x) - score`. Above q = 1, the 1 would
    swamp a small x, so it is left out.
    """

    score: Numbers
    q: Numbers

    _family = Traits(invertible=True, mask=-jnp.inf)

    def _value(self, x: Array) -> Array:
        log = self._deformed_log(jnp.where(x > 0, x, 1))
        return x * (jnp.where(self.q > 1, log, log - 1) / (1 + self.q) - self.score)

    def _deformed_log(self, x: Array) -> Array:
        log = jnp.log(x)
        z = self.q * log
        # The series keeps the derivatives in q accurate where the quotient's would cancel.
        near = jnp.abs(z) < 1 / 2
        series, small = jnp.ones_like(z), jnp.where(near, z, 0)
        for k in range(16 if z.dtype == jnp.float64 else 9, 1, -1):
            series = 1 + series * small / k
        power = jnp.where(self.q > 1, jnp.exp(z), jnp.expm1(z))
        near &= self.q <= 1
        return jnp.where(near, log * series, power / jnp.where(near, 1, self.q))

    def _slope(self, x: Array) -> Array:
        at_zero = -1 / jnp.where(x > 0, 1, jnp.where(self.q > 0, self.q, 0))
        at_zero = jnp.where(self.q > 1, 0, at_zero)
        return jnp.where(x > 0, self._deformed_log(jnp.where(x > 0, x, 1)), at_zero) - self.score

    def _curvature(self, x: Array) -> Array:
        return jnp.exp((self.q - 1) * jnp.log(x))

    def _inverse_slope(self, price: Array) -> Array:
        t = price + self.score
        log = jnp.log1p(jnp.maximum(self.q * t, -1))
        log = jnp.where(self.q > 1, jnp.log(jnp.maximum(self.q * t, 0)), log)
        return jnp.exp(jnp.where(self.q != 0, log / self.q, t))

    def _slope_scale(self, x: Array) -> Array:
        return jnp.abs(self.score) + jnp.where(self.q > 1, 0, jnp.ones_like(self.q))

    def _strictly_convex(self) -> bool:
        return True

    def _domain(self) -> float:
        return 0.0

    def _checks(self, inside: Array) -> Iterator[Check]:
        yield from super()._checks(inside)
        yield Check(self.q > -1, Fault.MODEL_NOT_VALID)
