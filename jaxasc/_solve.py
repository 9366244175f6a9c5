"""The entry points: arguments become a problem, a method answers it, and derivatives wrap that."""

import math
from typing import Any, get_args

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._derivatives.implicit import optimum
from jaxasc._methods import paper
from jaxasc._methods.bisection.find import Find, Form, Method
from jaxasc._methods.bisection.response import response_of
from jaxasc._methods.bisection.verification import causes_for
from jaxasc._objectives.base import Objective
from jaxasc._inputs.binding import bind_all
from jaxasc._problems.nested import ascending, nested
from jaxasc._inputs.reading import Numbers
from jaxasc._solution import Solution
from jaxasc._status import MAX_CAUSES, MAX_VARIABLES, NO_FAULT, Cause, Status, status_of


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
    (objective,), arrays, shape = bind_rows([objective], alpha=alpha, beta=beta)
    return solve_bound(ascending, method, objective, arrays, shape)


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
    (objective,), arrays, shape = bind_rows(
        [objective], prefix_min=prefix_min, prefix_max=prefix_max, lower=lower, upper=upper
    )
    return solve_bound(nested, method, objective, arrays, shape)


def paper_trace(objective: Objective, alpha: Numbers, beta: Numbers = math.inf) -> paper.Trace:
    """Run the paper's Algorithm 1 on the problem of `solve`, and return each step's a, Γ and s.

    >>> trace = paper_trace(Quadratic([0, 0.6, 0.4]), alpha=[0.5, 0, 0.5])
    >>> trace.s[: trace.steps].tolist()
    [1, 3]
    """
    (objective,), arrays, shape = bind_rows([objective], alpha=alpha, beta=beta)
    return _trace(*lax.stop_gradient((objective, arrays)), shape)


def _check_method(method: str, allowed: tuple[str, ...]) -> None:
    if method not in allowed:
        raise ValueError(f"This function has no method {method!r}. Choose from {allowed}.")


def bind_rows(
    objectives: list[Objective], **arguments: Numbers
) -> tuple[list[Objective], list[Array], Shape]:
    objectives, arrays, shape = bind_all(objectives, arguments)
    if not shape:
        raise ValueError(
            "Every argument is a scalar, so the number of variables is unknown. Give at least one "
            "of them a last axis of length n."
        )
    if shape[-1] > MAX_VARIABLES:
        raise ValueError(
            f"A row may have at most {MAX_VARIABLES} variables, not {shape[-1]}. Split it."
        )
    return objectives, arrays, shape


@jax.jit(static_argnames=("form", "method", "shape"))
def solve_bound(
    form: Form, method: Method, objective: Objective, arrays: list[Array], shape: Shape
) -> Solution:
    problem, dtype = form(objective, shape, *arrays), arrays[0].dtype
    causes = checked_causes(*(check.cause for check in problem.checks()), *causes_for(problem.kind))
    if 0 in shape:
        return empty(shape, dtype, causes)

    find = Find(method == "auto", form, method == "paper")
    x, prices, blocks, fault = optimum(find, shape, (objective, arrays))
    problem, masked = problem.folded()
    inside = lax.stop_gradient(problem).inside()
    value = problem.objective._total_cost(x, masked, fault == NO_FAULT, inside)
    return Solution(
        x, prices, blocks, value, status_of(fault[..., 0], causes), fault[..., 0], causes
    )


def checked_causes(*causes: Cause) -> tuple[Cause, ...]:
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            "The objective is a sum of too many terms. Combine some of them in a Custom."
        )
    return causes


def empty(shape: Shape, dtype: Any, causes: tuple[Cause, ...]) -> Solution:
    x, batch = jnp.zeros(shape, dtype), shape[:-1]
    solved, no_fault = (jnp.full(batch, int(code), jnp.int32) for code in (Status.SOLVED, NO_FAULT))
    return Solution(
        x, x, jnp.zeros(shape, jnp.int32), jnp.zeros(batch, dtype), solved, no_fault, causes
    )


@jax.jit(static_argnames="shape")
def _trace(objective: Objective, arrays: list[Array], shape: Shape) -> paper.Trace:
    solution = solve_bound(ascending, "auto", objective, arrays, shape)
    problem = ascending(objective, shape, *arrays).searchable(solution.x)
    return paper.trace(problem, response_of(problem), solution.ok)
