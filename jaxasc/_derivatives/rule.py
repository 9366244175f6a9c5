"""The derivative of an optimum, from its KKT conditions with the active set fixed.

With ' for the next period, and slopes that include the multipliers of whatever holds a variable,

    slope(x) - price = 0,
    level_slope(level) + price - retention' * price' = 0,
    level - retention * (the level before) - x - inflow = 0.

Their linearisation is a symmetric system in the moves of the free flows, the moves of the free
levels, and the changes of price. A change in retention enters as an inflow of that change times
the level, and as a cost on the level of minus that change times the next price. An allocation
shows no levels and has no cost on them, so its system leaves their moves out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._derivatives.blocks import BlockSystem, Linearised, block_system
from jaxasc._derivatives.crossover import basic_active_sets
from jaxasc._derivatives.tangents import jvp_of_moving, no_tangent
from jaxasc._derivatives.tridiagonal import solve_tridiagonal
from jaxasc._inputs.arrays import Shape
from jaxasc._inputs.compiling import once
from jaxasc._numerics.floats import largest, moving_zero
from jaxasc._objectives.base import Objective
from jaxasc._problems.active_set import ActiveSet, active_set_of
from jaxasc._problems.box import Box
from jaxasc._problems.problem import ON_CEILING, ON_FLOOR, Answer, Problem, carried_in, next_worth
from jaxasc._status import NO_FAULT

Method = Callable[[Problem, Shape], Answer]
"""Any way to an optimum. It must be hashable. Its derivative runs on a kernel too, unless it has
an attribute `compiled` that is False."""


class Optimum(NamedTuple):
    x: Array
    prices: Array
    value: Array | None
    """None for a caller that reckons its own, and need not trace this one."""
    level: Array | None
    """Only a store has one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def optimum(
    method: Method, shape: Shape, with_value: bool, problem: Problem, revised: Any
) -> tuple[Optimum, Array, Array]:
    """The optimum, its blocks and its fault. `revised(problem, answer)` is a pytree that gives
    the two as derivatives should see them, for a caller that knows better how a tie moves."""
    if 0 in shape:
        empty = jnp.zeros(shape, problem.alpha.dtype)
        fault = jnp.full((*shape[:-1], 1), NO_FAULT, jnp.int32)
        return Optimum(empty, empty, empty.sum(-1), empty), empty.astype(jnp.int32), fault
    answer = method(problem, shape)
    level = answer.level if problem.kind == "stored" else None
    value = problem.value(answer.x, level, answer.ok) if with_value else None
    return Optimum(answer.x, answer.prices, value, level), answer.blocks, answer.fault


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(
    method: Method, shape: Shape, with_value: bool, primals: Any, tangents: Any
) -> Any:
    """Only here is the rest of the answer used, so only a derivative pays for it."""
    if 0 in shape:
        empty = functools.partial(optimum.fun, method, shape, with_value)
        return jvp_of_moving(lambda each: empty(*each), primals, tangents)
    answer = method(lax.stop_gradient(primals[0]), shape)

    def attached(operands: Any) -> Optimum:
        problem, revised = operands
        folded = problem.folded()[0]
        moving, seen = (folded, answer) if revised is None else revised(folded, answer)
        # The arithmetic of a single knot is quicker to repeat than to store.
        knots = getattr(problem.objective, "knots", None)
        has_kinks = problem.kind == "stored" and problem.objective._traits.kinked
        has_kinks &= knots is None or knots.shape[-1] > 1
        structure = once(_structure) if has_kinks and answer.active is not None else _structure
        held = structure(*lax.stop_gradient((folded, seen)))
        point = _Point(
            answer.x,
            answer.level if problem.kind == "stored" else None,
            None if problem.retention is None else answer.prices,
        )
        x, price_change, level = _attached(getattr(method, "compiled", True), moving, held, point)
        prices = answer.prices + price_change
        if not with_value:
            return Optimum(x, prices, None, level)
        value = problem.value(x, level, answer.ok)
        offsets = held.flows.offset, held.levels and held.levels.offset
        if any(each is not None for each in offsets):
            # On a kink, the value moves with the piece that sets the price. The other may be steep.
            beside: Any = [
                a if a is None or b is None else a + b
                for a, b in zip((x, level), offsets, strict=True)
            ]
            there = problem.value(beside[0], beside[1], answer.ok)
            value = jnp.where(jnp.isfinite(there), lax.stop_gradient(value), value)
            value += moving_zero(there)
        return Optimum(x, prices, value, level)

    results, changes = jvp_of_moving(attached, primals, tangents)
    integers = answer.blocks, answer.fault
    return (results, *integers), (changes, *map(no_tangent, integers))


class Structure(NamedTuple):
    """What stays fixed as the problem changes."""

    flows: ActiveSet
    levels: ActiveSet | None
    """None if they have no cost."""
    blocks: BlockSystem | None
    """Unless the levels' cost curves or kinks, the system falls apart into blocks."""


class _Point(NamedTuple):
    x: Array
    level: Array | None
    """None for an allocation."""
    prices: Array | None
    """None if nothing leaks. A solve can skip the results that nothing here uses."""


def _structure(problem: Problem, answer: Answer) -> Structure:
    if answer.active is None:
        return Structure(*basic_active_sets(problem, answer), None)
    terms, levels = answer.terms(problem) if problem.kind == "stored" else None, None
    flows = active_set_of(problem.measured(), answer.x, answer.prices, answer.ok, terms)
    if answer.roles is not None and answer.compliance is not None:
        flows = flows.with_roles(answer.roles, answer.compliance)
    if problem.level_cost is not None:
        levels = active_set_of(problem.levels, answer.level, jnp.zeros_like(answer.x), answer.ok)
    return Structure(flows, levels, block_system(flows, answer, problem))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(compiled: bool, problem: Problem, structure: Structure, point: _Point) -> Any:
    """x, a 0 that has the prices' derivative, and the levels."""
    return point.x, jnp.where(True, 0, point.x), point.level  # the 0 is batched as x is


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(compiled: bool, primals: Any, tangents: Any) -> Any:
    problem, (flows, levels, blocks), point = primals
    x, price_change, level = results = _attached(compiled, *primals)  # it differentiates again
    ok, zeros = flows.ok, jnp.zeros_like(x)
    level = zeros if level is None else jnp.where(ok, level, 0)
    prices = zeros if point.prices is None else lax.stop_gradient(point.prices) + price_change
    prices = jnp.where(jnp.isfinite(prices), prices, 0)

    def retention_of(problem: Problem) -> Array | None:
        return None if problem.retention is None else jnp.where(ok, problem.retention, 1)

    def conditions(problem: Problem) -> tuple[Array, ...]:
        """What the problem sets: slopes, where variables are held, and what arrives."""
        slope, place = (
            (zeros, zeros) if levels is None else slopes_and_holds(levels, level, problem.levels)
        )
        if blocks is not None:
            place = jnp.where(blocks.active == ON_CEILING, problem.ceiling, 0)
            place = jnp.where(blocks.active == ON_FLOOR, problem.floor, place)
        retention = retention_of(problem)
        arrived = carried_in(retention, level) - problem.alpha
        place, arrived = jnp.where(ok, place, 0), jnp.where(ok, arrived, 0)
        return (
            *slopes_and_holds(flows, x, problem),
            slope - next_worth(retention, prices),
            place,
            arrived,
        )

    changes = jvp_of_moving(conditions, problem, tangents[0])[1]
    d_slope, d_held, d_level_slope, d_level_held, d_arrived = changes
    retention, curvature = retention_of(problem), live_curvature(flows, x, problem.objective)
    sides = [
        -d_slope - curvature * d_held,
        d_arrived + d_held + carried_in(retention, d_level_held) - d_level_held,
    ]
    system = Linearised(jnp.where(flows.compliance > 0, curvature, 0), None, retention)
    if levels is not None:
        level_curvature = live_curvature(levels, level, problem.level_cost)
        system = system._replace(
            level_curvature=jnp.where(levels.compliance > 0, level_curvature, 0)
        )
        d_level_slope += level_curvature * d_level_held
    if point.level is not None:
        sides.append(-d_level_slope)

    if blocks is None:
        move, d_prices, *level_move = solve_tridiagonal(flows, levels, system, sides)
    else:
        move, d_prices, *level_move = blocks.solve(compiled, system, sides)
    d_level = jnp.where(ok, level_move[0] + d_level_held, 0) if level_move else None
    return results, (jnp.where(ok, move, 0) + d_held, jnp.where(ok, d_prices, 0), d_level)


_HEADROOM = 2.0**16
"""How far below overflow the square of a curvature must be, for its derivative to be taken."""


def _probe(held: ActiveSet, x: Array, where: Array) -> Array:
    return jnp.where(where, x if held.offset is None else x + held.offset, held.harmless)


def slopes_and_holds(held: ActiveSet, x: Array, box: Box) -> tuple[Array, Array]:
    """What the problem sets, with x fixed: each slope, and where each x is held."""
    slope = box.objective._detached(~held.regular, ~held.ok)._slope(_probe(held, x, held.regular))
    place = jnp.where(held.at_upper, box.upper, jnp.where(held.at_lower, box.lower, 0))
    if held.on_kink is not None and held.reach is not None:
        before, after = (
            jnp.where(held.on_kink, x + side, held.harmless) for side in (-held.reach, held.reach)
        )
        kink = box.objective._detached(~held.on_kink, ~held.ok)._kink(
            held.on_kink, before, after, held.prices
        )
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
