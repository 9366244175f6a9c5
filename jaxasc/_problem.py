"""The one internal form that `solve` and `solve_nested` both reduce to."""

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._arrays import Shape, with_rank
from jaxasc._floats import clip, epsilon, huge, interior_point
from jaxasc._objectives.base import Objective
from jaxasc._pytree import Pytree
from jaxasc._status import Check, Status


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

    def inside(self) -> Array:
        """A harmless x: between the bounds, or above them where they meet."""
        return interior_point(self.lower, jnp.where(self.upper > self.lower, self.upper, jnp.inf))

    def with_finite_box(self) -> "Problem":
        limit = huge(self.alpha.dtype)
        lower, upper = (clip(bound, -limit, limit) for bound in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)


def _invalid(met: Array, complaint: str) -> Check:
    return Check(met, Status.INVALID_INPUT, complaint)


def _with_objective(problem: Problem, checks: list[Check]) -> tuple[Problem, Array, list[Check]]:
    """Fold the objective's masks and domain into the bounds on x. Also returns the masks."""
    objective, masked = problem.objective._unmasked()
    domain = objective._domain()
    lower = jnp.where(domain > problem.lower, domain, problem.lower)
    upper = jnp.where(masked, lower, problem.upper)
    problem = problem._replace(objective=objective, lower=lower, upper=upper)
    box = problem.with_finite_box()
    inside = jnp.where(upper > lower, box.inside(), jnp.nan)
    checks = [
        *checks,
        *(_invalid(*requirement) for requirement in objective._requirements(inside)),
        _invalid(upper > -jnp.inf, "A masked variable has no lower bound. Give it a finite one."),
        Check(
            lower <= upper,
            Status.INFEASIBLE,
            "The objective is undefined at every x up to the upper bound. Raise that bound, or the "
            "objective's offset.",
        ),
    ]
    return problem, jnp.asarray(masked), checks


def ascending(
    objective: Objective, shape: Shape, alpha: Array, beta: Array
) -> tuple[Problem, Array, list[Check]]:
    """The paper's Problem Π: levels of 0 or more, ending at 0."""
    zero = with_rank(0, len(shape), alpha.dtype)
    last = jnp.arange(shape[-1]) == shape[-1] - 1
    ceiling = jnp.where(with_rank(last, len(shape)), zero, jnp.inf)
    checks = [
        _invalid(jnp.isfinite(alpha), "alpha is NaN or infinite. Give it a finite value."),
        _invalid(beta >= 0, "beta is negative or NaN. Give a cap of 0 or more, or inf for none."),
    ]
    return _with_objective(Problem(objective, alpha, zero, beta, zero, ceiling, zero), checks)


def nested(
    objective: Objective, shape: Shape, prefix_min: Array, prefix_max: Array, lower: Array, upper: Array
) -> tuple[Problem, Array, list[Check]]:
    """Levels are measured from the admissible prefix sum nearest to 0."""
    datum = lax.stop_gradient(clip(0.0, prefix_min, prefix_max))
    datum = jnp.broadcast_to(datum, (*datum.shape[:-1], shape[-1]))
    alpha = jnp.diff(datum, prepend=jnp.zeros_like(datum[..., :1]))
    floor, ceiling = prefix_min - datum, prefix_max - datum
    rounding = 8 * epsilon(datum.dtype) * jnp.abs(datum)
    checks = [
        _invalid(prefix_min < jnp.inf, "prefix_min is NaN or +inf. Give a number, or -inf for none."),
        _invalid(prefix_max > -jnp.inf, "prefix_max is NaN or -inf. Give a number, or inf for none."),
        _invalid(lower < jnp.inf, "lower is NaN or +inf. Give a number, or -inf for none."),
        _invalid(upper > -jnp.inf, "upper is NaN or -inf. Give a number, or inf for none."),
        _invalid(lower <= upper, "lower exceeds upper. Order the two bounds."),
        Check(
            floor <= ceiling + rounding,
            Status.INFEASIBLE,
            "prefix_min exceeds prefix_max. Order the two bounds.",
        ),
    ]
    ceiling = jnp.where(ceiling < floor, floor, ceiling)
    return _with_objective(Problem(objective, alpha, lower, upper, floor, ceiling, datum), checks)
