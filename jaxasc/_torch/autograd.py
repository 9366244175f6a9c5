"""Call a JAX function on tensors. Each of PyTorch's transforms becomes the same one in JAX."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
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
from jaxasc._torch.tensors import all_to_jax, refuse_tracing, to_jax, to_torch, type_of


def call(function: Function, *inputs: Any, wide: bool) -> Any:
    """`wide` turns on JAX's 64-bit mode."""
    wanted = [i for i, each in enumerate(inputs) if getattr(each, "requires_grad", False)]
    record = _Record(function, wide, tuple(wanted) if torch.is_grad_enabled() else ())
    transformed = torch._C._are_functorch_transforms_active()
    tensors = (_Transformable if transformed else _JaxFunction).apply(record, *inputs)
    return record.structure.unflatten(tensors)


@dataclasses.dataclass
class _Record:
    function: Function
    wide: bool
    wanted: Positions
    structure: Any = None
    layout: Any = None
    residuals: Any = None

    def run(self, step: Callable[..., Any], *arguments: Any) -> Any:
        if not self.wide:
            return step(self, *arguments)
        with jax.enable_x64(True):
            return step(self, *arguments)


def _forward(record: _Record, inputs: Any) -> Any:
    settings = record.function, record.wanted
    if True in [getattr(each, "is_meta", False) for each in inputs]:
        return _on_meta(record, inputs)
    record.layout, results, record.residuals = compiled_call(
        linearise, settings, *all_to_jax(inputs)
    )
    record.structure = record.layout.results
    return tuple(map(to_torch, results))


def _backward(record: _Record, residuals: Any, cotangents: dict[int, torch.Tensor]) -> Any:
    arrays = {i: to_jax(each) for i, each in cotangents.items()}
    gradients = compiled_call(pull_back, (record.layout,), residuals, arrays)
    return {i: to_torch(each) for i, each in gradients.items()}


def _on_meta(record: _Record, inputs: Any) -> Any:
    """Tensors that have no data give results that have none."""
    types = map(type_of, inputs)
    layout, results, _ = jax.eval_shape(functools.partial(linearise, record.function, ()), *types)
    record.structure = layout.results
    return tuple(
        torch.empty(a.shape, dtype=getattr(torch, a.dtype.name), device="meta") for a in results
    )


def _is_watched(tensors: Any) -> bool:
    """Whether something will differentiate or map what is computed from them."""
    for each in tensors:
        if each is not None and (
            torch.func.debug_unwrap(each) is not each
            or torch.autograd.forward_ad.unpack_dual(each).tangent is not None
        ):
            return True
    return torch.is_grad_enabled()


def _save(ctx: Any, arguments: Any, results: Any) -> None:
    ctx.record, *inputs = arguments
    ctx.others = [None if isinstance(each, torch.Tensor) else each for each in inputs]
    tensors = [each if isinstance(each, torch.Tensor) else None for each in inputs]
    ctx.count = len(results)
    # On a saved tensor, the residuals are freed with the graph.
    holder: Any = torch.empty(0)
    holder.residuals, ctx.record.residuals = ctx.record.residuals, None
    ctx.save_for_backward(*tensors, holder)
    ctx.save_for_forward(*tensors, holder)
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(
        *[each for each in results if not (each.is_floating_point() or each.is_complex())]
    )


class _Derivatives(torch.autograd.Function):
    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> Any:
        refuse_tracing()
        record, (*saved, holder) = ctx.record, ctx.saved_tensors
        wanted = tuple([i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed])
        given = {i: each for i, each in enumerate(cotangents) if each is not None}
        residuals = getattr(holder, "residuals", None) if wanted == record.wanted else None
        if residuals is None or _is_watched((*cotangents, *saved)):
            pullback = Pullback(record.function, wanted, tuple(given))
            gradients = call(pullback, *_inputs(ctx, saved), *given.values(), wide=record.wide)
        else:
            gradients = record.run(_backward, residuals, given)
        return None, *map(gradients.get, range(len(saved)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor | None) -> Any:
        given = {i: each for i, each in enumerate(tangents) if each is not None}
        pushforward = Pushforward(ctx.record.function, tuple(given))
        inputs = _inputs(ctx, ctx.saved_tensors[:-1])
        changes = call(pushforward, *inputs, *given.values(), wide=ctx.record.wide)
        return tuple(changes.get(i) for i in range(ctx.count))


class _JaxFunction(_Derivatives):
    @staticmethod
    def forward(ctx: Any, record: _Record, *inputs: Any) -> Any:
        results = record.run(_forward, inputs)
        _save(ctx, (record, *inputs), results)
        return results


class _Transformable(_Derivatives):
    """The form that `torch.func` needs. PyTorch binds its signature slowly, on every call."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _save(ctx, inputs, output)

    @staticmethod
    def forward(record: _Record, *inputs: Any) -> Any:
        return record.run(_forward, inputs)

    @staticmethod
    def vmap(_: Any, axes: Any, record: _Record, *inputs: Any) -> Any:
        results = call(Batched(record.function, tuple(axes[1:])), *inputs, wide=record.wide)
        tensors, record.structure = jax.tree.flatten(results)
        return tuple(tensors), (0,) * len(tensors)


def _inputs(ctx: Any, saved: Any) -> list[Any]:
    return [
        other if tensor is None else tensor for tensor, other in zip(saved, ctx.others, strict=True)
    ]
