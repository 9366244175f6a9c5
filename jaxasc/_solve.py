"""The entry points: arguments become a problem, a method answers it, and derivatives wrap that."""

import functools
import math
from collections.abc import Callable
from typing import Any, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc import _methods, _schedules
from jaxasc._arrays import Numbers, Shape, as_numbers
from jaxasc._implicit import differentiable
from jaxasc._methods import Answer, Method, paper
from jaxasc._methods.response import response_of
from jaxasc._methods.verification import CAUSES
from jaxasc._objectives.base import Objective
from jaxasc._problem import Problem, ascending, nested
from jaxasc._schedules.rows import InOrder
from jaxasc._solution import Solution
from jaxasc._status import MAX_CAUSES, MAX_VARIABLES, NO_FAULT, Cause, Status, status_of

Form = Callable[..., Problem]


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
        method: `"bisection"` takes a fixed number of O(n) rounds. `"auto"` tries a verified
            shortcut first, where that is faster. `"paper"` is the slow Algorithm 1, for study.

    >>> solve(Quadratic([0, 1, 1]), alpha=[1, 0, 1])
    Solution(SOLVED; x=[1, 0.5, 0.5], prices=[1, -0.5, -0.5], blocks=[0, 1, 1], value=0.75)
    """
    _check_method(method, get_args(Method))
    return _solve(
        ascending, method, _cpu_schedule(method), *_bind(objective, alpha=alpha, beta=beta)
    )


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
    bound = _bind(objective, prefix_min=prefix_min, prefix_max=prefix_max, lower=lower, upper=upper)
    return _solve(nested, method, _cpu_schedule(method), *bound)


def paper_trace(objective: Objective, alpha: Numbers, beta: Numbers = math.inf) -> paper.Trace:
    """Run the paper's Algorithm 1 on the problem of `solve`, and return each step's a, Γ and s.

    >>> trace = paper_trace(Quadratic([0, 0.6, 0.4]), alpha=[0.5, 0, 0.5])
    >>> trace.s[: trace.steps].tolist()
    [1, 3]
    """
    objective, arrays, shape = _bind(objective, alpha=alpha, beta=beta)
    return _trace(*lax.stop_gradient((objective, arrays)), shape)


def _check_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise ValueError(f"This function has no method {method!r}. Choose from {allowed}.")


def _cpu_schedule(method: Method) -> _schedules.Choice:
    return "in_order" if method == "paper" else "tiles"


def _bind(objective: Objective, **arguments: Numbers) -> tuple[Objective, list[Array], Shape]:
    if not isinstance(objective, Objective):
        raise TypeError(
            f"The objective must be one of jaxasc's, such as Quadratic(center), but got "
            f"{type(objective).__name__}. Wrap a function of your own in Custom."
        )
    objective, arrays, shape = objective._bind(
        {name: as_numbers(value, name) for name, value in arguments.items()}
    )
    if not shape:
        raise ValueError(
            "Every argument is a scalar, so the number of variables is unknown. Give at least one "
            "of them a last axis of length n."
        )
    if shape[-1] > MAX_VARIABLES:
        raise ValueError(
            f"A row may have at most {MAX_VARIABLES} variables, not {shape[-1]}. Split it."
        )
    return objective, arrays, shape


@jax.jit(static_argnames=("form", "method", "on_cpu", "shape"))
def _solve(
    form: Form,
    method: Method,
    on_cpu: _schedules.Choice,
    objective: Objective,
    arrays: list[Array],
    shape: Shape,
) -> Solution:
    problem = form(objective, shape, *arrays)
    causes = (*(check.cause for check in problem.checks()), *CAUSES)
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            "The objective is a sum of too many terms. Combine some of them in a Custom."
        )
    if 0 in shape:
        return _empty(shape, problem.alpha.dtype, causes)

    kernel = functools.partial(_methods.find, method)
    answer: Answer = _schedules.run(
        kernel, lax.stop_gradient(problem), len(shape) - 1, shape[-1], on_cpu
    )
    problem, masked = problem.folded()
    x, prices = differentiable(on_cpu, problem, answer)
    costs = problem.objective._guarded_value(x, answer.ok, lax.stop_gradient(problem).inside())
    value = jnp.where(answer.ok[..., 0], jnp.sum(jnp.where(masked, 0, costs), axis=-1), jnp.nan)
    fault = answer.fault[..., 0]
    return Solution(x, prices, answer.blocks, value, status_of(fault, causes), fault, causes)


def _empty(shape: Shape, dtype: Any, causes: tuple[Cause, ...]) -> Solution:
    x, batch = jnp.zeros(shape, dtype), shape[:-1]
    solved, no_fault = (jnp.full(batch, int(code), jnp.int32) for code in (Status.SOLVED, NO_FAULT))
    return Solution(
        x, x, jnp.zeros(shape, jnp.int32), jnp.zeros(batch, dtype), solved, no_fault, causes
    )


@jax.jit(static_argnames="shape")
def _trace(objective: Objective, arrays: list[Array], shape: Shape) -> paper.Trace:
    solvable = _solve(ascending, "bisection", "tiles", objective, arrays, shape).ok
    problem = ascending(objective, shape, *arrays).folded()[0].with_finite_box()
    schedule = InOrder(problem, shape)
    return paper.trace(schedule, problem, response_of(schedule, problem), solvable)
