"""Stores whose cost on the level, if there is one, is linear.

A unit cost c on the level is a unit cost C on x, where C[e] = c[e] + retention[e + 1] * C[e + 1].
The search then finds price + C, so a C much larger than the prices would round them away. It is
large where a bound holds a level against a large cost, and there that cost can be cut to just
enough to hold it, which changes no answer. Rows that need this are solved again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import row_zeros
from jaxasc._methods.bisection.find import Find
from jaxasc._numerics.floats import epsilon, huge
from jaxasc._numerics.recurrences import recurrence
from jaxasc._numerics.sweeps import following, positions
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._problems.answer import ON_CEILING, ON_FLOOR, Answer
from jaxasc._problems.box import typical_size
from jaxasc._problems.nested import stored
from jaxasc._problems.store import Store, level_prices, store_of
from jaxasc._status import MAX_VARIABLES, NO_FAULT, Cause, Status

_PASSES = 8
"""Each gains about 17 bits in float32."""
_WANTED_BLUR, _ALLOWED_BLUR = 32, 256
"""How many times larger than a price the number that is searched for may be."""
_MARGIN_ULPS = 64
"""What is left of a multiplier that is cut: more than the error with which it was known."""

_FIND = Find(True, stored)
_BLURRED = Cause(
    Status.INACCURATE,
    "level_cost, added up over the later periods, is too large beside the prices here. Shorten "
    "the horizon, keep retention at 1 or less, or use float64.",
)


class _Pass(NamedTuple):
    taken: Array
    tilt: Array
    cut: Array
    """The side on which each level whose cost is cut must stay, or 0."""
    going: Array
    answer: Answer


@dataclasses.dataclass(frozen=True)
class StoreByBisection:
    compiled = True
    problem = staticmethod(store_of)

    def causes(self, operands: Any, shape: Shape) -> list[Cause]:
        objective, arrays = _as_nested(store_of(operands, shape))
        if operands[1] is not None:
            objective = _tilted(objective, operands[1].cost)
        return [*_FIND.causes((objective, arrays), shape), _BLURRED]

    def answer(self, operands: Any, shape: Shape) -> Answer:
        store = store_of(operands, shape)
        if operands[1] is None:
            return _FIND.answer(_as_nested(store), shape)
        like = row_zeros(operands, shape, store.inflow.dtype)
        return _with_level_cost(store, like, len(self.causes(operands, shape)) - 1)


def _as_nested(store: Store) -> tuple[Objective, list[Any]]:
    flow, level = store.flow, store.level
    ceiling = jnp.where(level.objective._unmasked()[1], level.lower, level.upper)
    return flow.objective, [
        -store.inflow,
        level.lower,
        ceiling,
        flow.lower,
        flow.upper,
        store.retention,
    ]


def _tilted(objective: Objective, tilt: Array) -> Objective:
    return Objective._sum_of([*objective._terms(), Linear(tilt)])


def _with_level_cost(store: Store, like: Array, cause_if_blurred: int) -> Answer:
    objective, arrays = _as_nested(store)
    cost = store.level.objective._unmasked()[0]._slope(like)
    onward = following(like + (1 if store.retention is None else store.retention), 0)

    def summed(scale: Array, add: Array) -> Array:
        limit = huge(like.dtype)  # an infinite cost would be read as a mask
        total = recurrence(like, scale, add, -limit, limit, reverse=True)
        return jnp.where(jnp.isfinite(add), total, jnp.nan)

    def solve(now: _Pass) -> _Pass:
        found = _FIND.answer((_tilted(objective, now.tilt), arrays), like.shape)
        prices = found.prices - now.tilt
        typical, terms = (
            _typical_price(store, found.x, cost),
            jnp.abs(found.prices) + jnp.abs(now.tilt),
        )
        rounding = (
            _MARGIN_ULPS * epsilon(like.dtype) * (terms + onward * following(terms, 0) + typical)
        )
        multiplier = cost - level_prices(store.retention, prices)
        on_floor, on_ceiling = found.level <= arrays[1], found.level >= arrays[2]
        pressed = jnp.where(on_floor & (multiplier > rounding), ON_FLOOR, 0)
        pressed = jnp.where(on_ceiling & (multiplier < -rounding), ON_CEILING, pressed)
        holds = jnp.where(now.cut > 0, on_floor, on_ceiling) & (now.cut * multiplier >= -rounding)
        holds |= (now.cut == 0) | (on_floor & on_ceiling)

        size = jnp.abs(prices) + typical
        blur = jnp.where(jnp.isfinite(prices) & (size > 0), jnp.abs(found.prices) / size, 0)
        bad = ~holds | (blur > _ALLOWED_BLUR)
        faults = jnp.where(bad, cause_if_blurred * MAX_VARIABLES + positions(like), NO_FAULT)
        answer = found._replace(
            prices=prices,
            active=jnp.where(now.cut != 0, now.cut.astype(jnp.int8), found.active),  # type: ignore[arg-type]
            fault=jnp.where(found.ok, jnp.min(faults, -1, keepdims=True), found.fault),
        )

        # The next tilt leaves each pressed level a multiplier of `rounding`, and no more.
        is_cut = (pressed != 0) & jnp.isfinite(multiplier)
        side = jnp.where(is_cut, pressed, 0).astype(like.dtype)
        searched = summed(
            onward,
            jnp.where(is_cut, side * rounding, jnp.nan_to_num(multiplier, posinf=0, neginf=0)),
        )
        tilt = summed(jnp.where(is_cut, 0, onward), jnp.where(is_cut, searched - prices, cost))
        going = now.going & found.ok & jnp.any(bad | (blur > _WANTED_BLUR), -1, keepdims=True)
        # A row that has stopped keeps its tilt, and so its answer.
        tilt, side = jnp.where(going, tilt, now.tilt), jnp.where(going, side, now.cut)
        return _Pass(now.taken + 1, tilt, side, going, answer)

    rows = jnp.zeros_like(like[..., :1], jnp.int32)
    blank = Answer(like, like, like, like.astype(jnp.int32), rows, like.astype(jnp.int8), like)
    start = _Pass(jnp.int32(0), summed(onward, cost), like, rows == 0, blank)
    answer = lax.while_loop(
        lambda now: (now.taken < _PASSES) & jnp.any(now.going), solve, start
    ).answer
    x, prices, level = jax.tree.map(lambda each: jnp.where(answer.ok, each, jnp.nan), answer[:3])
    return answer._replace(
        x=x, prices=prices, level=level, blocks=jnp.where(answer.ok, answer.blocks, -1)
    )


def _typical_price(store: Store, x: Array, level_cost: Array) -> Array:
    objective = store.flow.objective._unmasked()[0]
    size = jnp.mean(jnp.abs(x), -1, keepdims=True)
    of_flows = typical_size(objective._gentlest_slope(x) + size * objective._curvature(x))
    return jnp.where(of_flows > 0, of_flows, typical_size(level_cost))
