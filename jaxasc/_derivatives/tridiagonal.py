"""Solve a store's linearised KKT conditions exactly, when its levels have curvature.

With ' for the next period, on the variables that are free,

    curvature * dx - dp = dual,
    ds - retention * (ds before) - dx = primal,
    level_curvature * ds + dp - retention' * dp' = level_dual.

A Riccati recursion eliminates the periods in turn. It carries the level's compliance: how far the
level moves for a unit of its price. A flat flow has an infinite one, and so sets the price itself.
Two things would still make the system singular:

- A level that is held although nothing before it can move. It is let go, and follows.
- A flat flow whose price an earlier flat one has set. It is held, so the earlier takes all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._derivatives.blocks import Linearised
from jaxasc._kernel.dispatch import Result, SymmetricSolve, run
from jaxasc._kernel.routines import recurrence, riccati
from jaxasc._numerics.sweeps import following, positions, preceding
from jaxasc._problems.active_set import ActiveSet


class _Pivots(NamedTuple):
    flat: Array
    """x is free, and its slope sets the price."""
    inherited: Array
    """An earlier flat x has set the price."""
    level_held: Array
    hands_on: Array
    """The level is flat, and hands a set price on."""


def _pivots(retention: Array, flow: Array, level: Array) -> _Pivots:
    """From the compliances, which are positive where free and infinite where flat."""
    linked = retention > 0
    onward, level_flat = following(retention, 0) > 0, level == jnp.inf
    # Each of these goes on from where a flow starts it, for as long as the levels let it.
    handing, moving = (
        recurrence(flow, lets & linked, lets & starts, 0, 1)
        for lets, starts in ((level_flat & onward, flow == jnp.inf), (level > 0, flow > 0))
    )
    inherited, can_move = (linked & (preceding(each, 0) > 0) for each in (handing, moving))
    # With no later period to set it, a flat level after a flat x is tied with it.
    tied = level_flat & (inherited | (flow == jnp.inf)) & ~onward
    held = (~(level > 0) & (can_move | (flow > 0))) | tied
    return _Pivots((flow == jnp.inf) & ~inherited, inherited, held, handing > 0)


def _over(where: Array, divisor: Array) -> Array:
    return jnp.where(where, 1 / divisor, 0)


def solve_tridiagonal(
    flows: ActiveSet, levels: ActiveSet, system: Linearised, sides: list[Array]
) -> list[Array]:
    """dx, dp and ds, from the dual, the primal and the level's dual."""
    operands = (flows.compliance, levels.compliance), system, sides
    return run(_Tridiagonal((Result(),) * 3), operands, sides[0].shape, sides[0].dtype)


class _Tridiagonal(SymmetricSolve):
    def in_jax(self, operands: Any, like: Array) -> tuple[Array, Array, Array]:
        (flow, level), system, sides = operands
        retention = like + (1 if system.retention is None else system.retention)
        return _solve(flow, level, retention, *(side + like for side in sides))


def _solve(
    flow: Array, level: Array, retention: Array, dual: Array, primal: Array, level_dual: Array
) -> tuple[Array, Array, Array]:
    """`flow` and `level` are the compliances. With c for the level's curvature, the recursion is

        supplied = retention**2 * (the compliance before) + 1 / curvature,
        compliance = supplied / (1 + supplied * c),

    and a held level or a set price restarts it. One sweep forwards and two back then solve.
    """
    retention = jnp.where(positions(dual) > 0, retention, 0)
    inverse_curvature = jnp.where((flow > 0) & (flow < jnp.inf), flow, 0)
    level_curvature, onward = _over(level > 0, level), following(retention, 0)
    flat, inherited, held, hands_on = _pivots(retention, flow, level)
    is_set = flat | inherited

    own_damping = 1 / (1 + inverse_curvature * level_curvature)
    fresh = jnp.where(
        is_set, _over(level_curvature > 0, level_curvature), inverse_curvature * own_damping
    )
    kept = jnp.where(is_set | held, 0, retention**2 * own_damping)
    compliance = riccati(
        dual, jnp.where(held, 0, fresh), kept * own_damping, kept * level_curvature
    )
    supplied = retention**2 * preceding(compliance, 0) + inverse_curvature
    damping, undo = 1 / (1 + supplied * level_curvature), _over(inherited, retention)

    # `known` is the change in price where that is set, and else the level's move at a fixed price.
    # What is handed on is the same for the next period, and either is linear in the one before.
    factor = jnp.where(is_set, undo, retention)
    own = jnp.where(inherited, 0, jnp.where(flat, -dual, inverse_curvature * dual + primal))
    weight = jnp.where(hands_on, 1, jnp.where(held, 0, jnp.where(is_set, -compliance, damping)))
    offset = jnp.where(hands_on, -1, compliance) * level_dual
    handed = recurrence(dual, weight * factor, weight * own + offset)
    known = factor * preceding(handed, 0) + own

    from_later, if_held = jnp.where(is_set | held, 0, damping), -_over(supplied > 0, supplied)
    from_known = jnp.where(is_set, 1, jnp.where(held, if_held, -level_curvature * damping))
    added = from_later * level_dual + from_known * known
    dp = recurrence(dual, from_later * onward, added, reverse=True)

    # A level that hands a price on moves as the next period's balance demands.
    demanded = following(-undo * (inverse_curvature * (dp + dual) + primal), 0)
    added = jnp.where(hands_on, demanded, compliance * onward * following(dp, 0) + handed)
    ds = recurrence(dual, following(undo, 0), added, reverse=True)
    dx = ds - retention * preceding(ds, 0) - primal
    return jnp.where((inverse_curvature > 0) | flat, dx, 0), dp, ds
