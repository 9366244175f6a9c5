"""The entry point for batteries."""

import inspect
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Numbers, Shape, is_just
from jaxasc._inputs.binding import bound_call
from jaxasc._methods.site import plan_site
from jaxasc._numerics.sweeps import is_last, positions
from jaxasc._problems.battery import Battery, Limits, checked
from jaxasc._problems.hull import hull_of, without_friction
from jaxasc._problems.tariff import tariff_of
from jaxasc._solution import BatterySolution
from jaxasc._solvers.common import check_one_for_a_row, check_shape, may_leak
from jaxasc._status import (
    NO_FAULT,
    Fault,
    Status,
    first_fault,
    index_of,
    is_fault,
    renamed,
    status_of,
)


def solve_battery(
    price: Numbers,
    capacity: Numbers,
    charge_max: Numbers,
    discharge_max: Numbers = None,
    *,
    sell_price: Numbers = None,
    load: Numbers = 0.0,
    charge_efficiency: Numbers = 1.0,
    discharge_efficiency: Numbers = 1.0,
    retention: Numbers = 1.0,
    wear: Numbers = 0.0,
    smoothing: Numbers = 0.0,
    initial: Numbers = 0.0,
    final: Numbers = 0.0,
    solar: Numbers = 0.0,
    import_max: Numbers = math.inf,
    export_max: Numbers = math.inf,
    level_min: Numbers = 0.0,
    level_max: Numbers = None,
    hours: Numbers = 1.0,
    final_price: Numbers = 0.0,
    peak_price: Numbers = 0.0,
    peak_paid: Numbers = 0.0,
    cyclic: bool = False,
) -> BatterySolution:
    """Minimise the bill of a battery behind a meter::

        grid = load - solar + curtailed + charge - discharge,    -export_max <= grid <= import_max
        x = hours * (charge_efficiency * charge - discharge / discharge_efficiency)
        level[e] = retention**hours * level[e - 1] + x[e],    level_min <= level <= level_max
        cost = sum(hours * (price * max(grid, 0) + sell_price * min(grid, 0) + wear * discharge)
                   + smoothing / 2 * x**2 / hours)
               - final_price * level[-1] + peak_price * max(max(grid) - peak_paid, 0)

    Flows and their limits are powers, and levels are energies. Where the cost is not convex, as at
    negative prices, the battery may spend a part of a period at one power and the rest at another.
    The grid's limits and its peak then count both. A meter that nets each period bills more than
    `value` for such a plan: to run one way at a time, use `excludes` in `solve_network`. Among
    plans of equal cost, it takes one with the least `charge + discharge`, and then curtails the
    least. Arguments broadcast to (..., n).

    Args:
        price: of a unit bought from the grid. It may be negative.
        capacity: the most that the battery holds.
        charge_max: the most power that it takes, at the meter.
        discharge_max: the most that it gives, at the meter. None means `charge_max`.
        sell_price: of a unit sold to the grid. None means `price`.
        load: what is used behind the meter, less what is generated there and cannot be curtailed.
        charge_efficiency: the part of what it takes that is stored, in (0, 1].
        discharge_efficiency: the part of what leaves the store that reaches the meter, in (0, 1].
        retention: the part of the level that is left after an hour.
        wear: the cost of a unit of energy discharged.
        smoothing: a curvature in x, which gives the plan a gradient in the prices.
        initial: the level at the start, of shape (..., 1).
        final: the least level at the end, of shape (..., 1).
        solar: generation that may be curtailed.
        import_max: the most power that the site may draw.
        export_max: the most that it may feed in.
        level_min: the reserve. A level that starts below it comes back at full power.
        level_max: the top of the working window, likewise. None means `capacity`.
        hours: the length of each period.
        final_price: the worth of a unit that is left at the end, of shape (..., 1).
        peak_price: the charge on the greatest power drawn, of shape (..., 1).
        peak_paid: the peak that costs nothing more, of shape (..., 1).
        cyclic: whether to choose the starting level, and end on it.

    Returns:
        A `BatterySolution`, whose `value` is the whole cost.

    >>> plan = solve_battery([10, 50], capacity=1, charge_max=2, charge_efficiency=0.8)
    >>> plan.charge.tolist(), plan.discharge.tolist(), plan.value.item()
    ([1.25, 0.0], [0.0, 1.0], -37.5)
    """
    given = Battery(
        price, capacity, charge_max, charge_max if discharge_max is None else discharge_max,
        charge_efficiency, discharge_efficiency, wear, final, initial, sell_price, retention,
        smoothing, load, solar, import_max, export_max, level_min, level_max, hours, final_price,
        peak_price, peak_paid,
    )._asdict()  # fmt: skip
    for name in "initial", "final", "final_price", "peak_price", "peak_paid":
        check_one_for_a_row(given[name], name)
    if cyclic and not (is_just(initial, 0) and is_just(final, 0)):
        raise ValueError(
            "cyclic=True chooses the starting level and ends on it, so it takes no initial or "
            "final. Leave those out, or give one number as both and leave out cyclic."
        )
    given = {k: a for k, a in given.items() if not (k in _OPTIONAL and is_just(a, _OPTIONAL[k]))}
    return bound_call(_solve, (may_leak(retention), bool(cyclic)), [], given)


_PARAMETERS = inspect.signature(solve_battery).parameters
_OPTIONAL = {name: _PARAMETERS[name].default for name in Battery._field_defaults}
"""An argument that has this value is left out of the program."""


def _solve(
    leaks: bool, cyclic: bool, _: Any, arrays: dict[str, Array], shape: Shape
) -> BatterySolution:
    check_shape(shape)
    battery, checks = checked({k: a for k, a in arrays.items() if leaks or k != "retention"})
    limits = battery.limits(shape, may_start_outside=not cyclic)
    plan = plan_site(battery, limits, shape, cyclic)
    fault = first_fault([*checks, hull_of(battery).check()], shape)
    fault = jnp.where(
        fault == NO_FAULT, _in_a_batterys_terms(plan.fault, battery, limits, plan.x), fault
    )

    use, tariff, flows = plan.use(), tariff_of(battery, shape), plan.flows
    solution = BatterySolution(
        x=plan.x,
        prices=without_friction(plan.prices),
        blocks=plan.blocks,
        value=plan.value,
        status=fault[..., 0],
        _fault=fault[..., 0],
        _causes=(),
        level=plan.level,
        _has_level_cost=False,
        charge=flows.charge,
        discharge=flows.discharge,
        grid=use.grid,
        curtailed=flows.curtailed,
        _sold=flows.sold,
        _peak=use.peak[..., 0],
        _tariff=tariff,
    )
    return solution._failing(fault[..., 0])._replace(_tariff=tariff)


def _in_a_batterys_terms(fault: Array, battery: Battery, limits: Limits, like: Array) -> Array:
    """A store's fault, as that of the limit which is in force in its period."""

    def there(condition: Array) -> Array:
        return jnp.any(condition & (positions(like) == index_of(fault)), -1, keepdims=True)

    short, over = is_fault(fault, Fault.STORED_SHORT), is_fault(fault, Fault.STORED_OVER)
    names = [
        (status_of(fault) == int(Status.INVALID_INPUT), Fault.PRICE_OVERFLOWS),
        (is_fault(fault, Fault.RUNS_OFF), Fault.ENDLESS_PROFIT),
        (short, Fault.FINAL_OUT_OF_REACH),
        (over, Fault.LEVEL_MAX_OUT_OF_REACH),
    ]
    if battery.level_min is not None:
        by_final = is_last(like) & (battery.final > battery.level_min)
        names.append((short & there(~by_final), Fault.LEVEL_MIN_OUT_OF_REACH))
    if battery.import_max is not None:
        names.append((short & there(limits.floor == 0), Fault.LOAD_ABOVE_IMPORT_MAX))
    if battery.export_max is not None:
        names.append((over & there(battery.power_range()[0] > 0), Fault.SURPLUS_ABOVE_EXPORT_MAX))
    for where, name in names:
        fault = renamed(fault, where, name)
    return fault
