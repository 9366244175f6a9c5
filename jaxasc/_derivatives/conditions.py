"""The terms of the KKT conditions as functions of the problem, with the active set fixed."""

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import largest
from jaxasc._objectives.base import Objective
from jaxasc._problems.active_set import ActiveSet
from jaxasc._problems.box import Box

_HEADROOM = 2.0**16
"""How far below overflow the square of a curvature must be, for its derivative to be taken."""


def _probe(held: ActiveSet, x: Array, where: Array) -> Array:
    return jnp.where(where, x if held.offset is None else x + held.offset, held.harmless)


def slopes_and_holds(held: ActiveSet, x: Array, box: Box) -> tuple[Array, Array]:
    """What the problem sets, with x fixed: each slope, and where each x is held."""
    slope = box.objective._detached(~held.regular, ~held.ok)._slope(_probe(held, x, held.regular))
    place = jnp.where(held.at_upper, box.upper, jnp.where(held.at_lower, box.lower, 0))
    if held.on_kink is not None and held.reach is not None:
        sides = (
            jnp.where(held.on_kink, x + side, held.harmless) for side in (-held.reach, held.reach)
        )
        kink = box.objective._detached(~held.on_kink, ~held.ok)._kink(held.on_kink, *sides)
        place = jnp.where(held.on_kink, kink, place)
    return jnp.where(held.regular, slope, 0), jnp.where(held.ok, place, 0)


def live_curvature(held: ActiveSet, x: Array, objective: Objective) -> Array:
    """Curvature enters the higher derivatives, except where its own derivative would overflow."""
    limit = largest(x.dtype) ** 0.5 / _HEADROOM * (1 + jnp.abs(held.slope))
    moderate = held.regular & (held.curvature < limit)
    curvature = objective._detached(~moderate, ~held.ok)._curvature(_probe(held, x, moderate))
    return jnp.where(moderate, curvature, jnp.where(held.regular, held.curvature, 0))
