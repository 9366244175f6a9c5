"""Mehrotra's predictor-corrector method. Each iteration takes these steps:

1. Residuals: of the balance (primal), of stationarity (dual), and μ, the mean of s * z.
2. Affine step: the Newton direction towards s * z = 0.
3. Centring: σ = (the μ that the affine step would reach / μ)³.
4. Corrector: the Newton direction towards s * z = σ μ, less the affine step's own ds * dz.
5. Step length: most of the way to the boundary, and less if the cost outgrows its model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasc._methods.interior import barrier, constants
from jaxasc._methods.interior.barrier import Iterate
from jaxasc._methods.interior.polish import Best, polish
from jaxasc._methods.interior.variables import Point, Program, Variables, row_mean
from jaxasc._numerics.floats import epsilon, huge
from jaxasc._numerics.loops import by_rows, iterate


class _State(NamedTuple):
    iterates: tuple[Iterate, ...]
    """Of each kind of variable."""
    prices: Array


class _Model(NamedTuple):
    """One kind of variable, linearised."""

    slope: Array
    curvature: Array
    price_scale: Array
    dual_residual: Array
    hessian: Array


class _Residuals(NamedTuple):
    size: Array
    models: list[_Model]
    primal: Array
    mu: Array
    relative_mu: Array
    relative_residual: Array
    diverged: Array


class _Attempts(NamedTuple):
    state: _State
    going: Array
    best: Best


def interior_point(program: Program) -> Point:
    """Get near, and polish. Rows that do not settle get nearer and try again. A row that
    diverges gives its last iterate, which shows why."""
    program, units = program.in_its_own_units()
    mu, eps = program.size * program.steepest_price, epsilon(program.size.dtype)
    first_target = program.system.tuning.first_target

    def attempt(last: _Attempts, attempts: Array) -> _Attempts:
        target = first_target ** (constants.TIGHTENING ** attempts.astype(mu.dtype))
        target = jnp.maximum(target, constants.LAST_TARGET * eps**2)

        def advance(now: tuple[_State, Array], taken: Array) -> tuple[_State, Array]:
            residuals = _residuals(program, now[0])
            far = residuals.relative_residual > jnp.maximum(target, constants.RESIDUAL_ULPS * eps)
            going = now[1] & ~residuals.diverged & (far | (residuals.relative_mu > target))
            return by_rows(going, _step(program, now[0], residuals, taken), now[0]), going

        state, _ = iterate(
            advance, last[:2], lambda now: now[1], constants.ITERATIONS, freeze=False
        )
        size, models, *_, diverged = _residuals(program, state)
        held = tuple(
            barrier.onto_active_set(each, at, model.price_scale / size + model.curvature)
            for each, at, model in zip(program.variables, state.iterates, models, strict=True)
        )
        runaway = Point(tuple(at.value for at in state.iterates), state.prices)
        best = Best(by_rows(last.going & diverged, runaway, last.best.point), last.best.error)
        point = Point(held, state.prices)
        best, settled = polish(program, point, size, last.going & ~diverged, best)
        return _Attempts(state, jnp.isfinite(size) & ~settled, best)

    iterates = tuple(barrier.centred(each, mu) for each in program.variables)
    state = _State(iterates, jnp.zeros_like(program.inflow))
    first = Point(tuple(each.start for each in program.variables), state.prices)
    start = _Attempts(state, jnp.isfinite(mu), Best(first, jnp.full_like(mu, jnp.inf)))
    point = iterate(attempt, start, lambda now: now.going, constants.ATTEMPTS, False).best.point
    return Point(tuple(a * units.amount for a in point.values), point.prices * units.price)


def _by_row(values: Array, like: Array) -> Array:
    return values if like.ndim == values.ndim else values[..., None]


def _mean_over_inequalities(iterates: tuple[Iterate, ...], terms: list[Array]) -> Array:
    count = sum(jnp.sum(at.multipliers != 0, (-2, -1), at.value.dtype) for at in iterates)
    return (sum(jnp.sum(each, (-2, -1)) for each in terms) / jnp.maximum(count, 1))[..., None]


def _residuals(program: Program, state: _State) -> _Residuals:
    """What is only rounding counts as 0. Chasing it would block the steps of tiny slacks."""
    values, tuning = tuple(at.value for at in state.iterates), program.system.tuning
    size, eps = program.size_at(values), epsilon(program.size.dtype)
    primal, terms = program.primal_residual(values)
    primal = jnp.where(jnp.abs(primal) <= eps * terms, 0, primal)
    prices = program.prices_of(state.prices)
    products = [at.slacks * at.multipliers for at in state.iterates]
    relative = [a / scale[..., None] for a, (_, scale) in zip(products, prices, strict=True)]
    mu, relative_mu = (_mean_over_inequalities(state.iterates, a) for a in (products, relative))
    flat = jnp.clip(relative_mu / size, eps, tuning.least_curvature)
    if tuning.stiffening:
        miss = jnp.max(jnp.abs(primal), -1, keepdims=True) / size
        lags = miss > jnp.maximum(relative_mu / size, constants.LAG_ULPS * eps)
        flat = jnp.where(lags, jnp.clip(tuning.stiffening * eps / miss, flat, 1), flat)

    def model_of(each: Variables, at: Iterate, price: tuple[Array, Array]) -> _Model:
        (slope, curvature), unit = each.slope_and_curvature(at.value, size), price[1] / size
        dual = price[0] - slope - barrier.slope(each, at)
        dual = jnp.where(each.movable & ~(jnp.abs(dual) <= eps * price[1]), dual, 0)
        # The upper limit only keeps the Newton system finite.
        hessian = jnp.minimum(
            curvature + barrier.curvature(at) + unit * flat,
            jnp.minimum(unit / eps**4, huge(size.dtype)),
        )
        return _Model(
            slope, curvature, price[1], dual, jnp.where(each.movable, hessian, unit / eps)
        )

    models = list(map(model_of, program.variables, state.iterates, prices))
    duals = [jnp.abs(a.dual_residual) / (a.price_scale + size * a.curvature) for a in models]
    residual = row_mean(jnp.abs(primal)) / size + sum(map(row_mean, duals))
    steepest = jnp.max(jnp.abs(state.prices), -1, keepdims=True) / program.steepest_price
    diverged = jnp.maximum(size / program.size, steepest) > tuning.farthest
    return _Residuals(size, models, primal, mu, relative_mu / size, residual, diverged)


def _step(program: Program, state: _State, residuals: _Residuals, taken: Array) -> _State:
    models, mu = residuals.models, residuals.mu
    price_scale = jnp.abs(state.prices) + program.typical_price
    give = constants.GIVE_ULPS * epsilon(mu.dtype) * residuals.size / price_scale
    solve = program.factor(tuple(model.hessian for model in models), give)

    def newton(wanted: list[Array]) -> tuple[list[Iterate], Array, Array]:
        """The direction if each s * z is to change by `wanted`, and the longest step along it."""
        parts = list(zip(state.iterates, wanted, models, program.variables, strict=True))
        duals = [model.dual_residual + barrier.right_side(at, a) for at, a, model, _ in parts]
        moves, d_prices = solve(tuple(duals), residuals.primal)
        changes = [
            barrier.direction(at, a, jnp.where(each.movable, move, 0))
            for move, (at, a, _, each) in zip(moves, parts, strict=True)
        ]
        lengths = map(barrier.longest_step, state.iterates, changes)
        return changes, d_prices, functools.reduce(jnp.minimum, lengths)

    products = [at.slacks * at.multipliers for at in state.iterates]
    affine, _, longest = newton([-each for each in products])
    length, second_order = jnp.minimum(longest, 1), [a.slacks * a.multipliers for a in affine]
    reached = (1 - length) * mu + length**2 * _mean_over_inequalities(state.iterates, second_order)
    least = (
        constants.UNDERSHOOT
        * constants.LAST_TARGET
        * epsilon(mu.dtype) ** 2
        / residuals.relative_mu
    )
    least = jnp.maximum(least, jnp.where(taken < constants.PATIENCE, 0, constants.CAUTIOUS_SIGMA))
    sigma = jnp.minimum(jnp.maximum(jnp.maximum(reached / mu, 0) ** 3, least), 1)
    centre = jnp.where(mu > 0, sigma * mu, 0)[..., None]
    changes, d_prices, longest = newton(
        [
            jnp.where(product > 0, centre - product - length[..., None] * error, 0)
            for product, error in zip(products, second_order, strict=True)
        ]
    )
    length = jnp.minimum(constants.STEP_FRACTION * longest, 1)
    if not all(each.is_quadratic for each in program.variables):
        length = _line_search(program, state, residuals, changes, length)
    direction = _State(tuple(changes), d_prices)
    moved = jax.tree.map(lambda a, b: a + _by_row(length, a) * b, state, direction)
    return _State(tuple(map(barrier.realigned, program.variables, moved.iterates)), moved.prices)


def _line_search(
    program: Program, state: _State, residuals: _Residuals, changes: list[Iterate], length: Array
) -> Array:
    def excess(
        each: Variables, at: Iterate, model: _Model, change: Iterate, length: Array
    ) -> Array:
        """Positive if the slopes outgrow their model along the step."""
        move = length * change.value
        miss = each.slope_and_curvature(at.value + move, residuals.size)[0] - model.slope
        miss -= model.curvature * move + constants.MODEL_TRUST * model.hessian * change.value
        terms = jnp.abs(model.slope) + model.curvature * jnp.abs(at.value) + model.price_scale
        return move * miss - constants.SLOPE_ULPS * epsilon(move.dtype) * terms * jnp.abs(move)

    def halve(now: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        parts = zip(program.variables, state.iterates, residuals.models, changes, strict=True)
        going = jnp.logical_not(sum(row_mean(excess(*each, now[0])) for each in parts) <= 0)
        return jnp.where(going, now[0] / 2, now[0]), going

    return iterate(halve, (length, jnp.isfinite(length)), lambda now: now[1], constants.HALVINGS)[0]
