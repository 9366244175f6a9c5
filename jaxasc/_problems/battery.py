"""A battery's site: its arguments, their checks, and the bounds that they put on a store."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._kernel.routines import recurrence
from jaxasc._numerics.floats import clip, epsilon, maximum, minimum
from jaxasc._numerics.sweeps import is_last, positions
from jaxasc._numerics.tolerances import BOUND_ULPS, CARRIED_ULPS
from jaxasc._status import Check, Fault

_MAY_BE_INFINITE = (
    "capacity",
    "charge_max",
    "discharge_max",
    "import_max",
    "export_max",
    "level_max",
    "peak_paid",
)
_NOT_NEGATIVE = "retention", "smoothing", "solar", "level_min", "peak_price"


class Limits(NamedTuple):
    """The bounds on x and on the level."""

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array


class Battery(NamedTuple):
    """The arguments of `solve_battery`. One left at its default is None, and costs nothing."""

    price: Array
    capacity: Array
    charge_max: Array
    discharge_max: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    wear: Array
    final: Array
    initial: Array | None = None
    sell_price: Array | None = None
    retention: Array | None = None
    smoothing: Array | None = None
    load: Array | None = None
    solar: Array | None = None
    import_max: Array | None = None
    export_max: Array | None = None
    level_min: Array | None = None
    level_max: Array | None = None
    hours: Array | None = None
    final_price: Array | None = None
    peak_price: Array | None = None
    peak_paid: Array | None = None

    @property
    def selling(self) -> Array:
        return self.price if self.sell_price is None else self.sell_price

    @property
    def own_load(self) -> Array:
        return with_rank(0, self.price.ndim, self.price.dtype) if self.load is None else self.load

    @property
    def net_load(self) -> Array:
        """With nothing curtailed."""
        return self.own_load if self.solar is None else self.own_load - self.solar

    @property
    def duration(self) -> Array | float:
        return 1.0 if self.hours is None else self.hours

    @property
    def kept(self) -> Array | None:
        """The part of the level that each period keeps."""
        if self.retention is None or self.hours is None:
            return self.retention
        positive = self.retention > 0
        return jnp.where(positive, jnp.where(positive, self.retention, 1) ** self.hours, 0)

    @property
    def window(self) -> tuple[Array, Array]:
        """The least and the greatest working level."""
        most = self.capacity if self.level_max is None else minimum(self.level_max, self.capacity)
        return jnp.zeros(
            (1,) * most.ndim, most.dtype
        ) if self.level_min is None else self.level_min, most

    def within_grid_limits(self, grid: Array) -> Array:
        grid = grid if self.import_max is None else minimum(grid, self.import_max)
        return grid if self.export_max is None else maximum(grid, -self.export_max)

    def power_range(self) -> tuple[Array, Array]:
        """The least and the greatest `charge - discharge` that keep the grid within its limits."""
        least, most = -self.discharge_max, self.charge_max
        if self.export_max is not None:
            least = clip(-self.export_max - self.own_load, least, most)
        if self.import_max is not None:
            most = clip(self.import_max - self.net_load, least, most)
        return least, most

    def may_share_with_an_import(self) -> Array:
        """Where selling beats buying, or a negative price pays for the losses."""
        discharging = (self.price - self.wear) * self.discharge_efficiency
        return (self.selling > self.price) | (discharging > self.price / self.charge_efficiency)

    def smoothing_slope(self, x: Array) -> Array | float:
        return 0.0 if self.smoothing is None else self.smoothing * x / self.duration

    def stored(self, power: Array) -> Array:
        """The x of a power that is held for the whole period. An infinite one has no gradient."""
        finite = jnp.where(jnp.isinf(power), 0, power)
        gain = jnp.where(
            power > 0, finite * self.charge_efficiency, finite / self.discharge_efficiency
        )
        return jnp.where(jnp.isinf(power), power, self.duration * gain)

    def limits(self, shape: Shape, may_start_outside: bool) -> Limits:
        lower, upper = map(self.stored, self.power_range())
        (floor, ceiling) = self.window
        row = with_rank(jnp.zeros(shape[-1], lower.dtype), len(shape))
        if may_start_outside and (self.level_min is not None or self.level_max is not None):
            rises, falls = self._returning(Limits(lower, upper, floor, ceiling), row)
            lower, upper = jnp.where(rises, upper, lower), jnp.where(falls, lower, upper)
            floor, ceiling = jnp.where(rises, 0, floor), jnp.where(falls, self.capacity, ceiling)
        floor = jnp.where(is_last(row), maximum(self.final, floor), floor)
        return Limits(lower, upper, minimum(floor, ceiling), ceiling)

    def _returning(self, limits: Limits, row: Array) -> tuple[Array, Array]:
        """The periods that a level which starts below its window, or above, spends on its way back
        at full power."""
        lower, upper, floor, ceiling = lax.stop_gradient(limits)
        initial = 0 if self.initial is None else self.initial
        below, above = initial < floor[..., :1], initial > ceiling[..., :1]
        kept = 1 if self.kept is None else self.kept
        flow = jnp.where(below, upper, lower) + jnp.where(positions(row) == 0, kept * initial, 0)
        fastest = recurrence(jnp.zeros_like(flow), kept, flow)
        outside = jnp.where(below, fastest < floor, fastest > ceiling)
        back = jnp.min(
            jnp.where(outside, row.shape[-1], positions(row)),
            -1,
            keepdims=True,
            initial=row.shape[-1],
        )
        return below & (positions(row) < back), above & (positions(row) < back)


def checked(given: dict[str, Array]) -> tuple[Battery, list[Check]]:
    """A bad number is replaced, so that it reaches the gradient of no other."""
    checks = {name: _argument_check(name, value) for name, value in given.items()}
    b = Battery(**{name: jnp.where(checks[name].met, value, 1) for name, value in given.items()})
    most, eps = jnp.max(b.capacity, -1, keepdims=True, initial=0), epsilon(b.price.dtype)
    room = (
        CARRIED_ULPS
        * eps
        * jnp.where(
            most < jnp.inf,
            most,
            b.charge_max[..., :1] * (1.0 if b.hours is None else b.hours[..., :1]),
        )
    )
    floor, ceiling = b.window
    site = [
        Check(b.final <= ceiling[..., -1:] + room, Fault.FINAL_ABOVE_CAPACITY),
    ]
    if b.level_min is not None:
        site.append(Check(floor <= ceiling + room, Fault.WINDOW_CROSSES))
    rounding = BOUND_ULPS * eps * jnp.abs(b.own_load)
    if b.import_max is not None:
        supplied = b.net_load <= b.import_max + b.discharge_max + rounding
        site.append(Check(supplied, Fault.LOAD_ABOVE_IMPORT_MAX))
    if b.export_max is not None:
        taken = -b.own_load <= b.export_max + b.charge_max + rounding
        site.append(Check(taken, Fault.SURPLUS_ABOVE_EXPORT_MAX))
    if b.initial is not None:
        site.append(
            Check((b.initial >= -room) & (b.initial <= most + room), Fault.INITIAL_OUT_OF_RANGE)
        )
        b = b._replace(initial=b.initial - lax.stop_gradient(minimum(b.initial, 0)))
    return b, [*checks.values(), *site]


def _argument_check(name: str, value: Array) -> Check:
    if name in _MAY_BE_INFINITE:
        return Check(value >= 0, Fault[f"{name.upper()}_NEGATIVE"])
    if name in _NOT_NEGATIVE:
        met = (value >= 0) & (value < jnp.inf)
    elif name.endswith("efficiency"):
        met = (value > 0) & (value <= 1)
    elif name == "hours":
        met = (value > 0) & (value < jnp.inf)
    else:
        return Check(jnp.isfinite(value), Fault[f"{name.upper()}_NOT_FINITE"])
    return Check(met, Fault[f"{name.upper()}_OUT_OF_RANGE"])
