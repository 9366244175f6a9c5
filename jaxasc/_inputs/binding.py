"""Bring objectives and the arrays beside them to one shape and precision."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import (
    Numbers,
    Shape,
    as_leaf,
    as_numbers,
    common_dtype,
    common_shape,
    with_rank,
)
from jaxasc._inputs.compiling import compiled_call, is_plain
from jaxasc._inputs.labels import Axis, check_order, check_orientation, labelled_axes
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
        vars(self).update({name: as_leaf(a, self._label(name)) for name, a in given.items()})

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


_Objective = TypeVar("_Objective", bound=Cost)


def bind(
    objective: _Objective, arguments: Mapping[str, Numbers]
) -> tuple[_Objective, list[Array], Shape]:
    (objective,), arrays, shape = bind_all([objective], arguments)
    return objective, list(arrays.values()), shape


def bound_call(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    objectives: Sequence[Cost],
    arguments: Mapping[str, Numbers],
) -> Any:
    """`function(*settings, *bind_all(objectives, arguments))`, compiled.

    Plain arrays are bound within the program, so only the first call pays for that.
    """
    if all(map(is_plain, arguments.values())) and all(map(_is_plain_cost, objectives)):
        names, values = tuple(arguments), tuple(arguments.values())
        return compiled_call(_bind_and_call, (function, settings, names), objectives, values)
    objectives, arrays, shape = bind_all(objectives, arguments)
    return compiled_call(_call, (function, settings, shape), objectives, arrays)


def _bind_and_call(function: Any, settings: Any, names: Any, objectives: Any, values: Any) -> Any:
    return function(*settings, *bind_all(objectives, dict(zip(names, values, strict=True))))


def _call(function: Any, settings: Any, shape: Shape, objectives: Any, arrays: Any) -> Any:
    return function(*settings, objectives, arrays, shape)


def _is_plain_cost(objective: Cost) -> bool:
    return isinstance(objective, Cost) and all(
        not term._is_opaque and not term._axes and all(map(is_plain, vars(term).values()))
        for term in objective._terms()
    )


def bind_all(
    objectives: Sequence[Cost], arguments: Mapping[str, Numbers]
) -> tuple[list[Any], dict[str, Array], Shape]:
    """The objectives and the named arrays, all at one rank and precision, and their shape."""
    for objective in objectives:
        if not isinstance(objective, Cost):
            raise TypeError(
                "An objective or a level_cost must be one of jaxasc's, such as Quadratic(center), "
                f"but got {type(objective).__name__}. Wrap a function of your own in Custom."
            )
    groups = [[_read_again(term) for term in objective._terms()] for objective in objectives]
    terms = [term for group in groups for term in group]
    axes = labelled_axes(arguments) + [
        axis._replace(owner=axis.owner + _suffix(i))
        for i, t in enumerate(terms)
        for axis in t._axes
    ]
    check_order(axes)
    arguments = {name: as_numbers(value, name) for name, value in arguments.items()}

    shapes = {name: jnp.shape(value) for name, value in arguments.items()}
    for i, term in enumerate(terms):
        shapes |= {name + _suffix(i): shape for name, shape in term._shapes().items()}
    values = jax.tree.leaves((terms, arguments))
    shape, dtype = common_shape(shapes), common_dtype(values)
    for term in terms:
        if term._is_opaque:
            result = term._probe(shape, dtype)
            shape = common_shape(shapes | {"the rest": shape, "Custom's result": result.shape})
            dtype = np.promote_types(dtype, common_dtype([result, np.float32(0)]))
    check_orientation(axes, shape)

    bound = [[term._bound(shape, dtype, values) for term in group] for group in groups]
    arrays = {name: with_rank(value, len(shape), dtype) for name, value in arguments.items()}
    return [group[0]._sum_of(group) for group in bound], arrays, shape


def _read_again(term: Cost) -> Cost:
    """`jax.tree.map` can put anything into an objective, without calling its constructor."""
    leaves, structure = jax.tree.flatten(
        term, lambda node: isinstance(node, list) and not term._is_opaque
    )
    name = f"A parameter of {type(term).__name__}"
    read = [leaf if isinstance(leaf, jax.Array) else as_numbers(leaf, name) for leaf in leaves]
    axes = labelled_axes({f"{name} ({i})": leaf for i, leaf in enumerate(leaves)})
    return jax.tree.unflatten(structure, read)._replace(_axes=(*term._axes, *axes))


def _suffix(position: int) -> str:
    return f" in term {position}" if position else ""
