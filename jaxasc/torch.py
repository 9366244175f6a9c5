"""Use JAX functions, and so jaxasc's solvers, as PyTorch layers. Needs the `torch` extra."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

try:
    import torch
except ModuleNotFoundError as error:
    error.add_note("jaxasc.torch needs PyTorch. Install it, or jaxasc's `torch` extra.")
    raise

__all__ = ["layer"]


def layer(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a JAX function of arrays into a differentiable function of tensors.

    `fn` is compiled with `jax.jit`. Its arguments and results may be any pytrees, a `Solution`
    included. Arguments that are not tensors are passed on as they are; strings and other objects
    that JAX cannot trace must be hashable. Tensors cross by DLPack, and stay on their device.

    If any argument is float64, the call runs with JAX's 64-bit mode on, for that call alone.
    Derivatives of any order work in reverse mode.

    >>> sparsemax = layer(lambda scores: solve(Quadratic(scores), alpha=[0, 0, 1]).x)
    >>> sparsemax(torch.tensor([0.5, 1.0, -1.0], requires_grad=True))
    tensor([0.2500, 0.7500, 0.0000], grad_fn=<_JaxFunctionBackward>)
    """

    @functools.cache
    def flat_function(structure: Any, statics: tuple[tuple[int, Any], ...]) -> _Flat:
        def call(*arrays: Any) -> Any:
            leaves = list(arrays)
            for position, value in statics:
                leaves.insert(position, value)
            args, kwargs = structure.unflatten(leaves)
            return fn(*args, **kwargs)

        return _Flat(call)

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        statics = tuple((i, leaf) for i, leaf in enumerate(leaves) if not _is_data(leaf))
        return flat_function(structure, statics)(*filter(_is_data, leaves))

    return wrapped


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, torch.Tensor | float) or hasattr(leaf, "__array__")


class _Flat:
    """A compiled function of a flat list of arrays, which can be called on tensors."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.linearised = jax.jit(self._linearise, static_argnums=0)
        self.pullback = functools.cache(self._pullback)

    def __call__(self, *inputs: Any, wide: bool = False) -> Any:
        wide = wide or any(str(getattr(each, "dtype", "")).endswith("float64") for each in inputs)
        tracked = (isinstance(each, torch.Tensor) and each.requires_grad for each in inputs)
        wanted = tuple(i for i, needed in enumerate(tracked) if needed and torch.is_grad_enabled())
        call = _Call(self, wide, wanted)
        tensors = _JaxFunction.apply(call, *inputs)
        return call.structure.unflatten(tensors)

    def _linearise(self, wanted: tuple[int, ...], *arrays: Any) -> tuple[Any, Any]:
        """The results, and a map from the float ones' cotangents to the wanted gradients."""

        def of_wanted(chosen: dict[int, Any]) -> tuple[list[jax.Array], Any]:
            results = self._function(*(chosen.get(i, each) for i, each in enumerate(arrays)))
            results = jax.tree.map(jnp.asarray, results)
            leaves = jax.tree.leaves(results)
            return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)], results

        _, back, results = jax.vjp(of_wanted, {i: arrays[i] for i in wanted}, has_aux=True)
        return results, back

    def _pullback(self, wanted: tuple[int, ...], count: int) -> "_Flat":
        """The gradients as a function of inputs and cotangents, to differentiate in its turn."""
        return _Flat(
            lambda *arrays: _pull(self._linearise(wanted, *arrays[:count])[1], arrays[count:])
        )


@jax.jit
def _pull(back: Any, cotangents: Sequence[jax.Array]) -> dict[int, jax.Array]:
    return back(list(cotangents))[0]


@dataclasses.dataclass
class _Call:
    function: _Flat
    wide: bool
    wanted: tuple[int, ...]
    structure: Any = None

    def run(self, function: Callable[..., Any], *inputs: Any) -> Any:
        with jax.enable_x64(True) if self.wide else contextlib.nullcontext():
            # Wait, because the arrays share memory with tensors that their owner may overwrite.
            return jax.block_until_ready(function(*map(_to_jax, inputs)))


class _JaxFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Any) -> Any:
        results, ctx.back = call.run(
            functools.partial(call.function.linearised, call.wanted), *inputs
        )
        leaves, call.structure = jax.tree.flatten(results)
        tensors = tuple(torch.from_dlpack(leaf) for leaf in leaves)
        ctx.call = call
        ctx.others = [None if isinstance(each, torch.Tensor) else each for each in inputs]
        ctx.is_float = [tensor.is_floating_point() for tensor in tensors]
        ctx.save_for_backward(
            *(each if isinstance(each, torch.Tensor) else None for each in inputs)
        )
        ctx.mark_non_differentiable(*(each for each in tensors if not each.is_floating_point()))
        return tensors

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Sequence[torch.Tensor | None]:
        call = ctx.call
        inputs = [b if a is None else a for a, b in zip(ctx.saved_tensors, ctx.others, strict=True)]
        floats = list(itertools.compress(cotangents, ctx.is_float))
        if torch.is_grad_enabled():  # create_graph=True
            pullback = call.function.pullback(call.wanted, len(inputs))
            gradients = pullback(*inputs, *floats, wide=call.wide)
        else:
            arrays = call.run(lambda *cotangents: _pull(ctx.back, cotangents), *floats)
            gradients = {i: torch.from_dlpack(array) for i, array in arrays.items()}
        return None, *(gradients.get(i) for i in range(len(inputs)))


def _to_jax(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    return jnp.from_dlpack(value.detach().resolve_neg().contiguous())
