"""The entry point for one budget across a row."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, as_numbers, common_shape
from jaxasc._inputs.closures import Closure, closure_of
from jaxasc._inputs.compiling import compiled_call
from jaxasc._methods.scalar.minimum import minimise
from jaxasc._methods.scalar.search import Trial
from jaxasc._solution import BatterySolution, Solution
from jaxasc._solvers.common import sample_of
from jaxasc._status import IS_WHOLE, NO_FAULT, Check, Fault, Status, first_fault

_Plan = TypeVar("_Plan", bound=Solution)


def within_budget(plan: Callable[[Array], _Plan], budget: Numbers) -> tuple[_Plan, Array]:
    """Add one constraint on a whole row, such as cycles a day, fuel or emissions.

    This finds the price on the resource at which the plan uses no more than the budget. Where
    the plan jumps at that price, the plans on either side are mixed, to use the budget exactly.
    The result is differentiable in `budget` and in all that `plan` closes over.

    Args:
        plan: calls any solver with the resource charged at `price` a unit, and returns its
            solution. `price` has shape (..., 1). The plan may not be in whole units.
        budget: the most that a row may use: a scalar, or of shape (..., 1) or (...).

    Returns:
        The solution, whose `value` leaves the charge out; and the budget's price, of shape (...).
        A row whose budget no price meets is `INFEASIBLE`.

    >>> cycle = lambda fee: solve_battery([10, 50, 20, 40], capacity=1, charge_max=1, wear=fee)
    >>> solution, price = within_budget(cycle, 1.5)
    >>> solution.discharge.tolist(), solution.value.item(), price.item()
    ([0.0, 1.0, 0.0, 0.5], -50.0, 20.0)
    """
    budget = jnp.array(as_numbers(budget, "budget"))
    budget = budget[..., 0] if budget.shape[-1:] == (1,) else budget
    sample = sample_of(lambda: plan(jnp.full((1,), 0.0)), "within_budget")
    batch = common_shape({"the plan's batch": sample.value.shape, "budget": budget.shape})
    with jax.numpy_rank_promotion("allow"):
        budget = budget.astype(sample.value.dtype) + jnp.zeros_like(sample.value)
    closure, inputs, result = closure_of(plan, budget[..., None])
    if result.value.shape != batch:
        raise ValueError(
            f"plan gave a batch of shape {result.value.shape} for prices of shape {(*batch, 1)}. "
            "Use price in the cost, and let it broadcast against x."
        )
    return compiled_call(_within, (closure,), inputs, budget)


@dataclasses.dataclass(frozen=True)
class _TrialOf:
    plan: Closure

    def __call__(self, inputs: Any, price: Array, _: Any = None) -> Trial:
        def value(price: Array) -> tuple[Array, Any]:
            solution = self.plan(inputs, price[..., None])
            is_battery = isinstance(solution, BatterySolution)
            return solution.value, solution._replace(_tariff=None) if is_battery else solution

        total, used, solution = jax.jvp(value, (price,), (jnp.ones_like(price),), has_aux=True)
        cost = jnp.where(solution.ok, total, 0) - price * used
        sizes = lax.stop_gradient(
            (jnp.abs(cost / used), jnp.mean(jnp.abs(solution.prices), -1) / 16)
        )
        guess, unit = jnp.add(*sizes), jnp.nan_to_num(jnp.fmin(*sizes), posinf=0)
        runs_off = solution.status == int(Status.UNBOUNDED)
        known, zero = (price, used, -cost, solution.ok, runs_off, guess, unit), jnp.zeros_like(used)
        return Trial(*known, plan=solution, scale=zero, slack=zero, margin=zero, is_a_dual=True)


def _within(plan: Closure, inputs: Any, budget: Array) -> tuple[Any, Array]:
    trial, mixed, dual, met, has_settled = minimise(_TrialOf(plan), False, (inputs, budget))
    price, at_price = trial.at, trial.plan
    checks = [
        Check(~jnp.isnan(budget), Fault.BUDGET_NAN),
        Check(at_price._fault != IS_WHOLE, Fault.PLAN_IS_WHOLE),
        Check(met, Fault.OVER_BUDGET),
        Check(has_settled, Fault.BUDGET_UNSETTLED),
    ]
    checks = [Check(jnp.expand_dims(met, -1), fault) for met, fault in checks]
    fault = first_fault(checks, (*budget.shape, 1))[..., 0]
    fault = jnp.where(at_price.ok & (fault != NO_FAULT), fault, at_price._fault)
    # The prices that hold at the budget's price hold for every plan that is optimal there.
    solution = mixed._replace(prices=at_price.prices, blocks=at_price.blocks, value=-dual)
    solution = solution._failing(fault)
    if isinstance(solution, BatterySolution):  # its bill leaves the charge out, as its value does
        solution = solution._replace(_tariff=plan(inputs, jnp.zeros_like(price[..., None]))._tariff)
    return solution, jnp.where(solution.ok, price, jnp.nan)
