"""A battery's cost in one period, as a function of x alone.

For each power, `charge - discharge`, one amount of curtailing is cheapest. The cost is then linear
between corners: the battery's limits, idling, and the powers at which the grid meets 0 or a limit.
Spending parts of a period at two corners gives the chord between them, so the cost that counts is
the corners' lower convex hull.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import detach
from jaxasc._numerics.floats import (
    clip,
    epsilon,
    far_out,
    interior_point,
    interpolate,
    maximum,
    minimum,
    moving_zero,
    quotient,
    tiny,
)
from jaxasc._numerics.tolerances import IDLE_ULPS
from jaxasc._problems.battery import Battery
from jaxasc._status import Check, Fault

_CURTAILING = 2.0**-16
"""Where plans tie, curtailing a unit weighs this much beside moving one."""


class Flows(NamedTuple):
    """Mean powers over each period. All but `peak` are 0 or more."""

    charge: Array
    discharge: Array
    bought: Array
    sold: Array
    curtailed: Array
    peak: Array
    """The grid's greatest power at any moment of the period."""


class Mix(NamedTuple):
    """The two powers that a period is shared between, and its share at each."""

    powers: tuple[Array, Array]
    shares: tuple[Array, Array]
    charges: Array
    """At x = 0, whether a change is one of charge."""


class Hull(NamedTuple):
    battery: Battery
    powers: list[Array]
    """The corners, in rising order. These are finite."""
    corners: list[Array]
    """Their x."""
    slopes: list[Array]
    touches: list[Array]
    """Whether each inner corner lies on the hull."""

    def check(self) -> Check:
        low, high = self._chord([power <= 0 for power in self.powers[1:-1]])
        endless = (low < 0) & (high > 0) & (high - low >= far_out(low.dtype))
        return Check(~endless, Fault.ENDLESS_MIX)

    def _chord(self, passed: list[Array]) -> tuple[Array, Array]:
        """The last corner on the hull that is passed, and the first that is not."""
        low, *inner, high = self.powers
        listed = list(zip(inner, self.touches, passed, strict=True))
        for power, touches, is_passed in listed:
            low = jnp.where(touches & is_passed, power, low)
        for power, touches, is_passed in reversed(listed):
            high = jnp.where(touches & ~is_passed, power, high)
        return low, high

    def _slopes_beside(self, x: Array) -> tuple[Array, Array]:
        left, right, inner = self.slopes[0], self.slopes[-1], self.corners[1:-1]
        for corner, slope in zip(inner, self.slopes[1:], strict=True):
            left = jnp.where(corner < x, slope, left)
        for corner, slope in zip(inner[::-1], self.slopes[-2::-1], strict=True):
            right = jnp.where(corner > x, slope, right)
        return left, right

    def idle_turn(self, x: Array, prices: Array, way: Array) -> tuple[Array, Array]:
        """Where the battery idles within its limits, and a zero that moves as its x does. `way` is
        the only sign that a change of x can take, or 0."""
        b, turns = self.battery, self.powers[1:-1]
        count = sum((a == 0).astype(a.dtype) for a in turns) - 1  # besides idling itself
        turn = sum(jnp.where(a == 0, a, 0) for a in turns) / jnp.maximum(count, 1)
        # A turn at 0 may go either way. x follows if it would both charge and discharge to.
        left, right = lax.stop_gradient(self._slopes_beside(x))
        to_charge = (left / b.discharge_efficiency + b.wear) / b.charge_efficiency
        to_discharge = (right * b.charge_efficiency - b.wear) * b.discharge_efficiency
        follows = (x == 0) & (count > 0) & (to_charge < prices) & (prices < to_discharge)
        charges = jnp.where(way != 0, way > 0, self.mix(x, prices).charges)
        gain = jnp.where(charges, b.charge_efficiency, 1 / b.discharge_efficiency)
        is_idle = (x == 0) & (self.powers[0] < 0) & (self.powers[-1] > 0)
        return is_idle, jnp.where(follows, b.duration * gain * turn, 0)

    def mix(self, x: Array, prices: Array) -> Mix:
        """On a corner, a change of x goes to the piece whose slope is nearer to the price."""
        (left, right), inner = self._slopes_beside(x), self.corners[1:-1]
        worth = prices - self.battery.smoothing_slope(x)
        nearer = right - worth < worth - left
        rightwards = (x < self.corners[-1]) & (nearer | (x <= self.corners[0]))
        powers = self._chord([(corner < x) | ((corner == x) & rightwards) for corner in inner])
        low, high = map(self.battery.stored, powers)
        width = jnp.where(low < high, high - low, 1)
        share, rest = (
            jnp.where(low < high, quotient(a, width), b) for a, b in ((x - low, 0), (high - x, 1))
        )
        charges = (x > 0) | ((x == 0) & jnp.where(low < high, low >= 0, nearer))
        return Mix(powers, (rest, share), charges)

    def flows(self, x: Array, prices: Array, way: Array | None = None) -> Flows:
        """Each is a sum of terms that are 0 or more, so it is exactly 0 where it should be.

        But the grid's power has a kink at every corner. So derivatives, which give a `way`, take a
        period that lies on one piece from inside it, where the flows change just as they do at x.
        """
        b, ((low, high), shares, charges) = self.battery, self.mix(x, prices)
        if way is not None:
            charges = jnp.where((way != 0) & (x == 0), way > 0, charges)
        both_ways, rate = (low < 0) & (high > 0), x / b.duration
        charge = jnp.where(
            both_ways, shares[1] * high, jnp.where(charges, rate, 0) / b.charge_efficiency
        )
        discharge = jnp.where(
            both_ways, -shares[0] * low, jnp.where(charges, 0, -rate) * b.discharge_efficiency
        )
        if way is not None:
            is_shared = _curtails_all(b, low) != _curtails_all(b, high)
            for corner in self.powers[1:-1]:
                is_shared |= (low < corner) & (corner < high)
            inside = lax.stop_gradient(interior_point(low, high)) + moving_zero(charge - discharge)
            low, high = (jnp.where(is_shared, each, inside) for each in (low, high))
            shares = detach(shares[0], ~is_shared), detach(shares[1], ~is_shared)
        grids = [_grid(b, each) for each in (low, high)]

        def mean(values: list[Array]) -> Array:
            return shares[0] * values[0] + shares[1] * values[1]

        curtailed = jnp.where(True, 0, x)  # batched as x is
        if b.solar is not None:
            curtailed = mean(
                [grid - (b.net_load + a) for grid, a in zip(grids, (low, high), strict=True)]
            )
        bought = mean([maximum(a, 0) for a in grids])
        sold = mean([jnp.where(a > 0, 0, -a) for a in grids])
        peak = maximum(
            *(jnp.where(share > 0, a, -jnp.inf) for share, a in zip(shares, grids, strict=True))
        )
        return Flows._make(
            [*map(_not_negative, (charge, discharge, bought, sold, curtailed)), peak]
        )

    def worth_of_import(self, x: Array, prices: Array, most: Array) -> Array:
        """What a unit more of `import_max` would save in each period: by charging more, or by
        curtailing more, for as long as the grid is at that limit. `most` caps the prices."""
        b, (powers, shares, _) = self.battery, self.mix(x, prices)
        assert b.import_max is not None
        worth, total = minimum(prices - b.smoothing_slope(x), most), jnp.zeros_like(x)
        for power, share in zip(powers, shares, strict=True):
            gain = jnp.where(
                power < 0, worth / b.discharge_efficiency + b.wear, worth * b.charge_efficiency
            )
            at_limit = (power >= b.import_max - b.net_load) | (_grid(b, power) >= b.import_max)
            at_limit |= _curtails_all(b, power) & (power >= b.import_max - b.own_load)
            saving = jnp.where(power < b.charge_max, maximum(gain - b.price, 0), 0)
            if b.solar is not None:
                # While any is curtailed, more charge could come from that, at no cost.
                uses_all = (power >= b.import_max - b.net_load) | (
                    b.net_load + power >= b.import_max
                )
                saving = jnp.where(uses_all, saving, minimum(saving, maximum(-b.price, 0)))
                can_curtail = (power > b.import_max - b.own_load) & (b.solar > 0)
                saving = jnp.where(can_curtail, maximum(saving, -b.price), saving)
            saving = jnp.where(at_limit, saving, 0)
            total += share * saving
        return b.duration * total


def _not_negative(flow: Array) -> Array:
    """Rounding below 0, and -0, become 0. The derivative stays."""
    fixed = lax.stop_gradient(flow)
    return jnp.where(flow > 0, flow, flow - fixed)


def _grid_range(b: Battery, power: Array) -> tuple[Array, Array]:
    """With the least curtailed, and with the most. Any other limit holds already, by the range of
    the power, and so only stops rounding. On a tie, it must not lend its derivative."""
    least, most = b.net_load + power, b.own_load + power
    if b.solar is not None and b.export_max is not None:
        least = maximum(least, -b.export_max)
    if b.solar is not None and b.import_max is not None:
        most = minimum(most, b.import_max)
    least, most = (
        lax.stop_gradient(b.within_grid_limits(a)) + moving_zero(a) for a in (least, most)
    )
    return least, most


def _curtails_all(b: Battery, power: Array) -> Array:
    """Whether it pays to buy as much as can be."""
    least, most = _grid_range(b, power)
    beats_selling = b.price * maximum(most, 0) < b.selling * minimum(least, 0)
    return (b.price < 0) & ((b.selling < 0) | beats_selling)


def _grid(b: Battery, power: Array) -> Array:
    least, most = _grid_range(b, power)
    if b.solar is None:
        return least
    return jnp.where(
        _curtails_all(b, power), most, jnp.where(b.selling < 0, clip(0.0, least, most), least)
    )


def least_price(like: Array) -> float:
    """Less than any real price, and far enough above underflow to be discounted."""
    return tiny(like.dtype) ** 0.5


def without_friction(prices: Array) -> Array:
    """A price that is only the tie-breaker of `_slope` is 0."""
    is_0 = jnp.abs(prices) < least_price(prices) ** 0.75
    return prices - lax.stop_gradient(jnp.where(is_0, prices, 0))


def hull_of(b: Battery) -> Hull:
    least, most = b.power_range()
    rates: list[Array] = []
    if b.solar is None and b.load is None:
        turns, rates = [b.own_load], [b.selling, b.price]
    elif b.solar is None:
        buys = b.own_load > 0
        turns = [jnp.where(buys, -b.own_load, 0), jnp.where(buys, 0, -b.own_load)]
        rates = [b.selling, jnp.where(buys, b.price, b.selling), b.price]
    else:
        first, second = _turns(b)
        low, high = minimum(first, second), jnp.where(first < second, second, first)
        turns = [minimum(low, 0), clip(0.0, low, high), maximum(high, 0)]
    # On a tie, an inner corner keeps its own derivative, and not that of the limit.
    exact = [
        least,
        *(jnp.where(a < least, least, jnp.where(a > most, most, a)) for a in turns),
        most,
    ]
    powers = [clip(each, -far_out(least.dtype), far_out(least.dtype)) for each in exact]
    edges: list[Array | float] = [-jnp.inf, *turns, jnp.inf]
    pieces = list(pairwise(edges))
    if b.solar is not None:
        rates = [
            _rate(b, *piece, *ends) for piece, ends in zip(pieces, pairwise(powers), strict=True)
        ]
    charges = [jnp.greater(end, 0) for _, end in pieces]
    charges[1] = jnp.greater_equal(turns[0], 0)  # if it is empty, its end moves as if it charged
    own = [_slope(b, *each) for each in zip(rates, charges, strict=True)]
    widths = [end - begin for begin, end in pairwise(map(b.stored, powers))]
    return Hull(b, powers, list(map(b.stored, exact)), *_isotonic(own, widths))


def _turns(b: Battery) -> tuple[Array, Array]:
    """The powers at which the cheapest grid power meets its limits, or 0."""
    exports = -jnp.inf if b.export_max is None else -b.export_max - b.net_load
    imports = jnp.inf if b.import_max is None else b.import_max - b.own_load
    return jnp.where(b.selling >= 0, exports, -b.own_load), jnp.where(
        b.price >= 0, -b.net_load, imports
    )


def _rate(b: Battery, begin: Array | float, end: Array | float, low: Array, high: Array) -> Array:
    """What a unit of power costs between two turns. `low` and `high` are within the limits."""
    (first, second), sells, buys = _turns(b), b.selling >= 0, b.price >= 0
    free = _unless_smoothed(b, -_CURTAILING * least_price(low))  # it would have been curtailed
    before, after = end <= first, begin >= second
    between = jnp.where(buys, jnp.where(sells, b.selling, free), b.price)
    rate = jnp.where(
        before,
        jnp.where(sells, free, b.selling),
        jnp.where(after, jnp.where(buys, b.price, free), between),
    )
    # Where both buying and selling pay, the site does one or the other, and may switch on the way.
    by_buying, by_selling = jnp.where(after, free, b.price), jnp.where(before, free, b.selling)
    starts, ends = _curtails_all(b, low), _curtails_all(b, high)
    switches = ends & ~starts & (low < high)
    rise = b.price * _grid_range(b, high)[1] - b.selling * _grid_range(b, low)[0]
    chord = quotient(rise, jnp.where(switches, high - low, 1))
    return jnp.where(
        sells & ~buys, jnp.where(switches, chord, jnp.where(starts, by_buying, by_selling)), rate
    )


def _slope(b: Battery, rate: Array, charges: Array) -> Array:
    """A wear of a few ulps, which the bill leaves out, breaks ties in favour of moving less."""
    slope = jnp.where(charges, rate / b.charge_efficiency, (rate - b.wear) * b.discharge_efficiency)
    metered = jnp.where(charges, 1 / b.charge_efficiency, b.discharge_efficiency)
    friction = IDLE_ULPS * epsilon(rate.dtype) * jnp.abs(slope) + least_price(rate) * metered
    return slope + lax.stop_gradient(_unless_smoothed(b, jnp.where(charges, friction, -friction)))


def _unless_smoothed(b: Battery, tie_breaker: Array | float) -> Array | float:
    """Smoothing leaves no ties, and there a tiny slope would give a tiny flow."""
    if b.smoothing is None:
        return tie_breaker
    return jnp.where(b.smoothing > 0, jnp.zeros_like(b.smoothing), tie_breaker)


def _isotonic(slopes: list[Array], widths: list[Array]) -> tuple[list[Array], list[Array]]:
    """The hull's slopes, and whether it touches each inner corner. With mean(j, k) for the slope
    of the chord over pieces j to k,

        slope[i] = max over j <= i of (min over k >= i of mean(j, k)).
    """
    count, mean = len(slopes), {}
    for j in range(count):
        mean[j, j], total = slopes[j], widths[j]
        for k in range(j + 1, count):
            total += widths[k]
            share = quotient(widths[k], jnp.where(total > 0, total, 1))
            mean[j, k] = interpolate(mean[j, k - 1], slopes[k], share)

    def least(j: int, i: int) -> Array:
        return functools.reduce(minimum, (mean[j, k] for k in reversed(range(i, count))))

    fitted = [functools.reduce(maximum, (least(j, i) for j in range(i + 1))) for i in range(count)]
    before = (
        functools.reduce(maximum, (mean[j, i - 1] for j in range(i))) for i in range(1, count)
    )
    return fitted, [slope <= least(i, i) for i, slope in enumerate(before, 1)]
