"""Use JAX functions, and so jaxasc's solvers, as PyTorch layers. Needs the `torch` extra."""

import contextlib
import dataclasses
import functools
import itertools
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxasc._inputs.reading import as_numbers, would_wrap

try:
    import torch
except ModuleNotFoundError as error:
    error.add_note("jaxasc.torch needs PyTorch. Install it, or jaxasc's `torch` extra.")
    raise

__all__ = ["layer"]


def layer(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a JAX function of arrays into a module that is a differentiable function of tensors.

    `fn` is compiled with `jax.jit`. Its arguments and results may be any pytrees, a `Solution`
    included. Tensors, arrays and Python floats are traced. Ints, bools, strings and other objects
    reach `fn` as they are: they must be hashable, and each new value compiles again. Tensors cross
    by DLPack, and stay on their device. Pass parameters as arguments: closing over one is refused.

    If any argument is float64, the call runs with JAX's 64-bit mode on, for that call alone.
    Derivatives of any order work in reverse mode.

    >>> sparsemax = layer(lambda scores: solve(Quadratic(scores), alpha=[0, 0, 1]).x)
    >>> sparsemax(torch.tensor([0.5, 1.0, -1.0], requires_grad=True))
    tensor([0.2500, 0.7500, 0.0000], grad_fn=<_JaxFunctionBackward>)
    """
    return _Layer(fn)


class _Layer(torch.nn.Module):
    def __init__(self, fn: Callable[..., Any]) -> None:
        super().__init__()
        functools.update_wrapper(self, fn, updated=())
        self._fn = fn
        self._compiled: dict[Any, _Flat] = {}

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        statics = tuple(
            (i, type(leaf), leaf) for i, leaf in enumerate(leaves) if not _is_data(leaf)
        )

        def call(*arrays: Any) -> Any:
            leaves = list(arrays)
            for position, _, value in statics:
                leaves.insert(position, value)
            args, kwargs = jax.tree.unflatten(structure, leaves)
            with _NoHiddenParameters():
                return self._fn(*args, **kwargs)

        if (structure, statics) not in self._compiled:
            self._compiled[structure, statics] = _Flat(call)
        return self._compiled[structure, statics](*filter(_is_data, leaves))

    def __repr__(self) -> str:
        return f"jaxasc.torch.layer({getattr(self._fn, '__name__', self._fn)})"

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """As a decorator of a method, bind as a function does."""
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> Any:
        # As a decorator, the layer has taken its function's name.
        name = getattr(self, "__qualname__", "")
        is_global = getattr(sys.modules.get(self.__module__), name, None) is self
        return name if is_global else (layer, (self._fn,))


class _NoHiddenParameters(torch.overrides.TorchFunctionMode):
    """A tensor read while tracing is frozen into the program, and gets no gradient."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {}) if func.__name__ in _METADATA else None
        if func.__name__ in _METADATA and not isinstance(result, torch.Tensor):
            return result
        for leaf in jax.tree.leaves((args, kwargs)):
            if isinstance(leaf, torch.nn.Parameter) or getattr(leaf, "requires_grad", False):
                raise TypeError(
                    "The layer's function closes over a parameter, which would be frozen and get "
                    "no gradient. Pass it as an argument."
                )
        return func(*args, **kwargs or {})


_METADATA = ("__get__", "__len__", "__hash__", "size", "dim", "numel")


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
        return jax.tree.unflatten(call.structure, tensors)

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
        results, back = call.run(functools.partial(call.function.linearised, call.wanted), *inputs)
        # Kept as saved tensors, the residuals are freed with the graph.
        residuals, ctx.pullback = jax.tree.flatten(back)
        leaves, call.structure = jax.tree.flatten(results)
        tensors = tuple(torch.from_dlpack(leaf) for leaf in leaves)
        ctx.call = call
        ctx.others = [None if isinstance(each, torch.Tensor) else each for each in inputs]
        ctx.is_float = [tensor.is_floating_point() for tensor in tensors]
        ctx.save_for_backward(
            *(each if isinstance(each, torch.Tensor) else None for each in inputs),
            *map(torch.from_dlpack, residuals),
        )
        ctx.mark_non_differentiable(*(each for each in tensors if not each.is_floating_point()))
        return tensors

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Sequence[torch.Tensor | None]:
        call, saved = ctx.call, ctx.saved_tensors
        inputs = [b if a is None else a for a, b in zip(saved, ctx.others, strict=False)]
        residuals = saved[len(inputs) :]
        floats = list(itertools.compress(cotangents, ctx.is_float))
        if torch.is_grad_enabled():  # create_graph=True
            pullback = call.function.pullback(call.wanted, len(inputs))
            gradients = pullback(*inputs, *floats, wide=call.wide)
        else:
            count = len(residuals)
            arrays = call.run(
                lambda *each: _pull(ctx.pullback.unflatten(each[:count]), each[count:]),
                *residuals,
                *floats,
            )
            gradients = {i: torch.from_dlpack(array) for i, array in arrays.items()}
        return None, *(gradients.get(i) for i in range(len(inputs)))


def _to_jax(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value if isinstance(value, jax.Array) else as_numbers(value, "An argument")
    tensor = value.detach().resolve_neg().to_dense().contiguous()
    is_long = tensor.dtype in (torch.int64, torch.uint64)
    if is_long and tensor.numel() and would_wrap(tensor.element_size(), tensor.double()):
        tensor = tensor.float()
    return jnp.from_dlpack(tensor)
