"""A battery behind a meter, as a store whose cost has three linear pieces.

The cost of x has corners at full discharge, at idle, at the power that just cancels the load, and
at full charge. Spending parts of a period at two corners gives the chord between them, so the cost
that counts is the corners' lower convex hull.
"""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import epsilon, far_out, interpolate, maximum, minimum, quotient
from jaxasc._problems.box import Check, feasible, valid

_CARRIED_ULPS = 64
"""A level that was carried over from an earlier plan may be out of range by this much."""


class Battery(NamedTuple):
    price: Array
    capacity: Array
    charge_max: Array
    discharge_max: Array
    sell_price: Array
    load: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    retention: Array
    wear: Array
    smoothing: Array
    initial: Array
    final: Array

    def argument_checks(self) -> dict[str, Check]:
        checks = {}
        for name, value in self._asdict().items():
            if name in ("capacity", "charge_max", "discharge_max"):
                met, remedy = value >= 0, "is negative or NaN. Give 0 or more."
            elif name.endswith("efficiency"):
                met, remedy = (value > 0) & (value <= 1), "is outside (0, 1]. Give 0.9 for 90%."
            elif name in ("retention", "smoothing"):
                met, remedy = (
                    (value >= 0) & (value < jnp.inf),
                    "is negative, NaN or infinite. Give 0 or more.",
                )
            else:
                met, remedy = jnp.isfinite(value), "is NaN or infinite. Give a finite value."
            checks[name] = valid(met, f"{name} {remedy}")
        return checks

    def level_checks(self) -> list[Check]:
        most = jnp.max(self.capacity, -1, keepdims=True)
        room = (
            _CARRIED_ULPS
            * epsilon(most.dtype)
            * jnp.where(most < jnp.inf, most, self.charge_max[..., :1])
        )
        return [
            valid(
                (self.initial >= -room) & (self.initial <= most + room),
                "initial is negative or above capacity. Give the energy in store, in its units.",
            ),
            feasible(
                self.final <= self.capacity[..., -1:] + room, "final exceeds capacity. Reduce it."
            ),
        ]


class Hull(NamedTuple):
    corners: list[Array]
    """Four values of x, in rising order."""
    slopes: list[Array]
    at_zero: Array
    """The cost of x = 0."""
    chord: tuple[Array, Array]
    """The ends of the straight stretch that holds the middle piece."""

    def mixes(self) -> Array:
        """Whether some x is best reached by both charging and discharging."""
        return (self.chord[0] < 0) & (self.chord[1] > 0)

    def check(self) -> Check:
        return valid(
            ~self.mixes() | (self.chord[1] - self.chord[0] < far_out(self.at_zero.dtype)),
            "At these prices it pays to charge and discharge by turns without limit. Give the "
            "battery's true charge_max and discharge_max.",
        )

    def powers(self, battery: Battery, x: Array, prices: Array) -> tuple[Array, Array]:
        """Charge and discharge. At x = 0, a change goes to the slope that is nearer the price."""
        left = jnp.where(self.corners[1] < 0, self.slopes[1], self.slopes[0])
        right = jnp.where(self.corners[2] > 0, self.slopes[1], self.slopes[2])
        charges = (x > 0) | ((x == 0) & (right - prices < prices - left))
        mixed = self.mixes() & self.check().met & (x >= self.chord[0]) & (x <= self.chord[1])
        low, high = jnp.where(mixed, self.chord[0], -1), jnp.where(mixed, self.chord[1], 1)
        inward = jnp.where(mixed, quotient(x - low, high - low) * high, jnp.where(charges, x, 0))
        outward = jnp.where(
            mixed, quotient(x - high, high - low) * low, jnp.where(charges, 0, 0 - x)
        )
        return inward / battery.charge_efficiency, outward * battery.discharge_efficiency


def hull_of(battery: Battery) -> Hull:
    """Its slopes are the isotonic fit to those of the three pieces, weighted by their widths."""
    b, buys = battery, battery.load > 0
    lowest = -_limit(b.discharge_max, 1 / b.discharge_efficiency)
    highest = _limit(b.charge_max, b.charge_efficiency)
    corners = [
        lowest,
        jnp.where(buys, maximum(-b.load / b.discharge_efficiency, lowest), 0),
        jnp.where(buys, 0, minimum(-b.load * b.charge_efficiency, highest)),
        highest,
    ]
    own = [
        (b.sell_price - b.wear) * b.discharge_efficiency,
        jnp.where(
            buys, (b.price - b.wear) * b.discharge_efficiency, b.sell_price / b.charge_efficiency
        ),
        b.price / b.charge_efficiency,
    ]
    widths = [minimum(end - begin, far_out(b.price.dtype)) for begin, end in pairwise(corners)]

    def mean(first: Array, first_width: Array, second: Array, second_width: Array) -> Array:
        total = first_width + second_width
        return interpolate(first, second, quotient(second_width, jnp.where(total > 0, total, 1)))

    left, right = (
        mean(own[0], widths[0], own[1], widths[1]),
        mean(own[1], widths[1], own[2], widths[2]),
    )
    joins_left, joins_right = own[0] > own[1], own[1] > own[2]
    joins_all = (joins_left & (left > own[2])) | (joins_right & (own[0] > right))
    whole = mean(left, widths[0] + widths[1], own[2], widths[2])
    middle = jnp.where(
        joins_all, whole, jnp.where(joins_left, left, jnp.where(joins_right, right, own[1]))
    )
    joins_left, joins_right = joins_left | joins_all, joins_right | joins_all
    slopes = [jnp.where(joins_left, middle, own[0]), middle, jnp.where(joins_right, middle, own[2])]

    chord = (
        jnp.where(joins_left, corners[0], corners[1]),
        jnp.where(joins_right, corners[3], corners[2]),
    )
    # The hull meets the cost at the chord's right end, and lies under it on the way back to 0.
    saved = jnp.where(buys, 0, (own[1] - middle) * widths[1]) + (own[2] - slopes[2]) * widths[2]
    idle = jnp.where(buys, b.price, b.sell_price) * b.load
    return Hull(corners, slopes, idle + jnp.where(chord[0] < 0, saved, 0), chord)


def _limit(power: Array, factor: Array) -> Array:
    """An infinite power passes no gradient."""
    return jnp.where(power < jnp.inf, jnp.where(power < jnp.inf, power, 0) * factor, jnp.inf)
