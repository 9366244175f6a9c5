"""Losses for learning a cost from the allocations that it leads to. Each gives one number a row.

A row that was not solved has a loss of NaN and a zero gradient: mask it with `solution.ok`.

For `solve_battery`, `Linear(price)` stands for `price`, and the cost is the whole bill.
All else that the bill depends on, such as wear and the selling price, is the optimum's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, untracked
from jaxasc._inputs.binding import bind
from jaxasc._losses import bill_difference, cost_at, difference, is_billed, unless
from jaxasc._numerics.floats import moving_zero
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._solution import NetworkSolution, Solution, StorageSolution
from jaxasc._status import HAS_LEVEL_COST

__all__ = ["fenchel_young", "regret", "spo_plus"]


def fenchel_young(
    solution: Solution,
    objective: Objective,
    target: Numbers,
    *,
    level_cost: Objective | None = None,
) -> Array:
    """How much more `target` costs than the optimum does: `W(target) - W(x)`.

    The loss is 0 only where the target is optimal, and it is convex in any parameter that enters
    the cost linearly. Its gradient in the objective needs no derivative of x, and so is useful even
    for a linear cost; the bounds get none. For `Entropy` on the simplex it is the Kullback-Leibler
    divergence from a softmax.

    Args:
        solution: the one for `objective` and `level_cost`.
        objective: the cost W of x.
        target: a feasible x of shape (..., n), or a solution. With a `level_cost` it must be a
            `StorageSolution`, which has the levels.
        level_cost: a store's cost on the level, which is then a part of W.

    Returns:
        The loss, of shape (...).

    >>> objective = Quadratic([1.0, 0.0])
    >>> fenchel_young(solve(objective, [0, 1]), objective, target=[0.5, 0.5]).item()
    0.25
    """
    # By the envelope theorem, the optimal value has the same gradient as the cost at a fixed x.
    return _excess(objective, _untracked(solution), _untracked(target), "target", level_cost)


def regret(
    solution: Solution, objective: Objective, best: Solution, *, level_cost: Objective | None = None
) -> Array:
    """What acting on `solution` costs under the true `objective`, less the least possible cost.

    The gradient flows through `solution.x`; if the prediction is `Linear`, it is 0.

    Args:
        solution: the one for a predicted objective.
        objective: the true cost of x.
        best: the one for the true costs, with the same bounds.
        level_cost: a store's true cost on the level.

    Returns:
        The regret, of shape (...).

    >>> truth = Linear([1.0, 3.0])
    >>> regret(solve(Linear([2.0, 1.0]), [0, 1]), truth, best=solve(truth, [0, 1])).item()
    2.0
    """
    solution, best = _untracked(solution), _untracked(best)
    excess = _excess(objective, best, solution, "the predicted solution", level_cost)
    ok = solution.ok & best.ok
    # This is 0, but gives the least cost the derivatives that `best` has.
    if is_billed(objective, best):
        drift = bill_difference(objective, best, None, ok) - best.value
    else:
        drift = cost_at(objective, best.x, ok) - best.value
    if isinstance(best, StorageSolution) and level_cost is not None:
        drift += cost_at(level_cost, best.level, ok)
    return excess + moving_zero(drift)


def spo_plus(
    solver: Callable[[Objective], Solution],
    predicted: Numbers,
    actual: Numbers,
    best: Solution | None = None,
) -> Array:
    """A convex upper bound on the regret of `predicted` unit costs, when the costs are `actual`.

    ::

        SPO+ = c @ x*(actual) - min_x c @ x,    where c = 2 * predicted - actual.

    Its gradient in `predicted` is `2 * (x*(actual) - x*(c))`.

    Args:
        solver: solves for a given objective, with the bounds fixed.
        predicted: the unit costs that a model gives, of shape (..., n).
        actual: the true unit costs.
        best: `solver(Linear(actual))`, if it is at hand already.

    Returns:
        The loss, of shape (...).

    >>> spo_plus(lambda cost: solve(cost, [0, 1]), predicted=[2.0, 1.0], actual=[1.0, 3.0]).item()
    4.0
    """
    _, costs, _ = bind(Linear(0.0), {"predicted": predicted, "actual": actual})
    predicted, actual = jnp.broadcast_arrays(*costs)
    best = _untracked(solver(Linear(actual)) if best is None else best)
    masked = jnp.maximum(predicted, actual) == jnp.inf
    exaggerated = Linear(jnp.where(masked, jnp.inf, 2 * predicted - actual))
    # A battery's selling price may follow these costs, and then has a part in the gradient.
    solution = solver(
        exaggerated if is_billed(exaggerated, best) else lax.stop_gradient(exaggerated)
    )
    best = lax.stop_gradient(best) if is_billed(exaggerated, best) else best
    return _excess(exaggerated, solution, best, "best")


def _untracked(plan: Any) -> Any:
    if isinstance(plan, NetworkSolution):
        raise TypeError(
            "The losses do not take a network. Its value has gradients, so write the loss from "
            "that: the manual's page on networks has a recipe for regret and for SPO+."
        )
    if not isinstance(plan, Solution):
        return plan
    return plan._replace(**vars(jax.tree.map(untracked, plan)))


def _excess(
    objective: Objective,
    optimum: Solution,
    other: Any,
    name: str,
    level_cost: Objective | None = None,
) -> Array:
    """`W(other) - W(optimum)` with the optimum held fixed. `other` is a solution or an x."""
    x, ok = (other.x, optimum.ok & other.ok) if isinstance(other, Solution) else (other, optimum.ok)
    if level_cost is None:
        left_out = vars(optimum).get("_has_level_cost") or optimum._fault == HAS_LEVEL_COST
        ok &= unless(
            left_out,
            "This solution has a cost on the level, which the loss would leave out. Pass it as "
            "level_cost= to regret or fenchel_young.",
        )
        if is_billed(objective, optimum):
            return bill_difference(objective, optimum, other, ok)
        return difference(objective, optimum.x, optimum.prices, x, name, ok)
    if not isinstance(optimum, StorageSolution) or not isinstance(other, StorageSolution):
        raise TypeError(
            f"level_cost needs the levels of the optimum and of {name}. Pass both as solutions of "
            "solve_storage: lower=x and upper=x give the one for a given x."
        )
    # A level's penalty would put large prices on both sides, only for them to cancel.
    zeros = jnp.zeros_like(optimum.x)
    if is_billed(objective, optimum):
        of_flows = bill_difference(objective, optimum, other, ok)
    else:
        of_flows = difference(objective, optimum.x, zeros, x, name, ok)
    return of_flows + difference(level_cost, optimum.level, zeros, other.level, name, ok)
