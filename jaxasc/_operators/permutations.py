"""Projections onto the hull of a vector's permutations. Once sorted, each is an allocation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._kernel.routines import descending, permuted, recurrence
from jaxasc._numerics.floats import far_out, quotient, tiny
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import following, is_last, positions, preceding
from jaxasc._objectives.smooth import Entropy, Quadratic
from jaxasc._operators.arguments import one_for_a_row
from jaxasc._operators.regression import moderating
from jaxasc._solvers.nested import solve, solve_nested
from jaxasc._solvers.storage import solve_storage

_DIGITS_LEFT = 2.0**24
"""The least exponential or strength stays this far above underflow, as its rounding must."""


def _negated(values: Array) -> Array:
    """Masks stay masks."""
    return jnp.where(values == -jnp.inf, values, jnp.where(values == jnp.inf, jnp.nan, -values))


def _ranks(masked: Array, like: Array) -> Array:
    """n, n - 1, ..., 1 for the n entries that are not masked, and 0 for the rest."""
    count = jnp.sum(~masked, -1, jnp.int32, keepdims=True)
    return jnp.maximum(count - positions(masked), 0).astype(like.dtype)


def _inverse(strength: Array) -> Array:
    """1 / strength, but 0 where the operator is hard, and NaN for a strength out of range."""
    one_for_a_row("strength", strength)
    soft = (strength > _DIGITS_LEFT * tiny(strength.dtype)) & (strength < jnp.inf)
    inverse = jnp.where(soft, quotient(1.0, jnp.where(soft, strength, 1)), 0)
    return jnp.where((strength >= 0) & (strength < jnp.inf), inverse, jnp.nan)


def _scaled(values: Array, factor: Array) -> Array:
    """A value or a factor that is not finite spoils its row, and passes no gradient."""
    good = jnp.isfinite(values) & jnp.isfinite(factor)
    return jnp.where(good, jnp.where(good, values, 0) * jnp.where(good, factor, 0), jnp.nan)


def _pooling(excess: Array, masked: Array, ends: Array) -> Array:
    """The decreasing fit to `excess`, less `excess`: what the projection takes from each corner.

    That is the x of the cost `sum(x**2 / 2 + excess * x)`, with prefix sums of at least 0.
    The stretches between `ends` are fitted apart.
    """
    room = jnp.where(masked, 0, jnp.full_like(excess, jnp.inf))
    cost = Quadratic(-jnp.where(masked, 0, jnp.where(excess == jnp.inf, jnp.nan, excess)))
    return solve_nested(
        cost, 0.0, jnp.where(ends, 0, jnp.inf).astype(room.dtype), lower=-room, upper=room
    ).x


def _stretches(ordered: Array, wide: Array) -> tuple[Array, Array]:
    """Nothing mixes across a wide step. Returns where stretches end, and each value less the top
    of its own, which is small enough for the corners to count beside it."""
    fixed = lax.stop_gradient(ordered)
    ends = is_last(fixed) | (fixed - following(fixed, 0) > wide)
    starts = preceding(ends, True)
    return ends, ordered - recurrence(fixed, ~starts, jnp.where(starts, fixed, 0))


def _unless_empty(result: Array, masked: Array) -> Array:
    return jnp.where(jnp.all(masked, -1, keepdims=True), jnp.nan, result)


def project_permutahedron(values: Array, corners: Array) -> Array:
    corners = jnp.where(
        values == -jnp.inf, -jnp.inf, jnp.where(jnp.isfinite(corners), corners, jnp.nan)
    )
    order, places = descending(values)
    ordered, corners = permuted(values, order), permuted(corners, descending(corners)[0])
    masked = ordered == -jnp.inf
    width = corners[..., :1] - jnp.min(jnp.where(masked, jnp.inf, corners), -1, keepdims=True)
    corners, (ends, near) = jnp.where(masked, 0, corners), _stretches(ordered, width)
    projected = corners - _pooling(near - corners, masked, ends)
    return _unless_empty(permuted(projected, places), masked)


def soft_rank(by_kl: bool, falling: bool, values: Array, strength: Array) -> Array:
    values, n, inverse = (
        _negated(values) if falling else values,
        values.shape[-1],
        _inverse(strength),
    )
    order, places = descending(values)
    ordered = permuted(values, order)
    masked = ordered == -jnp.inf
    ends, near = _stretches(
        ordered, jnp.where(inverse > 0, (math.log(n) if by_kl else n) * strength, 0)
    )
    scores, ranks = _scaled(near, inverse), _ranks(masked, values)
    if by_kl:
        cost, floor = Entropy(jnp.where(masked, -jnp.inf, scores)), jnp.where(ends, 0, -jnp.inf)
        soft = solve_storage(
            cost, inflow=-ranks, level_min=floor.astype(ranks.dtype), level_max=0, lower=0
        ).x
    else:
        soft = ranks - _pooling(scores - ranks, masked, ends)
    return _unless_empty(permuted(soft, places), masked)


def soft_sort(by_kl: bool, falling: bool, values: Array, strength: Array) -> Array:
    values, inverse = _negated(values) if falling else values, _inverse(strength)
    ordered = permuted(values, descending(values)[0])
    masked = ordered == -jnp.inf
    soft = (_sorted_by_kl if by_kl else _sorted_by_l2)(ordered, masked, inverse)
    soft = _unless_empty(soft, masked)
    return jnp.flip(_negated(soft) if falling else soft, -1)


def _sorted_by_l2(ordered: Array, masked: Array, inverse: Array) -> Array:
    scale = jnp.minimum(
        moderating(ordered[..., :1]),
        moderating(jnp.min(jnp.where(masked, 0, ordered), -1, keepdims=True)),
    )
    scale = jnp.minimum(scale, 1)
    excess = _scaled(_ranks(masked, ordered), inverse * scale) - ordered * scale
    pooled = _pooling(
        jnp.where(ordered == jnp.inf, jnp.nan, excess), masked, is_last(ordered) | (inverse == 0)
    )
    return ordered - pooled / scale


def _sorted_by_kl(ordered: Array, masked: Array, inverse: Array) -> Array:
    """exp(-the result) meets the demands exp(-ordered), at the least divergence from weights that
    grow by a factor of exp(1 / strength) from each entry to the next."""
    least = lax.stop_gradient(jnp.min(jnp.where(masked, jnp.inf, ordered), -1, keepdims=True))
    depth, top = jnp.where(masked, 0, ordered - least), math.log(far_out(ordered.dtype) / 2)
    # The exponentials are placed as near to 1 as their range allows, where they round least.
    shift = jnp.minimum(lax.stop_gradient(depth[..., :1]) / 2, top)
    fits = depth - shift < -math.log(_DIGITS_LEFT * tiny(ordered.dtype))
    demand = jnp.where(masked, 0, jnp.exp(jnp.where(fits, shift - depth, 0)))
    scores = jnp.where(masked, -jnp.inf, _scaled(-_ranks(masked, ordered), inverse))
    solution = solve(Entropy(scores), jnp.where(fits, demand, jnp.nan))
    soft = (least + shift) - jnp.log(jnp.where(masked | ~solution.ok[..., None], 1, solution.x))
    soft = jnp.where(solution.ok[..., None], jnp.where(masked, ordered, soft), jnp.nan)
    is_valid = ordered[..., :1] < jnp.inf  # NaN sorts first
    too_wide = is_valid & ~jnp.isnan(inverse) & ~solution.ok[..., None]

    @jax.checkpoint  # or the usual branch would have to fill its residuals with zeros
    def with_logarithms(soft: Array, ordered: Array, inverse: Array) -> Array:
        values, rise = jnp.where(too_wide & ~masked, ordered, 0), jnp.where(too_wide, inverse, 0)
        return jnp.where(
            too_wide, jnp.where(masked, ordered, _pooled_logarithms(values, masked, rise)), soft
        )

    soft = lax.cond(
        jnp.any(too_wide), with_logarithms, lambda soft, *_: soft, soft, ordered, inverse
    )
    return jnp.where(is_valid & (inverse == 0), ordered, soft)


def _pooled_logarithms(ordered: Array, masked: Array, inverse: Array) -> Array:
    """The same for rows whose exponentials do not fit in the floats, by pooling adjacent violators.

    In a pool that ends at k, the result falls by `inverse` at each step, and ends at

        ordered[k] - log(sum(exp(ordered[k] - ordered)) / sum(exp(-inverse * the steps to k))).
    """
    # Scans that go a column at a time keep few whole arrays, whose memory every call would reserve.
    ordered, may_join = (jnp.moveaxis(each, -1, 0) for each in (ordered, ~following(masked, True)))
    singles, zero = jnp.ones_like(ordered, bool), jnp.zeros_like(ordered[0])

    def fit(ordered: Array, inverse: Array, ends: Array) -> tuple[Array, Array]:
        """The result for pools with these ends, and the ends that violate nothing."""

        def add_up(state: Any, step: Any) -> tuple[Any, Array]:
            (before, starts, demand, weight), (value, end) = state, step
            fall = jnp.where(starts, 0, value - before)
            demand = 1 + jnp.where(starts, 0, demand * jnp.exp(fall))
            weight = 1 + jnp.where(starts, 0, weight * jnp.exp(-inverse))
            return (value, end, demand, weight), value - jnp.log(demand / weight)

        def spread(after: Array, step: Any) -> tuple[Array, tuple[Array, Array]]:
            last, end, joinable = step
            soft = jnp.where(end, last, after + inverse)
            return soft, (soft, end & ~(joinable & (soft - after > inverse)))

        _, lasts = lax.scan(add_up, (zero, singles[0], zero, zero), (ordered, ends))
        return lax.scan(spread, zero, (lasts, ends, may_join), reverse=True)[1]

    def pool(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        ends = fit(*lax.stop_gradient((ordered, inverse[..., 0])), state[0])[1]
        return ends, jnp.any(ends != state[0])

    ends, _ = iterate(pool, (singles, jnp.any(singles)), lambda state: state[1], len(ordered))
    return jnp.moveaxis(fit(ordered, inverse[..., 0], ends)[0], 0, -1)
