"""The entry points for allocations."""

import math
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, Shape
from jaxasc._inputs.binding import bound_call
from jaxasc._methods import paper
from jaxasc._methods.bisection.find import Find, FindWithActiveSet
from jaxasc._methods.whole import in_whole_units
from jaxasc._objectives.base import Objective
from jaxasc._problems.problem import Problem, ascending, nested
from jaxasc._solution import Solution
from jaxasc._solvers.common import check_shape, solved_by
from jaxasc._status import IS_WHOLE, status_of

Method = Literal["auto", "bisection", "paper"]
_Form = Callable[..., Problem]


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
    return _call(ascending, method, bool(integer), objective, arguments)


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
    return _call(nested, method, bool(integer), objective, bounds)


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


def _call(
    form: _Form, method: Method, integer: bool, objective: Objective, bounds: Any
) -> Solution:
    solution = bound_call(_solve, (form, method, integer), [objective], bounds)
    return solution._replace(_is_whole=True) if integer else solution


def _solve(
    form: _Form,
    method: Method,
    integer: bool,
    objectives: list[Objective],
    arrays: dict[str, Array],
    shape: Shape,
) -> Solution:
    check_shape(shape)
    find = (paper.FindByPaper if method == "paper" else Find)(compiled=method == "auto")
    problem = form(objectives[0], shape, **arrays)
    if not integer or 0 in shape:
        if find.compiled and FindWithActiveSet.suits(problem.objective):
            find = FindWithActiveSet(compiled=True)
        return solved_by(find, problem, shape)[0]
    answer = in_whole_units(find, lax.stop_gradient(problem), shape)
    fault = jnp.where(answer.ok, IS_WHOLE, answer.fault)[..., 0]
    value = problem.cost(answer.x, answer.ok)
    return Solution(answer.x, answer.prices, answer.blocks, value, status_of(fault), fault, ())


def _trace(objectives: list[Objective], arrays: dict[str, Array], shape: Shape) -> paper.Trace:
    objectives, arrays = lax.stop_gradient((objectives, arrays))
    solution = _solve(ascending, "auto", False, objectives, arrays, shape)
    return paper.trace(
        ascending(objectives[0], shape, **arrays).searchable(solution.x), solution.ok
    )
