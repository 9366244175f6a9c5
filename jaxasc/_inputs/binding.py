"""Bring objectives and the arrays beside them to one shape and precision."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasc._inputs.arrays import Shape, common_dtype, common_shape, with_rank
from jaxasc._inputs.compiling import compiled_call, is_plain
from jaxasc._inputs.cost import Cost
from jaxasc._inputs.labels import check_order, check_orientation, labelled_axes
from jaxasc._inputs.reading import Numbers, as_numbers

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
