"""The differentiable families, each with its inverse slope in closed form."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxasc._arrays import Numbers
from jaxasc._objectives.base import Objective, Requirement, Traits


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
    """

    center: Numbers = 0.0
    weight: Numbers = 1.0

    _family = Traits(affine=True, cheap=True)

    def _value(self, x: Array) -> Array:
        return self.weight / 2 * (x - self.center) * (x - self.center)

    def _slope(self, x: Array) -> Array:
        return self.weight * (x - self.center)

    def _inverse_slope(self) -> Partial:
        return Partial(
            lambda c, give, price: c + price * give, self.center, 1 / jnp.abs(self.weight)
        )

    def _strictly_convex(self) -> Array:
        return self.weight > 0

    def _unmasked(self) -> tuple[Self, Array]:
        masked = self.center == -jnp.inf
        return self._replace(center=jnp.where(masked, 0, self.center)), masked

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield self._nonnegative("weight")


class Power(Objective):
    """`weight * x**exponent`, for `x >= 0`, or for any x if the exponent is 2, 4, 6, ...

    It is convex when `weight * exponent * (exponent - 1) >= 0`: `Power(0.5, -1)` is `-sqrt(x)`.
    """

    exponent: Numbers
    weight: Numbers = 1.0

    def _bend(self) -> Array:
        return jnp.sign(self.weight) * jnp.sign(self.exponent) * jnp.sign(self.exponent - 1)

    def _value(self, x: Array) -> Array:
        power = jnp.abs(x) ** self.exponent
        return _weighted(self.weight, jnp.where((x < 0) & (self.exponent == 1), -power, power))

    def _slope(self, x: Array) -> Array:
        power = _weighted(self.weight * self.exponent, jnp.abs(x) ** (self.exponent - 1))
        return jnp.where((x < 0) & (self.exponent != 1), -power, power)

    def _inverse_slope(self) -> Partial:
        def inverse(exponent: Array, factor: Array, price: Array) -> Array:
            ratio = price / factor
            size = _root(jnp.abs(ratio), 1 / (exponent - 1))
            x = jnp.where(ratio > 0, size, jnp.where(exponent > 1, -size, jnp.inf))
            return jnp.where((exponent == 1) | (factor == 0), _step_at(factor, price), x)

        return Partial(inverse, self.exponent, self.weight * self.exponent)

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.exponent)

    def _strictly_convex(self) -> Array:
        return self._bend() > 0

    def _domain(self) -> Array:
        even = (self.exponent > 0) & (self.exponent % 2 == 0)
        return jnp.where(even | (self.exponent == 1), -jnp.inf, jnp.zeros_like(self.exponent))

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield Requirement(
            self._bend() >= 0,
            "Power's weight and exponent give a cost that is not convex. The weight must be 0 or "
            "less for an exponent between 0 and 1, and 0 or more otherwise.",
        )


class Log(Objective):
    """`-weight * log(offset + x)`, with `weight >= 0`, for `x >= -offset`."""

    offset: Numbers = 0.0
    weight: Numbers = 1.0

    _family = Traits(cheap=True)

    def _value(self, x: Array) -> Array:
        return -_weighted(self.weight, jnp.log(self.offset + x))

    def _slope(self, x: Array) -> Array:
        room = jnp.abs(self.offset + x)
        return -self.weight / jnp.where((self.weight == 0) & (room == 0), 1, room)

    def _inverse_slope(self) -> Partial:
        def inverse(offset: Array, weight: Array, price: Array) -> Array:
            return jnp.where(price < 0, -weight / price - offset, jnp.inf)

        return Partial(inverse, self.offset, self.weight)

    def _strictly_convex(self) -> Array:
        return self.weight > 0

    def _domain(self) -> Array:
        return -self.offset

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield self._nonnegative("weight")


class Entropy(Objective):
    """`temperature * x * log(x) - score * x`, with `temperature >= 0`, for `x >= 0`.

    A score of `-inf` masks its variable: it stays at its lower bound and costs nothing.
    """

    score: Numbers = 0.0
    temperature: Numbers = 1.0

    def _value(self, x: Array) -> Array:
        return x * (self.temperature * jnp.log(jnp.where(x > 0, x, 1)) - self.score)

    def _slope(self, x: Array) -> Array:
        return _weighted(self.temperature, jnp.log(x) + 1) - self.score

    def _inverse_slope(self) -> Partial:
        def inverse(score: Array, coldness: Array, price: Array) -> Array:
            return jnp.exp((price + score) * coldness - 1)

        return Partial(inverse, self.score, 1 / jnp.abs(self.temperature))

    def _slope_scale(self, x: Array) -> Array:
        return jnp.abs(self.score)

    def _strictly_convex(self) -> Array:
        return self.temperature > 0

    def _domain(self) -> float:
        return 0.0

    def _unmasked(self) -> tuple[Self, Array]:
        masked = self.score == -jnp.inf
        return self._replace(score=jnp.where(masked, 0, self.score)), masked

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield self._nonnegative("temperature")


class Reciprocal(Objective):
    """`weight / (offset + x)**exponent`, with `weight, exponent >= 0`, for `x >= -offset`."""

    weight: Numbers = 1.0
    offset: Numbers = 0.0
    exponent: Numbers = 1.0

    def _value(self, x: Array) -> Array:
        return _weighted(self.weight, jnp.abs(self.offset + x) ** -self.exponent)

    def _slope(self, x: Array) -> Array:
        power = jnp.abs(self.offset + x) ** (-self.exponent - 1)
        return -_weighted(self.weight * self.exponent, power)

    def _inverse_slope(self) -> Partial:
        def inverse(factor: Array, offset: Array, power: Array, price: Array) -> Array:
            return jnp.where(price < 0, _root(-factor / price, power) - offset, jnp.inf)

        return Partial(inverse, self.weight * self.exponent, self.offset, 1 / (self.exponent + 1))

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.exponent)

    def _strictly_convex(self) -> Array:
        return (self.weight > 0) & (self.exponent > 0)

    def _domain(self) -> Array:
        return -self.offset

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield self._nonnegative("weight")
        yield self._nonnegative("exponent")


class Exponential(Objective):
    """`weight * exp(rate * x)`, with `weight >= 0` and a rate of either sign."""

    weight: Numbers = 1.0
    rate: Numbers = 1.0

    def _value(self, x: Array) -> Array:
        return _weighted(self.weight, jnp.exp(self.rate * x))

    def _slope(self, x: Array) -> Array:
        return _weighted(self.weight * self.rate, jnp.exp(self.rate * x))

    def _inverse_slope(self) -> Partial:
        def inverse(factor: Array, rate: Array, price: Array) -> Array:
            x = jnp.log(jnp.maximum(price / factor, 0)) / rate
            return jnp.where(factor == 0, _step_at(0.0, price), x)

        return Partial(inverse, self.weight * self.rate, self.rate)

    def _slope_factor(self) -> Array:
        return jnp.abs(self.weight * self.rate)

    def _strictly_convex(self) -> Array:
        return (self.weight > 0) & (self.rate != 0)

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        yield from super()._requirements(inside)
        yield self._nonnegative("weight")
