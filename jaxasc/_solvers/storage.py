"""The entry point for stores."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, Shape, as_numbers, is_just
from jaxasc._inputs.binding import bound_call
from jaxasc._methods.bisection.find import Find
from jaxasc._methods.bisection.level_cost import find_with_level_cost
from jaxasc._methods.interior.store import solve_store
from jaxasc._objectives.base import Objective
from jaxasc._problems.problem import Problem, stored
from jaxasc._solution import Solution, StorageSolution
from jaxasc._solvers.common import check_one_for_a_row, check_shape, may_leak, solved_by
from jaxasc._status import HAS_LEVEL_COST

_QUICKEST_DOUBLING = 8
"""A traced retention is expected to take this many periods to double a level. So a day's plan does
not wait for two methods to compile."""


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
    settings = (
        may_leak(retention),
        is_just(initial, 0),
        math.inf if level_cost is None else _doubling_time(retention),
    )
    solution = bound_call(_solve, settings, objectives, arguments)
    return solution._replace(_has_level_cost=level_cost is not None)


def _doubling_time(retention: Numbers) -> float | None:
    """The power of 2 in which a retention above 1 doubles a level. None if it is traced."""
    retention = as_numbers(retention, "retention")
    if isinstance(retention, jax.core.Tracer):
        return None
    most = np.max(np.asarray(retention, float), initial=1)
    return 2.0 ** round(-math.log2(math.log2(most))) if 1 < most < math.inf else math.inf


def _solve(
    leaks: bool,
    starts_empty: bool,
    doubling_time: float | None,
    objectives: list[Objective],
    arrays: dict[str, Any],
    shape: Shape,
) -> StorageSolution:
    check_shape(shape)
    level_cost = objectives[1] if objectives[1:] else None
    arrays["retention"] = arrays["retention"] if leaks else None
    arrays["initial"] = None if starts_empty else arrays["initial"]
    problem = stored(objectives[0], shape, **arrays, level_cost=level_cost)
    if level_cost is None:
        solution, level = solved_by(Find(compiled=True), problem, shape)
    else:
        solution, level = _with_level_cost(problem, shape, doubling_time)
        solution = solution._replace(_fault=jnp.where(solution.ok, HAS_LEVEL_COST, solution._fault))
    assert level is not None
    return StorageSolution(**vars(solution), level=level, _has_level_cost=level_cost is not None)


def _with_level_cost(
    problem: Problem, shape: Shape, doubling_time: float | None
) -> tuple[Solution, Array | None]:
    """Summed over the later periods, a linear cost on a growing level would round the prices away.
    So that takes the interior point method, as a curved one does."""
    by_interior_point, by_bisection = (
        functools.partial(solved_by, method, shape=shape)
        for method in (solve_store, find_with_level_cost)
    )
    most_doublings = jnp.finfo(problem.alpha.dtype).nmant / 2
    may_compound = shape[-1] / (doubling_time or _QUICKEST_DOUBLING) > most_doublings
    if not problem.levels.objective._is_linear or (may_compound and doubling_time):
        return by_interior_point(problem)
    if not may_compound:
        return by_bisection(problem)
    assert problem.retention is not None
    growth = jnp.where(jnp.isfinite(problem.retention), problem.retention, 1)
    compounds = _anywhere(growth > 2 ** (most_doublings / shape[-1]))
    return lax.cond(compounds, by_interior_point, by_bisection, problem)


@jax.custom_batching.custom_vmap
def _anywhere(flags: Array) -> Array:
    """Over the axes of `vmap` too, under which a `cond` would otherwise take both ways."""
    return jnp.any(flags)


@_anywhere.def_vmap
def _anywhere_in_a_batch(_: int, __: Any, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False
