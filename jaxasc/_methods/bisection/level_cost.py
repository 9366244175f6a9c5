"""Stores with a linear cost on the level.

A unit cost c on the level is a unit cost C on x, where, with ' for the next period,

    C = c + retention' * C'.

The search then finds price + C, so a C much larger than the prices would round them away. C is
large where a bound holds a level against a large cost. There the bound's multiplier,

    m = c + price - retention' * price',

can be taken off c, all but a margin, which changes no answer. Such rows are solved again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape
from jaxasc._kernel.dispatch import row_zeros
from jaxasc._kernel.routines import recurrence
from jaxasc._methods.bisection.find import Find
from jaxasc._numerics.floats import epsilon, huge
from jaxasc._numerics.loops import iterate
from jaxasc._numerics.sweeps import following
from jaxasc._numerics.tolerances import MULTIPLIER_ULPS, TIE_ULPS
from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear
from jaxasc._problems.box import typical_size
from jaxasc._problems.problem import ON_CEILING, ON_FLOOR, Answer, Problem, level_prices
from jaxasc._status import Check, Fault, first_fault

_PASSES = 8
"""Each gains about 17 bits in float32."""
_WANTED_RATIO, _ALLOWED_RATIO = 32, 256
"""How many times larger than a price the number that is searched for may be."""


class _Pass(NamedTuple):
    flow_cost: Array
    """C."""
    cut: Array
    """The side on which each level whose cost is cut must stay, or 0."""
    going: Array
    answer: Answer


def find_with_level_cost(problem: Problem, shape: Shape) -> Answer:
    like = row_zeros(problem, shape, problem.alpha.dtype)
    level_cost, masked = problem.levels.objective._unmasked()
    ceiling = jnp.where(masked, problem.floor, problem.ceiling)
    store = _Store(
        problem._replace(level_cost=None, ceiling=ceiling),
        level_cost._slope(like),
        following(like + (1 if problem.retention is None else problem.retention), 0),
    )
    rows = jnp.zeros_like(like[..., :1], jnp.int32)
    blank = Answer(like, like, like, like.astype(jnp.int32), rows, like.astype(jnp.int8), like)
    start = _Pass(_summed(store.onward, store.cost), like, rows == 0, blank)
    answer = iterate(store.solve, start, lambda now: now.going, _PASSES, freeze=False).answer
    return answer.failing(answer.fault)


def _summed(onward: Array, cost: Array) -> Array:
    limit = huge(cost.dtype)  # an infinite cost would be read as a mask
    total = recurrence(cost, onward, cost, -limit, limit, reverse=True)
    return jnp.where(jnp.isfinite(cost), total, jnp.nan)


class _Store(NamedTuple):
    problem: Problem
    cost: Array
    """c."""
    onward: Array
    """retention'."""

    def solve(self, now: _Pass, _: Array) -> _Pass:
        problem, shape = self.problem, self.cost.shape
        objective = Objective._sum_of([*problem.objective._terms(), Linear(now.flow_cost)])
        found = Find(compiled=True)(problem._replace(objective=objective), shape)
        prices, typical = found.prices - now.flow_cost, _typical_price(problem, found.x, self.cost)
        terms = jnp.abs(found.prices) + jnp.abs(now.flow_cost)
        terms += self.onward * following(terms, 0) + typical
        margin = MULTIPLIER_ULPS * epsilon(prices.dtype) * terms
        multiplier = self.cost - level_prices(problem.retention, prices)
        # A cut cost presses so lightly that its level can stop a rounding short of the bound.
        near = TIE_ULPS * epsilon(prices.dtype) * (jnp.abs(found.level) + jnp.abs(found.x))
        on_floor = found.level <= problem.floor + jnp.where(now.cut > 0, near, 0)
        on_ceiling = found.level >= problem.ceiling - jnp.where(now.cut < 0, near, 0)
        level = jnp.where(
            on_floor, problem.floor, jnp.where(on_ceiling, problem.ceiling, found.level)
        )

        holds = jnp.where(now.cut > 0, on_floor, on_ceiling) & (now.cut * multiplier >= -margin)
        holds |= (now.cut == 0) | (on_floor & on_ceiling)
        size = jnp.abs(prices) + typical
        ratio = jnp.where(jnp.isfinite(prices) & (size > 0), jnp.abs(found.prices) / size, 0)
        bad = ~holds | (ratio > _ALLOWED_RATIO)
        fault = first_fault([Check(~bad, Fault.LEVEL_COST_TOO_LARGE)], shape)
        answer = found._replace(
            prices=prices,
            level=level,
            active=jnp.where(now.cut != 0, now.cut.astype(jnp.int8), found.active),  # type: ignore[arg-type]
            fault=jnp.where(found.ok, fault, found.fault),
        )

        pressed = jnp.where(on_floor & (multiplier > margin), ON_FLOOR, 0)
        pressed = jnp.where(on_ceiling & (multiplier < -margin), ON_CEILING, pressed)
        cut = jnp.where(jnp.isfinite(multiplier), pressed, 0).astype(prices.dtype)
        left = jnp.where(cut != 0, cut * margin, jnp.nan_to_num(multiplier, posinf=0, neginf=0))
        searched = _summed(self.onward, left)
        flow_cost = _summed(
            jnp.where(cut != 0, 0, self.onward), jnp.where(cut != 0, searched - prices, self.cost)
        )
        going = now.going & found.ok & jnp.any(bad | (ratio > _WANTED_RATIO), -1, keepdims=True)
        # A row that has stopped keeps its costs, and so its answer.
        flow_cost, cut = jnp.where(going, flow_cost, now.flow_cost), jnp.where(going, cut, now.cut)
        return _Pass(flow_cost, cut, going, answer)


def _typical_price(problem: Problem, x: Array, level_cost: Array) -> Array:
    objective = problem.objective._unmasked()[0]
    size = jnp.mean(jnp.abs(x), -1, keepdims=True)
    of_flows = typical_size(objective._gentlest_slope(x) + size * objective._curvature(x))
    return jnp.where(of_flows > 0, of_flows, typical_size(level_cost))
