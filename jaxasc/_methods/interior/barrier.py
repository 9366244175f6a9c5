"""The inequalities of one kind of variable: their slacks s and multipliers z, with s * z = μ.

A bound is one inequality. A hinge is two: v - knot = s_right - s_left, with z_right + z_left equal
to the size of its jump. A variable's inequalities lie along an extra last axis: lower, upper, then
right and left of each knot. One that does not exist keeps a slack of 1 and a multiplier of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import constants
from jaxasc._methods.interior.variables import Variables


class Iterate(NamedTuple):
    """A point, or a direction."""

    value: Array
    slacks: Array
    multipliers: Array


def _pack(lower: Array, upper: Array, right: Array, left: Array) -> Array:
    hinges = (jnp.broadcast_to(each, (*lower.shape, each.shape[-1])) for each in (right, left))
    return jnp.concatenate([lower[..., None], upper[..., None], *hinges], -1)


def _unpack(each: Array) -> tuple[Array, Array, Array, Array]:
    right, left = jnp.split(each[..., 2:], 2, -1)
    return each[..., 0], each[..., 1], right, left


def centred(variables: Variables, mu: Array) -> Iterate:
    """A start near the central path."""
    start, jumps = variables.start, jnp.abs(variables.jumps)
    distance, least = start[..., None] - variables.knots, 2 * mu[..., None] / jumps
    right, left = jnp.maximum(distance, 0) + least, jnp.maximum(-distance, 0) + least
    below, above, share = start - variables.lower, variables.upper - start, jumps / (right + left)
    exists = (
        _pack(below < jnp.inf, above < jnp.inf, jumps > 0, jumps > 0) & variables.movable[..., None]
    )
    return Iterate(
        start,
        jnp.where(exists, _pack(below, above, right, left), 1),
        jnp.where(exists, _pack(mu / below, mu / above, share * left, share * right), 0),
    )


def realigned(variables: Variables, at: Iterate) -> Iterate:
    """Slacks can be far smaller than their variable's rounding, so they are kept apart from it. But
    one that was large has lost digits, which would shift its bound or knot."""
    _, _, right, left = _unpack(at.slacks)
    distance = at.value[..., None] - variables.knots
    right, left = (
        jnp.where(distance > 0, left + distance, right),
        jnp.where(distance > 0, left, right - distance),
    )
    measured = _pack(at.value - variables.lower, variables.upper - at.value, right, left)
    is_near = (jnp.abs(measured - at.slacks) < constants.REALIGNMENT * at.slacks) & (
        at.multipliers > 0
    )
    return at._replace(slacks=jnp.where(is_near, measured, at.slacks))


def slope(variables: Variables, at: Iterate) -> Array:
    """What the multipliers add to the slope of the Lagrangian."""
    lower, upper, right, left = _unpack(at.multipliers)
    return upper - lower + jnp.sum(jnp.where(variables.jumps > 0, left, -right), -1)


def _hinge_curvature(at: Iterate) -> Array:
    _, _, right, left = _unpack(at.multipliers / at.slacks)
    return jnp.where(right > 0, 1 / (1 / right + 1 / left), 0)


def curvature(at: Iterate) -> Array:
    """What the barriers add to the curvature: z / s for a bound."""
    lower, upper, _, _ = _unpack(at.multipliers / at.slacks)
    return lower + upper + jnp.sum(_hinge_curvature(at), -1)


def _hinge_shift(at: Iterate, wanted: Array) -> Array:
    _, _, right, left = _unpack(jnp.where(at.multipliers > 0, wanted / at.multipliers, 0))
    return right - left


def right_side(at: Iterate, wanted: Array) -> Array:
    """What is added to the dual residual, if each s * z is to change by `wanted`."""
    lower, upper, _, _ = _unpack(wanted / at.slacks)
    return lower - upper + jnp.sum(_hinge_curvature(at) * _hinge_shift(at, wanted), -1)


def direction(at: Iterate, wanted: Array, move: Array) -> Iterate:
    """How slacks and multipliers follow the variable's move, so that s * dz + z * ds = wanted."""
    exists, zeros = at.multipliers > 0, jnp.zeros_like(move)
    turn = _hinge_curvature(at) * (move[..., None] - _hinge_shift(at, wanted))
    slacks, multipliers = _pack(move, -move, 0 * turn, 0 * turn), _pack(zeros, zeros, -turn, turn)
    is_bound = jnp.arange(exists.shape[-1]) < 2
    slacks = jnp.where(is_bound, slacks, (wanted - at.slacks * multipliers) / at.multipliers)
    multipliers = jnp.where(is_bound, (wanted - at.multipliers * slacks) / at.slacks, multipliers)
    return Iterate(move, jnp.where(exists, slacks, 0), jnp.where(exists, multipliers, 0))


def longest_step(at: Iterate, change: Iterate) -> Array:
    """For each row, the step at which a slack or a multiplier first reaches 0."""
    ratios = jnp.maximum(-change.slacks / at.slacks, -change.multipliers / at.multipliers)
    return (
        1
        / jnp.abs(jnp.max(jnp.where(at.multipliers > 0, ratios, 0), (-2, -1), initial=0))[..., None]
    )


def onto_active_set(variables: Variables, at: Iterate, threshold: Array) -> Array:
    """Each variable, on the bound or knot whose barrier curves most, if that is above threshold."""
    lower, upper, _, _ = _unpack(at.multipliers / at.slacks)
    value, hinges = at.value, _hinge_curvature(at)
    for k in range(hinges.shape[-1]):
        value = jnp.where(hinges[..., k] > threshold, variables.knots[..., k], value)
        threshold = jnp.maximum(threshold, hinges[..., k])
    bound = jnp.where(lower > upper, variables.lower, variables.upper)
    value = jnp.where(jnp.maximum(lower, upper) > threshold, bound, value)
    return jnp.clip(value, variables.lower, variables.upper)
