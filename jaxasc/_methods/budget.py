"""Find the least price, 0 or more, at which a plan uses no more than a budget.

The plan's optimal value is concave in the price, and its slope is the amount used. So each trial
gives a tangent,

    value(p) <= cost + p * used,

which is exact at the trial's own price. The price is bracketed, and then narrowed by secant steps
on the amount, which settle a smooth stretch, and by crossing the tangents at the bracket's ends,
which settles a kink. Any convex function of one number is minimised in the same way.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, tiny
from jaxasc._numerics.tolerances import STEP_ULPS, USE_ULPS

_SOLVES = 80
_RAISES = 6
"""The price is raised 4, 16, 256, ... times until the budget is met: 2^62 times in all."""
_REMOTE = 16
"""A trial whose charge is this many times the costs in question has rounded those away."""
_NEAR_THE_MIDDLE = 1 / 16
"""The tangents of a parabola cross in the middle. Within this part of it, the value may be one."""


class Trial(NamedTuple):
    """A plan at one price. All but the plan have the shape of the batch."""

    price: Array
    used: Array
    cost: Array
    """Without the charge for the resource."""
    ok: Array
    runs_off: Array
    """It has no optimum at this price, but may have one at a higher."""
    guess: Array
    """At a price that meets the budget."""
    plan: Any
    scale: Array | None = None
    """The size of the terms in `used`. None means the amount at the bracket's low end."""
    blur: Array | None = None
    """Where a penalty makes the value a wall, how far rounding can move that wall. Elsewhere 0."""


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


def search(trial_at: Callable[[Array], Trial], budget: Array, mostly_kinks: bool) -> Bracket:
    """With `mostly_kinks`, a secant step is taken only where the value proves smooth."""

    def advance(now: _Search) -> _Search:
        trial = lax.stop_gradient(trial_at(now.price))
        bracket, hit, replaced = _narrowed(now, trial, budget)
        price, step = _next_price(now, bracket, hit, replaced, budget, mostly_kinks)
        after = _Search(bracket, jnp.where(bracket.going, price, trial.price), step)
        return by_rows(now.bracket.going, after, now)

    def unfinished(now: _Search) -> Array:
        return jnp.any(now.bracket.going & (now.bracket.taken < _SOLVES))

    zeros = jnp.zeros_like(budget)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(trial_at, zeros))
    blank = by_rows(zeros == 0, blank, blank)  # under `shard_map`, these vary as the budget does
    count, no = zeros.astype(jnp.int32), zeros != 0
    start = _Search(Bracket(blank, blank, blank, no, no, ~no, count), zeros, count)
    return lax.while_loop(unfinished, advance, start).bracket


def _narrowed(now: _Search, trial: Trial, budget: Array) -> tuple[Bracket, Array, Trial]:
    """The new bracket, whether the trial uses just the budget, and the end that it replaced."""
    old, eps = now.bracket, epsilon(budget.dtype)

    def uses(trial: Trial, amount: Array) -> Array:
        scale = jnp.abs(old.low.used) if trial.scale is None else trial.scale
        size = jnp.maximum(jnp.minimum(jnp.abs(trial.used), jnp.abs(amount)), scale)
        return jnp.abs(trial.used - amount) <= USE_ULPS * eps * size + tiny(budget.dtype) ** 0.75

    hit = trial.ok & uses(trial, budget)
    within = hit | (trial.ok & (trial.used <= budget))
    replaced = by_rows(within, old.high, old.low)
    # If no new plan shows where the tangents cross, both ends are optimal there.
    crossed = (now.step == int(_Step.CROSSING)) & trial.ok & uses(trial, replaced.used)
    if trial.blur is not None:  # any tangent crosses a wall at its foot, so that shows nothing
        crossed &= (trial.blur == 0) | (jnp.where(within, old.low.blur, old.high.blur) > 0)  # type: ignore[arg-type]
    low = by_rows((~within & ~crossed) | (old.taken == 0), trial, old.low)
    high, met = by_rows(within & ~crossed, trial, old.high), old.met | within
    narrowest = jnp.where(uses(high, budget), 2 * eps**0.5, 4 * STEP_ULPS * eps) * high.price
    done = jnp.where(met, crossed | (high.price - low.price <= narrowest), old.taken >= _RAISES)
    going = ~done & (trial.ok | trial.runs_off)
    return Bracket(low, high, trial, met, crossed, going, old.taken + 1), hit, replaced


def _next_price(
    before: _Search,
    bracket: Bracket,
    hit: Array,
    replaced: Trial,
    budget: Array,
    mostly_kinks: bool,
) -> tuple[Array, Array]:
    (low, high, trial), old, eps = bracket[:3], before.bracket, epsilon(budget.dtype)
    width, middle = high.price - low.price, low.price + (high.price - low.price) / 2
    tangents = (high.cost - low.cost) / (low.used - high.used)
    crossing = clip(tangents, low.price, high.price)
    if low.blur is not None and high.blur is not None:
        off_the_wall = jnp.where((low.blur > 0) & (high.blur > 0), 0, low.blur - high.blur)
        crossing = clip(crossing + off_the_wall, low.price, high.price)
    by_crossing = low.ok & (jnp.abs(tangents - crossing) <= width)
    in_question = jnp.abs(low.cost) + jnp.abs(high.cost) + crossing * jnp.abs(low.used)
    nearer = jnp.maximum(2 * crossing, high.price * eps**0.5)
    is_remote = (high.price * jnp.abs(high.used) > _REMOTE * in_question) & (high.scale is None)
    is_remote &= low.ok & (2 * nearer < high.price) & (nearer > tiny(budget.dtype) ** 0.5)

    other = by_rows(old.met, replaced, low)
    move = (budget - trial.used) * (trial.price - other.price) / (trial.used - other.used)
    shortest = STEP_ULPS * eps * trial.price
    is_high = trial.price >= high.price
    secant = trial.price + jnp.where(
        is_high, jnp.minimum(move, -shortest), jnp.maximum(move, shortest)
    )
    was_secant = before.step == int(_Step.SECANT)
    gained = 2 * jnp.abs(trial.used - budget) < jnp.abs(old.last.used - budget)
    may_be_smooth = jnp.abs(tangents - middle) <= _NEAR_THE_MIDDLE * width if mostly_kinks else True
    by_secant = jnp.where(was_secant, gained, may_be_smooth) & ~hit & other.ok
    by_secant &= (low.price < secant) & (secant < high.price)

    guess = jnp.where((trial.guess > tiny(budget.dtype)) & (trial.guess < jnp.inf), trial.guess, 1)
    raised = jnp.where(
        old.taken == 0, guess, trial.price * 2 ** (2 ** old.taken.astype(budget.dtype))
    )
    choices = [
        (~bracket.met, _Step.RAISE, raised),
        (hit & (before.step != int(_Step.PROBE)), _Step.PROBE, trial.price * (1 - eps**0.5)),
        (by_secant, _Step.SECANT, secant),
        (is_remote, _Step.RAISE, nearer),
        (by_crossing, _Step.CROSSING, crossing),
    ]
    price, step = middle, jnp.full_like(before.step, int(_Step.SECANT))
    for chosen, kind, candidate in reversed(choices):
        price, step = jnp.where(chosen, candidate, price), jnp.where(chosen, int(kind), step)
    return price, step
