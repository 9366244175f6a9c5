"""Call a JAX function on tensors. Each of PyTorch's transforms becomes the same one in JAX."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from typing import Any

import jax
import torch

from jaxasc._inputs.compiling import compiled_call
from jaxasc._torch.functions import (
    Batched,
    Function,
    Positions,
    Pullback,
    Pushforward,
    linearise,
    pull_back,
)
from jaxasc._torch.tensors import refuse_tracing, to_jax, to_torch, type_of


def call(function: Function, *inputs: Any, wide: bool) -> Any:
    """`wide` turns on JAX's 64-bit mode."""
    refuse_tracing(inputs)
    tracked = (getattr(each, "requires_grad", False) for each in inputs)
    wanted = tuple(i for i, needed in enumerate(tracked) if needed) * torch.is_grad_enabled()
    record = _Record(function, wide, wanted)
    tensors = _JaxFunction.apply(record, *inputs)
    return jax.tree.unflatten(record.structure, tensors)


@dataclasses.dataclass
class _Record:
    function: Function
    wide: bool
    wanted: Positions
    structure: Any = None
    linearised: Any = None

    def precision(self) -> Any:
        return jax.enable_x64(True) if self.wide else contextlib.nullcontext()


def _on_meta(record: _Record, inputs: Any) -> Any:
    """Tensors that have no data give results that have none."""
    types = map(type_of, inputs)
    results, _ = jax.eval_shape(functools.partial(linearise, record.function, ()), *types)
    leaves, record.structure = jax.tree.flatten(results)
    return tuple(
        torch.empty(a.shape, dtype=getattr(torch, a.dtype.name), device="meta") for a in leaves
    )


def _is_ordinary(tensor: torch.Tensor) -> bool:
    """Whether no transform is watching it."""
    return (
        torch.func.debug_unwrap(tensor) is tensor
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None
    )


class _JaxFunction(torch.autograd.Function):
    @staticmethod
    def forward(record: _Record, *inputs: Any) -> Any:
        with record.precision():
            if any(getattr(each, "is_meta", False) for each in inputs):
                return _on_meta(record, inputs)
            settings = record.function, record.wanted
            results, record.linearised = compiled_call(linearise, settings, *map(to_jax, inputs))
        leaves, record.structure = jax.tree.flatten(results)
        return tuple(map(to_torch, leaves))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.record, *inputs = inputs
        ctx.others, ctx.count = [None if torch.is_tensor(a) else a for a in inputs], len(output)
        tensors = [each if torch.is_tensor(each) else None for each in inputs]
        # On a saved tensor, the residuals are freed with the graph.
        holder: Any = torch.empty(0)
        holder.linearised, ctx.record.linearised = ctx.record.linearised, None
        ctx.save_for_backward(*tensors, holder)
        ctx.save_for_forward(*tensors, holder)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(
            *(each for each in output if not (each.is_floating_point() or each.is_complex()))
        )

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> Any:
        record, (*saved, holder) = ctx.record, ctx.saved_tensors
        wanted = tuple(i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed)
        given = {i: each for i, each in enumerate(cotangents) if each is not None}
        linearised = getattr(holder, "linearised", None) if wanted == record.wanted else None
        watched = torch.is_grad_enabled() or not all(
            map(_is_ordinary, [*given.values(), *filter(torch.is_tensor, saved)])
        )
        if linearised is None or watched:
            pullback = Pullback(record.function, wanted, tuple(given))
            gradients = call(pullback, *_inputs(ctx, saved), *given.values(), wide=record.wide)
        else:
            refuse_tracing(())
            with record.precision():
                arrays = compiled_call(
                    pull_back, (), linearised, {i: to_jax(a) for i, a in given.items()}
                )
            gradients = {i: to_torch(each) for i, each in arrays.items()}
        return None, *(gradients.get(i) for i in range(len(saved)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor | None) -> Any:
        given = {i: each for i, each in enumerate(tangents) if each is not None}
        pushforward, inputs = (
            Pushforward(ctx.record.function, tuple(given)),
            _inputs(ctx, ctx.saved_tensors[:-1]),
        )
        changes = call(pushforward, *inputs, *given.values(), wide=ctx.record.wide)
        return tuple(changes.get(i) for i in range(ctx.count))

    @staticmethod
    def vmap(_: Any, axes: Any, record: _Record, *inputs: Any) -> Any:
        results = call(Batched(record.function, tuple(axes[1:])), *inputs, wide=record.wide)
        tensors, record.structure = jax.tree.flatten(results)
        return tuple(tensors), (0,) * len(tensors)


# PyTorch asks for this on every call, and working it out takes as long as a small solve.
_JaxFunction.forward.__signature__ = inspect.signature(_JaxFunction.forward)  # type: ignore[attr-defined]


def _inputs(ctx: Any, saved: Any) -> list[Any]:
    return [
        other if tensor is None else tensor for tensor, other in zip(saved, ctx.others, strict=True)
    ]
