"""Find the least t, 0 or more, that minimises  f(t) + charge * t,  for a convex f.

Each trial gives a tangent, which is exact at the trial's own t:

    f(t) >= intercept - fall * t.

The minimum is where the fall comes down to the charge. It is bracketed, and then narrowed by secant
steps on the fall, which settle a smooth stretch, and by crossing the tangents at the bracket's
ends, which settles a kink. For a budget, t is its price, -f the plan's value, and the fall its use.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.closures import pruned
from jaxasc._numerics.floats import clip, epsilon, tiny
from jaxasc._numerics.loops import by_rows, iterate
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._numerics.tolerances import STEP_ULPS, USE_ULPS

_TRIALS = 80
_RAISES = 6
"""t is raised 4, 16, 256, ... times until the minimum is bracketed: 2^62 times in all."""
_REMOTE = 16
"""Where t * fall is this many times the intercepts in question, it has rounded those away."""
_NEAR_THE_MIDDLE = 1 / 16
"""The tangents of a parabola cross in the middle. Within this part of it, f may be one."""


class Trial(Pytree):
    """f at one t. All but the plan have the shape of the batch."""

    at: Array
    fall: Array
    intercept: Array
    ok: Array
    runs_off: Array
    """f is infinite here, but may be finite at a greater t."""
    guess: Array
    """At a t that lies beyond the minimum."""
    unit: Array
    """A t far below this is 0 but for rounding."""
    plan: Any
    scale: Array
    """The size of any terms that cancel in the fall."""
    slack: Array
    """Where a penalty is paid, how far rounding can move the t at which it begins. Elsewhere 0."""
    margin: Array
    """How far beyond the minimum to take the details, so that rounding pays no penalty."""
    is_a_dual: bool = static(default=False)
    """t is a constraint's price. It has no natural range, and its plan has no details."""
    details: Any = None
    """What is wanted only at the minimum. The search does not compute it."""


class _Step(enum.IntEnum):
    RAISE = 0
    SECANT = 1
    CROSSING = 2
    PROBE = 3
    """Just below a minimum, to see whether a lower t is one too."""


class Bracket(NamedTuple):
    low: Trial
    """It falls by more than the charge."""
    high: Trial
    """It does not, if `met`."""
    last: Trial
    met: Array
    crossed: Array
    """Whether the tangents at both ends are exact at the last trial."""
    going: Array


class _Search(NamedTuple):
    bracket: Bracket
    at: Array
    step: Array


def search(trial_at: Callable[[Array], Trial], charge: Array, mostly_kinks: bool) -> Bracket:
    """With `mostly_kinks`, a secant step is taken only where f proves smooth."""

    def advance(now: _Search, taken: Array) -> _Search:
        trial = brief(now.at)
        bracket, hit, replaced = _narrowed(now, trial, charge, taken)
        at, step = _next_trial(now, bracket, hit, replaced, charge, mostly_kinks)
        guess = jnp.where((trial.guess > tiny(at.dtype)) & (trial.guess < jnp.inf), trial.guess, 1)
        raised = jnp.where(taken == 0, guess, trial.at * 2 ** (2 ** taken.astype(at.dtype)))
        at = jnp.where(bracket.met, at, raised)
        step = jnp.where(bracket.met, step, int(_Step.RAISE))
        return _Search(bracket, jnp.where(bracket.going, at, trial.at), step)

    zeros, no = jnp.zeros_like(charge), jnp.zeros_like(charge, bool)
    brief, types = pruned(lambda at: trial_at(at)._replace(details=None), zeros)
    blank = jax.tree.map(jnp.zeros_like, types)
    blank = by_rows(no, blank, blank)  # under `shard_map`, these vary as the charge does
    start = _Search(Bracket(blank, blank, blank, no, no, ~no), zeros, zeros.astype(jnp.int32))
    return iterate(advance, start, lambda now: now.bracket.going, _TRIALS).bracket


def falls_by_just(trial: Trial, amount: Array, scale: Array) -> Array:
    size = jnp.maximum(jnp.minimum(jnp.abs(trial.fall), jnp.abs(amount)), scale)
    rounding = USE_ULPS * epsilon(size.dtype) * size + tiny(size.dtype) ** 0.75
    return jnp.abs(trial.fall - amount) <= rounding


def _narrowed(
    now: _Search, trial: Trial, charge: Array, taken: Array
) -> tuple[Bracket, Array, Trial]:
    """The new bracket, whether the trial falls by just the charge, and the end that it replaced."""
    old, eps = now.bracket, epsilon(charge.dtype)

    def falls_by(trial: Trial, amount: Array) -> Array:
        return falls_by_just(trial, amount, abs(old.low.fall) if trial.is_a_dual else trial.scale)

    hit = trial.ok & falls_by(trial, charge)
    beyond = hit | (trial.ok & (trial.fall <= charge))
    replaced = by_rows(beyond, old.high, old.low)
    # If no new tangent shows where the two cross, both are exact there.
    crossed = (now.step == int(_Step.CROSSING)) & trial.ok & falls_by(trial, replaced.fall)
    # But any tangent crosses a penalty's where that begins.
    crossed &= (trial.slack == 0) | (jnp.where(beyond, old.low.slack, old.high.slack) > 0)
    low = by_rows((~beyond & ~crossed) | (taken == 0), trial, old.low)
    high, met = by_rows(beyond & ~crossed, trial, old.high), old.met | beyond
    narrowest = jnp.where(falls_by(high, charge), 2 * eps**0.5, 4 * STEP_ULPS * eps) * high.at
    done = jnp.where(met, crossed | (high.at - low.at <= narrowest), taken >= _RAISES)
    return (
        Bracket(low, high, trial, met, crossed, ~done & (trial.ok | trial.runs_off)),
        hit,
        replaced,
    )


def _next_trial(
    before: _Search,
    bracket: Bracket,
    hit: Array,
    replaced: Trial,
    charge: Array,
    mostly_kinks: bool,
) -> tuple[Array, Array]:
    """The first of these that applies, or else the middle of the bracket:

    crossing = (low.intercept - high.intercept) / (low.fall - high.fall),
    secant = t + (charge - fall) * (t - another t) / (fall - its fall).
    """
    (low, high, trial), old, eps = bracket[:3], before.bracket, epsilon(charge.dtype)
    width, middle = high.at - low.at, low.at + (high.at - low.at) / 2
    tangents = (low.intercept - high.intercept) / (low.fall - high.fall)
    off_the_penalty = jnp.where((low.slack > 0) & (high.slack > 0), 0, low.slack - high.slack)
    crossing = clip(clip(tangents, low.at, high.at) + off_the_penalty, low.at, high.at)
    in_question = jnp.abs(low.intercept) + jnp.abs(high.intercept) + crossing * jnp.abs(low.fall)
    nearer = jnp.maximum(2 * crossing, high.at * eps**0.5)
    is_remote = (high.at * jnp.abs(high.fall) > _REMOTE * in_question) & high.is_a_dual
    is_remote &= low.ok & (2 * nearer < high.at) & (nearer > tiny(charge.dtype) ** 0.5)

    other, shortest = by_rows(old.met, replaced, low), STEP_ULPS * eps * trial.at
    move = (charge - trial.fall) * (trial.at - other.at) / (trial.fall - other.fall)
    move = jnp.where(trial.at >= high.at, jnp.minimum(move, -shortest), jnp.maximum(move, shortest))
    gained = 2 * jnp.abs(trial.fall - charge) < jnp.abs(old.last.fall - charge)
    may_be_smooth = jnp.abs(tangents - middle) <= _NEAR_THE_MIDDLE * width if mostly_kinks else True
    by_secant = jnp.where(before.step == int(_Step.SECANT), gained, may_be_smooth) & ~hit & other.ok
    by_secant &= (low.at < trial.at + move) & (trial.at + move < high.at)

    choices = [
        (hit & (before.step != int(_Step.PROBE)), _Step.PROBE, trial.at * (1 - eps**0.5)),
        (by_secant, _Step.SECANT, trial.at + move),
        (is_remote, _Step.RAISE, nearer),
        (low.ok & (jnp.abs(tangents - crossing) <= width), _Step.CROSSING, crossing),
    ]
    at, step = middle, jnp.full_like(before.step, int(_Step.SECANT))
    for chosen, kind, candidate in reversed(choices):
        at, step = jnp.where(chosen, candidate, at), jnp.where(chosen, int(kind), step)
    return at, step
