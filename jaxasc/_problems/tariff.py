"""All that a battery's bill depends on, besides its flows and the price of buying."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._numerics.floats import maximum
from jaxasc._problems.battery import Battery


class Use(NamedTuple):
    """What a plan is billed for. The last two have a last axis of length 1."""

    x: Array
    grid: Array
    sold: Array
    discharge: Array
    peak: Array
    left: Array


class Tariff(NamedTuple):
    """A solution carries this, so that the losses can price another plan in the same way. Each
    field has the solution's shape, or that of its batch, so that rows can be taken out."""

    sell_price: Array
    wear: Array
    smoothing: Array
    hours: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    has_one_price: Array
    """1 if selling earns whatever the price is, and else 0."""
    final_price: Array
    peak_price: Array
    peak_paid: Array

    def harmless_unless(self, ok: Array) -> "Tariff":
        """With ones in the other rows."""
        has_periods = (each.ndim > self.peak_price.ndim for each in self)
        masks = (ok[..., None] if each else ok for each in has_periods)
        return Tariff(*(jnp.where(mask, a, 1) for mask, a in zip(masks, self, strict=True)))

    def bill(self, price: Array, use: Use, less: Use | None = None) -> Array:
        """With `less`, the difference of two bills, in which what they share cancels exactly."""
        base = Use(*(jnp.zeros((), price.dtype),) * 6) if less is None else less
        change = Use(*(a - b for a, b in zip(use, base, strict=True)))
        bought = (use.grid + use.sold) - (base.grid + base.sold)
        each_row = self.has_one_price, self.final_price, self.peak_price, self.peak_paid
        one_price, final_price, peak_price, paid = (each[..., None] for each in each_row)
        traded = jnp.where(
            one_price > 0, price * change.grid, price * bought - self.sell_price * change.sold
        )
        costs = self.hours * (traded + self.wear * change.discharge)
        costs += self.smoothing / 2 * change.x * (use.x + base.x) / self.hours
        # This keeps the products out of the sum's own loop, where a CPU stores every constant.
        costs = jnp.where(jnp.isnan(costs), jnp.nan, costs)
        above = maximum(use.peak - paid, 0) - maximum(base.peak - paid, 0)
        return jnp.sum(costs, -1) + (peak_price * above - final_price * change.left)[..., 0]


def tariff_of(b: Battery, shape: Shape) -> Tariff:
    def whole(value: Array | float | None, shape: Shape) -> Array:
        return jnp.broadcast_to(jnp.asarray(0 if value is None else value, b.price.dtype), shape)

    each_period = (
        b.sell_price,
        b.wear,
        b.smoothing,
        b.duration,
        b.charge_efficiency,
        b.discharge_efficiency,
    )
    each_row = float(b.sell_price is None), b.final_price, b.peak_price, b.peak_paid
    return Tariff(
        *(whole(a, shape) for a in each_period),
        *(whole(a, (*shape[:-1], 1))[..., 0] for a in each_row),
    )
