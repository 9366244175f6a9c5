"""Operators that share a total out among scores."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxasc._derivatives.tangents import jvp_of_moving
from jaxasc._numerics.floats import clip, largest
from jaxasc._numerics.sweeps import is_last
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._objectives.smooth import Entropy, Quadratic, Tsallis
from jaxasc._operators.arguments import one_for_a_row
from jaxasc._solvers.nested import solve

_HEADROOM = 16
"""Scores stay this many times below the largest float, so that a price beside them is finite."""


def _shifted(scores: Array, total: Array | float, cap: Array | float | None) -> Array:
    """A common shift changes no answer, and without it large scores would cost digits."""
    fixed = lax.stop_gradient(scores)
    shift = jnp.max(fixed, -1, keepdims=True)
    if cap is not None:
        # A capped top may lie far above the scores that matter. This shift enlarges none of them.
        least = jnp.min(jnp.where(fixed > -jnp.inf, fixed, jnp.inf), -1, keepdims=True)
        uncapped = jnp.all(cap + jnp.zeros_like(shift) >= total, -1, keepdims=True)
        shift = jnp.where(uncapped, shift, clip(0.0, least, shift))
    limit = largest(scores.dtype) / _HEADROOM
    shifted = clip(scores - shift, -limit, limit)
    return jnp.where(jnp.isfinite(fixed), shifted, fixed)


def _share(
    objective: Objective, like: Array, total: Array | float, cap: Array | float | None
) -> Array:
    alpha = jnp.where(is_last(like), total, jnp.zeros((), like.dtype))
    return solve(objective, alpha, math.inf if cap is None else cap).x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _one_block(
    cost: Callable[..., Objective],
    compliance: Any,
    scores: Array,
    cap: Array | None,
    *settings: Array,
) -> Array:
    """Shares of 1 at `cost(scores, *settings)`. `compliance(x, *settings)` is 1 / curvature."""
    return _share(cost(_shifted(scores, 1, cap), *settings), scores, 1, cap)


@functools.partial(_one_block.defjvp, symbolic_zeros=True)
def _one_block_jvp(cost: Any, compliance: Any, primals: Any, tangents: Any) -> Any:
    """All free shares have one price. So if only the scores move, the general rule comes down to

    dx = compliance * (d_scores - their mean, weighted by the compliance).
    """
    others_move = not all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents[1:]))
    if compliance is None or others_move:
        return jvp_of_moving(
            lambda each: _one_block.fun(cost, compliance, *each), primals, tangents
        )
    x, (_, cap, *settings) = _one_block(cost, compliance, *primals), primals

    @functools.partial(jax.checkpoint, prevent_cse=False)  # a gradient then keeps only x
    def dx(x: Array, cap: Array | None, settings: list[Array], d_scores: Array) -> Array:
        free = x > 0 if cap is None else (x > 0) & (x < cap)
        weight = jnp.where(free, compliance(jnp.where(free, x, 1), *settings), 0)
        total, change = jnp.sum(weight, -1, keepdims=True), jnp.where(free, d_scores, 0)
        mean = jnp.sum(weight * change, -1, keepdims=True) / jnp.where(total > 0, total, 1)
        return jnp.where(free, weight * (change - mean), 0)

    return x, dx(x, cap, settings, tangents[0])


def softmax(scores: Array, cap: Array | None = None) -> Array:
    return _one_block(Entropy, jnp.positive, scores, cap)


def sparsemax(scores: Array, cap: Array | None = None) -> Array:
    return _one_block(Quadratic, jnp.ones_like, scores, cap)


def entmax(
    known: Literal["usual", "gentle"] | None, scores: Array, alpha: Array, cap: Array | None = None
) -> Array:
    """Alpha is `known` to be 1.5, or at most 2. Above that, a compliance can be infinite."""
    compliance = {
        "usual": lambda x, _: jnp.sqrt(x),
        "gentle": lambda x, q: jnp.exp((1 - q) * jnp.log(x)),
        None: None,
    }
    return _one_block(_tsallis, compliance[known], scores, cap, alpha - 1)


def _tsallis(scores: Array, q: Array) -> Objective:
    if q.shape[-1] > 1:  # the constant that Tsallis leaves out is then not common to the row
        scores += jnp.where(q > 1, 1 / jnp.maximum(q, 1), 0)
    return Tsallis(scores, q)


def soft_top_k(scores: Array, k: Array, strength: Array) -> Array:
    one_for_a_row("k", k)
    one_for_a_row("strength", strength)
    return _share(Quadratic(0.0, strength) + Linear(-_shifted(scores, k, 1.0)), scores, k, 1.0)
