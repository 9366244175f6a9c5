"""Run a kernel over a batch of rows, on the schedule that suits the platform."""

import functools
from typing import Any, Literal

import jax
from jax.lax import platform_dependent

from jaxasc._rowwise import Rowwise
from jaxasc._schedules.rows import InOrder, LogDepth
from jaxasc._schedules.sharding import over_automatic_axes, over_explicit_axes
from jaxasc._schedules.tiles import Kernel, batch_shape, run_in_tiles

Choice = Literal["tiles", "in_order", "log_depth"]
"""The schedule to use on a CPU. Every other platform uses the log-depth one."""


def run(kernel: Kernel, operands: Any, rank: int, n: int, on_cpu: Choice) -> Any:
    """Apply `kernel` to operands whose first `rank` axes are the batch. Not differentiable."""

    @jax.custom_batching.custom_vmap
    def batched(operands: Any) -> Any:
        on_device = functools.partial(_run_on_device, kernel, rank, n, on_cpu)
        return over_explicit_axes(on_device, operands, rank)

    @batched.def_vmap
    def add_batch_axis(_: int, mapped: list[Any], operands: Any) -> tuple[Any, Any]:
        operands = jax.tree.map(lambda leaf, on: leaf if on else leaf[None], operands, mapped[0])
        results = run(kernel, operands, rank + 1, n, on_cpu)
        return results, jax.tree.map(lambda _: True, results)

    return batched(operands)


def _run_on_device(kernel: Kernel, rank: int, n: int, on_cpu: Choice, operands: Any) -> Any:
    def run_whole(schedule: type[LogDepth], operands: Any) -> Any:
        return kernel(schedule(operands, (*batch_shape(operands, rank), n)), operands)

    log_depth = functools.partial(run_whole, LogDepth)
    if on_cpu == "log_depth" or 0 in batch_shape(operands, rank):
        return log_depth(operands)

    def cpu(operands: Any) -> Any:
        nodes = jax.tree.leaves(operands, is_leaf=lambda node: isinstance(node, Rowwise))
        if on_cpu == "in_order" or any(isinstance(n, Rowwise) and n.spans_rows for n in nodes):
            return run_whole(InOrder, operands)
        tiled = functools.partial(run_in_tiles, kernel, rank=rank, n=n)
        return over_automatic_axes(tiled, operands, rank)

    return platform_dependent(operands, cpu=cpu, default=log_depth)
