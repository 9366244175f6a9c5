"""The entry point for networks."""

import difflib
import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasc._derivatives.network import Optimum, attached
from jaxasc._inputs.arrays import Shape, as_numbers, common_shape, is_just
from jaxasc._inputs.binding import bound_call
from jaxasc._inputs.labels import check_order, check_orientation
from jaxasc._kernel.dispatch import Deferred, Result, run
from jaxasc._methods import switching
from jaxasc._methods.interior.network import solve
from jaxasc._numerics.floats import epsilon
from jaxasc._objectives.base import Objective
from jaxasc._objectives.custom import Custom, CustomInBoth
from jaxasc._problems.components import Flow, Peak, Store
from jaxasc._problems.lowering import lowered
from jaxasc._solution import NetworkSolution
from jaxasc._solvers.common import check_one_for_a_row, check_shape
from jaxasc._status import MAX_VARIABLES, NO_FAULT, status_of

_MOST_STORES, _MOST_FLOWS = 32, 96
"""The work grows as the cube of the stores, and the program with the flows."""
_MOST_SHARED = 768
"""Shared stores times periods: the side of a dense matrix."""


def solve_network(
    stores: Mapping[str, Store],
    flows: Mapping[str, Flow],
    *,
    gap: float = 1e-6,
    max_nodes: int = 10_000,
) -> NetworkSolution:
    """Minimise the costs of all flows, levels and peaks. For each store k and period e::

        level[k][e] = retention * level[k][e - 1] + inflow
                      + sum over flows f of into[k] * x[f][e]
                      + sum over stores j of feeds[k] * level[j][e]

    Every number broadcasts to (..., n). The method computes in float64, whatever their type.

    Args:
        stores: by name. There may be 32, counting each peak and each cyclic level as one more.
            The shared ones, times n, may be 768.
        flows: by name. There may be 96.
        gap: with `least` or `excludes`, SOLVED means that `value - bound <= gap * abs(value)`.
        max_nodes: the most relaxations that this search may solve for a row.

    Returns:
        A `NetworkSolution`.

    >>> stores = {"car": Store(level_min=[0, 0, 13])}
    >>> flows = {"plug": Flow({"car": 1}, Linear([10, 20, 30]), upper=11, least=4)}
    >>> solve_network(stores, flows).x["plug"].round(4).tolist()
    [9.0, 4.0, 0.0]
    """
    _check_parts(stores, flows)
    if not isinstance(max_nodes, int | np.integer) or max_nodes < 1:
        raise ValueError(f"max_nodes must be a plain int of 1 or more, but is {max_nodes!r}.")
    if not isinstance(gap, jax.core.Tracer) and (np.ndim(gap) or not 0 <= gap < 1):
        raise ValueError(f"gap must be one number from 0 to below 1, such as 1e-4, but is {gap!r}.")
    leaves, structure = jax.tree.flatten_with_path(
        {"stores": dict(stores), "flows": dict(flows)}, lambda node: isinstance(node, Objective)
    )
    given = {path[0].key + jax.tree_util.keystr(path[1:]): leaf for path, leaf in leaves}
    costs = {name: each for name, each in given.items() if isinstance(each, Objective)}
    numbers = {name: as_numbers(each, name) for name, each in given.items() if name not in costs}
    _check_shapes(stores, flows, costs, numbers)
    buses = frozenset(
        name
        for name, each in stores.items()
        if each.cost is None and is_just(each.level_min, 0) and is_just(each.level_max, 0)
    )
    names = tuple((name, name in costs) for name in given)
    settings = structure, names, buses, min(int(max_nodes), 2**31 - 1)
    gap = gap if isinstance(gap, jax.core.Tracer) else float(gap)
    return bound_call(_solve, settings, list(map(_in_both, costs.values())), numbers | {"gap": gap})


def _in_both(cost: Objective) -> Objective:
    terms = (CustomInBoth(a.params, a.weights) if type(a) is Custom else a for a in cost._terms())  # type: ignore[arg-type]
    return functools.reduce(operator.add, terms)


def _check_parts(stores: Any, flows: Any) -> None:
    for parts, kind, argument in (stores, Store, "stores"), (flows, Flow, "flows"):
        items = parts.items() if isinstance(parts, Mapping) else [(None, None)]
        if not all(isinstance(name, str) and isinstance(each, kind) for name, each in items):
            raise TypeError(
                f"{argument} must be a dict from a name, a string, to a {kind.__name__}."
            )

    def check_name(name: Any, among: Any, kind: str, user: str) -> None:
        if name not in among:
            near = difflib.get_close_matches(str(name), among, 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"Choose from {sorted(among)}."
            raise ValueError(f"{user} names {name!r}, which is no {kind}. {remedy}")

    for name, store in stores.items():
        check_one_for_a_row(store.initial, f"stores[{name!r}].initial")
        for other in store.feeds:
            check_name(other, stores, "store", f"stores[{name!r}].feeds")
            if store.shared and not stores[other].shared:
                raise ValueError(
                    f"The shared store {name!r} feeds {other!r}, which each row has to itself. "
                    "Share that too, or join the two with a flow."
                )
    for name, flow in flows.items():
        for other in flow.into:
            check_name(other, stores, "store", f"flows[{name!r}].into")
        if flow.excludes is not None:
            check_name(
                flow.excludes, flows.keys() - {name}, "other flow", f"flows[{name!r}].excludes"
            )
        is_switched = flow.excludes is not None or flow.least is not None
        if is_switched and any(store.shared for store in stores.values()):
            raise ValueError(
                f"The flow {name!r} has least or excludes, which cannot go with a shared store. "
                "Solve without them, and then each row by itself at the shared store's prices."
            )
    count = sum(1 + a.cyclic for a in stores.values()) + sum(len(a.peaks) for a in flows.values())
    if not stores or count > _MOST_STORES or len(flows) > _MOST_FLOWS:
        raise ValueError(
            f"A network may have from 1 to {_MOST_STORES} stores, peaks and cyclic levels, and "
            f"{_MOST_FLOWS} flows, but this has {count} and {len(flows)}. Put like sites in the "
            "rows of a batch, and join them with a Store(shared=True)."
        )


def _check_shapes(stores: Any, flows: Any, costs: dict[str, Any], numbers: dict[str, Any]) -> None:
    shapes = {name: jnp.shape(each) for name, each in numbers.items()}
    parts: list[Store | Flow | Peak] = [*stores.values(), *flows.values()]
    parts += [peak for flow in flows.values() for peak in flow.peaks]
    axes = [a._replace(owner=f"{a.owner} ({k})") for k, b in enumerate(parts) for a in b._axes]
    for name, cost in costs.items():
        for k, term in enumerate(cost._terms()):
            shapes |= {f"{name} ({a}{' again' * k})": b for a, b in term._shapes().items()}
            axes += [axis._replace(owner=name) for axis in term._axes]
    check_order(axes)
    check_orientation(axes, common_shape(shapes))
    shared = tuple(f"stores[{name!r}]" for name, store in stores.items() if store.shared)
    for name, shape in shapes.items():
        if name.startswith(shared) and shape[-2:-1] not in ((), (1,)):
            raise ValueError(
                f"{name} has shape {shape}, but the store is shared by the rows of the last batch "
                "axis. Give it a length of 1 there."
            )


def _solve(
    structure: Any,
    names: tuple[tuple[str, bool], ...],
    buses: frozenset[str],
    max_nodes: int,
    costs: list[Objective],
    arrays: dict[str, Array],
    shape: Shape,
) -> NetworkSolution:
    check_shape(shape)
    remaining, gap = iter(costs), lax.stop_gradient(arrays["gap"])
    given = structure.unflatten([next(remaining) if a else arrays[name] for name, a in names])
    stores, flows = given["stores"], given["flows"]
    if len(shape) == 1:  # one row shares with no other
        stores = {name: each._replace(shared=False) for name, each in stores.items()}
    if 0 in shape:
        raise ValueError(f"A network needs at least one row and one period, but has shape {shape}.")
    parts = lowered(stores, flows, buses, shape, jnp.zeros((1,) * len(shape), gap.dtype))
    network, places = parts.finish()
    pattern = network.pattern
    if pattern.shared * pattern.n > _MOST_SHARED:
        raise ValueError(
            f"The shared stores times the periods may be {_MOST_SHARED}, but are {pattern.shared} "
            f"times {pattern.n}. Use longer periods, or solve one stretch after another."
        )
    if max(pattern.variables, len(stores) + len(flows)) * pattern.n > MAX_VARIABLES:
        raise ValueError(
            f"A row may have {MAX_VARIABLES} flows and levels in all. Split its periods."
        )

    joined = (*shape[: -1 - bool(pattern.shared)], pattern.lengths[0])
    coarseness, code = round(epsilon(gap.dtype) / epsilon(np.float64)), Result("int32", 1)
    if network.switches:
        results = Result("int32", len(network.switches) * pattern.n), Result(length=1), code, code
        search = Deferred(results, switching.search, (coarseness, max_nodes), in_float64=True)
        states, bound, nodes, fault = run(
            search, (lax.stop_gradient(network), gap), joined, gap.dtype
        )
        network = network.held(states)._replace(fault=fault)
    method = Deferred(
        (Result(), Result(length=pattern.lengths[1]), code), solve, (coarseness,), in_float64=True
    )
    z, prices, fault = run(method, lax.stop_gradient(network), joined, gap.dtype)
    ok = network.by_row(fault == NO_FAULT)
    z, prices = (jnp.where(fault == NO_FAULT, each, 0) for each in (z, prices))
    value = lax.stop_gradient(network).value(pattern.split(z), ok)
    found = attached(network, Optimum(pattern.split(z), pattern.split_balances(prices), value), ok)

    def level(name: str) -> Array:
        each = (
            found.values[parts.levels[name]]
            if name in parts.levels
            else jnp.zeros_like(found.values[0])
        )
        return each[..., :1, :] if stores[name].shared else each

    fields: Any = jax.tree.map(
        lambda each: jnp.where(ok, each, jnp.nan),
        [
            {name: found.values[variable] for name, variable in parts.flows.items()},
            {name: level(name) for name in stores},
            {name: found.prices[place] for name, place in zip(stores, places, strict=False)},
        ],
    )
    fault = jnp.broadcast_to(network.by_row(fault)[..., 0], shape[:-1])
    if network.switches:
        bound, nodes = jnp.minimum(bound[..., 0], value), nodes[..., 0]
    else:
        bound, nodes = value, jnp.ones_like(fault)
    bound = found.value + lax.stop_gradient(bound - value)
    return NetworkSolution(*fields, found.value, bound, status_of(fault), fault, nodes)  # type: ignore[call-arg]
