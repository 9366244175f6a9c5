"""The one internal form that `solve` and `solve_nested` both reduce to."""

from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._numerics.floats import clip, epsilon, huge, interior_point, maximum, tiny
from jaxasc._objectives.base import Objective
from jaxasc._numerics.pytree import Pytree, static
from jaxasc._status import Cause, Status


class Check(NamedTuple):
    """A condition on each variable, and what it means if it is not met."""

    met: Array
    cause: Cause


def valid(met: Array, complaint: str) -> Check:
    return Check(met, Cause(Status.INVALID_INPUT, complaint))


def feasible(met: Array, complaint: str) -> Check:
    return Check(met, Cause(Status.INFEASIBLE, complaint))


class Box(Pytree):
    """Variables with a cost each, between bounds."""

    objective: Objective
    alpha: Array
    """The demands, which also set the scale of x."""
    lower: Array
    upper: Array

    def inside(self) -> Array:
        """A harmless x: between the bounds, or above them where they meet."""
        return interior_point(self.lower, jnp.where(self.upper > self.lower, self.upper, jnp.inf))

    def typical(self) -> Array:
        """The size of a row's demands."""
        return jnp.mean(jnp.abs(self.alpha), -1, keepdims=True)

    def resolution(self) -> Array:
        """Differences in x smaller than this are lost in the row's sums."""
        return epsilon(self.alpha.dtype) / 8 * self.typical() + tiny(self.alpha.dtype)

    def folded(self) -> tuple[Self, Array | bool]:
        """Fold the objective's domain and masks into the bounds on x. Also returns the masks."""
        objective, masked = self.objective._unmasked()
        domain = objective._domain()
        lower = jnp.where(domain > self.lower, domain, self.lower)
        upper = jnp.where(masked, lower, self.upper)
        return self._replace(objective=objective, lower=lower, upper=upper), masked

    def cost_checks(self) -> list[Check]:
        folded, _ = self.folded()
        inside = jnp.where(folded.upper > folded.lower, folded.inside(), jnp.nan)
        return [
            *(valid(*requirement) for requirement in folded.objective._requirements(inside)),
            valid(folded.upper > -jnp.inf, "A masked variable has no lower bound. Give it one."),
            feasible(
                folded.lower <= folded.upper,
                "The objective is undefined at every x up to the upper bound. Raise that bound, or "
                "the objective's offset.",
            ),
        ]

    def bound_checks(self, low: str = "lower", high: str = "upper") -> list[Check]:
        return [
            *_open_ended(self.lower, low, self.upper, high),
            valid(self.lower <= self.upper, f"{low} exceeds {high}. Order the two bounds."),
        ]


def _open_ended(low: Array, low_name: str, high: Array, high_name: str) -> list[Check]:
    return [
        valid(low < jnp.inf, f"{low_name} is NaN or inf. Give a number, or -inf for none."),
        valid(high > -jnp.inf, f"{high_name} is NaN or -inf. Give a number, or inf for none."),
    ]


def level_checks(floor: Array, low: str, ceiling: Array, high: str, datum: Array) -> list[Check]:
    ordered = floor <= ceiling + 8 * epsilon(datum.dtype) * jnp.abs(datum)
    complaint = f"{low} exceeds {high}. Order the two bounds."
    return [*_open_ended(floor, low, ceiling, high), feasible(ordered, complaint)]


def inflow_check(inflow: Array) -> Check:
    return valid(jnp.isfinite(inflow), "initial or inflow is NaN or infinite. Give a finite value.")


class Problem(Box):
    """Minimise the objective subject to

        lower <= x <= upper,    floor <= level <= ceiling,    level = cumsum(x - alpha).

    Levels stay small where prefix sums grow, which keeps float32 accurate along long rows.
    """

    floor: Array
    ceiling: Array
    datum: Array
    """The size of the user's bounds on the level, whose rounding is forgiven."""
    kind: Literal["ascending", "nested", "stored"] = static()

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
        return [*inflow, *ends, *self.bound_checks(), order, *self.cost_checks()]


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
) -> Problem:
    """The level is a store's own."""
    return Problem(
        objective, alpha, lower, upper, floor, ceiling, nearest_to_zero(floor, ceiling), "stored"
    )


def nearest_to_zero(low: Array, high: Array) -> Array:
    nearest = lax.stop_gradient(clip(0.0, low, high))
    return jnp.where(jnp.isfinite(nearest), nearest, 0)
