"""The entry point for batteries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._inputs.binding import bound_call
from jaxasc._inputs.reading import Numbers
from jaxasc._numerics.floats import maximum, minimum
from jaxasc._objectives.linear import Piecewise
from jaxasc._problems.battery import Battery, hull_of
from jaxasc._solution import BatterySolution
from jaxasc._solve import check_shape
from jaxasc._status import MAX_VARIABLES, NO_FAULT, Cause, Status, first_fault, status_of
from jaxasc._storage.solve import check_one_for_a_row, may_leak, solve_bound_store

_IN_A_BATTERYS_TERMS = {
    "falls short": "Even at full charge, the level cannot reach final. Raise charge_max or "
    "initial, or reduce final.",
    "is too large": "Even at full discharge, the level stays above capacity. Raise discharge_max "
    "or capacity.",
    "runs off": "The profit has no limit. Give a finite capacity, charge_max or discharge_max.",
}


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
) -> BatterySolution:
    """Minimise the bill of a battery behind a meter::

        x = charge_efficiency * charge - discharge / discharge_efficiency
        level[e] = retention * level[e - 1] + x[e],    0 <= level <= capacity
        grid = load + charge - discharge
        cost = price * max(grid, 0) + sell_price * min(grid, 0)
               + wear * discharge + smoothing / 2 * x**2

    Where that cost is not convex, as at negative prices, the battery may spend a part of the period
    at one power and the rest at another, so that `charge / charge_max + discharge / discharge_max`
    is at most 1. Amounts are energies for each period. Arguments broadcast to (..., n).

    Args:
        price: of a unit bought from the grid. It may be negative.
        capacity: the most that the battery holds.
        charge_max: the most that it takes in a period, at the meter.
        discharge_max: the most that it gives, at the meter. None means `charge_max`.
        sell_price: of a unit sold to the grid. None means `price`.
        load: what is used behind the meter, less what is generated there.
        charge_efficiency: the part of what it takes that is stored, in (0, 1].
        discharge_efficiency: the part of what leaves the store that reaches the meter, in (0, 1].
        retention: the part of the level that is left after a period.
        wear: the cost of a unit discharged.
        smoothing: a curvature in x, which gives the plan a gradient in the prices.
        initial: the level at the start, of shape (..., 1).
        final: the least level at the end, of shape (..., 1).

    Returns:
        A `BatterySolution`, whose `value` is the whole cost.

    >>> plan = solve_battery([10, 50], capacity=1, charge_max=2, charge_efficiency=0.8)
    >>> plan.charge.tolist(), plan.discharge.tolist(), plan.value.item()
    ([1.25, 0.0], [0.0, 1.0], -37.5)
    """
    check_one_for_a_row(initial, "initial")
    check_one_for_a_row(final, "final")
    battery = Battery(
        price=price,
        capacity=capacity,
        charge_max=charge_max,
        discharge_max=charge_max if discharge_max is None else discharge_max,
        sell_price=price if sell_price is None else sell_price,
        load=load,
        charge_efficiency=charge_efficiency,
        discharge_efficiency=discharge_efficiency,
        retention=retention,
        wear=wear,
        smoothing=smoothing,
        initial=initial,
        final=final,
    )
    return bound_call(_solve, (may_leak(retention),), [], battery._asdict())


def _solve(leaks: bool, _: Any, arrays: list[Array], shape: Shape) -> BatterySolution:
    check_shape(shape)
    checks = list(Battery(*arrays).argument_checks().values())
    # A bad number is replaced, so that it reaches the gradient of no other.
    battery = Battery(
        *(jnp.where(check.met, a, 1) for check, a in zip(checks, arrays, strict=True))
    )
    hull = hull_of(battery)
    checks += [*battery.level_checks(), hull.check()]
    own_fault = first_fault([check.met for check in checks], shape)

    knots, slopes = (
        jnp.stack(jnp.broadcast_arrays(*a), -1) for a in (hull.corners[1:3], hull.slopes)
    )
    is_last = jnp.arange(shape[-1]).reshape((1,) * (len(shape) - 1) + shape[-1:]) == shape[-1] - 1
    floor = jnp.where(is_last, minimum(maximum(battery.final, 0), battery.capacity), 0)
    initial = jnp.where(own_fault == NO_FAULT, battery.initial, jnp.nan)
    bounds = floor, battery.capacity, hull.corners[0], hull.corners[3]
    cost = Piecewise(knots, slopes, battery.smoothing)
    plan = solve_bound_store(
        leaks, [cost], [initial, jnp.zeros_like(battery.final), *bounds, battery.retention], shape
    )

    ok = plan.ok[..., None]
    charge, discharge = hull.powers(battery, jnp.where(ok, plan.x, 0), plan.prices)
    charge, discharge, grid = (
        jnp.where(ok, a, jnp.nan) for a in (charge, discharge, battery.load + charge - discharge)
    )
    value = plan.value + jnp.sum(jnp.where(ok, jnp.broadcast_to(hull.at_zero, shape), 0), -1)
    later_fault = jnp.where(plan.ok, NO_FAULT, plan._fault + len(checks) * MAX_VARIABLES)
    fault = jnp.minimum(own_fault[..., 0], later_fault)
    causes = (*(check.cause for check in checks), *map(_reworded, plan._causes))
    fields: dict[str, Any] = {
        "value": value,
        "status": status_of(fault, causes),
        "_fault": fault,
        "_causes": causes,
    }
    return BatterySolution(**vars(plan) | fields, charge=charge, discharge=discharge, grid=grid)


def _reworded(cause: Cause) -> Cause:
    if cause.status == Status.INVALID_INPUT:  # the battery's own checks leave only this
        return cause._replace(message="A price over an efficiency overflows. Rescale the prices.")
    found = (new for old, new in _IN_A_BATTERYS_TERMS.items() if old in cause.message)
    return cause._replace(message=next(found, cause.message))
