"""How objectives are handed to the kernel."""

from jax import Array

from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear, Piecewise, WholeQuadratic
from jaxasc._objectives.smooth import (
    Entropy,
    Exponential,
    Log,
    Power,
    Quadratic,
    Reciprocal,
    Tsallis,
)


class Local(Objective):
    """A model of a cost near the point `at`, for the kernel alone. With d = x - at, its slope is

        curvature * d / clip(1 + skew * d, 1 / 256, 256),

    so it can follow the cost towards a pole, where a parabola would overshoot.
    """

    at: Array
    curvature: Array
    skew: Array

    _nonnegative = ("curvature",)


FAMILIES = (
    Quadratic,
    Power,
    Log,
    Entropy,
    Reciprocal,
    Exponential,
    Tsallis,
    Linear,
    Local,
    Piecewise,
    WholeQuadratic,
)
"""In the order of `Families` in families.h."""


def has_struct(objective: Objective) -> bool:
    """Whether the kernel solves it directly: it is one of its families, perhaps plus `Linear`."""
    return objective._traits.invertible and type(objective._terms()[0]) in FAMILIES


def term_operands(objective: Objective) -> tuple[list[int], list[Array]]:
    """Each term's family, and all their parameters."""
    terms = objective._terms()
    parameters = [value for term in terms for value in term._parameters().values()]
    return [FAMILIES.index(type(term)) for term in terms], parameters
