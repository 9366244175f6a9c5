"""The price that meets a budget, as a differentiable function of all that the plan depends on.

On a smooth stretch, the price moves so that the plan still uses the budget. At a kink, it moves so
that the plans on either side still cost the same, and their mix uses the budget:

    used(price) = budget,    or    cost_low + price * used_low = cost_high + price * used_high.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.tangents import jvp_of_moving
from jaxasc._methods.budget import Bracket, Trial, by_rows, search
from jaxasc._numerics.floats import clip, epsilon


class Settled(NamedTuple):
    trial: Trial
    """At the budget's price, or the one that failed."""
    mixed: Any
    """The mix of the plans on either side of that price which uses the budget."""
    cost: Array
    """That of the mix."""
    met: Array
    has_settled: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def settle(
    trial_at: Callable[[Any, Array], Trial], mostly_kinks: bool, operands: tuple[Any, Array]
) -> Settled:
    """The operands are `trial_at`'s first argument and the budget. It may close over no tracer."""
    inputs, budget = operands
    bracket = search(functools.partial(trial_at, inputs), budget, mostly_kinks)
    return _result(bracket, bracket.low, bracket.high, _at_the_price(bracket), budget)


@functools.partial(settle.defjvp, symbolic_zeros=True)
def _settle_jvp(trial_at: Any, mostly_kinks: bool, primals: Any, tangents: Any) -> Any:
    inputs, budget = lax.stop_gradient(primals[0])
    bracket = search(functools.partial(trial_at, inputs), budget, mostly_kinks)
    settled, is_kink = _at_the_price(bracket).price, _is_kink(bracket)
    sides = [jnp.where(is_kink, end.price, settled) for end in (bracket.low, bracket.high)]
    binds = bracket.met & bracket.last.ok & (bracket.high.price > 0)

    def attached(operands: Any) -> Any:
        inputs, budget = operands

        def trials_at(*prices: Array) -> list[Trial]:
            """As one batch, which compiles the plan once."""
            trials = jax.vmap(functools.partial(trial_at, inputs))(jnp.stack(prices))
            return [jax.tree.map(operator.itemgetter(i), trials) for i in range(len(prices))]

        def miss(price: Array) -> Array:
            low, high, _ = trials_at(*(side + (price - settled) for side in (*sides, settled)))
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
    size = jnp.abs(low.used) + jnp.abs(high.used)
    if high.scale is not None:
        size = jnp.maximum(size, high.scale)
    jumps = low.used - high.used > epsilon(size.dtype) ** 0.25 * size
    return bracket.met & low.ok & (bracket.crossed | jumps)


def _at_the_price(bracket: Bracket) -> Trial:
    return by_rows(bracket.crossed | ~bracket.met | ~bracket.last.ok, bracket.last, bracket.high)


def _result(bracket: Bracket, low: Trial, high: Trial, at_price: Trial, budget: Array) -> Settled:
    ok, jump = bracket.met & bracket.last.ok, low.used - high.used
    mixes = ok & low.ok & (jump > 0)
    # Each end has its own quotient, since 1 less a share near 1 would have no digits.
    shares = [
        jnp.where(mixes, a, b) / jnp.where(mixes, jump, 1)
        for a, b in ((low.used - budget, 1), (budget - high.used, 0))
    ]
    shares = [share + lax.stop_gradient(clip(share, 0, 1) - share) for share in shares]

    def mixed(within: Array, beyond: Array) -> Array:
        if not jnp.issubdtype(within.dtype, jnp.floating):
            return within
        within = by_rows(ok, within, jnp.zeros_like(within))
        beyond = by_rows(mixes, beyond, within)
        rest, share = (jnp.expand_dims(each, range(each.ndim, within.ndim)) for each in shares)
        return jnp.where(
            share < rest, within + share * (beyond - within), beyond - rest * (beyond - within)
        )

    plan, cost = jax.tree.map(mixed, (high.plan, high.cost), (low.plan, low.cost))
    return Settled(at_price, plan, cost, bracket.met, ~bracket.going)
