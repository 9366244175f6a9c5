"""The difference in an objective between two values of x."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._inputs.binding import bind
from jaxasc._inputs.reading import Numbers
from jaxasc._numerics.floats import epsilon
from jaxasc._numerics.sweeps import following
from jaxasc._numerics.tolerances import TERM_ULPS
from jaxasc._objectives.base import Objective


def unless(refused: Array | bool, message: str) -> Array:
    """The rows that are not refused. Where the refusal can be seen, it is raised."""
    if not isinstance(refused, jax.core.Tracer) and np.any(refused):
        raise ValueError(message)
    return jnp.logical_not(refused)


def cost_at(objective: Objective, fixed: Array, ok: Array) -> Array:
    objective, (x, rows), _ = bind(
        objective, {"best": lax.stop_gradient(fixed), "ok": ok[..., None]}
    )
    objective, masked = objective._unmasked()
    x = x + jnp.zeros_like(rows)
    return objective._total_cost(x, masked, rows > 0, jnp.ones_like(x))


def difference(
    objective: Objective, best: Array, prices: Array, x: Numbers, name: str, ok: Array
) -> Array:
    """Measured against the prices, every variable and every prefix bound adds a part that is 0 or
    more, so nothing large cancels. Failed rows pass no gradient, not even a NaN."""
    best, prices = lax.stop_gradient((best, prices))
    arguments = {name: x, "the solution": best, "its prices": prices, "its rows": ok[..., None]}
    objective, arrays, shape = bind(objective, arguments)
    x, best, prices, rows = (jnp.broadcast_to(each, shape) for each in arrays)
    rows = rows > 0
    objective, masked = objective._unmasked()
    x, best = (jnp.where(rows, each, 1) for each in (x, best))
    prices = jnp.where(rows & jnp.isfinite(prices), prices, 0)

    divergences = objective._detached(~rows | masked, ~rows)._divergence(best, x, prices)
    divergences = jnp.where(masked, -prices * (x - best), divergences)
    forbidden = (x < objective._domain()) | (masked & (x > best))

    # A prefix sum within rounding of the optimum's is on the same bound.
    ahead = jnp.cumsum(x - best, -1)
    size = jnp.cumsum(jnp.where(x == best, 0, jnp.abs(x) + jnp.abs(best)), -1)
    noise = jnp.abs(ahead) <= TERM_ULPS * epsilon(x.dtype) * size
    ahead -= lax.stop_gradient(jnp.where(noise, ahead, 0))
    parts = jnp.where(forbidden, jnp.inf, divergences) + (prices - following(prices, 0)) * ahead
    return jnp.where(rows[..., 0] if shape[-1] else ok, jnp.sum(parts, -1), jnp.nan)
