"""Solve the linearised KKT conditions one block at a time, in O(n).

The unknowns are a move for each variable and one change of price for each block:

    curvature * move - price = dual    on the variables that take up the block's change,
    -sum(move) = sum(primal)           over the block.

Variables on a flat stretch take up all of that change. Failing those, free ones share it. Failing
those, it goes to the held one whose slope is nearest to the price, which keeps the active set
valid at a degenerate optimum. The system is symmetric, so one solve serves both modes.

A store has an unknown and an equation more for each level: see `rule.py`. Those reduce to the
above once each period is weighted by the product of the retentions from it to its block's end.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._derivatives.conditions import Linearised
from jaxasc._inputs.arrays import with_rank
from jaxasc._kernel.dispatch import Kernel, Result, SymmetricSolve, run
from jaxasc._numerics.floats import clip, maximum, tiny
from jaxasc._numerics.maps import Clip, Restart, times
from jaxasc._numerics.sweeps import block_max, block_sum, following, preceding, sweep
from jaxasc._problems.active_set import ActiveSet
from jaxasc._problems.answer import SEVERED, Answer
from jaxasc._problems.problem import Problem


class BlockSystem(NamedTuple):
    priority: Array
    """As in `ActiveSet`."""
    shares: Array
    """The proportions in which flat or held variables share."""
    active: Array
    """As in `Answer`. The price of a block that ends in a severed level cannot change."""

    def solve(self, compiled: bool, system: Linearised, sides: list[Array]) -> list[Array]:
        """The moves, the changes of price, and those of the levels if there is a third side."""
        routine = (_SolveStore if sides[2:] else _SolveBlocks)(compiled)
        return run(routine, (self, system, sides), sides[0].shape, sides[0].dtype)


def block_system(held: ActiveSet, answer: Answer, problem: Problem) -> BlockSystem:
    assert answer.active is not None
    assert answer.flat_width is not None
    shares = with_rank(1, answer.x.ndim, answer.x.dtype)
    if problem.objective._traits.stepped or problem.objective._traits.kinked:
        shares = jnp.where(answer.ok, answer.flat_width, 1)
    return BlockSystem(held.priority, shares, answer.active)


def _range(dtype: jnp.dtype) -> float:
    """Weights stay within this factor of 1, so that their squares and products are finite."""
    return 2.0 ** (5 * int(jnp.finfo(dtype).maxexp) // 16)


def _solve_blocks(system: BlockSystem, dual: Array, primal: Array) -> tuple[Array, Array]:
    """Move at the block's mean `dual` first, then share out what the block still lacks.

    In this order a variable of almost no curvature does not magnify rounding errors.
    """
    priority, ends, limit = system.priority, system.active != 0, _range(dual.dtype)
    severed = system.active == SEVERED
    top = block_max(jnp.where(severed, jnp.inf, priority), ends)
    chosen = jnp.where(priority == top, clip(system.shares, 1 / limit, limit), 0)
    weight = jnp.where(_is_free(top), maximum(priority, 0) / top, chosen)
    total = block_sum(jnp.where(severed, jnp.inf, weight), ends)

    def weighted(values: Array) -> Array:
        return jnp.where(weight > 0, weight / total * values, 0)

    mean = block_sum(weighted(dual), ends)
    own_move = jnp.where(_is_free(priority), priority * (dual - mean), 0)
    lack = block_sum(-primal - own_move, ends)
    return own_move + weighted(lack), jnp.where(_is_free(top), lack / (total * top), 0) - mean


def _is_free(priority: Array) -> Array:
    return (priority > 0) & (priority < jnp.inf)


def _solve_store(
    system: BlockSystem, retention: Array | None, dual: Array, primal: Array, level_dual: Array
) -> tuple[Array, ...]:
    ends = system.active != 0
    pinned, onward = ends & (system.active != SEVERED), None
    if retention is not None:
        onward = following(retention + jnp.zeros_like(dual), 0)
    shift = sweep(Restart(jnp.where(pinned, 0, level_dual), ends, onward), 0, reverse=True)
    if onward is None:
        move, price = _solve_blocks(system, dual + shift, primal)
    else:
        limit, low = _range(dual.dtype), ends.astype(dual.dtype)
        kept = sweep(Clip(None, low, jnp.where(ends, 1, low + limit**3), onward), 1, reverse=True)
        kept = maximum(kept / block_max(kept, ends), 1 / limit)
        free = maximum(system.priority * kept * kept, tiny(dual.dtype))
        priority = jnp.where(system.priority > 0, free, system.priority / kept)
        weighted = system._replace(priority=priority, shares=system.shares * kept)
        move, price = _solve_blocks(weighted, (dual + shift) / kept, primal * kept)
        move, price = move / kept, times(kept, price)
    level = sweep(Restart(move + primal, preceding(ends, True), retention), 0)
    return move, price + shift, jnp.where(pinned, 0, level)


@dataclasses.dataclass(frozen=True)
class _SolveBlocks(SymmetricSolve):
    results = (Result(),) * 2
    apply = staticmethod(Linearised.times)

    def is_worth_tiling(self, operands: Any) -> bool:
        return True

    def in_jax(self, operands: Any, like: Array) -> tuple[Array, ...]:
        return _solve_blocks(operands[0], *(side + like for side in operands[2]))

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        blocks, (*_, retention), sides = operands
        arrays = [*blocks, *sides, *([] if retention is None else [retention])]
        extras = len(arrays) - 5
        return kernel("blocks", arrays, [extras], state=(6 + 2 * extras, 0))


class _SolveStore(_SolveBlocks):
    results = (Result(),) * 3  # type: ignore[assignment]

    def in_jax(self, operands: Any, like: Array) -> tuple[Array, ...]:
        blocks, system, sides = operands
        return _solve_store(blocks, system.retention, *(side + like for side in sides))
