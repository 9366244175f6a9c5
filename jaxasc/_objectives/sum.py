"""The sum of several objectives."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxasc._objectives.base import Frame, Objective, Requirement, Traits
from jaxasc._objectives.linear import Linear


class Sum(Objective):
    """What `+` makes."""

    terms: tuple[Objective, ...]

    def __post_init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _split(self) -> tuple[list[Objective], list[Array]]:
        """The terms that curve, or else one linear one, and the unit costs of the rest."""
        linear = [term for term in self.terms if isinstance(term, Linear)]
        curved = [term for term in self.terms if term not in linear] or [linear.pop()]
        return curved, [term.cost for term in linear]

    @property
    def _traits(self) -> Traits:
        curved, _ = self._split()
        if len(curved) == 1:
            return curved[0]._traits
        each = [term._traits for term in curved]
        return Traits(
            kinked=any(traits.kinked for traits in each),
            stepped=all(traits.stepped for traits in each),
            trusted=all(traits.trusted for traits in each),
        )

    def _total(self, part: Callable[[Objective], Any], combine: Any = operator.add) -> Any:
        return functools.reduce(combine, map(part, self.terms))

    def _value(self, x: Array) -> Array:
        return self._total(lambda term: term._value(x))

    def _slope(self, x: Array) -> Array:
        return self._total(lambda term: term._slope(x))

    def _inverse_slope(self) -> Partial | None:
        curved, costs = self._split()
        inverse = curved[0]._inverse_slope()
        if len(curved) > 1 or inverse is None:
            return None
        return Partial(_tilted, inverse, sum(costs))

    def _slope_scale(self, x: Array) -> Array:
        return self._total(lambda term: jnp.abs(term._slope(x)) + term._slope_scale(x))

    def _slope_factor(self) -> Array | float:
        return self._total(lambda term: term._slope_factor())

    def _strictly_convex(self) -> Array | bool:
        return self._total(lambda term: term._strictly_convex(), operator.or_)

    def _domain(self) -> Array:
        return self._total(lambda term: term._domain(), lambda a, b: jnp.where(a >= b, a, b))

    def _unmasked(self) -> tuple[Self, Array | bool]:
        terms, masks = zip(*(term._unmasked() for term in self.terms), strict=True)
        return self._replace(terms=terms), functools.reduce(operator.or_, masks)

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        for term in self.terms:
            yield from term._requirements(inside)

    def _terms(self) -> tuple[Objective, ...]:
        return self.terms

    def _conform(self, frame: Frame) -> Objective:
        return Sum(tuple(term._conform(frame) for term in self.terms))

    def _detached(self, elements: Array, rows: Array) -> Objective:
        return Sum(tuple(term._detached(elements, rows) for term in self.terms))


def _tilted(inverse_slope: Partial, cost: Array, price: Array) -> Array:
    return inverse_slope(price - cost)
