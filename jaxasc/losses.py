"""Losses for learning a cost from the allocations that it leads to. Each gives one number a row.

A row that was not solved has a loss of NaN and a zero gradient: mask it with `solution.ok`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.binding import bind
from jaxasc._inputs.reading import Numbers, untracked
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.sweeps import following
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._solution import Solution, StorageSolution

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
    solution = jax.tree.map(untracked, solution)
    if not isinstance(target, Solution):
        return _excess(objective, solution, target, "target", solution.ok, level_cost)
    target = jax.tree.map(untracked, target)
    ok = solution.ok & target.ok
    return _excess(
        objective, solution, target.x, "target", ok, level_cost, getattr(target, "level", None)
    )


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
    solution, best = jax.tree.map(untracked, (solution, best))
    ok = solution.ok & best.ok
    level = getattr(solution, "level", None)
    excess = _excess(objective, best, solution.x, "the predicted solution", ok, level_cost, level)
    # This is 0, but gives the least cost the derivatives that `best` has.
    drift = _cost_at(objective, best.x, ok) - best.value
    if isinstance(best, StorageSolution) and level_cost is not None:
        drift += _cost_at(level_cost, best.level, ok)
    return excess + jnp.where(jnp.isfinite(drift), drift - lax.stop_gradient(drift), 0)


def _cost_at(objective: Objective, fixed: Array, ok: Array) -> Array:
    objective, (x, rows), _ = bind(
        objective, {"best": lax.stop_gradient(fixed), "ok": ok[..., None]}
    )
    objective, masked = objective._unmasked()
    x = x + jnp.zeros_like(rows)
    return objective._total_cost(x, masked, rows > 0, jnp.ones_like(x))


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
    best = solver(Linear(actual)) if best is None else jax.tree.map(untracked, best)
    masked = jnp.maximum(predicted, actual) == jnp.inf
    exaggerated = Linear(jnp.where(masked, jnp.inf, 2 * predicted - actual))
    solution = solver(lax.stop_gradient(exaggerated))
    return _excess(exaggerated, solution, best.x, "best", solution.ok & best.ok)


def _excess(
    objective: Objective,
    optimum: Solution,
    x: Numbers,
    name: str,
    ok: Array,
    level_cost: Objective | None = None,
    level: Array | None = None,
) -> Array:
    """`W(x) - W(optimum.x)` for each row, with the optimum held fixed."""
    if level_cost is None:
        if isinstance(optimum, StorageSolution) and optimum._has_level_cost:
            raise ValueError(
                "This solution has a cost on the level, which the loss would leave out. Pass it as "
                "level_cost= to regret or fenchel_young."
            )
        return _difference(objective, optimum.x, optimum.prices, x, name, ok)
    if not isinstance(optimum, StorageSolution) or level is None:
        raise TypeError(
            f"level_cost needs the levels of the optimum and of {name}. Pass both as solutions of "
            "solve_storage: lower=x and upper=x give the one for a given x."
        )
    # A level's penalty would put large prices on both sides, only for them to cancel.
    zeros = jnp.zeros_like(optimum.x)
    of_flows = _difference(objective, optimum.x, zeros, x, name, ok)
    return of_flows + _difference(level_cost, optimum.level, zeros, level, name, ok)


def _difference(
    objective: Objective, best: Array, prices: Array, x: Numbers, name: str, ok: Array
) -> Array:
    """Measured against the prices, every variable and every prefix bound adds a part that is 0 or
    more, so nothing large cancels. Failed rows pass no gradient, not even a NaN."""
    best, prices = lax.stop_gradient((best, prices))
    arguments = {name: x, "the solution": best, "its prices": prices, "its rows": ok[..., None]}
    objective, arrays, shape = bind(objective, arguments)
    x, best, prices, rows = (jnp.broadcast_to(each, shape) for each in arrays)
    rows = rows > 0
    objective, masked = objective._unmasked()
    x, best = (jnp.where(rows, each, 1) for each in (x, best))
    prices = jnp.where(rows & jnp.isfinite(prices), prices, 0)

    divergences = objective._detached(~rows | masked, ~rows)._divergence(best, x, prices)
    divergences = jnp.where(masked, -prices * (x - best), divergences)
    forbidden = (x < objective._domain()) | (masked & (x > best))

    # A prefix sum within rounding of the optimum's is on the same bound.
    ahead = jnp.cumsum(x - best, -1)
    size = jnp.cumsum(jnp.where(x == best, 0, jnp.abs(x) + jnp.abs(best)), -1)
    noise = jnp.abs(ahead) <= 4 * epsilon(x.dtype) * size
    ahead -= lax.stop_gradient(jnp.where(noise, ahead, 0))
    parts = jnp.where(forbidden, jnp.inf, divergences) + (prices - following(prices, 0)) * ahead
    return _where_ok(ok, jnp.sum(parts, -1))


def _where_ok(ok: Array, loss: Array) -> Array:
    return jnp.where(jnp.broadcast_to(ok, loss.shape), loss, jnp.nan)
