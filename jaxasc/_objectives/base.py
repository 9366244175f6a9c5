"""What every objective offers."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._inputs.arrays import Numbers, describe, detach
from jaxasc._inputs.binding import Cost, bind
from jaxasc._numerics.floats import epsilon
from jaxasc._status import Check, Fault


class Traits(NamedTuple):
    """What is known of a family before its parameters are."""

    kinked: bool = False
    """The slope may jump."""
    stepped: bool = False
    """The slope is expected to be constant over whole intervals."""
    invertible: bool = False
    """`_inverse_slope` is given."""
    trusted: bool = True
    """The checks guarantee convexity."""
    has_pole: bool = False
    """The cost may be infinite at the edge of its domain."""
    quadratic: bool = False
    """It is defined everywhere, and its curvature is the same everywhere."""
    mask: float | None = None
    """The infinite value of its first parameter that masks a variable."""


def derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


class Objective(Cost):
    """A cost `sum_e w_e(x_e)`, with each `w_e` convex. Objectives are pytrees, and add with `+`.

    The families that jaxasc exports are the only subclasses; use `Custom` for any other cost.
    Every parameter broadcasts to (..., n), and is differentiable.

    >>> (Quadratic() + Linear([1, 2])).value([2, 2]).tolist()
    [4.0, 6.0]
    """

    __array_ufunc__ = None
    _family: ClassVar[Traits] = Traits()
    _is_linear: ClassVar[bool] = False
    _nonnegative: ClassVar[tuple[str, ...]] = ()
    """The parameters that convexity needs to be 0 or more."""

    def value(self, x: Numbers) -> Array:
        """The cost `w_e(x_e)` of each element of `x`: infinite outside the cost's domain."""
        objective, (x,), shape = bind(self, {"x": x})
        x = jnp.broadcast_to(x, shape)
        objective, masked = objective._unmasked()
        cost = objective._guarded_value(x, jnp.ones_like(x, bool), jnp.ones_like(x))
        cost = jnp.where(x < objective._domain(), jnp.inf, cost)
        return jnp.where(masked, jnp.where(x > 0, jnp.inf, jnp.zeros_like(x)), cost)

    def __add__(self, other: "Objective") -> "Objective":
        if not isinstance(other, Objective):
            return NotImplemented
        return Sum((*self._terms(), *other._terms()))

    def __radd__(self, other: int) -> "Objective":
        """Lets the built-in `sum` add objectives."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        fields = (f"{name}={describe(value)}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({', '.join(fields)})"

    def _terms(self) -> tuple["Objective", ...]:
        return (self,)

    @staticmethod
    def _sum_of(terms: list["Objective"]) -> "Objective":
        """The sum of bound terms, with the linear ones made one and put last."""
        merged = [term for term in terms if not term._is_linear]
        if linear := [term for term in terms if term._is_linear]:
            merged.append(jax.tree.map(lambda *costs: functools.reduce(jnp.add, costs), *linear))
        return merged[0] if len(merged) == 1 else Sum(tuple(merged))

    def _detached(self, elements: Array, rows: Array) -> "Objective":
        """This cost with no gradient to or from the given elements, which include `rows`."""
        return self._map(lambda a, extra: detach(a, elements[..., None] if extra else elements))

    def _guarded_value(self, x: Array, rows: Array, harmless: Array) -> Array:
        """The cost, but constant outside `rows` and wherever a term's slope is not finite."""
        total = jnp.zeros_like(x)
        for term in self._terms():
            fixed_term, fixed_x = lax.stop_gradient((term, x))
            regular = rows & jnp.isfinite(fixed_term._slope(fixed_x))
            live = term._detached(~regular, ~rows)._value(jnp.where(regular, x, harmless))
            total += jnp.where(regular, live, fixed_term._value(fixed_x))
        return total

    @jax.jit  # a derivative asks for it three times, and so traces it once
    def _total_cost(self, x: Array, masked: Array | bool, ok: Array, harmless: Array) -> Array:
        """Each row's cost, or NaN where it is not `ok`."""
        costs = self._guarded_value(x, ok, harmless)
        return jnp.where(ok[..., 0], jnp.sum(jnp.where(masked, 0, costs), axis=-1), jnp.nan)

    # The mathematics. A family gives `_value`, and whichever of the rest it has in closed form.

    @property
    def _traits(self) -> Traits:
        return self._family

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _slope(self, x: Array) -> Array:
        return derivative(self._value, x)[1]

    def _curvature(self, x: Array) -> Array:
        return derivative(self._slope, x)[1]

    def _inverse_slope(self, price: Array) -> Array:
        """The largest x whose slope is at most the price. NaN counts as infinity."""
        raise NotImplementedError

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        """`w(end) - w(start) - price * (end - start)`, with as little cancellation as can be."""
        step = end - start
        before, after = (
            self._value(detach(x, ~jnp.isfinite(self._slope(x)))) for x in (start, end)
        )
        plain = after - before - price * step
        # The slope's integral loses nothing to a large constant. Take it where the two agree.
        fixed, start, step = lax.stop_gradient((self, start, step))
        nodes, weights = (each.tolist() for each in np.polynomial.legendre.leggauss(8))
        rises = (fixed._slope(start + (node + 1) / 2 * step) - price for node in nodes)
        integral = step * sum(w / 2 * rise for w, rise in zip(weights, rises, strict=True))
        rounding = 2 * epsilon(step.dtype) * (jnp.abs(before) + jnp.abs(after))
        agree = (jnp.abs(integral - plain) < rounding) & jnp.isfinite(plain)
        refined = jnp.where(agree, plain - lax.stop_gradient(plain) + integral, plain)
        return jnp.where((step == 0) & jnp.isnan(refined), 0, refined)

    def _kink(self, where: Array, before: Array, after: Array, price: Any, /) -> Array:
        """A function that has the derivative of the kink's position, where one lies in between.

        Two pieces meet there, so it moves by the gap between their changes over the jump in slope.
        """
        jump = jnp.where(where, self._slope(after) - self._slope(before), 1)
        scale = lax.stop_gradient(1 / jump)  # or the square of a small jump would underflow
        return (self._value(before) - self._value(after)) * scale / (jump * scale)

    def _slope_scale(self, x: Array) -> Array | float:
        """The size of any terms that cancel within the slope, which sets its rounding error."""
        return 0.0

    def _gentlest_slope(self, x: Array) -> Array:
        """The size of the slope at x, leaving out any steeper pieces, which may be penalties."""
        return jnp.abs(self._slope(x))

    def _slope_factor(self) -> Array | float:
        """A slope below this multiple of the smallest float has underflowed."""
        return 0.0

    def _strictly_convex(self) -> Array | bool:
        """Where the minimiser is known to be unique."""
        return False

    def _domain(self) -> Array | float:
        """The lowest x at which the cost is defined."""
        return -jnp.inf

    def _unmasked(self) -> tuple[Self, Array | bool]:
        """Find the infinitely costly variables, and give them finite parameters."""
        if self._family.mask is None:
            return self, False
        name, value = next(iter(self._parameters().items()))
        masked = value == self._family.mask
        return self._replace(**{name: jnp.where(masked, 0, value)}), masked

    def _checks(self, inside: Array) -> Iterator[Check]:
        """What valid parameters satisfy, given a point `inside` the bounds."""
        for name, value in self._parameters().items():
            yield Check(jnp.isfinite(value), self._fault(name, "NOT_FINITE"))
        for name in self._nonnegative:
            yield Check(getattr(self, name) >= 0, self._fault(name, "NEGATIVE"))

    def _fault(self, parameter: str, flaw: str) -> int:
        """Only the families that users build have faults of their own."""
        name = f"{type(self).__name__}_{parameter}_{flaw}".upper()
        return Fault.__members__.get(name, Fault.MODEL_NOT_VALID)


class Sum(Objective):
    """What `+` makes."""

    terms: tuple[Objective, ...]

    def __post_init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _detached(self, elements: Array, rows: Array) -> Objective:
        return Sum(tuple(term._detached(elements, rows) for term in self.terms))

    def _terms(self) -> tuple[Objective, ...]:
        return self.terms

    def _total(self, part: Callable[[Objective], Any], combine: Any = operator.add) -> Any:
        return functools.reduce(combine, map(part, self.terms))

    def _less_linear(self, price: Array) -> Array:
        """The price less the linear term's unit cost."""
        return price - self.terms[-1]._slope(price) if self.terms[-1]._is_linear else price

    @property
    def _traits(self) -> Traits:
        each = [term._traits for term in self.terms if not term._is_linear]
        return Traits(
            kinked=any(traits.kinked for traits in each),
            stepped=all(traits.stepped for traits in each),
            invertible=len(each) == 1 and each[0].invertible,
            trusted=all(traits.trusted for traits in each),
            has_pole=any(traits.has_pole for traits in each),
            quadratic=all(traits.quadratic for traits in each),
        )

    def _value(self, x: Array) -> Array:
        return self._total(lambda term: term._value(x))

    def _slope(self, x: Array) -> Array:
        return self._total(lambda term: term._slope(x))

    def _inverse_slope(self, price: Array) -> Array:
        return self.terms[0]._inverse_slope(self._less_linear(price))

    def _divergence(self, start: Array, end: Array, price: Array) -> Array:
        first, *others = (term for term in self.terms if not term._is_linear)
        rest = sum(term._divergence(start, end, jnp.zeros_like(price)) for term in others)
        return first._divergence(start, end, self._less_linear(price)) + rest

    def _kink(self, where: Array, before: Array, after: Array, price: Array) -> Array:
        kink = self.terms[0]._kink if self._traits.invertible else super()._kink
        return kink(where, before, after, self._less_linear(price))

    def _slope_scale(self, x: Array) -> Array:
        return self._total(lambda term: jnp.abs(term._slope(x)) + term._slope_scale(x))

    def _gentlest_slope(self, x: Array) -> Array:
        return self._total(lambda term: term._gentlest_slope(x))

    def _slope_factor(self) -> Array | float:
        return self._total(lambda term: term._slope_factor())

    def _strictly_convex(self) -> Array | bool:
        return self._total(lambda term: term._strictly_convex(), operator.or_)

    def _domain(self) -> Array:
        return self._total(lambda term: term._domain(), lambda a, b: jnp.where(a >= b, a, b))

    def _unmasked(self) -> tuple[Self, Array | bool]:
        terms, masks = zip(*(term._unmasked() for term in self.terms), strict=True)
        return self._replace(terms=terms), functools.reduce(operator.or_, masks)

    def _checks(self, inside: Array) -> Iterator[Check]:
        for term in self.terms:
            yield from term._checks(inside)
