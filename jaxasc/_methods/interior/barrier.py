"""One side's part in a step of the interior point method.

Every bound has a gap and a force, whose product is driven to 0. A hinge has two of each: the
forces add up to its jump, and the gaps differ by the distance from its knot. All of a variable's
gaps lie along an extra last axis: lower, upper, then right and left of each knot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior.variables import Side


class Iterate(NamedTuple):
    value: Array
    gaps: Array
    forces: Array


def _pack(lower: Array, upper: Array, right: Array, left: Array) -> Array:
    hinges = (jnp.broadcast_to(each, (*lower.shape, each.shape[-1])) for each in (right, left))
    return jnp.concatenate([lower[..., None], upper[..., None], *hinges], -1)


def _unpack(walls: Array) -> tuple[Array, Array, Array, Array]:
    right, left = jnp.split(walls[..., 2:], 2, -1)
    return walls[..., 0], walls[..., 1], right, left


def walls_of(side: Side) -> Array:
    """Which gaps exist. The others stay at 1, with no force."""
    movable = (side.lower < side.upper) | jnp.zeros_like(side.start, bool)
    bends = movable[..., None] & (side.jumps > 0)
    return _pack(
        movable & jnp.isfinite(side.lower), movable & jnp.isfinite(side.upper), bends, bends
    )


def centred(side: Side, product: Array) -> Iterate:
    """A start at which every gap times its force is about `product`."""
    distance, least = side.start[..., None] - side.knots, 2 * product[..., None] / side.jumps
    right, left = jnp.maximum(distance, 0) + least, jnp.maximum(-distance, 0) + least
    below, above = side.start - side.lower, side.upper - side.start
    share = side.jumps / (right + left)
    forces = _pack(product / below, product / above, share * left, share * right)
    walls = walls_of(side)
    return Iterate(
        side.start,
        jnp.where(walls, _pack(below, above, right, left), 1),
        jnp.where(walls, forces, 0),
    )


def stiffness(at: Iterate) -> tuple[Array, Array]:
    """The curvature that the two bounds add, and that each hinge does."""
    lower, upper, right, left = _unpack(at.forces / at.gaps)
    return lower + upper, jnp.where(right > 0, 1 / (1 / right + 1 / left), 0)


def _hinge_shift(at: Iterate, wanted: Array) -> Array:
    _, _, right, left = _unpack(jnp.where(at.forces > 0, wanted / at.forces, 0))
    return right - left


def push(at: Iterate, wanted: Array) -> Array:
    """The walls' force on the variable, if each product is to change by `wanted`."""
    lower, upper, _, _ = _unpack(at.forces + wanted / at.gaps)
    hinges = stiffness(at)[1] * _hinge_shift(at, wanted) - _unpack(at.forces)[3]
    return lower - upper + jnp.sum(hinges, -1)


def direction(at: Iterate, wanted: Array, move: Array) -> Iterate:
    """How gaps and forces follow when the variable moves."""
    walls = at.forces > 0
    turn = stiffness(at)[1] * (move[..., None] - _hinge_shift(at, wanted))
    zeros = jnp.zeros_like(move)
    gaps, forces = _pack(move, -move, 0 * turn, 0 * turn), _pack(zeros, zeros, -turn, turn)
    is_bound = jnp.arange(walls.shape[-1]) < 2
    gaps = jnp.where(is_bound, gaps, (wanted - at.gaps * forces) / at.forces)
    forces = jnp.where(is_bound, (wanted - at.forces * gaps) / at.gaps, forces)
    return Iterate(move, jnp.where(walls, gaps, 0), jnp.where(walls, forces, 0))


def shrinkage(at: Iterate, change: Iterate) -> Array:
    """The most that any gap or force of a row shrinks, relative to itself."""
    ratios = jnp.maximum(-change.gaps / at.gaps, -change.forces / at.forces)
    return jnp.max(jnp.where(at.forces > 0, ratios, 0), (-2, -1))[..., None]


def snapped(side: Side, at: Iterate, firm: Array) -> Array:
    """Each variable, moved onto any bound or knot that presses on it more stiffly than `firm`."""
    lower, upper, _, _ = _unpack(at.forces / at.gaps)
    value, hinges = at.value, stiffness(at)[1]
    for k in range(hinges.shape[-1]):
        value = jnp.where(hinges[..., k] > firm, side.knots[..., k], value)
        firm = jnp.maximum(firm, hinges[..., k])
    value = jnp.where(
        jnp.maximum(lower, upper) > firm, jnp.where(lower > upper, side.lower, side.upper), value
    )
    return jnp.clip(value, side.lower, side.upper)
