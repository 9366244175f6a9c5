"""Solve the linearised optimality conditions, one block at a time, in O(n).

The unknowns are a move for each variable and one change of price for each block:

    curvature * move - price = force    on the variables that take up the block's change,
    -sum(move) = sum(excess)            over the block.

The system is symmetric, so the same solve serves forward and reverse mode.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import huge, maximum, tiny
from jaxasc._schedules.base import Schedule


class System(NamedTuple):
    priority: Array
    """Who takes up a block's change. Variables on a flat stretch (inf) take all of it. Failing
    those, free ones (1 / curvature) share it. Failing those, the held one (negative) nearest to 0."""
    curvature: Array
    play: Array
    """The proportions in which flat variables share."""
    ends: Array
    """The last variable of each block. The price of a block without an end cannot change."""


def solve_blocks(schedule: Schedule, operands: tuple[System, Array, Array]) -> tuple[Array, Array]:
    (priority, curvature, play, ends), force, excess = operands
    dtype = priority.dtype
    top = schedule.block_max(priority, ends, beyond=jnp.inf)
    flat, free = top == jnp.inf, (top > 0) & (top < jnp.inf)
    marginal = 1 / maximum(curvature, 1 / huge(dtype)) + tiny(dtype)
    weight = jnp.where(
        free,
        maximum(priority, 0) / top,
        jnp.where(priority == top, jnp.where(flat, play + tiny(dtype), marginal), 0),
    )
    total = schedule.block_sum(weight, ends, beyond=jnp.inf)
    share = weight / total
    stiffness = jnp.where(flat, 0, 1 / (total * jnp.where(free, top, 1)))

    # Move at the mean force first, then share out what the block still lacks. In this order a
    # variable of almost no curvature does not magnify rounding errors.
    mean_force = schedule.block_sum(jnp.where(share > 0, share * force, 0), ends)
    curved = (priority > 0) & (priority < jnp.inf)
    move = jnp.where(curved, priority * (force - mean_force), 0)
    lack = schedule.block_sum(-excess - move, ends)
    return move + share * lack, stiffness * lack - mean_force
