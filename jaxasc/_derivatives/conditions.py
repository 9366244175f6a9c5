"""The terms of the KKT conditions as functions of the problem, with the active set fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._numerics.floats import largest
from jaxasc._objectives.base import Objective
from jaxasc._problems.active_set import ActiveSet
from jaxasc._problems.box import Box
from jaxasc._problems.problem import carried_in, next_worth

_HEADROOM = 2.0**16
"""How far below overflow the square of a curvature must be, for its derivative to be taken."""


class Linearised(NamedTuple):
    """The coefficients of the system in `rule.py`. A held variable has a curvature of 0."""

    curvature: Array
    level_curvature: Array | None
    retention: Array | None

    def times(self, move: Array, d_prices: Array, level_move: Array | None = None) -> list[Array]:
        dual = self.curvature * move - d_prices
        if level_move is None:
            return [dual, -move]
        level_dual = d_prices - next_worth(self.retention, d_prices)
        if self.level_curvature is not None:
            level_dual += self.level_curvature * level_move
        return [dual, level_move - carried_in(self.retention, level_move) - move, level_dual]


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
    if objective._traits.quadratic:
        return jnp.where(held.regular, objective._curvature(held.harmless), 0)
    limit = largest(x.dtype) ** 0.5 / _HEADROOM * (1 + jnp.abs(held.slope))
    moderate = held.regular & (held.curvature < limit)
    curvature = objective._detached(~moderate, ~held.ok)._curvature(_probe(held, x, moderate))
    return jnp.where(moderate, curvature, jnp.where(held.regular, held.curvature, 0))
