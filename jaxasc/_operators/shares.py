"""Operators that share a total out among scores."""

import math

import jax.numpy as jnp
from jax import Array, lax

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
    shifted = clip(scores - jnp.where(jnp.isfinite(shift), shift, 0), -limit, limit)
    return jnp.where(jnp.isfinite(fixed), shifted, fixed)


def _share(
    objective: Objective, like: Array, total: Array | float, cap: Array | float | None
) -> Array:
    alpha = jnp.where(is_last(like), total, jnp.zeros((), like.dtype))
    return solve(objective, alpha, math.inf if cap is None else cap).x


def softmax(scores: Array, cap: Array | None = None) -> Array:
    return _share(Entropy(_shifted(scores, 1, cap)), scores, 1, cap)


def sparsemax(scores: Array, cap: Array | None = None) -> Array:
    return _share(Quadratic(_shifted(scores, 1, cap)), scores, 1, cap)


def entmax(scores: Array, alpha: Array, cap: Array | None = None) -> Array:
    scores, q = _shifted(scores, 1, cap), alpha - 1
    if q.shape[-1] > 1:  # the constant that Tsallis leaves out is then not common to the row
        scores += jnp.where(q > 1, 1 / jnp.maximum(q, 1), 0)
    return _share(Tsallis(scores, q), scores, 1, cap)


def soft_top_k(scores: Array, k: Array, strength: Array) -> Array:
    one_for_a_row("k", k)
    one_for_a_row("strength", strength)
    return _share(Quadratic(0.0, strength) + Linear(-_shifted(scores, k, 1.0)), scores, k, 1.0)
