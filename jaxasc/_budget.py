"""The entry point for one budget across a row."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.tangents import jvp_of_moving
from jaxasc._inputs.arrays import common_shape
from jaxasc._inputs.reading import Numbers, as_numbers
from jaxasc._methods.budget import Bracket, Trial, by_rows, search, trial_at
from jaxasc._methods.whole import TOO_LARGE
from jaxasc._numerics.floats import clip, epsilon, interpolate
from jaxasc._solution import Solution
from jaxasc._status import NO_FAULT, Cause, Status, first_fault, status_of

_Plan = TypeVar("_Plan", bound=Solution)

_CAUSES = (
    Cause(Status.INVALID_INPUT, "budget is NaN. Give a number, or inf for none."),
    Cause(Status.INFEASIBLE, "No price brings the plan within its budget. Raise the budget."),
    Cause(
        Status.INACCURATE,
        "The budget's price did not settle. Check that plan adds price times the amount used to a "
        "cost that stays convex, and changes nothing else.",
    ),
)


def within_budget(plan: Callable[[Array], _Plan], budget: Numbers) -> tuple[_Plan, Array]:
    """Add one constraint on a whole row, such as cycles a day, fuel or emissions.

    This finds the price on the resource at which the plan uses no more than the budget. Where
    the plan jumps at that price, the plans on either side are mixed, to use the budget exactly.
    The result is differentiable in `budget` and in all that `plan` closes over. Each call outside
    `jax.jit` compiles again.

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
    with jax.numpy_rank_promotion("allow"):
        sample = jax.eval_shape(lambda: plan(jnp.full((1,), 0.0)))
    _check(sample)
    batch = common_shape({"the plan's batch": sample.value.shape, "budget": budget.shape})
    budget = jnp.broadcast_to(budget.astype(sample.value.dtype), batch)

    # What the plan closes over becomes arguments, so that the derivative rule sees them.
    traced, result = jax.make_jaxpr(lambda price: plan(price), return_shape=True)(budget[..., None])
    if result.value.shape != batch:
        raise ValueError(
            f"plan gave a batch of shape {result.value.shape} for prices of shape {(*batch, 1)}. "
            "Use price in the cost, and let it broadcast against x."
        )
    jaxpr, structure = traced.jaxpr, jax.tree.structure(result)

    def explicit(constants: Any, price: Array) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, price))

    return _within(explicit, ([jnp.array(each) for each in traced.consts], budget))


def _check(solution: Any) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(
            f"plan returned {type(solution).__name__}, but within_budget needs the whole Solution. "
            "Return what the solver returns."
        )
    if TOO_LARGE in solution._causes:
        raise ValueError(
            "plan is in whole units, but meeting a budget can take a mix of two plans, which would "
            "not be whole. Leave out integer=True, or choose the price yourself."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _within(explicit: Any, operands: Any) -> Any:
    constants, budget = operands
    bracket = search(functools.partial(explicit, constants), budget)
    return _result(bracket, bracket.low, bracket.high, _settled(bracket), budget)


@functools.partial(_within.defjvp, symbolic_zeros=True)
def _within_jvp(explicit: Any, primals: Any, tangents: Any) -> Any:
    """On a smooth stretch, the price moves so that the plan still uses the budget. At a kink, it
    moves so that the plans on either side still cost the same, and their mix uses the budget."""
    constants, budget = lax.stop_gradient(primals[0])
    bracket = search(functools.partial(explicit, constants), budget)
    settled, is_kink = _settled(bracket).price, _is_kink(bracket)
    sides = [jnp.where(is_kink, end.price, settled) for end in (bracket.low, bracket.high)]
    binds = bracket.met & bracket.last.solution.ok & (bracket.high.price > 0)

    def attached(operands: Any) -> Any:
        plan, budget = functools.partial(explicit, operands[0]), operands[1]

        def trials_at(*prices: Array) -> list[Trial]:
            """As one batch, which compiles the plan once."""
            trials = jax.vmap(functools.partial(trial_at, plan))(jnp.stack(prices))
            return [jax.tree.map(operator.itemgetter(i), trials) for i in range(len(prices))]

        def miss(price: Array) -> Array:
            low, high = trials_at(*(side + (price - settled) for side in sides))
            in_cost = (low.cost - high.cost) + price * (low.used - high.used)
            return jnp.where(binds, jnp.where(is_kink, in_cost, high.used - budget), 0)

        def divide(linear: Callable[[Array], Array], change: Array) -> Array:
            slope = linear(jnp.ones_like(change))
            return change * jnp.where(slope != 0, 1 / jnp.where(slope != 0, slope, 1), 0)

        price = lax.custom_root(miss, settled, lambda _, start: start, divide)
        # Only the price's derivative reaches the two ends, so each stays on its side of a kink.
        moved = price - lax.stop_gradient(price)
        low, high, at_price = trials_at(*(side + moved for side in sides), price)
        return _result(bracket, low, high, at_price, budget)

    return jvp_of_moving(attached, primals[0], tangents[0])


def _is_kink(bracket: Bracket) -> Array:
    """Whether the amount falls across the bracket much faster than the price rises."""
    low, high = bracket.low, bracket.high
    root = epsilon(low.used.dtype) ** 0.5
    jumps = low.used - high.used > root**0.5 * (jnp.abs(low.used) + jnp.abs(high.used))
    return bracket.met & low.solution.ok & (bracket.crossed | jumps)


def _settled(bracket: Bracket) -> Trial:
    """The plan at the budget's price."""
    return by_rows(bracket.crossed, bracket.last, bracket.high)


def _result(
    bracket: Bracket, low: Trial, high: Trial, settled: Trial, budget: Array
) -> tuple[Any, Array]:
    last, first = bracket.last.solution, len(settled.solution._causes)
    met = [each[..., None] for each in (~jnp.isnan(budget), bracket.met, ~bracket.going)]
    fault = first_fault(met, met[0].shape, first_cause=first)[..., 0]
    fault = jnp.where(last.ok, fault, last._fault).astype(jnp.int32)
    ok, causes = fault == NO_FAULT, (*last._causes, *_CAUSES)

    jump = low.used - high.used
    mixes = ok & low.solution.ok & (jump > 0)
    share = jnp.where(mixes, budget - high.used, 0) / jnp.where(mixes, jump, 1)
    share += lax.stop_gradient(clip(share, 0, 1) - share)

    def mixed(within: Array, beyond: Array) -> Array:
        if not jnp.issubdtype(within.dtype, jnp.floating):
            return within
        within = by_rows(ok, within, jnp.zeros_like(within))
        part = jnp.expand_dims(share, range(share.ndim, within.ndim))
        return interpolate(within, by_rows(mixes, beyond, within), part)

    solution = jax.tree.map(mixed, high.solution, low.solution)
    # The prices that hold at the budget's price hold for every plan that is optimal there.
    value = mixed(high.cost, low.cost)
    solution = solution._replace(
        prices=settled.solution.prices, blocks=settled.solution.blocks, value=value
    )

    def or_failed(field: Array) -> Array:
        is_float = jnp.issubdtype(field.dtype, jnp.floating)
        return by_rows(ok, field, jnp.full_like(field, jnp.nan if is_float else -1))

    solution, price = jax.tree.map(or_failed, (solution, settled.price))
    return solution._replace(status=status_of(fault, causes), _fault=fault, _causes=causes), price
