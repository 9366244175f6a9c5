"""Solve a batch of stores: decide what can be known beforehand, run the method, and verify."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import Deferred, Kernel, Result, Routine, run
from jaxasc._kernel.routines import recurrence
from jaxasc._methods.interior import constants
from jaxasc._methods.interior.mehrotra import interior_point
from jaxasc._methods.interior.newton_system import StoreSystem
from jaxasc._methods.interior.variables import Point, Program, Variables, program_of, variables_of
from jaxasc._numerics.floats import epsilon, far_out, huge, minimum, tiny
from jaxasc._numerics.sweeps import following, positions, preceding, times
from jaxasc._numerics.tolerances import BOUND_ULPS, TERM_ULPS
from jaxasc._objectives.compiled import FAMILIES
from jaxasc._problems.box import Box, stationary, typical_size, underflow
from jaxasc._problems.problem import Answer, Problem
from jaxasc._status import NO_FAULT, Check, Fault, first_fault


def solve_store(store: Problem, shape: Shape) -> Answer:
    results = *(Result(),) * 3, Result("int32"), Result("int32", length=1)
    return Answer(*run(Deferred(results, _solve), store, shape, store.alpha.dtype))


def _solve(store: Problem, like: Array) -> tuple[Array, ...]:
    like, shape = jnp.zeros_like(like), like.shape
    admitted, store = store.checks(), store.folded()[0]
    retention = 1 if store.retention is None else store.retention
    retention = jnp.where(positions(like) > 0, retention, 0).astype(like.dtype)
    in_reach, feasible = reachable(store, retention, like)
    admitted += [*in_reach, bounded(store, retention, like)]
    kinds = [variables_of(box, like) for box in (feasible, feasible.levels)]
    program = program_of(StoreSystem(retention), -store.alpha, kinds, like)
    early_fault = first_fault(admitted, shape)
    program = program._replace(size=jnp.where(early_fault == NO_FAULT, program.size, jnp.nan))
    *values, prices = run(
        _InteriorPoint((Result(),) * 3, compiled=True), program, shape, like.dtype
    )
    met = (price for price, _ in program.prices_of(prices))
    x, level = map(_within, (store, store.levels), program.variables, values, met)
    is_noise = jnp.abs(prices) <= epsilon(like.dtype) * program.typical_price
    point = Point((x, level), jnp.where(is_noise, 0, prices))
    fault = first_fault(verify(store, program, point), shape)
    if any(box.objective._traits.has_pole for box in (store, store.levels)):
        excused = (fault == NO_FAULT) | ~held_on_a_pole(store, retention, like)
        fault = jnp.minimum(first_fault([Check(excused, Fault.HELD_ON_A_POLE)], shape), fault)
    fault = jnp.minimum(early_fault, fault)

    ends = (level <= store.floor) | (level >= store.ceiling)
    blocks = recurrence(like, 1, preceding(ends, False)).astype(jnp.int32)
    return Answer(x, point.prices, level, blocks, fault).failing(fault)[:5]


def _within(box: Box, variables: Variables, value: Array, price: Array) -> Array:
    """A variable that the method kept fixed goes to the bound that its price presses it against."""
    bound = jnp.where(price > box.objective._slope(value), box.upper, box.lower)
    return jnp.where(variables.movable, jnp.clip(value, box.lower, box.upper), bound)


_LONGEST_IN_A_THREAD = 1024
"""A GPU gives each row one thread. A longer row is left to JAX, whose sweeps have log depth."""


class _InteriorPoint(Routine):
    def takes(self, platform: str, operands: Program, n: int) -> bool:
        terms = [each.smooth._terms() for each in operands.variables]
        known = all(type(term) in FAMILIES for each in terms for term in each)
        fits = platform == "cpu" or n <= _LONGEST_IN_A_THREAD
        return fits and known and max(map(len, terms)) <= constants.MOST_TERMS

    def in_jax(self, operands: Any, like: Array) -> tuple[Array, ...]:
        system = StoreSystem(operands.system.retention + like)
        values, prices = interior_point(operands._replace(system=system).spread(like, like))
        return *values, prices

    def on_kernel(self, operands: Any, like: Array, kernel: Kernel) -> list[Array]:
        costs = [each.smooth for each in operands.variables]
        return kernel("interior", *operands.for_the_kernel(operands.system.retention, costs))


_VISIBLE = 1 / 64
"""A curved cost must show its curvature over this part of the row's size."""


def _highest(like: Array, scale: Array, add: Array, ceiling: Array, reverse: bool = False) -> Array:
    """The most that can arrive in each period, if every earlier total is cut to its ceiling."""
    held = recurrence(like, scale, add, high=ceiling, reverse=reverse)
    return times(scale, (following if reverse else preceding)(held, 0)) + add


def reachable(store: Problem, retention: Array, like: Array) -> tuple[list[Check], Problem]:
    """Whether each level can be high enough, and low enough, but for rounding. And the store with
    its bounds moved by that rounding, since the method diverges on any that it cannot meet."""

    def forgiving(gain: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
        highest = _highest(like, retention, gain, ceiling)
        terms = jnp.abs(highest) + 2 * jnp.abs(gain) + jnp.abs(store.alpha)
        return gain + TERM_ULPS * epsilon(like.dtype) * terms, minimum(highest, floor)

    def reaches(gain: Array, floor: Array, ceiling: Array) -> Array:
        rounding = BOUND_ULPS * epsilon(like.dtype) * store.level_scale
        return ~(_highest(like, retention, gain, ceiling) + rounding < floor)

    up, down = (store.floor, store.ceiling), (-store.ceiling, -store.floor)
    rise, floor = forgiving(store.upper - store.alpha, *up)
    fall, ceiling = forgiving(store.alpha - store.lower, *down)
    checks = store.reach_checks(reaches(rise, *up), reaches(fall, *down))
    return checks, store._replace(floor=floor, ceiling=-ceiling)


def bounded(store: Problem, retention: Array, like: Array) -> Check:
    """Whether any prices are in range of all the slopes. That is the same sweep, backwards."""
    (least, most), (low, high) = _slope_range(store.levels, like), _slope_range(store, like)
    onward = following(retention, 0)
    high_enough = ~(_highest(like, onward, -least, high, reverse=True) < low)
    low_enough = ~(_highest(like, onward, most, -low, reverse=True) < -high)
    return Check(high_enough & low_enough, Fault.RUNS_OFF)


def _slope_range(box: Box, like: Array) -> tuple[Array, Array]:
    """The prices at which a variable has a best value. A curved cost never reaches its limits."""

    def limit(side: int, bound: Array) -> Array:
        slope = box.objective._slope(jnp.full_like(like, side * huge(like.dtype)))
        margin = TERM_ULPS * (epsilon(like.dtype) * jnp.abs(slope) + tiny(like.dtype))
        slope = jnp.where(box.objective._strictly_convex(), slope - side * margin, slope)
        return jnp.where(jnp.isinf(bound) & jnp.isfinite(slope), slope, side * jnp.inf)

    return limit(-1, box.lower), limit(1, box.upper)


def held_on_a_pole(store: Problem, retention: Array, like: Array) -> Array:
    """Where no feasible plan keeps x, or the level, off a point of infinite cost."""
    rises, falls = store.upper - store.alpha, store.alpha - store.lower
    onward = following(retention, 0)
    growth = jnp.where(onward > 0, 1 / onward, 0)
    room = jnp.where(onward > 0, growth * following(falls + like, 0), jnp.inf)
    ceiling = recurrence(like, growth, room, high=store.ceiling, reverse=True)
    highest = minimum(_highest(like, retention, rises, store.ceiling), ceiling)
    sizes = (typical_size(jnp.where(jnp.isfinite(a), a + like, 0)) for a in (rises, falls))
    size = sum(sizes, store.typical())

    def is_held(box: Box, room: Array) -> Array:
        rounding = constants.CHECK_ULPS * epsilon(like.dtype) * (jnp.abs(box.lower) + size)
        on_a_pole = (box.objective._value(box.lower + like) == jnp.inf) & (box.lower > -jnp.inf)
        return on_a_pole & (room <= rounding)

    flow_room = ceiling + _highest(like, retention, falls, -store.floor)
    return is_held(store, flow_room) | is_held(store.levels, highest - store.floor)


def verify(store: Problem, program: Program, point: Point) -> list[Check]:
    size = program.size_at(point.values)
    precision = constants.CHECK_ULPS * epsilon(size.dtype)
    primal, terms = program.primal_residual(point.values)
    optimal, loose, unseen = jnp.abs(primal) <= precision * (terms + constants.FLOOR * size), [], []
    boxes, prices = (store, store.levels), program.prices_of(point.prices)
    for box, value, (price, scale) in zip(boxes, point.values, prices, strict=True):
        nudge = precision * (jnp.abs(value) + constants.FLOOR * size)
        optimal &= stationary(
            box.objective, box.lower, box.upper, value, price, nudge, precision, scale
        )
        optimal &= (
            (box.lower <= value) & (value <= box.upper) & (jnp.abs(value) < far_out(value.dtype))
        )
        # A curved cost must curve enough to be seen through the rounding of the prices.
        lost = precision * program.typical_price + underflow(box.objective, value.dtype)
        reach = _VISIBLE * (size + jnp.abs(value)) + 4 * precision * program.size
        left, right = (box.objective._slope(value + each) for each in (-reach, reach))
        distance = jnp.minimum(
            jnp.where(value - reach > box.lower, jnp.abs(left - price), jnp.inf),
            jnp.where(value + reach < box.upper, jnp.abs(right - price), jnp.inf),
        )
        curved = box.objective._strictly_convex()
        loose.append(~(curved | (distance > lost + precision * scale)))
        unseen.append(curved & (distance <= lost) & (jnp.abs(price) <= lost))
    # Flows that their own costs pin down fix the levels too, and two such levels the flow between.
    unpinned, soft = jnp.any(loose[0] | unseen[0], -1, keepdims=True), loose[1] | unseen[1]
    in_doubt = (unseen[0] & (soft | preceding(soft, False))) | (unseen[1] & unpinned)
    trusted = all(box.objective._traits.trusted for box in boxes)
    return [
        Check(~in_doubt, Fault.UNRESOLVED),
        Check(optimal, Fault.NOT_CONVERGED if trusted else Fault.CUSTOM_NOT_CONVERGED),
    ]
