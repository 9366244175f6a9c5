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

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import with_rank
from jaxasc._kernel.dispatch import Kernel, Result, SymmetricSolve, run
from jaxasc._kernel.loading import in_order
from jaxasc._kernel.routines import recurrence
from jaxasc._numerics.floats import clip, epsilon, maximum, tiny
from jaxasc._numerics.sweeps import (
    Clip,
    Restart,
    block_max,
    block_sum,
    following,
    preceding,
    sweep,
    times,
)
from jaxasc._numerics.tolerances import KINK_ULPS
from jaxasc._problems.active_set import ActiveSet
from jaxasc._problems.problem import (
    FREE_END,
    ON_CEILING,
    ON_FLOOR,
    Answer,
    Problem,
    carried_in,
    next_worth,
)

_FOR_BLOCKS, _FOR_EACH_EXTRA = 6, 2
"""How many numbers a GPU's thread keeps at once for each variable: see `Call.state`."""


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


class BlockSystem(NamedTuple):
    compliance: Array
    """As in `ActiveSet`."""
    shares: Array
    """The proportions in which flat or held variables share."""
    active: Array
    """As in `Answer`. The price of a block that has a free end cannot change."""

    def solve(self, compiled: bool, system: Linearised, sides: list[Array]) -> list[Array]:
        """The moves, the changes of price, and those of the levels if there is a third side."""
        routine = _SolveBlocks((Result(),) * len(sides), compiled=compiled)
        return run(routine, (self, system, sides), sides[0].shape, sides[0].dtype)


def block_system(held: ActiveSet, answer: Answer, problem: Problem) -> BlockSystem:
    assert answer.active is not None
    assert answer.flat_width is not None
    shares = with_rank(1, answer.x.ndim, answer.x.dtype)
    if problem.objective._traits.stepped or problem.objective._traits.kinked:
        shares = jnp.where(held.curvature > 0, 1 / held.curvature, answer.flat_width)
        shares = jnp.where(answer.ok, shares, 1)
    if problem.kind != "stored":
        return BlockSystem(held.compliance, shares, answer.active)
    return BlockSystem(held.compliance, shares, _with_weak_bounds(held, answer, problem))


def _with_weak_bounds(held: ActiveSet, answer: Answer, problem: Problem) -> Array:
    """Along a direction that has no kink, a level stays on its bound even if the multiplier is 0.
    So hold it, wherever variables on both sides can take up a change at the block's price."""
    assert answer.active is not None
    level, active, takes = answer.level, answer.active, held.compliance >= 0
    near = KINK_ULPS * epsilon(level.dtype) * answer.terms(problem)
    side = jnp.where(level + near >= problem.ceiling, ON_CEILING, 0)
    side = jnp.where(level - near <= problem.floor, ON_FLOOR, side).astype(active.dtype)
    earlier = recurrence(level, preceding((active == 0) & (side == 0), False), takes)
    next_takes = jnp.where(active == 0, following(takes, False), active == FREE_END)
    later = recurrence(level, active == 0, next_takes, reverse=True)
    return jnp.where((earlier > 0) & (later > 0) & (side != 0), side, active)


def _range(dtype: jnp.dtype) -> float:
    """Weights stay within this factor of 1, so that their squares and products are finite."""
    return 2.0 ** (5 * int(jnp.finfo(dtype).maxexp) // 16)


def _solve_blocks(system: BlockSystem, dual: Array, primal: Array) -> tuple[Array, Array]:
    """Move at the block's mean `dual` first, then share out what the block still lacks.

    In this order a variable of almost no curvature does not magnify rounding errors.
    """
    compliance, ends, limit = system.compliance, system.active != 0, _range(dual.dtype)
    free_end = system.active == FREE_END
    top = block_max(jnp.where(free_end, jnp.inf, compliance), ends)
    chosen = jnp.where(compliance == top, clip(system.shares, 1 / limit, limit), 0)
    weight = jnp.where(_is_free(top), maximum(compliance, 0) / top, chosen)
    total = block_sum(jnp.where(free_end, jnp.inf, weight), ends)

    def weighted(values: Array) -> Array:
        return jnp.where(weight > 0, weight / total * values, 0)

    mean = block_sum(weighted(dual), ends)
    own_move = jnp.where(_is_free(compliance), compliance * (dual - mean), 0)
    shortfall = block_sum(-primal - own_move, ends)
    return own_move + weighted(shortfall), jnp.where(
        _is_free(top), shortfall / (total * top), 0
    ) - mean


def _is_free(compliance: Array) -> Array:
    return (compliance > 0) & (compliance < jnp.inf)


def _solve_store(
    system: BlockSystem, retention: Array | None, dual: Array, primal: Array, level_dual: Array
) -> tuple[Array, ...]:
    ends = system.active != 0
    pinned, onward = ends & (system.active != FREE_END), None
    if retention is not None:
        onward = following(retention + jnp.zeros_like(dual), 0)
    shift = sweep(Restart(jnp.where(pinned, 0, level_dual), ends, onward), 0, reverse=True)
    if onward is None:
        move, price = _solve_blocks(system, dual + shift, primal)
    else:
        limit, low = _range(dual.dtype), ends.astype(dual.dtype)
        kept = sweep(Clip(None, low, jnp.where(ends, 1, low + limit**3), onward), 1, reverse=True)
        kept = maximum(kept / block_max(kept, ends), 1 / limit)
        free = maximum(system.compliance * kept * kept, tiny(dual.dtype))
        compliance = jnp.where(system.compliance > 0, free, system.compliance / kept)
        weighted = system._replace(compliance=compliance, shares=system.shares * kept)
        move, price = _solve_blocks(weighted, (dual + shift) / kept, primal * kept)
        move, price = move / kept, times(kept, price)
    level = sweep(Restart(move + primal, preceding(ends, True), retention), 0)
    return move, price + shift, jnp.where(pinned, 0, level)


class _SolveBlocks(SymmetricSolve):
    def in_jax(self, operands: Any, like: Array) -> tuple[Array, ...]:
        (blocks, system), sides = operands[:2], [side + like for side in operands[2]]
        if sides[2:]:
            return _solve_store(blocks, system.retention, *sides)
        return _solve_blocks(blocks, *sides)

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        blocks, system, (dual, primal, *level_dual) = operands
        extras = [*level_dual, *([] if system.retention is None else [system.retention])]
        arrays = in_order(
            "BlocksOperand", **blocks._asdict(), dual=dual, primal=primal, extras=extras
        )
        return kernel("blocks", arrays, [len(extras)], _FOR_BLOCKS + _FOR_EACH_EXTRA * len(extras))
