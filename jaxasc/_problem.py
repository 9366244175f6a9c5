"""The one internal form that `solve` and `solve_nested` both reduce to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._arrays import Shape, with_rank
from jaxasc._floats import clip, epsilon, huge, interior_point, maximum, tiny
from jaxasc._objectives.base import Objective
from jaxasc._pytree import Pytree, static
from jaxasc._status import Cause, Status


class Check(NamedTuple):
    """A condition on each variable, and what it means if it is not met."""

    met: Array
    cause: Cause


def valid(met: Array, complaint: str) -> Check:
    return Check(met, Cause(Status.INVALID_INPUT, complaint))


def feasible(met: Array, complaint: str) -> Check:
    return Check(met, Cause(Status.INFEASIBLE, complaint))


class Problem(Pytree):
    """Minimise the objective subject to

        lower <= x <= upper,    floor <= level <= ceiling,    level = cumsum(x - alpha).

    Levels stay small where prefix sums grow, which keeps float32 accurate along long rows.
    """

    objective: Objective
    alpha: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    datum: Array
    """What was subtracted from the user's bounds to get the levels; its rounding is forgiven."""
    one_sided: bool = static()
    """Whether this is the paper's problem: a floor of 0, and no ceiling but the last, at 0."""

    def inside(self) -> Array:
        """A harmless x: between the bounds, or above them where they meet."""
        return interior_point(self.lower, jnp.where(self.upper > self.lower, self.upper, jnp.inf))

    def typical(self) -> Array:
        """The size of a row's demands."""
        return jnp.mean(jnp.abs(self.alpha), -1, keepdims=True)

    def resolution(self) -> Array:
        """Differences in x smaller than this are lost in the row's sums."""
        return epsilon(self.alpha.dtype) / 8 * self.typical() + tiny(self.alpha.dtype)

    def folded(self) -> tuple["Problem", Array | bool]:
        """Fold the objective's domain and masks into the bounds on x. Also returns the masks."""
        objective, masked = self.objective._unmasked()
        domain = objective._domain()
        lower = jnp.where(domain > self.lower, domain, self.lower)
        upper = jnp.where(masked, lower, self.upper)
        return self._replace(objective=objective, lower=lower, upper=upper), masked

    def searchable(self, like: Array) -> "Problem":
        """Folded, with a finite box, and with every bound as large as `like`."""
        problem, limit = self.folded()[0], huge(like.dtype)
        bounds = {
            "alpha": problem.alpha,
            "lower": clip(problem.lower, -limit, limit),
            "upper": clip(problem.upper, -limit, limit),
            "floor": problem.floor,
            # The checks forgive bounds that cross by a rounding error.
            "ceiling": maximum(problem.ceiling, problem.floor),
        }
        return problem._replace(**{name: each + jnp.zeros_like(like) for name, each in bounds.items()})

    def checks(self) -> list[Check]:
        """What can be told of the input before solving, the most basic first."""
        folded, _ = self.folded()
        inside = jnp.where(folded.upper > folded.lower, folded.inside(), jnp.nan)
        return [
            *self._bound_checks(),
            *(valid(*requirement) for requirement in folded.objective._requirements(inside)),
            valid(folded.upper > -jnp.inf, "A masked variable has no lower bound. Give it one."),
            feasible(
                folded.lower <= folded.upper,
                "The objective is undefined at every x up to the upper bound. Raise that bound, or "
                "the objective's offset.",
            ),
        ]

    def _bound_checks(self) -> list[Check]:
        if self.one_sided:
            return [
                valid(jnp.isfinite(self.alpha), "alpha is NaN or infinite. Give a finite value."),
                valid(
                    self.upper >= 0, "beta is negative or NaN. Give 0 or more, or inf for no cap."
                ),
            ]
        rounding = 8 * epsilon(self.datum.dtype) * jnp.abs(self.datum)
        return [
            valid(
                self.floor < jnp.inf, "prefix_min is NaN or inf. Give a number, or -inf for none."
            ),
            valid(
                self.ceiling > -jnp.inf,
                "prefix_max is NaN or -inf. Give a number, or inf for none.",
            ),
            valid(self.lower < jnp.inf, "lower is NaN or inf. Give a number, or -inf for none."),
            valid(self.upper > -jnp.inf, "upper is NaN or -inf. Give a number, or inf for none."),
            valid(self.lower <= self.upper, "lower exceeds upper. Order the two bounds."),
            feasible(
                self.floor <= self.ceiling + rounding,
                "prefix_min exceeds prefix_max. Order the two bounds.",
            ),
        ]


def ascending(objective: Objective, shape: Shape, alpha: Array, beta: Array) -> Problem:
    zero = with_rank(0, len(shape), alpha.dtype)
    last = with_rank(jnp.arange(shape[-1]) == shape[-1] - 1, len(shape))
    return Problem(objective, alpha, zero, beta, zero, jnp.where(last, zero, jnp.inf), zero, True)


def nested(
    objective: Objective,
    shape: Shape,
    prefix_min: Array,
    prefix_max: Array,
    lower: Array,
    upper: Array,
) -> Problem:
    """Levels are measured from the admissible prefix sum nearest to 0."""
    datum = lax.stop_gradient(clip(0.0, prefix_min, prefix_max))
    datum = jnp.broadcast_to(
        jnp.where(jnp.isfinite(datum), datum, 0), (*datum.shape[:-1], shape[-1])
    )
    alpha = jnp.diff(datum, prepend=jnp.zeros_like(datum[..., :1]))
    return Problem(
        objective, alpha, lower, upper, prefix_min - datum, prefix_max - datum, datum, False
    )
