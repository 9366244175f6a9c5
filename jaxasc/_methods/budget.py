"""Find the price at which a plan just meets a budget.

The optimal value is concave in that price, and its slope is the amount used. So the price is
bracketed, and then narrowed by secant steps on the amount, which settle a smooth stretch, and by
crossing the tangents at the bracket's ends, which settles a kink.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, tiny
from jaxasc._status import Status

_SOLVES = 80
_RAISES = 6
"""The price is raised 4, 16, 256, ... times until the budget is met: 2^62 times in all."""
_USE_ULPS = 16
"""Amounts that differ by this much are the same."""
_PRICE_ULPS = 4
"""The shortest step, and a quarter of the narrowest bracket."""


class Trial(NamedTuple):
    """A plan at one price. All but the solution have the shape of the batch."""

    price: Array
    used: Array
    cost: Array
    """Without the charge for the resource."""
    solution: Any


def trial_at(plan: Callable[[Array], Any], price: Array) -> Trial:
    def value(price: Array) -> tuple[Array, Any]:
        solution = plan(price[..., None])
        return solution.value, solution

    total, used, solution = jax.jvp(value, (price,), (jnp.ones_like(price),), has_aux=True)
    return Trial(price, used, jnp.where(solution.ok, total, 0) - price * used, solution)


class _Step(enum.IntEnum):
    RAISE = 0
    SECANT = 1
    CROSSING = 2
    PROBE = 3
    """Just below a price that meets the budget exactly, to see whether a lower one does too."""


class Bracket(NamedTuple):
    low: Trial
    """It uses too much."""
    high: Trial
    """It is within the budget, if `met`."""
    last: Trial
    met: Array
    crossed: Array
    """Whether both ends are optimal at the last price."""
    going: Array
    taken: Array


class _Search(NamedTuple):
    bracket: Bracket
    price: Array
    step: Array


def by_rows(rows: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(rows, range(rows.ndim, a.ndim)), a, b), new, old
    )


def crossing(low: Trial, high: Trial) -> Array:
    """The price at which the two plans cost the same."""
    return (high.cost - low.cost) / (low.used - high.used)


def search(plan: Callable[[Array], Any], budget: Array) -> Bracket:
    eps, zeros = epsilon(budget.dtype), jnp.zeros_like(budget)

    def solve(now: _Search) -> _Search:
        old, trial = now.bracket, lax.stop_gradient(trial_at(plan, now.price))

        def same(a: Array, b: Array) -> Array:
            size = jnp.maximum(jnp.minimum(jnp.abs(a), jnp.abs(b)), jnp.abs(old.low.used))
            return jnp.abs(a - b) <= _USE_ULPS * eps * size + tiny(budget.dtype) ** 0.75

        # A plan that has no optimum at this price may yet have one at a higher.
        runs_off = trial.solution.status == int(Status.UNBOUNDED)
        hit = trial.solution.ok & same(trial.used, budget)
        within = hit | (trial.solution.ok & (trial.used <= budget))
        replaced, is_first = by_rows(within, old.high, old.low), old.taken == 0
        # If no new plan shows where the tangents cross, both ends are optimal there.
        at_kink = (
            (now.step == int(_Step.CROSSING)) & trial.solution.ok & same(trial.used, replaced.used)
        )
        low = by_rows((~within & ~at_kink) | is_first, trial, old.low)
        high = by_rows(within & ~at_kink, trial, old.high)
        met, width = old.met | within, high.price - low.price
        narrow = width <= high.price * jnp.where(
            same(high.used, budget), 2 * eps**0.5, 4 * _PRICE_ULPS * eps
        )
        done = jnp.where(met, at_kink | narrow, old.taken >= _RAISES) | ~(
            trial.solution.ok | runs_off
        )

        other = by_rows(old.met, replaced, low)
        secant = (budget - trial.used) * (trial.price - other.price) / (trial.used - other.used)
        shortest = _PRICE_ULPS * eps * trial.price
        secant = trial.price + jnp.where(
            within, jnp.minimum(secant, -shortest), jnp.maximum(secant, shortest)
        )
        gains = (now.step != int(_Step.SECANT)) | (
            2 * jnp.abs(trial.used - budget) < jnp.abs(old.last.used - budget)
        )
        by_secant = gains & ~hit & other.solution.ok & (low.price < secant) & (secant < high.price)
        tangents = crossing(low, high)
        by_crossing = low.solution.ok & (
            jnp.abs(tangents - clip(tangents, low.price, high.price)) <= width
        )
        probes = hit & (now.step != int(_Step.PROBE))

        worth = jnp.abs(trial.cost / trial.used) + jnp.mean(jnp.abs(trial.solution.prices), -1) / 16
        guess = jnp.where((worth > tiny(budget.dtype)) & (worth < jnp.inf), worth, 1)
        raised = jnp.where(
            is_first, guess, trial.price * 2 ** (2 ** old.taken.astype(budget.dtype))
        )
        choices = [
            (~met, _Step.RAISE, raised),
            (probes, _Step.PROBE, trial.price * (1 - eps**0.5)),
            (by_secant, _Step.SECANT, secant),
            (by_crossing, _Step.CROSSING, clip(tangents, low.price, high.price)),
        ]
        price, step = low.price + width / 2, jnp.full_like(now.step, int(_Step.SECANT))
        for chosen, kind, candidate in reversed(choices):
            price, step = jnp.where(chosen, candidate, price), jnp.where(chosen, int(kind), step)
        after = Bracket(low, high, trial, met, at_kink, ~done, old.taken + 1)
        return by_rows(old.going, _Search(after, jnp.where(done, trial.price, price), step), now)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: trial_at(plan, zeros)))
    blank = by_rows(zeros == 0, blank, blank)  # under `shard_map`, these vary as the budget does
    count = zeros.astype(jnp.int32)
    start = _Search(
        Bracket(blank, blank, blank, zeros != 0, zeros != 0, zeros == 0, count), zeros, count
    )

    def unfinished(now: _Search) -> Array:
        return jnp.any(now.bracket.going & (now.bracket.taken < _SOLVES))

    return lax.while_loop(unfinished, solve, start).bracket
