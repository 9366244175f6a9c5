"""The entry point for stores."""

import math
from typing import Any

import jax
import numpy as np

from jaxasc._inputs.arrays import Shape
from jaxasc._inputs.binding import bound_call
from jaxasc._inputs.reading import Numbers, as_numbers
from jaxasc._methods.bisection.level_cost import StoreByBisection
from jaxasc._methods.interior.solve import StoreByInteriorPoint
from jaxasc._objectives.base import Objective
from jaxasc._solution import StorageSolution
from jaxasc._solve import check_shape, solved_by


def solve_storage(
    objective: Objective,
    level_cost: Objective | None = None,
    *,
    initial: Numbers = 0.0,
    inflow: Numbers = 0.0,
    retention: Numbers = 1.0,
    level_min: Numbers = 0.0,
    level_max: Numbers = math.inf,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
) -> StorageSolution:
    """Minimise `sum(objective(x)) + sum(level_cost(level))` for a store::

        level[e] = retention[e] * level[e - 1] + x[e] + inflow[e],    starting from `initial`,
        lower <= x <= upper,    level_min <= level <= level_max.

    Arguments and parameters broadcast to (..., n), and any bound may be infinite.

    Args:
        objective: the convex cost of the flow x.
        level_cost: a convex cost on the level. Any but a `Linear` one takes a slower method.
        initial: the level before the first period, of shape (..., 1).
        inflow: what arrives in each period by itself. A demand is negative.
        retention: the part of the level that each period keeps: 0 or more.
        level_min: the least level at the end of each period.
        level_max: the greatest.
        lower: the least x. **It defaults to -inf here, and to 0 in** `solve_nested`.
        upper: the greatest x.

    Returns:
        A `StorageSolution`.

    >>> prices, wear = Linear([3, 1, 2]), Quadratic(1)
    >>> plan = solve_storage(prices, wear, initial=1, level_max=2, lower=-1, upper=1)
    >>> plan.x.round(4).tolist(), plan.value.round(4).item()
    ([-1.0, 1.0, -1.0], -3.0)
    """
    check_one_for_a_row(initial, "initial")
    objectives = [objective] if level_cost is None else [objective, level_cost]
    arguments = {
        "initial": initial,
        "inflow": inflow,
        "level_min": level_min,
        "level_max": level_max,
        "lower": lower,
        "upper": upper,
        "retention": retention,
    }
    return bound_call(solve_bound_store, (may_leak(retention),), objectives, arguments)


def check_one_for_a_row(value: Numbers, name: str) -> None:
    shape = getattr(as_numbers(value, name), "shape", ())
    if shape[-1:] not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {shape}, but it is one number for each row. Give it a "
            f"last axis of length 1, as in {name}[..., None]."
        )


def may_leak(retention: Numbers) -> bool:
    """Without a leak the search is shorter. The answer is the same either way."""
    retention = as_numbers(retention, "retention")
    return isinstance(retention, jax.core.Tracer) or not np.all(np.asarray(retention) == 1)


def solve_bound_store(
    leaks: bool, objectives: list[Objective], arrays: list[Any], shape: Shape
) -> StorageSolution:
    check_shape(shape)
    level_cost = objectives[1] if objectives[1:] else None
    operands = objectives[0], level_cost, [*arrays[:-1], arrays[-1] if leaks else None]
    is_linear = level_cost is None or level_cost._is_linear
    method = StoreByBisection() if is_linear else StoreByInteriorPoint()
    solution, level = solved_by(method, operands, shape, arrays[0].dtype)
    return StorageSolution(**vars(solution), level=level, _has_level_cost=level_cost is not None)
