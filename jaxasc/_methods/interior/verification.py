"""What is decided about a store before the method runs, and the check of its answer."""

import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior.constants import CHECK_ULPS, FLOOR
from jaxasc._methods.interior.variables import Point, Program
from jaxasc._numerics.floats import epsilon, far_out, huge, minimum, tiny
from jaxasc._numerics.fusion import in_one_loop
from jaxasc._numerics.maps import times
from jaxasc._numerics.recurrences import recurrence
from jaxasc._numerics.sweeps import following, preceding
from jaxasc._numerics.tolerances import BOUND_ULPS, TERM_ULPS
from jaxasc._problems.box import Box, typical_size
from jaxasc._problems.optimality import stationary, underflow
from jaxasc._problems.problem import Problem
from jaxasc._status import Check, Fault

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
    both = forgiving(store.upper - store.alpha, *up), forgiving(store.alpha - store.lower, *down)
    (rise, floor), (fall, ceiling) = in_one_loop(both)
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
        rounding = CHECK_ULPS * epsilon(like.dtype) * (jnp.abs(box.lower) + size)
        on_a_pole = (box.objective._value(box.lower + like) == jnp.inf) & (box.lower > -jnp.inf)
        return on_a_pole & (room <= rounding)

    flow_room = ceiling + _highest(like, retention, falls, -store.floor)
    return is_held(store, flow_room) | is_held(store.levels, highest - store.floor)


def verify(store: Problem, program: Program, point: Point) -> list[Check]:
    precision, size = CHECK_ULPS * epsilon(point.x.dtype), program.size_at(point.x, point.level)
    primal, terms = program.primal_residual(point.x, point.level)
    optimal, loose, unseen = jnp.abs(primal) <= precision * (terms + FLOOR * size), [], []
    boxes, prices = (store, store.levels), program.prices_of(point.prices)
    for box, value, (price, scale) in zip(boxes, point[:2], prices, strict=True):
        nudge = precision * (jnp.abs(value) + FLOOR * size)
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
