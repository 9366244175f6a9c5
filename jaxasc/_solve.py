"""The entry points: arguments become a problem, a method answers it, and derivatives wrap that."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.implicit import Optimum, optimum
from jaxasc._inputs.arrays import Shape
from jaxasc._inputs.binding import bound_call
from jaxasc._inputs.reading import Numbers
from jaxasc._methods import paper
from jaxasc._methods.bisection.find import Find, Form
from jaxasc._objectives.base import Objective
from jaxasc._problems.nested import ascending, nested
from jaxasc._solution import Solution
from jaxasc._status import MAX_CAUSES, MAX_VARIABLES, NO_FAULT, Cause, status_of

Method = Literal["auto", "bisection", "paper"]


def solve(
    objective: Objective, alpha: Numbers, beta: Numbers = math.inf, *, method: Method = "auto"
) -> Solution:
    """Minimise `sum(w(x))` subject to ascending constraints:

        0 <= x <= beta,    cumsum(x) >= cumsum(alpha),    sum(x) == sum(alpha).

    The last axis runs over the variables. All arguments and parameters broadcast against each
    other, and the leading axes are a batch of independent problems.

    Args:
        objective: the convex costs w.
        alpha: the demand that falls due at each variable. It may be zero or negative.
        beta: the cap on each variable.
        method: `"auto"` runs a compiled kernel where one is loaded. `"bisection"` always runs the
            JAX implementation. `"paper"` is the slow Algorithm 1, for study.

    >>> solve(Quadratic([0, 1, 1]), alpha=[1, 0, 1])
    Solution(SOLVED; x=[1, 0.5, 0.5], prices=[1, -0.5, -0.5], blocks=[0, 1, 1], value=0.75)
    """
    _check_method(method, get_args(Method))
    return bound_call(_solve, (ascending, method), [objective], {"alpha": alpha, "beta": beta})


def solve_nested(
    objective: Objective,
    prefix_min: Numbers = -math.inf,
    prefix_max: Numbers = math.inf,
    *,
    lower: Numbers = 0.0,
    upper: Numbers = math.inf,
    method: Method = "auto",
) -> Solution:
    """Minimise `sum(w(x))` subject to bounds on both sides:

        lower <= x <= upper,    prefix_min <= cumsum(x) <= prefix_max.

    Any bound may be infinite. The last prefix bounds make the total fixed, ranged or free. Shapes
    and methods are as in `solve`, except that there is no `"paper"`.

    >>> solve_nested(Linear([3, 1, 4]), 0, 1, lower=-1, upper=1).x.tolist()  # buy low, sell high
    [0.0, 1.0, -1.0]
    """
    _check_method(method, ("auto", "bisection"))
    bounds = {"prefix_min": prefix_min, "prefix_max": prefix_max, "lower": lower, "upper": upper}
    return bound_call(_solve, (nested, method), [objective], bounds)


def paper_trace(objective: Objective, alpha: Numbers, beta: Numbers = math.inf) -> paper.Trace:
    """Run the paper's Algorithm 1 on the problem of `solve`, and return each step's a, Γ and s.

    >>> trace = paper_trace(Quadratic([0, 0.6, 0.4]), alpha=[0.5, 0, 0.5])
    >>> trace.s[: trace.steps].tolist()
    [1, 3]
    """
    return bound_call(_trace, (), [objective], {"alpha": alpha, "beta": beta})


def _check_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise ValueError(f"This function has no method {method!r}. Choose from {allowed}.")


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


def solved_by(method: Any, operands: Any, shape: Shape, dtype: Any) -> tuple[Solution, Any]:
    """The solution, and a store's levels."""
    causes: Sequence[Cause] = method.causes(operands, shape)
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            "The objective is a sum of too many terms. Combine some of them in a Custom."
        )
    if 0 in shape:
        empty = jnp.zeros(shape, dtype)
        found, blocks = Optimum(empty, empty, empty.sum(-1), empty), empty.astype(jnp.int32)
        fault = jnp.full((*shape[:-1], 1), NO_FAULT, jnp.int32)
    else:
        found, blocks, fault = optimum(method, shape, operands)
    status = status_of(fault[..., 0], causes)
    solution = Solution(
        found.x, found.prices, blocks, found.value, status, fault[..., 0], tuple(causes)
    )
    return solution, found.level


def _solve(
    form: Form, method: Method, objectives: list[Objective], arrays: list[Array], shape: Shape
) -> Solution:
    check_shape(shape)
    find = (paper.FindByPaper if method == "paper" else Find)(method == "auto", form)
    return solved_by(find, (objectives[0], arrays), shape, arrays[0].dtype)[0]


def _trace(objectives: list[Objective], arrays: list[Array], shape: Shape) -> paper.Trace:
    objectives, arrays = lax.stop_gradient((objectives, arrays))
    solution = _solve(ascending, "auto", objectives, arrays, shape)
    return paper.trace(ascending(objectives[0], shape, *arrays).searchable(solution.x), solution.ok)
