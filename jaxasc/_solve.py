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
from jaxasc._methods.bisection.find import Find, FindWithActiveSet, Form
from jaxasc._methods.whole import in_whole_units
from jaxasc._objectives.base import Objective
from jaxasc._problems.nested import ascending, nested
from jaxasc._solution import Solution
from jaxasc._status import MAX_VARIABLES, NO_FAULT, Cause, status_of

Method = Literal["auto", "bisection", "paper"]


def solve(
    objective: Objective,
    alpha: Numbers,
    beta: Numbers = math.inf,
    *,
    method: Method = "auto",
    integer: bool = False,
) -> Solution:
    """Minimise `sum(w(x))` subject to ascending constraints::

        0 <= x <= beta,    cumsum(x) >= cumsum(alpha),    sum(x) == sum(alpha).

    The last axis runs over the n variables. All arguments and parameters broadcast to (..., n),
    and the leading axes are a batch of independent problems.

    Args:
        objective: the convex costs w.
        alpha: the demand that falls due at each variable. It may be zero or negative.
        beta: the cap on each variable.
        method: `"auto"` runs a compiled kernel where one is loaded. `"bisection"` always runs the
            JAX implementation. `"paper"` is Algorithm 1, for study, and takes up to O(n³) time.
        integer: whether x must be whole. Bounds on x and on its prefix sums are then rounded
            inward, forgiving a rounding error. x and the prices have a zero derivative.

    Returns:
        A `Solution`.

    >>> solve(Quadratic([0, 1, 1]), alpha=[1, 0, 1])
    Solution(SOLVED; x=[1, 0.5, 0.5], prices=[1, -0.5, -0.5], blocks=[0, 1, 1], value=0.75)
    >>> solve(Quadratic([0.2, 1.4, 2.7]), alpha=[0, 0, 5], integer=True).x.tolist()
    [0.0, 2.0, 3.0]
    """
    _check_method(method, ("auto", "bisection") if integer else get_args(Method))
    arguments = {"alpha": alpha, "beta": beta}
    return bound_call(_solve, (ascending, method, bool(integer)), [objective], arguments)


def solve_nested(
    objective: Objective,
    prefix_min: Numbers = -math.inf,
    prefix_max: Numbers = math.inf,
    *,
    lower: Numbers = 0.0,
    upper: Numbers = math.inf,
    method: Method = "auto",
    integer: bool = False,
) -> Solution:
    """Minimise `sum(w(x))` subject to bounds on both sides::

        lower <= x <= upper,    prefix_min <= cumsum(x) <= prefix_max.

    Any bound may be infinite. The last prefix bounds make the total fixed, ranged or free. All
    arguments and parameters broadcast to (..., n).

    Args:
        objective: the convex costs w.
        prefix_min: the least that each prefix sum may be.
        prefix_max: the most.
        lower: the least x. **It defaults to 0 here, and to -inf in** `solve_storage`.
        upper: the greatest x.
        method: as in `solve`, except that there is no `"paper"`.
        integer: as in `solve`.

    Returns:
        A `Solution`.

    >>> solve_nested(Linear([3, 1, 4]), 0, 1, lower=-1, upper=1).x.tolist()  # buy low, sell high
    [0.0, 1.0, -1.0]
    """
    _check_method(method, ("auto", "bisection"))
    bounds = {"prefix_min": prefix_min, "prefix_max": prefix_max, "lower": lower, "upper": upper}
    return bound_call(_solve, (nested, method, bool(integer)), [objective], bounds)


def paper_trace(objective: Objective, alpha: Numbers, beta: Numbers = math.inf) -> paper.Trace:
    """Run the paper's Algorithm 1 on the problem of `solve`, and keep each step's a, Γ and s.

    Args:
        objective: the convex costs w.
        alpha: the demands, of shape (..., n).
        beta: the caps.

    Returns:
        A `Trace`, which is not differentiable.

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
    causes = method.causes(operands, shape)
    if 0 in shape:
        empty = jnp.zeros(shape, dtype)
        found, blocks = Optimum(empty, empty, empty.sum(-1), empty), empty.astype(jnp.int32)
        fault = jnp.full((*shape[:-1], 1), NO_FAULT, jnp.int32)
    else:
        found, blocks, fault = optimum(method, shape, operands)
    return _solution(found, blocks, fault, causes), found.level


def _solution(found: Optimum, blocks: Array, fault: Array, causes: Sequence[Cause]) -> Solution:
    status = status_of(fault[..., 0], causes)
    return Solution(
        found.x, found.prices, blocks, found.value, status, fault[..., 0], tuple(causes)
    )


def _solve(
    form: Form,
    method: Method,
    integer: bool,
    objectives: list[Objective],
    arrays: list[Array],
    shape: Shape,
) -> Solution:
    check_shape(shape)
    find = (paper.FindByPaper if method == "paper" else Find)(method == "auto", form)
    operands = objectives[0], arrays
    if not integer or 0 in shape:
        if find.compiled and FindWithActiveSet.suits(objectives[0]):
            find = FindWithActiveSet(True, form)
        return solved_by(find, operands, shape, arrays[0].dtype)[0]
    answer, causes = in_whole_units(find, lax.stop_gradient(operands), shape)
    value = find.problem(operands, shape).cost(answer.x, answer.ok)
    return _solution(
        Optimum(answer.x, answer.prices, value, None), answer.blocks, answer.fault, causes
    )


def _trace(objectives: list[Objective], arrays: list[Array], shape: Shape) -> paper.Trace:
    objectives, arrays = lax.stop_gradient((objectives, arrays))
    solution = _solve(ascending, "auto", False, objectives, arrays, shape)
    return paper.trace(ascending(objectives[0], shape, *arrays).searchable(solution.x), solution.ok)
