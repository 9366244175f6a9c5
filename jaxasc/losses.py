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
    solution = jax.tree.map(untracked, solution)
    return _excess(objective, solution, target, "target", solution.ok)


def regret(solution: Solution, objective: Objective, best: Solution) -> Array:
    """What acting on `solution` costs under the true `objective`, less the least possible cost.

    `solution` comes from a predicted objective, and `best` from the true one with the same bounds.
    The gradient flows through `solution.x`; if the prediction is `Linear`, it is 0.

    >>> truth = Linear([1.0, 3.0])
    >>> regret(solve(Linear([2.0, 1.0]), [0, 1]), truth, best=solve(truth, [0, 1])).item()
    2.0
    """
    solution, best = jax.tree.map(untracked, (solution, best))
    ok = solution.ok & best.ok
    excess = _excess(objective, best, solution.x, "the predicted solution", ok)
    # This is 0, but gives the least cost the derivatives that `best` has.
    objective, (x, rows), _ = bind(
        objective, {"best": lax.stop_gradient(best.x), "ok": ok[..., None]}
    )
    objective, masked = objective._unmasked()
    x = x + jnp.zeros_like(rows)
    drift = objective._total_cost(x, masked, rows > 0, jnp.ones_like(x)) - best.value
    return excess + jnp.where(jnp.isfinite(drift), drift - lax.stop_gradient(drift), 0)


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
    _, costs, _ = bind(Linear(0.0), {"predicted": predicted, "actual": actual})
    predicted, actual = jnp.broadcast_arrays(*costs)
    best = solver(Linear(actual)) if best is None else jax.tree.map(untracked, best)
    masked = jnp.maximum(predicted, actual) == jnp.inf
    exaggerated = Linear(jnp.where(masked, jnp.inf, 2 * predicted - actual))
    solution = solver(lax.stop_gradient(exaggerated))
    return _excess(exaggerated, solution, best.x, "best", solution.ok & best.ok)


def _excess(objective: Objective, optimum: Solution, x: Numbers, name: str, ok: Array) -> Array:
    """`W(x) - W(optimum.x)` for each row, with the optimum held fixed.

    Measured against the prices, every variable and every prefix bound adds a part that is 0 or
    more, so nothing large cancels. Failed rows pass no gradient, not even a NaN.
    """
    if isinstance(optimum, StorageSolution) and optimum._has_level_cost:
        raise ValueError(
            "This solution has a cost on the level, which the losses do not see. Add up "
            "objective.value(x) and level_cost.value(level), and subtract the best plan's value."
        )
    best, prices = lax.stop_gradient((optimum.x, optimum.prices))
    arguments = {name: x, "the solution": best, "its prices": prices, "its rows": ok[..., None]}
    objective, arrays, shape = bind(objective, arguments)
    x, best, prices, rows = (jnp.broadcast_to(each, shape) for each in arrays)
    rows = rows > 0
    objective, masked = objective._unmasked()
    x, best = (jnp.where(rows, each, 1) for each in (x, best))
    prices = jnp.where(rows & jnp.isfinite(prices), prices, 0)

    gaps = objective._detached(~rows | masked, ~rows)._divergence(best, x, prices)
    gaps = jnp.where(masked, -prices * (x - best), gaps)
    forbidden = (x < objective._domain()) | (masked & (x > best))

    # A prefix sum within rounding of the optimum's is on the same bound.
    ahead = jnp.cumsum(x - best, -1)
    size = jnp.cumsum(jnp.where(x == best, 0, jnp.abs(x) + jnp.abs(best)), -1)
    noise = jnp.abs(ahead) <= 4 * epsilon(x.dtype) * size
    ahead -= lax.stop_gradient(jnp.where(noise, ahead, 0))
    parts = jnp.where(forbidden, jnp.inf, gaps) + (prices - following(prices, 0)) * ahead
    return _where_ok(ok, jnp.sum(parts, -1))


def _where_ok(ok: Array, loss: Array) -> Array:
    return jnp.where(jnp.broadcast_to(ok, loss.shape), loss, jnp.nan)
