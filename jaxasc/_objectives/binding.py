"""Bring an objective and the arrays beside it to one shape and precision, and mask gradients."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._arrays import Shape, common_dtype, common_shape, detach, with_rank
from jaxasc._labels import check_order, check_orientation, labelled_axes
from jaxasc._objectives.base import Objective, Sum
from jaxasc._objectives.custom import Custom, Traced
from jaxasc._reading import Numbers, as_numbers


def bind(
    objective: Objective, arguments: Mapping[str, Numbers]
) -> tuple[Objective, list[Array], Shape]:
    (objective,), arrays, shape = bind_all([objective], arguments)
    return objective, arrays, shape


def bind_all(
    objectives: list[Objective], arguments: Mapping[str, Numbers]
) -> tuple[list[Objective], list[Array], Shape]:
    """The objectives and the named arrays, all at one rank and precision, and their shape."""
    for objective in objectives:
        if not isinstance(objective, Objective):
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
        shapes |= {name + _suffix(i): shape for name, shape in _shapes(term).items()}
    values = jax.tree.leaves((terms, arguments))
    shape, dtype = common_shape(shapes), common_dtype(values)
    for term in terms:
        if isinstance(term, Custom):
            result = term._probe(shape, dtype)
            shape = common_shape(shapes | {"the rest": shape, "Custom's result": result.shape})
            dtype = np.promote_types(dtype, common_dtype([result, np.float32(0)]))
    check_orientation(axes, shape)

    def conform(term: Objective) -> Objective:
        if isinstance(term, Custom):
            return term._trace(shape, dtype, values)
        return _map(term, lambda value, extra: with_rank(value, len(shape) + extra, dtype))

    arrays = [with_rank(value, len(shape), dtype) for value in arguments.values()]
    return [Sum.of([conform(term) for term in group]) for group in groups], arrays, shape


def evaluate(objective: Objective, x: Numbers) -> Array:
    objective, (x,), shape = bind(objective, {"x": x})
    x = jnp.broadcast_to(x, shape)
    objective, masked = objective._unmasked()
    cost = guarded_value(objective, x, jnp.ones_like(x, bool), jnp.ones_like(x))
    cost = jnp.where(x < objective._domain(), jnp.inf, cost)
    return jnp.where(masked, jnp.where(x > 0, jnp.inf, jnp.zeros_like(x)), cost)


def guarded_value(objective: Objective, x: Array, rows: Array, harmless: Array) -> Array:
    """The cost, but constant outside `rows` and wherever a term's slope is not finite."""
    total = jnp.zeros_like(x)
    for term in objective._terms():
        fixed_term, fixed_x = lax.stop_gradient((term, x))
        regular = rows & jnp.isfinite(fixed_term._slope(fixed_x))
        live = detached(term, ~regular, ~rows)._value(jnp.where(regular, x, harmless))
        total += jnp.where(regular, live, fixed_term._value(fixed_x))
    return total


def total_cost(
    objective: Objective, x: Array, masked: Array | bool, ok: Array, harmless: Array
) -> Array:
    """Each row's cost, or NaN where it is not `ok`."""
    costs = guarded_value(objective, x, ok, harmless)
    return jnp.where(ok[..., 0], jnp.sum(jnp.where(masked, 0, costs), axis=-1), jnp.nan)


def detached(objective: Objective, elements: Array, rows: Array) -> Objective:
    """The objective with no gradient to or from the given elements, which include `rows`."""

    def one(term: Objective) -> Objective:
        if isinstance(term, Traced):
            return term._detached(elements, rows)
        return _map(
            term, lambda value, extra: detach(value, elements[..., None] if extra else elements)
        )

    return Sum.of([one(term) for term in objective._terms()])


def _map(term: Objective, function: Any) -> Objective:
    """Apply `function(parameter, whether it has an extra axis)` to each parameter."""
    parameters = term._parameters().items()
    return term._replace(
        **{name: function(value, name in term._lists) for name, value in parameters}
    )


def _read_again(term: Objective) -> Objective:
    """`jax.tree.map` can put anything into an objective, without calling its constructor."""
    leaves, structure = jax.tree.flatten(
        term, lambda node: isinstance(node, list) and not isinstance(term, Custom)
    )
    name = f"A parameter of {type(term).__name__}"
    read = [leaf if isinstance(leaf, jax.Array) else as_numbers(leaf, name) for leaf in leaves]
    axes = labelled_axes({f"{name} ({i})": leaf for i, leaf in enumerate(leaves)})
    return jax.tree.unflatten(structure, read)._replace(_axes=(*term._axes, *axes))


def _shapes(term: Objective) -> dict[str, Shape]:
    if isinstance(term, Custom):
        return {f"Custom's parameter {i}": jnp.shape(each) for i, each in enumerate(term.params)}
    shapes = {}
    for name, value in term._parameters().items():
        if name in term._lists:
            shapes[term._label(f"{name} (less the last axis)")] = jnp.shape(value)[:-1]
        else:
            shapes[term._label(name)] = jnp.shape(value)
    return shapes


def _suffix(position: int) -> str:
    return f" in term {position}" if position else ""
