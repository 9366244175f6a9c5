"""The side of an objective that reading and broadcasting see: its parameters and their shapes."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxasc._inputs.arrays import Shape, with_rank
from jaxasc._inputs.labels import Axis, check_order, labelled_axes
from jaxasc._inputs.reading import as_numbers
from jaxasc._numerics.pytree import Pytree


class Cost(Pytree):
    """The base of `Objective`, which adds the mathematics."""

    _is_opaque: ClassVar[bool] = False
    """It holds a user's function, whose shape and precision show only when it is traced."""
    _lists: ClassVar[tuple[str, ...]] = ()
    """The parameters that have an extra last axis."""
    _axes: ClassVar[tuple[Axis, ...]] = ()
    """The labels that the parameters came with. They are no part of the pytree."""

    def __post_init__(self) -> None:
        if all(
            type(value) is float or isinstance(value, jax.Array) for value in vars(self).values()
        ):
            return
        given = self._parameters()
        self._keep_labels({self._label(k): v for k, v in given.items() if k not in self._lists})
        for name, value in given.items():
            value = as_numbers(value, self._label(name))
            vars(self)[name] = float(value) if isinstance(value, int) else value

    def _keep_labels(self, given: dict[str, Any]) -> None:
        if axes := labelled_axes(given):
            check_order(axes)
            vars(self)["_axes"] = tuple(axes)

    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _label(self, name: str) -> str:
        return f"{type(self).__name__}'s {name}"

    def _shapes(self) -> dict[str, Shape]:
        """What must broadcast against x, by name."""
        shapes = {}
        for name, value in self._parameters().items():
            if name in self._lists:
                shapes[self._label(f"{name} (less the last axis)")] = jnp.shape(value)[:-1]
            else:
                shapes[self._label(name)] = jnp.shape(value)
        return shapes

    def _bound(self, shape: Shape, dtype: np.dtype, values: list[Any]) -> "Cost":
        """This term for a problem of the given shape, whose data are `values`."""
        return self._map(lambda value, extra: with_rank(value, len(shape) + extra, dtype))

    def _map(self, function: Callable[[Any, bool], Any]) -> Self:
        """Apply `function(parameter, whether it has an extra axis)` to each parameter."""
        parameters = self._parameters().items()
        return self._replace(**{k: function(value, k in self._lists) for k, value in parameters})

    def _probe(self, shape: Shape, dtype: np.dtype) -> jax.ShapeDtypeStruct:
        """The type of an opaque term's result."""
        raise NotImplementedError

    def _terms(self) -> tuple["Cost", ...]:
        raise NotImplementedError

    @staticmethod
    def _sum_of(terms: list[Any]) -> "Cost":
        raise NotImplementedError
