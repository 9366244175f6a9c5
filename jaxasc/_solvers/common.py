"""What all entry points share: a method answers a problem, and derivatives wrap that."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasc._derivatives.rule import Method, optimum
from jaxasc._inputs.arrays import Numbers, Shape, as_numbers
from jaxasc._objectives.steering import split_steering
from jaxasc._problems.problem import Problem
from jaxasc._solution import NetworkSolution, Solution
from jaxasc._status import MAX_VARIABLES, MESSAGES, NO_FAULT, Fault, status_of


def check_shape(shape: Shape) -> None:
    if not shape:
        raise ValueError(
            "Every argument is a scalar, so the number of variables is unknown. Give at least one "
            "of them a last axis of length n."
        )
    if shape[-1] > MAX_VARIABLES:
        raise ValueError(
            f"A row may have at most {MAX_VARIABLES} variables, not {shape[-1]}. Split it."
        )


def check_one_for_a_row(value: Numbers, name: str) -> None:
    shape = getattr(as_numbers(value, name), "shape", ())
    if shape[-1:] not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {shape}, but it is one number for each row. Give it a "
            f"last axis of length 1, as in {name}[..., None]."
            + " For a peak in each month, use solve_network with a Peak."
            * name.startswith("peak")
        )


def may_leak(retention: Numbers) -> bool:
    """Without a leak the search is shorter. The answer is the same either way."""
    retention = as_numbers(retention, "retention")
    return isinstance(retention, jax.core.Tracer) or not np.all(np.asarray(retention) == 1)


def solved_by(method: Method, problem: Problem, shape: Shape) -> tuple[Solution, Array | None]:
    """The solution, and a store's levels."""
    if (split := split_steering(problem.objective)) is None:
        found, blocks, fault = optimum(method, shape, True, problem, None)
    else:
        steered, own = (problem._replace(objective=each) for each in split)
        found, blocks, fault = optimum(method, shape, False, steered, None)
        found = found._replace(value=own.value(found.x, found.level, fault == NO_FAULT))
    assert found.value is not None
    fault = fault[..., 0]
    return Solution(
        found.x, found.prices, blocks, found.value, status_of(fault), fault, ()
    ), found.level


def sample_of(plan: Callable[[], Any], caller: str) -> Any:
    """The plan's shapes and types. Under a mesh, only a real call shows how its rows are spread."""
    with jax.numpy_rank_promotion("allow"):
        if jax.sharding.get_abstract_mesh().empty:
            return jax.eval_shape(lambda: _check_plan(plan(), caller))
        return _check_plan(plan(), caller)


def _check_plan(solution: Any, caller: str) -> Solution:
    """What a user's plan returned, if one more constraint can be put on it."""
    if isinstance(solution, NetworkSolution):
        raise TypeError(
            f"{caller} does not take a network, which can hold the constraint itself: add a Store "
            "that counts what is used, with a level_max."
        )
    if not isinstance(solution, Solution):
        raise TypeError(
            f"plan returned {type(solution).__name__}, but {caller} needs the whole Solution. "
            "Return what the solver returns."
        )
    if solution._is_whole:
        raise ValueError(MESSAGES[Fault.PLAN_IS_WHOLE])
    return solution
