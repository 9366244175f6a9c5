"""What every objective offers."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxasc._arrays import (
    Numbers,
    Shape,
    as_numbers,
    common_dtype,
    common_shape,
    describe,
    with_rank,
)
from jaxasc._pytree import Pytree


class Requirement(NamedTuple):
    met: Array
    complaint: str
    """What is wrong where it is not met, and the remedy."""


class Frame(NamedTuple):
    """The shape and precision of a problem, and all the data that set them."""

    shape: Shape
    dtype: np.dtype
    values: list[Any]


class Traits(NamedTuple):
    """What is known of a family before its parameters are."""

    kinked: bool = False
    """The slope may jump."""
    stepped: bool = False
    """The slope is expected to be constant over whole intervals."""
    affine: bool = False
    """The inverse slope is affine in the price."""
    cheap: bool = False
    """The inverse slope takes a few arithmetic operations, and can be inlined in a sweep."""
    trusted: bool = True
    """The requirements guarantee convexity."""


def derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def detach(value: Array, where: Array) -> Array:
    """`value`, but constant where asked. Not even a NaN flows back through those elements."""
    return jnp.where(where, lax.stop_gradient(value), value)


class Objective(Pytree):
    """A cost `sum_e w_e(x_e)`, with each `w_e` convex. Objectives are pytrees, and add with `+`.

    The families that jaxasc exports are the only subclasses; use `Custom` for any other cost.
    """

    __array_ufunc__ = None
    _family: ClassVar[Traits] = Traits()

    def value(self, x: Numbers) -> Array:
        """The cost `w_e(x_e)` of each element of `x`: infinite outside the cost's domain."""
        return self._value_of_rows(x, True)

    def __add__(self, other: "Objective") -> "Objective":
        if not isinstance(other, Objective):
            return NotImplemented
        from jaxasc._objectives.sum import Sum  # which is itself an Objective

        return Sum((*self._terms(), *other._terms()))

    def __radd__(self, other: int) -> "Objective":
        """Lets the built-in `sum` add objectives."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={describe(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            value = as_numbers(value, self._label(name))
            vars(self)[name] = float(value) if isinstance(value, int) else value

    def _value_of_rows(self, x: Numbers, wanted: Array | bool) -> Array:
        """`value`, with no gradient through the rows that are not `wanted`."""
        objective, (x, rows), shape = self._bind({"x": as_numbers(x, "x"), "the rows": wanted})
        x = jnp.broadcast_to(x, shape)
        objective, masked = objective._unmasked()
        cost = objective._guarded_value(x, rows > 0, jnp.ones_like(x))
        cost = jnp.where(x < objective._domain(), jnp.inf, cost)
        return jnp.where(masked, jnp.where(x > 0, jnp.inf, jnp.zeros_like(x)), cost)

    def _guarded_value(self, x: Array, rows: Array, harmless: Array) -> Array:
        """`_value`, but constant outside `rows` and wherever a term's slope is not finite."""
        total = jnp.zeros_like(x)
        for term in self._terms():
            fixed_term, fixed_x = lax.stop_gradient((term, x))
            regular = rows & jnp.isfinite(fixed_term._slope(fixed_x))
            live = term._detached(~regular, ~rows)._value(jnp.where(regular, x, harmless))
            total += jnp.where(regular, live, fixed_term._value(fixed_x))
        return total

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

    def _inverse_slope(self) -> Partial | None:
        """price -> the largest x whose slope is at most the price. NaN counts as infinity."""
        return None

    def _slope_scale(self, x: Array) -> Array | float:
        """The size of any terms that cancel within the slope, which sets its rounding error."""
        return 0.0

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
        return self, False

    def _requirements(self, inside: Array) -> Iterator[Requirement]:
        """What valid parameters satisfy, given a point `inside` the bounds."""
        for name, value in vars(self).items():
            complaint = f"{self._label(name)} is NaN or infinite. Give it a finite value."
            yield Requirement(jnp.isfinite(value), complaint)

    # Shapes, types and gradients of the parameters.

    def _label(self, name: str) -> str:
        return f"{type(self).__name__}'s {name}"

    def _nonnegative(self, name: str) -> Requirement:
        complaint = (
            f"{self._label(name)} is negative, so the cost is not convex. Keep it at 0 or above, "
            "for instance with a softplus."
        )
        return Requirement(getattr(self, name) >= 0, complaint)

    def _terms(self) -> tuple["Objective", ...]:
        return (self,)

    def _shapes(self) -> dict[str, Shape]:
        return {self._label(name): jnp.shape(value) for name, value in vars(self).items()}

    def _probe(self, shape: Shape, dtype: np.dtype) -> Any:
        """The type of any data that the parameters do not show."""
        return None

    def _conform(self, frame: Frame) -> "Objective":
        """This objective with every parameter at the problem's rank and precision."""
        return jax.tree.map(lambda leaf: with_rank(leaf, len(frame.shape), frame.dtype), self)

    def _bind(self, arguments: dict[str, Any]) -> tuple["Objective", list[Array], Shape]:
        """Bring this objective and the named arrays to one rank and one precision."""
        shapes = {name: jnp.shape(value) for name, value in arguments.items()}
        for position, term in enumerate(self._terms()):
            suffix = f" in term {position}" if position else ""
            shapes |= {name + suffix: shape for name, shape in term._shapes().items()}
        values = jax.tree.leaves((self, arguments))
        shape, dtype = common_shape(shapes), common_dtype(values)
        for term in self._terms():
            if (hidden := term._probe(shape, dtype)) is not None:
                shape = common_shape(shapes | {"the rest": shape, "Custom's result": hidden.shape})
                dtype = np.promote_types(dtype, common_dtype([hidden, np.float32(0)]))
        arrays = [with_rank(value, len(shape), dtype) for value in arguments.values()]
        return self._conform(Frame(shape, dtype, values)), arrays, shape

    def _detached(self, elements: Array, rows: Array) -> "Objective":
        """This objective with no gradient to or from the given elements, which include `rows`."""
        return jax.tree.map(lambda leaf: detach(leaf, elements), self)
