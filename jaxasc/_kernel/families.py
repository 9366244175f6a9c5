"""How objectives are handed to the kernel."""

from jax import Array

from jaxasc._objectives.base import Objective
from jaxasc._objectives.linear import Linear, Piecewise
from jaxasc._objectives.smooth import Entropy, Exponential, Log, Power, Quadratic, Reciprocal, Tsallis

FAMILIES = (Quadratic, Power, Log, Entropy, Reciprocal, Exponential, Tsallis, Linear, Piecewise)
"""In the order of `visit` in families.h."""


def has_struct(objective: Objective) -> bool:
    """Whether the kernel solves it directly: it is one of its families, perhaps plus `Linear`."""
    return objective._traits.invertible and type(objective._terms()[0]) in FAMILIES


def kernel_operands(objective: Objective) -> tuple[list[int], list[Array]]:
    """The family and whether a `Linear` is added; then the parameters, and that one's cost."""
    terms = objective._terms()
    parameters = [value for term in terms for value in term._parameters().values()]
    return [FAMILIES.index(type(terms[0])), len(terms) > 1], parameters
