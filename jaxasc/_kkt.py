"""Solve the linearised optimality conditions, one block at a time, in O(n).

The unknowns are a move for each variable and one change of price for each block:

    curvature * move - price = force    on the variables that take up the block's change,
    -sum(move) = sum(excess)            over the block.

The system is symmetric, so the same solve serves forward and reverse mode.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import maximum, tiny
from jaxasc._schedules.base import Schedule


class System(NamedTuple):
    priority: Array
    """Who takes up a block's change. Variables on a flat stretch (inf) take all of it. Failing
    those, free ones (1 / curvature) share it. Failing those, the held one (negative) nearest 0."""
    play: Array
    """The proportions in which flat or held variables share."""
    tight: Array
    """Not 0 where a block ends. The price of a block without an end cannot change."""


def _is_free(priority: Array) -> Array:
    return (priority > 0) & (priority < jnp.inf)


def _weight(priority: Array, top: Array, play: Array) -> Array:
    chosen = jnp.where(priority == top, play + tiny(play.dtype), 0)
    return jnp.where(_is_free(top), maximum(priority, 0) / top, chosen)


def _own_move(priority: Array, force: Array, mean_force: Array) -> Array:
    return jnp.where(_is_free(priority), priority * (force - mean_force), 0)


def solve_blocks(schedule: Schedule, operands: tuple[System, Array, Array]) -> tuple[Array, Array]:
    """Move at the block's mean force first, then share out what the block still lacks.

    In this order a variable of almost no curvature does not magnify rounding errors.
    """
    (priority, play, tight), force, excess = operands
    ends = tight != 0
    top = schedule.block_max(priority, ends, beyond=jnp.inf)
    weight = _weight(priority, top, play)
    total = schedule.block_sum(lambda weight: weight, weight, ends=ends, beyond=jnp.inf)

    def weighted(weight: Array, total: Array, values: Array) -> Array:
        return jnp.where(weight > 0, weight / total * values, 0)

    mean_force = schedule.block_sum(weighted, weight, total, force, ends=ends)
    lack = schedule.block_sum(
        lambda excess, *own: -excess - _own_move(*own),
        excess,
        priority,
        force,
        mean_force,
        ends=ends,
    )
    move = _own_move(priority, force, mean_force) + weighted(weight, total, lack)
    return move, jnp.where(_is_free(top), lack / (total * top), 0) - mean_force
