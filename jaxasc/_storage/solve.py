"""The entry point for stores."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import row_zeros, run
from jaxasc._numerics.floats import epsilon, far_out
from jaxasc._methods.bisection.verification import causes_for, stationary, underflow
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._problems.nested import stored
from jaxasc._inputs.reading import Numbers, as_numbers
from jaxasc._solution import StorageSolution
from jaxasc._solve import bind_rows, checked_causes, empty, solve_bound
from jaxasc._status import NO_FAULT, first_fault, status_of
from jaxasc._derivatives.store import attached
from jaxasc._methods.interior.polish import Point, Task
from jaxasc._methods.interior.mehrotra import InteriorPoint
from jaxasc._methods.interior.variables import Scales, sides_of
from jaxasc._problems.store import Store, store_of
from jaxasc._numerics.sweeps import preceding

_ULPS = 64
"""The backward error allowed."""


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
    """Minimise `sum(objective(x)) + sum(level_cost(level))` for a store:

        level[e] = retention[e] * level[e - 1] + x[e] + inflow[e],    starting from `initial`,
        lower <= x <= upper,    level_min <= level <= level_max.

    `initial` is a scalar or has a last axis of length 1. All else broadcasts as in `solve`.

    >>> prices, wear = Linear([3, 1, 2]), Quadratic(1)
    >>> plan = solve_storage(prices, wear, initial=1, level_max=2, lower=-1, upper=1)
    >>> plan.x.round(4).tolist(), plan.value.round(4).item()
    ([-1.0, 1.0, -1.0], -3.0)
    """
    if jnp.shape(as_numbers(initial, "initial"))[-1:] not in ((), (1,)):
        raise ValueError(
            f"initial has shape {np.shape(initial)}, but it is one number for each row. Give it a "
            "last axis of length 1, as in initial[..., None]."
        )
    kept = as_numbers(retention, "retention")
    no_leak = not isinstance(kept, jax.core.Tracer) and np.all(np.asarray(kept) == 1)
    (objective, on_level), arrays, shape = bind_rows(
        [objective, Linear(0.0) if level_cost is None else level_cost],
        initial=initial,
        inflow=inflow,
        retention=retention,
        level_min=level_min,
        level_max=level_max,
        lower=lower,
        upper=upper,
    )
    if level_cost is None and no_leak:
        return _by_bisection(objective, arrays, shape)
    return _by_interior_point(objective, on_level, arrays, shape, level_cost is not None)


@jax.jit(static_argnames="shape")
def _by_bisection(objective: Objective, arrays: list[Array], shape: Shape) -> StorageSolution:
    initial, inflow, _, level_min, level_max, lower, upper = arrays
    first = jnp.arange(shape[-1]).reshape((1,) * (len(shape) - 1) + shape[-1:]) == 0
    inflow += jnp.where(first, initial, 0)
    solution = solve_bound(
        stored, "auto", objective, [-inflow, level_min, level_max, lower, upper], shape
    )
    ok = solution.ok[..., None]
    level = jnp.cumsum(jnp.where(ok, solution.x + inflow, 0), -1)
    level += lax.stop_gradient(
        jnp.where(ok, jnp.clip(level, level_min, level_max) - level, jnp.nan)
    )
    return StorageSolution(**vars(solution), level=level, _has_level_cost=False)


@jax.jit(static_argnames=("shape", "has_level_cost"))
def _by_interior_point(
    objective: Objective,
    level_cost: Objective,
    arrays: list[Array],
    shape: Shape,
    has_level_cost: bool,
) -> StorageSolution:
    dtype = arrays[0].dtype
    like = row_zeros((objective, level_cost, arrays), shape, dtype)
    store = store_of(objective, level_cost, like, *arrays)
    checks = lax.stop_gradient(store).checks()
    causes = checked_causes(*(check.cause for check in checks), *causes_for("stored"))
    if 0 in shape:
        return StorageSolution(
            **vars(empty(shape, dtype, causes)), level=like, _has_level_cost=has_level_cost
        )

    store, masks = store.folded()
    fixed = lax.stop_gradient(store)
    admitted = [*(check.met for check in checks), *fixed.reachable(like), fixed.bounded(like)]
    flow, level, guess = sides_of(fixed, like)
    hopeless = first_fault(admitted, shape) != NO_FAULT
    task = Task(
        fixed.inflow,
        fixed.retention,
        Scales(jnp.where(hopeless, jnp.nan, guess.size), guess.price),
        (flow, level),
    )
    point = Point(*run(InteriorPoint(compiled=True), task, shape, dtype))
    fault = first_fault(admitted + _verify(fixed, task, point), shape)

    ok = fault == NO_FAULT
    point, slip = attached(
        store, jax.tree.map(lambda each: jnp.where(ok, each, jnp.nan), point), ok
    )
    value = jnp.sum(slip, -1)
    for box, values, masked in zip((store.flow, store.level), point[:2], masks, strict=True):
        value += box.objective._total_cost(values, masked, ok, lax.stop_gradient(box).inside())
    ends = (point.level <= fixed.level.lower) | (point.level >= fixed.level.upper)
    blocks = jnp.where(ok, jnp.cumsum(preceding(ends, False), -1, jnp.int32), -1)
    fault = fault[..., 0]
    return StorageSolution(
        point.x,
        point.prices,
        blocks,
        value,
        status_of(fault, causes),
        fault,
        causes,
        point.level,
        has_level_cost,
    )


def _verify(store: Store, task: Task, point: Point) -> list[Array]:
    """Whether each period escapes the last two causes in `causes_for`."""
    precision, scales = _ULPS * epsilon(point.x.dtype), task.scales(point)
    imbalance, size = task.imbalance(point.x, point.level)
    optimal = jnp.abs(imbalance) <= precision * (size + scales.size / 16)
    loose, unseen = [], []
    prices = (point.prices, jnp.abs(point.prices)), task.level_prices(point.prices)
    for box, side, value, (price, terms) in zip(
        (store.flow, store.level), task.sides, point[:2], prices, strict=True
    ):
        nudge = precision * (jnp.abs(value) + scales.size / 16)
        terms += scales.price / 16 + jnp.sum(
            jnp.where(side.knots < value[..., None], side.jumps, 0), -1
        )
        optimal &= stationary(
            box.objective, box.lower, box.upper, value, price, nudge, precision, terms
        )
        optimal &= (
            (box.lower <= value) & (value <= box.upper) & (jnp.abs(value) < far_out(value.dtype))
        )
        # A curved cost must bend enough to be seen through the rounding of the prices.
        lost = precision * scales.price / 16 + underflow(box.objective, value.dtype)
        reach = scales.size / 64
        left, right = (box.objective._slope(value + each) for each in (-reach, reach))
        gap = jnp.minimum(
            jnp.where(value - reach > box.lower, jnp.abs(left - price), jnp.inf),
            jnp.where(value + reach < box.upper, jnp.abs(right - price), jnp.inf),
        )
        curved = box.objective._strictly_convex()
        loose.append(~(curved | (gap > lost + precision * terms)))
        unseen.append(curved & (gap <= lost) & (jnp.abs(price) <= lost))
    # Flows that their own costs pin down fix the levels too.
    unpinned = jnp.any(loose[0] | unseen[0], -1, keepdims=True)
    return [~(unseen[0] | (unseen[1] & unpinned)), optimal]
