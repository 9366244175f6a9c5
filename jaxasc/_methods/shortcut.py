"""A coarse grid of likely prices, which takes fewer rounds to search than all the floats do."""

import math

import jax.numpy as jnp
from jax import Array

from jaxasc._floats import clip, from_key, maximum, minimum, tiny, to_key
from jaxasc._methods.bracket import Grid
from jaxasc._problem import Problem
from jaxasc._schedules.base import Schedule


def likely_prices(schedule: Schedule, problem: Problem) -> tuple[Grid, int]:
    """An even grid for each row, and the rounds that it takes to search."""
    dtype = problem.alpha.dtype
    digits = int(jnp.finfo(dtype).nmant)
    least, most = _likely_range(schedule, problem)

    # The floats from a power of two to its double are evenly spaced, so they serve as the grid.
    # Its shift is a round number, which puts the price 0 on a grid point.
    span = maximum(most - least, maximum(jnp.abs(most) / 16, tiny(dtype) ** 0.5))
    bottom = to_key(2.1 * span) & -(1 << digits)
    width = from_key(bottom)
    shift = width - (jnp.floor(least / width * 64) - 1) / 64 * width

    # Interpolating within a cell is exact to rounding if H hardly curves there, and no variable
    # meets a bound there. The margin balances one more round against the odds of a full search.
    margin = 6 if dtype == jnp.float32 else 9
    for_bounds = math.prod(schedule.shape).bit_length() + margin
    for_curvature = 0 if problem.objective._traits.affine else digits // 2 + 8
    rounds = min(max(for_bounds, for_curvature), digits)
    unit = jnp.full((1,) * bottom.ndim, 1 << (digits - rounds), bottom.dtype)
    return Grid(bottom, bottom + (1 << digits), unit, shift), rounds


def _likely_range(schedule: Schedule, problem: Problem) -> tuple[Array, Array]:
    """Prices lie between the least and the greatest slope at any feasible point.

    The two points tried here need not be feasible, so this is only a guess.
    """

    def even_slope(problem: Problem, mean: Array) -> Array:
        slope = problem.objective._slope(clip(mean, problem.lower, problem.upper))
        return jnp.where((problem.lower < problem.upper) & jnp.isfinite(slope), slope, jnp.nan)

    def uneven_slope(problem: Problem, mean: Array) -> Array:
        x = clip(problem.alpha, -4 * jnp.abs(mean), 4 * jnp.abs(mean))
        slope = problem.objective._slope(clip(x, problem.lower, problem.upper))
        return jnp.where(jnp.isfinite(slope), slope, jnp.nan)

    mean = schedule.sum(problem.alpha) / schedule.n
    even, uneven = (
        schedule.map(slope, problem, mean, short=problem.objective._traits.cheap)
        for slope in (even_slope, uneven_slope)
    )
    # In this order, a NaN in `uneven` is ignored, and one in `even` drops the variable.
    least = schedule.min(lambda a, b: minimum(minimum(a, b), jnp.inf), uneven, even)
    most = schedule.max(lambda a, b: maximum(maximum(a, b), -jnp.inf), uneven, even)
    free_total = schedule.last(problem.floor) < schedule.last(problem.ceiling)
    least = jnp.where(free_total, minimum(least, 0), least)
    return least, jnp.where(free_total, maximum(most, 0), most)
