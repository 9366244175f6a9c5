"""Solve the linearised optimality conditions, one block at a time, in O(n).

The unknowns are a move for each variable and one change of price for each block:

    curvature * move - price = force    on the variables that take up the block's change,
    -sum(move) = sum(excess)            over the block.

The system is symmetric, so the same solve serves forward and reverse mode.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._kernel.dispatch import Kernel, Result, Routine
from jaxasc._numerics.floats import maximum, tiny
from jaxasc._numerics.sweeps import block_max, block_sum


class System(NamedTuple):
    priority: Array
    """Who takes up a block's change. Variables on a flat stretch (inf) take all of it. Failing
    those, free ones (1 / curvature) share it. Failing those, the held one (negative) nearest 0."""
    play: Array
    """The proportions in which flat or held variables share."""
    tight: Array
    """Not 0 where a block ends. The price of a block without an end cannot change."""


def solve_blocks(system: System, force: Array, excess: Array) -> tuple[Array, Array]:
    """Move at the block's mean force first, then share out what the block still lacks.

    In this order a variable of almost no curvature does not magnify rounding errors.
    """
    priority, play, tight = system
    ends = tight != 0
    top = block_max(priority, ends, beyond=jnp.inf)
    chosen = jnp.where(priority == top, play + tiny(play.dtype), 0)
    weight = jnp.where(_is_free(top), maximum(priority, 0) / top, chosen)
    total = block_sum(weight, ends, beyond=jnp.inf)

    def weighted(values: Array) -> Array:
        return jnp.where(weight > 0, weight / total * values, 0)

    mean_force = block_sum(weighted(force), ends)
    own_move = jnp.where(_is_free(priority), priority * (force - mean_force), 0)
    lack = block_sum(-excess - own_move, ends)
    return own_move + weighted(lack), jnp.where(_is_free(top), lack / (total * top), 0) - mean_force


def _is_free(priority: Array) -> Array:
    return (priority > 0) & (priority < jnp.inf)


@dataclasses.dataclass(frozen=True)
class SolveBlocks(Routine):
    """`solve_blocks` of (system, force, excess)."""

    results = (Result(), Result())

    def in_jax(self, operands: Any, like: Array) -> tuple[Array, ...]:
        return solve_blocks(*operands)

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        system, force, excess = operands
        return kernel("blocks", [*system, force, excess])
