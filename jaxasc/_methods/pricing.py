"""From a bracket to one price for each block, finite wherever a finite one is valid."""

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, interpolate, maximum, minimum
from jaxasc._methods.bracket import Bracket, Grid, pinned
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule


def block_prices(
    schedule: Schedule,
    problem: Problem,
    grid: Grid,
    bracket: Bracket,
    x: Array,
    share: Array,
    exact: Array | bool,
) -> Array:
    """The least valid price, as in the paper, or the greatest if there is no least.

    More than one is valid only in a block whose variables all lie on bounds, which is rare.
    """
    key = bracket.key

    def within_cell(grid: Grid, key: Array, share: Array) -> Array:
        return interpolate(grid.price(key - grid.unit), grid.price(key), share)

    price = schedule.map(within_cell, grid, key, share)

    def choose() -> Array:
        return _choose(
            schedule, problem, grid, bracket, x, price, (share == 1) & jnp.logical_not(exact)
        )

    def unusual(grid: Grid, key: Array, x_low: Array, x: Array, upper: Array) -> Array:
        return (grid.sunk(key) | grid.soared(key) | ((x_low < x) & (x >= upper))).astype(x.dtype)

    if exact is True:
        return choose()
    needed = schedule.max(unusual, grid, key, bracket.x_low, x, problem.upper)
    return schedule.cond(jnp.any(needed > 0), choose, lambda: price)


def _choose(
    schedule: Schedule,
    problem: Problem,
    grid: Grid,
    bracket: Bracket,
    x: Array,
    price: Array,
    filled: Array,
) -> Array:
    key = bracket.key
    sunk, soared = grid.sunk(key), grid.soared(key)
    slope = problem.objective._slope(x)
    movable, linked = problem.lower < problem.upper, problem.floor < problem.ceiling

    # A block with every variable on its lower bound takes the lowest of their slopes and of its
    # neighbours' prices.
    settled = jnp.where(sunk | soared, jnp.inf, price)
    before = schedule.shift(jnp.where(linked, settled, jnp.inf), -1, jnp.inf)
    after = jnp.where(linked, schedule.shift(settled, 1, 0), jnp.inf)
    limit = minimum(jnp.where(movable, maximum(slope, -jnp.inf), jnp.inf), minimum(before, after))
    # A block that fills up inside a coarse cell takes the slope of the last variable to do so.
    filled_at = jnp.where((bracket.x_low < x) & (x >= problem.upper), slope, -jnp.inf)

    low, high = pinned(key, schedule.shift(key, 1, grid.zero), problem.floor, problem.ceiling)
    best = schedule.block_max(
        jnp.where(sunk, -limit, filled_at), (low >= high) | (schedule.index() == schedule.n - 1)
    )
    filled &= (key != grid.zero) & (best > -jnp.inf)
    price = jnp.where(
        sunk, -best, jnp.where(filled, clip(best, grid.price(key - grid.unit), price), price)
    )

    # A block that is short by a rounding error, or cannot move at all, takes the row's top price.
    unlimited = soared | (price == jnp.inf)
    top = schedule.max(
        jnp.where(unlimited, jnp.where(movable, minimum(slope, jnp.inf), -jnp.inf), price)
    )
    top = jnp.where(schedule.last(linked) | (top == -jnp.inf), maximum(top, 0), top)
    return jnp.where(unlimited, top, price)
