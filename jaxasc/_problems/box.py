"""Variables with a cost each, between bounds, and the checks on such input."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxasc._numerics.floats import clip, epsilon, from_key, interior_point, tiny, to_key
from jaxasc._numerics.pytree import Pytree
from jaxasc._numerics.sweeps import row_sums
from jaxasc._objectives.base import Objective
from jaxasc._status import Cause, Status

BOUND_ULPS = 8
"""By how much a user's bounds on a level may be off, having been rounded on their way here."""
_NEAR_HARMONIC = 16
"""Real prices, a few of them near 0, have their two means within about this factor."""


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

    def cost(self, x: Array, ok: Array) -> Array:
        """Each row's cost at x, or NaN where it is not `ok`."""
        box, masked = self.folded()
        return box.objective._total_cost(x, masked, ok, lax.stop_gradient(box).inside())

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
    ordered = floor <= ceiling + BOUND_ULPS * epsilon(datum.dtype) * jnp.abs(datum)
    complaint = f"{low} exceeds {high}. Order the two bounds."
    return [*_open_ended(floor, low, ceiling, high), feasible(ordered, complaint)]


def inflow_check(inflow: Array) -> Check:
    return valid(jnp.isfinite(inflow), "initial or inflow is NaN or infinite. Give a finite value.")


def retention_check(retention: Array) -> Check:
    complaint = "retention is negative, NaN or infinite. Give 0 or more: 1 is no leak."
    return valid((retention >= 0) & (retention < jnp.inf), complaint)


def typical_size(values: Array) -> Array:
    """The geometric mean of a row's sizes other than 0, which a few outliers hardly move. It is
    held near their harmonic mean, which not even many large ones can raise."""
    counted = jnp.abs(values) > tiny(values.dtype) ** 0.75  # so that the inverses' sum is finite
    sizes = jnp.where(counted, jnp.abs(values), 1)
    one = to_key(jnp.ones((), values.dtype))
    logarithms = (to_key(sizes) - one).astype(values.dtype)  # in other units, and to within 6%
    count, total, inverses = row_sums(
        counted.astype(values.dtype), logarithms, jnp.where(counted, 1 / sizes, 0)
    )
    geometric, harmonic = from_key((total / count).astype(one.dtype) + one), count / inverses
    return jnp.where(count > 0, jnp.minimum(geometric, _NEAR_HARMONIC * harmonic), 0)


def nearest_to_zero(low: Array, high: Array) -> Array:
    nearest = lax.stop_gradient(clip(0.0, low, high))
    return jnp.where(jnp.isfinite(nearest), nearest, 0)
