"""The minimum that `search.py` brackets, and its derivatives.

On a smooth stretch, t moves so that the fall still equals the charge. At a kink, it moves so that
the tangents on either side still cross there, and their two plans are mixed.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.tangents import moving_leaves, with_derivatives
from jaxasc._inputs.arrays import is_float
from jaxasc._methods.scalar.search import Bracket, Trial, falls_by_just, search
from jaxasc._numerics.floats import clip, epsilon, moving_zero
from jaxasc._numerics.loops import by_rows

_CLEAR_OF_A_KINK = 0.7
"""Derivatives take each side of a kink at a relative distance of epsilon to this power, or more."""


class Minimum(NamedTuple):
    trial: Trial
    """At the minimum, or the one that failed."""
    mixed: Any
    """The mix of the plans on either side whose fall is the charge."""
    value: Array
    """The least value of f(t) + charge * t."""
    met: Array
    has_settled: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def minimise(
    trial_at: Callable[..., Trial], mostly_kinks: bool, operands: tuple[Any, Array]
) -> Minimum:
    """The operands are `trial_at`'s first argument and the charge. It may close over no tracer.
    For a derivative it gets a third argument: the mixed plan at a kink, and elsewhere NaN."""
    inputs, charge = operands
    bracket = search(functools.partial(trial_at, inputs), charge, mostly_kinks)
    found = _at_the_minimum(bracket)
    if not found.is_a_dual:
        found = found._replace(details=trial_at(inputs, found.at + found.margin).details)
    return _result(bracket, bracket.low, bracket.high, found, charge)


@functools.partial(minimise.defjvp, symbolic_zeros=True)
def _minimise_jvp(trial_at: Any, mostly_kinks: bool, primals: Any, tangents: Any) -> Any:
    inputs, charge = lax.stop_gradient(primals[0])
    bracket = search(functools.partial(trial_at, inputs), charge, mostly_kinks)
    return _linearised(trial_at, bracket, *primals, *tangents)[1:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _move(trial_at: Any, bracket: Bracket, operands: Any) -> Array:
    """A zero that has the derivatives of t. Only a higher derivative asks for them."""
    return jnp.where(True, 0, bracket.last.at)  # batched as t is


@functools.partial(_move.defjvp, symbolic_zeros=True)
def _move_jvp(trial_at: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    bracket, operands = primals
    return _move(trial_at, *primals), _linearised(trial_at, bracket, operands, tangents[1])[0]


class _Places(NamedTuple):
    """Where a derivative takes its three trials: below the minimum, above it, and at it."""

    at: Array
    mixes: Any
    is_zero: Array
    """Then its bound holds t, whatever kink lies there too."""
    is_kink: Array
    """As far as the bracket shows."""
    is_far: Array
    """Whether the trial below is the bracket's own end, where the fall may be another."""


def _places(bracket: Bracket, least: Minimum) -> _Places:
    """Each side of a kink is taken well within its piece, whose derivatives it then surely has."""
    found, low = least.trial, bracket.low
    clear = epsilon(found.at.dtype) ** _CLEAR_OF_A_KINK * jnp.maximum(found.at, found.unit)
    is_zero = found.at <= clear
    if found.is_a_dual:  # a budget's price may be 0 and still bind, if the plans tie there
        is_zero = bracket.high.at == 0
    is_kink = bracket.met & low.ok & ~is_zero & (bracket.crossed | _jumps(low, bracket.high))

    def towards(end: Trial) -> Array:
        """A kink where tangents crossed is placed less exactly, but its pieces reach the ends."""
        is_straight = is_kink & bracket.crossed & (end.slack == 0)
        return jnp.maximum(jnp.where(is_straight, jnp.abs(end.at - found.at) / 4, 0), clear)

    is_far = ~is_kink & (low.at < found.at - clear)
    below = jnp.where(is_far, low.at, jnp.maximum(found.at - towards(low), 0))
    at = below, found.at + towards(bracket.high), found.at + found.margin
    unknown = jax.tree.map(lambda a: a * jnp.nan if is_float(a) else a, least.mixed)
    mixes = unknown, unknown, by_rows(is_kink, least.mixed, unknown)
    return _Places(
        jnp.stack(at), jax.tree.map(lambda *a: jnp.stack(a), *mixes), is_zero, is_kink, is_far
    )


def _linearised(trial_at: Any, bracket: Bracket, operands: Any, tangent: Any) -> tuple[Any, ...]:
    """The change in t, the minimum, and its change. t moves so that a miss stays 0: that of the
    fall from the charge, or at a kink that of one tangent from the other."""
    found, charge = _at_the_minimum(bracket), lax.stop_gradient(operands[1])
    fixed = _result(bracket, bracket.low, bracket.high, found, charge)
    places = _places(bracket, fixed)
    whole, leaves, changes = moving_leaves(operands, tangent)

    # A budget that is just reached at a price of 0 stays so, along any direction with no kink.
    is_level = places.is_zero & falls_by_just(found, charge, jnp.abs(charge))
    is_reached = is_level & found.is_a_dual

    def moved_by(move: Array, leaves: Any) -> tuple[Array, Minimum]:
        (inputs, charge), at = whole(leaves), found.at + move
        trials = jax.vmap(functools.partial(trial_at, inputs))(places.at + move[None], places.mixes)
        # How each tangent moves at t. They meet there, but for rounding, which must not count.
        trials = trials._replace(intercept=moving_zero(trials.intercept - at[None] * trials.fall))
        low, high, middle = (jax.tree.map(operator.itemgetter(i), trials) for i in range(3))
        # The tangents of a short smooth stretch also cross, but its drop depends on its length.
        drop, before = low.fall - high.fall, bracket.low.fall - bracket.high.fall
        keeps_its_jump = (before < 2 * drop) & (drop < 2 * before)
        is_kink = (places.is_kink & keeps_its_jump) | (_jumps(low, high) & ~places.is_zero)
        # At 0, the trial there may lie on a piece that no greater t does.
        from_above = (places.is_zero & _jumps(middle, high)) | (is_level & high.ok)
        from_above &= high.slack == 0
        height = jnp.where(is_kink | from_above, high.intercept, middle.intercept)
        # Where the fall stays at the charge, a plan from below takes up any change.
        is_flat = places.is_far & (high.fall >= middle.fall)
        high = by_rows(is_kink | is_reached, high, middle)._replace(intercept=height)
        low = by_rows(is_kink | is_flat, low, high)
        miss = jnp.where(is_kink, high.intercept - low.intercept, high.fall - charge)
        least = _result(bracket, low, high, middle, charge)
        return miss, least._replace(value=fixed.value + least.value + moving_zero(at * charge))

    move = _move(trial_at, bracket, operands)
    (_, least), linear = jax.linearize(moved_by, move, leaves)
    slope, rates = linear(jnp.ones_like(move), jax.tree.map(jnp.zeros_like, leaves))
    d_miss, direct = linear(jnp.zeros_like(move), changes)
    binds = bracket.met & bracket.last.ok & (~places.is_zero | is_reached) & (slope != 0)
    d_move = jnp.where(binds, d_miss, 0) / jnp.where(binds, -slope, 1)

    def total(direct: Array, rate: Array) -> Array:
        if not is_float(rate):
            return direct
        rate = by_rows(binds, rate, jnp.zeros_like(rate))
        return direct + rate * jnp.expand_dims(d_move, range(d_move.ndim, rate.ndim))

    changes = jax.tree.map(total, direct, rates)._replace(value=direct.value)  # t is optimal
    return d_move, least._replace(mixed=with_derivatives(fixed.mixed, least.mixed)), changes


def _jumps(low: Trial, high: Trial) -> Array:
    """Whether the fall drops between two near trials much faster than t rises."""
    size = jnp.maximum(jnp.abs(low.fall) + jnp.abs(high.fall), jnp.maximum(low.scale, high.scale))
    return low.ok & high.ok & (low.fall - high.fall > epsilon(size.dtype) ** 0.25 * size)


def _at_the_minimum(bracket: Bracket) -> Trial:
    return by_rows(bracket.crossed | ~bracket.met | ~bracket.last.ok, bracket.last, bracket.high)


def _result(bracket: Bracket, low: Trial, high: Trial, middle: Trial, charge: Array) -> Minimum:
    ok, jump = bracket.met & bracket.last.ok, low.fall - high.fall
    mixes = ok & low.ok & (jump > 0)
    # Each end has its own quotient, since 1 less a share near 1 would have no digits.
    shares = [
        jnp.where(mixes, a, b) / jnp.where(mixes, jump, 1)
        for a, b in ((low.fall - charge, 1), (charge - high.fall, 0))
    ]
    shares = [share + lax.stop_gradient(clip(share, 0, 1) - share) for share in shares]

    def mixed(above: Array, below: Array) -> Array:
        if not is_float(above):
            return above
        above = by_rows(ok, above, jnp.zeros_like(above))
        below = by_rows(mixes, below, above)
        rest, share = (jnp.expand_dims(each, range(each.ndim, above.ndim)) for each in shares)
        return jnp.where(
            share < rest, above + share * (below - above), below - rest * (below - above)
        )

    plan, value = jax.tree.map(mixed, (high.plan, high.intercept), (low.plan, low.intercept))
    return Minimum(middle, plan, value, bracket.met, ~bracket.going)
