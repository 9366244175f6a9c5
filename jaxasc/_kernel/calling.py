"""A call to a kernel, which the compiler may split along the batch."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxasc._kernel.gpu.compiling import Launch
from jaxasc._kernel.loading import constants_in, names

_MAX_RANK = constants_in("call.h").MAX_RANK


def call(
    name: str,
    like: Array,
    operands: Sequence[Array],
    options: Sequence[int],
    results: Sequence[tuple[int, Any]],
    partitions: int,
    program: Launch | None,
) -> list[Array]:
    """Each result has the batch shape of `like`, and the given length and dtype.

    An operand's axis that is not as long as the batch's is shared: only its first entry is read.
    On a GPU, `program` is the kernel that was compiled for this call.
    """
    batch = like.shape[:-1]

    def widened(operand: Array, least: Sequence[int]) -> Array:
        sizes = map(max, operand.shape, least)
        return jnp.broadcast_to(operand, (*sizes, *operand.shape[len(batch) :]))

    if sum(size > 1 for size in batch) > _MAX_RANK:
        operands = [widened(operand, batch) for operand in operands]
    # The first operand gives the kernel the batch's shape, and the partitioner its sharding.
    anchor = jnp.zeros_like(like[..., : int(partitions > 1)])
    if partitions > 1:
        for operand in operands:
            anchor += (
                operand.reshape(*operand.shape[: len(batch)], -1)[..., :1].astype(like.dtype)
                if operand.size
                else 0
            )
        # The partitioner splits every operand, so a shared one needs a copy for each device.
        operands = [widened(each, [min(size, partitions) for size in batch]) for each in operands]
    types = tuple((length, jnp.dtype(dtype)) for length, dtype in results)
    if program is not None:
        types += ((program.scratch_for_each(math.prod(batch), partitions), like.dtype),)
    settings = (names("Routine").index(name), like.shape[-1], *map(int, options))
    found = _call_p.bind(anchor, *operands, settings=settings, types=types, program=program)
    return found[: len(results)]


_call_p = Primitive("jaxasc_kernel")
_call_p.multiple_results = True


@_call_p.def_abstract_eval
def _types(anchor: Any, *_: Any, types: Any, **params: Any) -> list[Any]:
    return [anchor.update(shape=(*anchor.shape[:-1], n), dtype=dtype) for n, dtype in types]


def _lower(
    ctx: Any, *operands: Any, settings: tuple[int, ...], types: Any, program: Launch | None
) -> Any:
    rank = ctx.avals_in[0].ndim - 1
    attributes = {
        "mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(rank)}),
    }
    if jax.config.values.get("jax_use_shardy_partitioner", True):
        attributes["sdy.sharding_rule"] = _sharding_rule(ctx.avals_in, ctx.avals_out)
    target, extras = names("Routine")[settings[0]], {}
    if program is not None:
        target, block = "cuda", np.array(program.block, np.int32)
        extras = {"block": block, "cubin": program.binary.cubin, "digest": program.digest}
    lowering = jax.ffi.ffi_lowering(f"jaxasc_{target}", extra_attributes=attributes)
    return lowering(ctx, *operands, settings=np.array(settings, np.int32), **extras)


def _sharding_rule(operands: Sequence[Any], results: Sequence[Any]) -> Any:
    """Axes of the batch share a factor. Every other axis has its own, and may not be split."""
    batch = operands[0].shape[:-1]
    sizes = list(batch)

    def name(factor: int) -> str:
        return chr(ord("i") + factor) if factor < 18 else f"z_{factor - 17}"

    def factors(array: Any) -> str:
        chosen = []
        for axis, size in enumerate(array.shape):
            if axis >= len(batch) or size != batch[axis]:
                sizes.append(size)
                axis = len(sizes) - 1
            chosen.append(name(axis))
        return f"[{', '.join(chosen)}]"

    mapping = "->".join(f"({', '.join(map(factors, side))})" for side in (operands, results))
    listing = ", ".join(f"{name(factor)}={size}" for factor, size in enumerate(sizes))
    whole = ", ".join(map(name, range(len(batch), len(sizes))))
    rule = f"{mapping} {{{listing}}} need_replication={{{whole}}}, custom"
    return mlir.ir.Attribute.parse(f"#sdy.op_sharding_rule<{rule}>")


mlir.register_lowering(_call_p, _lower)
