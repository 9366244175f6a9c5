"""A primal-dual interior point method with Mehrotra's corrector, finished on the active set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasc._kernel.dispatch import Kernel, Result, Routine
from jaxasc._numerics.floats import epsilon
from jaxasc._objectives.compiled import FAMILIES, term_operands
from jaxasc._methods.interior import barrier
from jaxasc._methods.interior.barrier import Iterate
from jaxasc._numerics.riccati import chain_of
from jaxasc._methods.interior.polish import Point, Task, finish, row_mean
from jaxasc._methods.interior.variables import Scales

_ATTEMPTS, _STEPS, _HALVINGS = 6, 40, 30
_MOST_TERMS_ON_THE_KERNEL = 4


class _State(NamedTuple):
    iterates: tuple[Iterate, ...]
    """The flows and the levels."""
    prices: Array

    def point(self) -> Point:
        return Point(self.iterates[0].value, self.iterates[1].value, self.prices)


def interior_point(task: Task) -> Point:
    """Get near, and try to finish. Rows that do not settle get nearer and try again."""
    product = task.guess.size * task.guess.price
    state = _State(
        tuple(barrier.centred(side, product) for side in task.sides), jnp.zeros_like(task.inflow)
    )
    is_single = product.dtype == jnp.float32

    def attempt(carry: Any) -> Any:
        count, state, best, going = carry
        target = (1e-4 if is_single else 1e-7) * (1e-2 if is_single else 1e-3) ** count.astype(
            product.dtype
        )

        def advance(carry: Any) -> Any:
            count, state, far = carry
            state = _where(far, _step(task, state), state)
            return count + 1, state, far & _is_far(task, state, target)

        state = lax.while_loop(
            lambda c: (c[0] < _STEPS) & jnp.any(c[2]), advance, (0, state, going)
        )[1]
        scales = task.scales(state.point())
        unit = scales.price / scales.size
        flow, level = (
            barrier.snapped(side, at, unit + side.slope_and_curvature(at.value, scales.size)[1])
            for side, at in zip(task.sides, state.iterates, strict=True)
        )
        point, settled = finish(task, Point(flow, level, state.prices), scales)
        usable = jnp.isfinite(row_mean(point.x + point.level + point.prices))
        return (
            count + 1,
            state,
            _where(going & usable, point, best),
            going & ~settled & jnp.isfinite(scales.price),
        )

    start = jnp.int32(0), state, state.point(), jnp.isfinite(product)
    return lax.while_loop(lambda c: (c[0] < _ATTEMPTS) & jnp.any(c[3]), attempt, start)[2]


def _where(rows: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where(rows if a.ndim == rows.ndim else rows[..., None], a, b), new, old
    )


def _mean_product(iterates: Any) -> Array:
    totals = [jnp.sum(at.gaps * at.forces, (-2, -1)) for at in iterates]
    walls = [jnp.sum(at.forces != 0, (-2, -1), at.forces.dtype) for at in iterates]
    return ((totals[0] + totals[1]) / jnp.maximum(walls[0] + walls[1], 1))[..., None]


def _misses(
    task: Task, state: _State, scales: Scales
) -> tuple[list[Array], list[Array], list[Array]]:
    """For each side: the smooth slope, its curvature, and the price less that slope."""
    prices = state.prices, task.level_prices(state.prices)[0]
    both = [
        side.slope_and_curvature(at.value, scales.size)
        for side, at in zip(task.sides, state.iterates, strict=True)
    ]
    slopes, curvatures = map(list, zip(*both, strict=True))
    return slopes, curvatures, [price - slope for price, slope in zip(prices, slopes, strict=True)]


def _is_far(task: Task, state: _State, target: Array) -> Array:
    point, scales = state.point(), task.scales(state.point())
    residual = row_mean(jnp.abs(task.imbalance(point.x, point.level)[0])) / scales.size
    _, curvatures, misses = _misses(task, state, scales)
    for side, at, curvature, miss in zip(
        task.sides, state.iterates, curvatures, misses, strict=True
    ):
        miss = jnp.where(
            side.lower < side.upper, miss + barrier.push(at, jnp.zeros_like(at.gaps)), 0
        )
        residual += row_mean(jnp.abs(miss) / (scales.price + scales.size * curvature))
    central = _mean_product(state.iterates) / scales.size / scales.price
    return (central > target) | (residual > jnp.maximum(target, 64 * epsilon(residual.dtype)))


def _step(task: Task, state: _State) -> _State:
    point, scales, eps = state.point(), task.scales(state.point()), epsilon(state.prices.dtype)
    unit = scales.price / scales.size
    slopes, curvatures, misses = _misses(task, state, scales)
    movable = [side.lower < side.upper for side in task.sides]
    bends = []
    for at, curvature, free in zip(state.iterates, curvatures, movable, strict=True):
        bounds, hinges = barrier.stiffness(at)
        bend = curvature + bounds + jnp.sum(hinges, -1) + unit * eps
        bends.append(jnp.where(free, jnp.minimum(bend, unit / eps**2), unit / eps))
    chain = chain_of(task.retention, 1 / bends[0], bends[1])
    imbalance = task.imbalance(point.x, point.level)[0]

    def newton(wanted: list[Array]) -> tuple[list[Iterate], Array, Array]:
        """The changes if each product is to change by `wanted`, and the longest step along them."""
        sides = list(zip(state.iterates, wanted, movable, strict=True))
        force, level_force = (
            jnp.where(free, miss + barrier.push(at, each), 0)
            for miss, (at, each, free) in zip(misses, sides, strict=True)
        )
        *moves, dp = chain.solve(force, level_force, imbalance)
        changes = [
            barrier.direction(at, each, jnp.where(free, move, 0))
            for move, (at, each, free) in zip(moves, sides, strict=True)
        ]
        return changes, dp, 1 / jnp.maximum(*map(barrier.shrinkage, state.iterates, changes))

    def moved(changes: list[Iterate], length: Array) -> tuple[Iterate, ...]:
        def add(a: Array, b: Array) -> Array:
            return a + (length if a.ndim == length.ndim else length[..., None]) * b

        return jax.tree.map(add, state.iterates, tuple(changes))

    # Predict by aiming at products of 0. Then aim as low as that got, and correct for its error.
    predicted, _, longest = newton([-at.gaps * at.forces for at in state.iterates])
    now, reached = (
        _mean_product(state.iterates),
        _mean_product(moved(predicted, jnp.minimum(longest, 1))),
    )
    aim = jnp.where(now > 0, now * jnp.clip(reached / now, 0, 1) ** 3, 0)[..., None]
    trust = jnp.minimum(longest, 1)[..., None]
    changes, dp, longest = newton(
        [
            jnp.where(
                at.forces > 0, aim - at.gaps * at.forces - trust * change.gaps * change.forces, 0
            )
            for at, change in zip(state.iterates, predicted, strict=True)
        ]
    )

    def overshoots(length: Array) -> Array:
        """Whether the slopes outgrow their model along the step."""
        excess = jnp.zeros_like(length)
        for k, (side, at) in enumerate(zip(task.sides, state.iterates, strict=True)):
            move = length * changes[k].value
            slope = side.slope_and_curvature(at.value + move, scales.size)[0]
            rounding = (
                8 * eps * (jnp.abs(slopes[k]) + curvatures[k] * jnp.abs(at.value) + scales.price)
            )
            miss = slope - slopes[k] - curvatures[k] * move
            excess += row_mean(
                move * (miss - 0.9 * bends[k] * changes[k].value) - rounding * jnp.abs(move)
            )
        return ~(excess <= 0) & jnp.isfinite(length)

    def halve(carry: Any) -> Any:
        count, length, long = carry
        length = jnp.where(long, length / 2, length)
        return count + 1, length, long & overshoots(length)

    length = jnp.minimum(0.99 * longest, 1)
    start = 0, 2 * length, jnp.isfinite(length)
    length = lax.while_loop(lambda c: (c[0] < _HALVINGS) & jnp.any(c[2]), halve, start)[1]
    return _State(moved(changes, length), state.prices + length * dp)


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Routine):
    """`interior_point` of a `Task`."""

    results = (Result(),) * 3

    def takes(self, platform: str, operands: Task, n: int) -> bool:
        terms = [side.smooth._terms() for side in operands.sides]
        known = all(type(term) in FAMILIES for each in terms for term in each)
        return platform == "cpu" and known and max(map(len, terms)) <= _MOST_TERMS_ON_THE_KERNEL

    def in_jax(self, operands: Task, like: Array) -> Point:
        zeros = jnp.zeros_like(like)
        sides = tuple(side._replace(start=side.start + zeros) for side in operands.sides)
        guess = Scales(*(each + zeros[..., :1] for each in operands.guess))
        return interior_point(
            Task(operands.inflow + zeros, operands.retention + zeros, guess, sides)
        )

    def on_kernel(self, operands: Task, like: Array, kernel: Kernel) -> list[Array]:
        arrays, options = [operands.inflow, operands.retention, *operands.guess], []
        for side in operands.sides:
            families, parameters = term_operands(side.smooth)
            arrays += [side.lower, side.upper, side.start, side.knots, side.jumps, *parameters]
            options += [len(families), *families]
        return kernel("interior", arrays, options)
