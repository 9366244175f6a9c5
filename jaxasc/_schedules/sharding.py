"""Keep a sharded batch sharded: each device runs a function on the rows that it holds."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxasc._schedules.tiles import batch_shape


def _batch_spec(specs: list[PartitionSpec], rank: int) -> tuple[Any, ...]:
    """The mesh axes that split each batch axis, taken from the first array that is split on it."""
    padded = [(*spec, *[None] * rank) for spec in specs]
    return tuple(next((spec[axis] for spec in padded if spec[axis]), None) for axis in range(rank))


def _spec_for(array: Any, spec: tuple[Any, ...]) -> PartitionSpec:
    sizes = zip(spec, array.shape, strict=False)
    return PartitionSpec(*(None if size == 1 else axes for axes, size in sizes))


def over_explicit_axes(function: Callable[[Any], Any], operands: Any, rank: int) -> Any:
    """Treat explicit axes as automatic within the function, and give its results their types."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(operands)]
    mesh = next(
        (each.mesh for each in shardings if AxisType.Explicit in each.mesh.axis_types), None
    )
    if mesh is None:
        return function(operands)
    by_rows = NamedSharding(
        mesh, PartitionSpec(*_batch_spec([each.spec for each in shardings], rank))
    )
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=by_rows)(operands)


def over_automatic_axes(function: Callable[[Any], Any], operands: Any, rank: int) -> Any:
    """Automatic axes are chosen while compiling, so tell the compiler that rows are independent.

    Left alone, it would gather the batch in order to loop over its tiles.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if rank == 0 or manual or jax.device_count() == 1:
        return function(operands)
    leaves, structure = jax.tree.flatten(operands)
    batch = batch_shape(operands, rank)
    traced = jax.jit(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))

    def partition(mesh: Any, inputs: Any, outputs: Any) -> Any:
        spec = _batch_spec([each.sharding.spec for each in jax.tree.leaves(outputs)], rank)

        def shardings(arrays: Any) -> Any:
            return jax.tree.map(lambda each: NamedSharding(mesh, _spec_for(each, spec)), arrays)

        def on_one_device(*leaves: Any) -> Any:
            # This is traced while compiling, when the caller's explicit mesh is current again.
            automatic = dict.fromkeys(mesh.axis_names, AxisType.Auto)
            with jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(automatic)):
                return traced(*leaves)

        return mesh, on_one_device, shardings(outputs), shardings(inputs)

    def factors(name: str, array: Any) -> ArrayMapping:
        names = (
            f"batch{axis}" if axis < rank and size == batch[axis] else f"{name}_{axis}"
            for axis, size in enumerate(array.shape)
        )
        return ArrayMapping(*names)

    results = jax.tree.leaves(traced.eval_shape(*leaves))
    rule = SdyShardingRule(
        tuple(factors(f"in{i}", leaf) for i, leaf in enumerate(leaves)),
        tuple(factors(f"out{i}", leaf) for i, leaf in enumerate(results)),
    )
    partitioned = custom_partitioning(lambda *leaves: traced(*leaves))
    partitioned.def_partition(partition, sharding_rule=rule)
    return partitioned(*leaves)
