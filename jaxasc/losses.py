"""Losses for learning a cost from the allocations that it leads to. Each gives one number a row.

A row that was not solved has a loss of NaN and a zero gradient: mask it with `solution.ok`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._arrays import Numbers, as_numbers, common_dtype
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._solution import Solution

__all__ = ["fenchel_young", "regret", "spo_plus"]


def fenchel_young(solution: Solution, objective: Objective, target: Numbers) -> Array:
    """How much more `target` costs than the optimum does: `W(target) - W(x)`.

    `solution` is the one for `objective`, and `target` is a feasible allocation. The loss is 0
    only where the target is optimal, and it is convex in any parameter that enters the cost
    linearly. Its gradient in the objective needs no derivative of x, and so is useful even for a
    linear cost; the bounds get none. For `Entropy` on the simplex it is the Kullback-Leibler
    divergence from a softmax.

    >>> objective = Quadratic([1.0, 0.0])
    >>> fenchel_young(solve(objective, [0, 1]), objective, target=[0.5, 0.5]).item()
    0.25
    """
    # By the envelope theorem, the optimal value has the same gradient as the cost at a fixed x.
    least = _cost(objective, lax.stop_gradient(solution.x), solution.ok)
    return _where_ok(solution.ok, _cost(objective, target, solution.ok) - least)


def regret(solution: Solution, objective: Objective, best: Solution) -> Array:
    """What acting on `solution` costs under the true `objective`, less the least possible cost.

    `solution` comes from a predicted objective, and `best` from the true one with the same bounds.
    The gradient flows through `solution.x`; if the prediction is `Linear`, it is 0.

    >>> truth = Linear([1.0, 3.0])
    >>> regret(solve(Linear([2.0, 1.0]), [0, 1]), truth, best=solve(truth, [0, 1])).item()
    2.0
    """
    ok = solution.ok & best.ok
    return _where_ok(ok, _cost(objective, solution.x, ok) - best.value)


def spo_plus(
    solver: Callable[[Objective], Solution],
    predicted: Numbers,
    actual: Numbers,
    best: Solution | None = None,
) -> Array:
    """A convex upper bound on the regret of `predicted` unit costs, when the costs are `actual`.

        SPO+ = c @ x*(actual) - min_x c @ x,    where c = 2 * predicted - actual.

    Its gradient in `predicted` is `2 * (x*(actual) - x*(c))`.

    Args:
        solver: solves for a given objective, with the bounds fixed.
        predicted: the unit costs that a model gives.
        actual: the true unit costs.
        best: `solver(Linear(actual))`, if it is at hand already.

    >>> spo_plus(lambda cost: solve(cost, [0, 1]), predicted=[2.0, 1.0], actual=[1.0, 3.0]).item()
    4.0
    """
    costs = as_numbers(predicted, "predicted"), as_numbers(actual, "actual")
    predicted, actual = jnp.broadcast_arrays(
        *(jnp.asarray(each, common_dtype(costs)) for each in costs)
    )
    best = solver(Linear(actual)) if best is None else best
    exaggerated = Linear(2 * predicted - actual)
    solution = solver(lax.stop_gradient(exaggerated))
    target = jnp.where(best.ok[..., None], best.x, 0)
    return _where_ok(best.ok, fenchel_young(solution, exaggerated, target))


def _cost(objective: Objective, x: Numbers, ok: Array) -> Array:
    """The total cost of each row of `x`. Failed rows pass no gradient, not even a NaN."""
    return jnp.sum(objective._value_of_rows(x, ok[..., None]), axis=-1)


def _where_ok(ok: Array, loss: Array) -> Array:
    return jnp.where(jnp.broadcast_to(ok, loss.shape), loss, jnp.nan)
