"""The one form that bisection solves. `solve`, `solve_nested` and most stores reduce to it."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._numerics.floats import clip, huge, maximum
from jaxasc._numerics.pytree import static
from jaxasc._numerics.sweeps import following, is_last
from jaxasc._objectives.base import Objective
from jaxasc._problems.box import (
    Box,
    Check,
    inflow_check,
    level_checks,
    nearest_to_zero,
    retention_check,
    valid,
)


class Problem(Box):
    """Minimise the objective subject to

        lower <= x <= upper,    floor <= level <= ceiling,
        level[e] = retention[e] * level[e - 1] + x[e] - alpha[e],    from a level of 0.

    Levels stay small where prefix sums grow, which keeps float32 accurate along long rows.
    """

    floor: Array
    ceiling: Array
    datum: Array
    """The size of the user's bounds on the level, whose rounding is forgiven."""
    kind: Literal["ascending", "nested", "stored"] = static()
    retention: Array | None = None
    """None if nothing leaks."""

    @property
    def next_retention(self) -> Array | None:
        """What the next period keeps of each level."""
        return None if self.retention is None else following(self.retention, 0)

    def is_final(self) -> Array:
        """Where no later period keeps any of the level, so that it is worth 0."""
        return is_last(self.alpha) if self.retention is None else following(self.retention, 0) == 0

    def searchable(self, like: Array) -> "Problem":
        """Folded, and with a finite box as large as `like`. Shared level bounds stay shared."""
        problem, limit, zeros = self.folded()[0], huge(like.dtype), jnp.zeros_like(like)
        row = with_rank(jnp.zeros(like.shape[-1], like.dtype), like.ndim)
        return problem._replace(
            alpha=problem.alpha + zeros,
            lower=clip(problem.lower, -limit, limit) + zeros,
            upper=clip(problem.upper, -limit, limit) + zeros,
            floor=problem.floor + row,
            # The checks forgive bounds that cross by a rounding error.
            ceiling=maximum(problem.ceiling, problem.floor) + row,
            retention=None if problem.retention is None else problem.retention + row,
        )

    def checks(self) -> list[Check]:
        """What can be told of the input before solving, the most basic first."""
        if self.kind == "ascending":
            return [
                valid(jnp.isfinite(self.alpha), "alpha is NaN or infinite. Give a finite value."),
                valid(
                    self.upper >= 0, "beta is negative or NaN. Give 0 or more, or inf for no cap."
                ),
                *self.cost_checks(),
            ]
        name = "prefix" if self.kind == "nested" else "level"
        *ends, order = level_checks(
            self.floor, f"{name}_min", self.ceiling, f"{name}_max", self.datum
        )
        inflow = [inflow_check(self.alpha)] if self.kind == "stored" else []
        leak = [] if self.retention is None else [retention_check(self.retention)]
        return [*leak, *inflow, *ends, *self.bound_checks(), order, *self.cost_checks()]


def ascending(objective: Objective, shape: Shape, alpha: Array, beta: Array) -> Problem:
    zero = with_rank(0, len(shape), alpha.dtype)
    last = with_rank(jnp.arange(shape[-1]) == shape[-1] - 1, len(shape))
    return Problem(
        objective, alpha, zero, beta, zero, jnp.where(last, zero, jnp.inf), zero, "ascending"
    )


def nested(
    objective: Objective,
    shape: Shape,
    prefix_min: Array,
    prefix_max: Array,
    lower: Array,
    upper: Array,
) -> Problem:
    """Levels are measured from the admissible prefix sum nearest to 0."""
    datum = nearest_to_zero(prefix_min, prefix_max)
    datum = jnp.broadcast_to(datum, (*datum.shape[:-1], shape[-1]))
    alpha = jnp.diff(datum, prepend=jnp.zeros_like(datum[..., :1]))
    return Problem(
        objective, alpha, lower, upper, prefix_min - datum, prefix_max - datum, datum, "nested"
    )


def stored(
    objective: Objective,
    _: Shape,
    alpha: Array,
    floor: Array,
    ceiling: Array,
    lower: Array,
    upper: Array,
    retention: Array | None = None,
) -> Problem:
    """The level is a store's own."""
    datum = nearest_to_zero(floor, ceiling)
    return Problem(objective, alpha, lower, upper, floor, ceiling, datum, "stored", retention)
