"""The entry point for linear constraints across rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.tangents import with_derivatives
from jaxasc._inputs.arrays import Numbers, as_numbers, common_shape, is_float
from jaxasc._inputs.closures import Closure, closure_of
from jaxasc._inputs.compiling import compiled_call
from jaxasc._methods.side_constraints.derivative import attach
from jaxasc._methods.side_constraints.newton import Coupling
from jaxasc._methods.side_constraints.search import is_feasible, search
from jaxasc._objectives.base import Objective
from jaxasc._objectives.steering import Steering
from jaxasc._solution import Solution
from jaxasc._solvers.common import sample_of
from jaxasc._status import IS_WHOLE, NO_FAULT, Check, Fault, Status, first_fault

_Plan = TypeVar("_Plan", bound=Solution)
_MOST_CONSTRAINTS = 4096


def subject_to(
    plan: Callable[[Objective], _Plan],
    usage: Callable[[Array], Array],
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
) -> tuple[_Plan, Array]:
    """Minimise the sum of the rows' costs, subject also to `lower <= usage(x) <= upper`.

    The rows of one call are one problem, and succeed or fail together: use `vmap` for a batch of
    problems. The result is differentiable in the bounds, and in all that both functions close over.

    Args:
        plan: adds the objective `extra` to its cost, calls `solve`, `solve_nested` or
            `solve_storage`, and returns the solution. It may not be in whole units.
        usage: a linear function of the whole of x, with a result of any shape and at most 4096
            entries.
        lower: the least usage. It broadcasts against that result.
        upper: the greatest.

    Returns:
        The solution, whose `value` leaves `extra` out; and for each constraint, what a unit more
        of usage would save. That price is 0 or more at `upper`, and 0 or less at `lower`.

    >>> cars = lambda extra: solve(Linear([10, 20, 50]) + extra, [[0, 0, 4], [0, 0, 3]], 2)
    >>> solution, prices = subject_to(cars, lambda x: x.sum(0), upper=3)
    >>> solution.x.sum(0).round().tolist(), prices.round().tolist()
    ([3.0, 3.0, 1.0], [40.0, 30.0, 0.0])
    """
    x = jnp.zeros_like(sample_of(lambda: plan(Steering(0.0, 0.0, 0.0)), "subject_to").x)  # type: ignore[arg-type]
    solve, plan_inputs, _ = closure_of(plan, Steering(x, x, jnp.zeros_like(x, shape=())))
    with jax.default_matmul_precision("highest"):  # a GPU's default keeps three digits
        use, usage_inputs, used = closure_of(lambda x: jnp.asarray(usage(x)).astype(x.dtype), x)
    if not solve.depends_on_its_arguments(len(plan_inputs)):
        raise ValueError(
            "plan does not use extra. Add it to the objective, as in Linear(price) + extra."
        )
    if not 0 < used.size <= _MOST_CONSTRAINTS or x.size == 0:
        raise ValueError(
            f"usage gives {used.size} constraints on {x.size} variables. subject_to takes "
            f"from 1 to {_MOST_CONSTRAINTS}, on at least one. Use vmap for problems that share "
            "none, or else a general solver."
        )
    bounds = {"lower": as_numbers(lower, "lower"), "upper": as_numbers(upper, "upper")}
    shapes = {"usage(x)": used.shape} | {name: jnp.shape(each) for name, each in bounds.items()}
    if common_shape(shapes) != used.shape:
        raise ValueError(
            f"The bounds have more entries than usage(x): {shapes}. Use vmap for a batch."
        )
    zeros = jnp.zeros_like(x, shape=used.shape)
    with jax.numpy_rank_promotion("allow"):
        flat = [(jnp.asarray(each, x.dtype) + zeros).ravel() for each in bounds.values()]
    solution, prices = compiled_call(_subject_to, (solve, use), plan_inputs, usage_inputs, *flat, x)
    return solution, prices.reshape(used.shape)


def _subject_to(plan: Closure, usage: Closure, *inputs: Any) -> tuple[Any, Array]:
    def coupling_of(plan_inputs: Any, usage_inputs: Any, *arrays: Array) -> Coupling:
        return Coupling(
            functools.partial(plan, plan_inputs), lambda x: usage(usage_inputs, x).ravel(), *arrays
        )

    fixed = coupling_of(*lax.stop_gradient(inputs))
    _check_linear(fixed)
    alone = fixed.solve(fixed.zeros, fixed.zeros, 0)
    fails_alone = ~alone.ok & (alone.status != int(Status.UNBOUNDED))
    refusals = [
        Check(
            (fixed.lower <= fixed.upper) & (fixed.lower < jnp.inf) & (fixed.upper > -jnp.inf),
            Fault.SIDE_BOUNDS_NOT_VALID,
        ),
        Check(fixed.usage(fixed.zeros) == 0, Fault.USAGE_NOT_LINEAR),
        Check(jnp.all(alone._fault != IS_WHOLE)[None], Fault.PLAN_IS_WHOLE),
        *(
            Check(
                jnp.all(alone.status != int(status))[None],
                Fault[f"OTHER_ROW_{status.name.removesuffix('_INPUT')}"],
            )
            for status in (Status.INVALID_INPUT, Status.INFEASIBLE, Status.INACCURATE)
        ),
    ]
    refused = first_fault(refusals, fixed.lower.shape)[0]
    found = search(fixed, alone.x, alone.prices, alone.value, refused == NO_FAULT)
    solution = fixed.solve(fixed.charge(found.point.prices), found.center, found.curvature)
    outcomes = [
        Check(
            ~found.is_infeasible
            | (jnp.abs(found.point.prices) < jnp.max(jnp.abs(found.point.prices))),
            Fault.SIDE_CONSTRAINTS_UNMET,
        ),
        Check(
            (found.is_done & found.point.ok & is_feasible(fixed, found, solution.x))[None],
            Fault.SIDE_CONSTRAINTS_UNSETTLED,
        ),
    ]
    fault = jnp.where(refused == NO_FAULT, first_fault(outcomes, fixed.lower.shape)[0], refused)
    ok = fault == NO_FAULT

    # A failed problem passes no gradient, not even a NaN.
    live = jax.tree.map(
        lambda a: jnp.where(ok, a, lax.stop_gradient(a)) if is_float(a) else a, inputs
    )
    moving, prices, paid = attach(coupling_of(*live), found, ok)
    moving = moving._replace(value=moving.value - paid / moving.value.size)
    solution, prices = with_derivatives((solution, found.point.prices), (moving, prices))
    fault = jnp.where(ok, solution._fault, jnp.where(fails_alone, alone._fault, fault))
    return solution._failing(fault), jnp.where(ok, prices, jnp.nan)


def _check_linear(coupling: Coupling) -> None:
    try:
        jax.eval_shape(coupling.charge, coupling.lower)
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            "usage is not linear in x: JAX cannot transpose it. Write it with sums, slices, and "
            "products with numbers that do not depend on x."
        ) from error
