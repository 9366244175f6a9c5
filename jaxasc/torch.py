"""Use JAX functions, and so jaxasc's solvers, as PyTorch layers. Needs the `torch` extra."""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

try:
    import torch
except ModuleNotFoundError as error:
    error.add_note("jaxasc.torch needs PyTorch. Install it, or jaxasc's `torch` extra.")
    raise

from jaxasc._inputs.closures import closure_of, digest
from jaxasc._inputs.compiling import PROGRAMS_KEPT
from jaxasc._torch.autograd import call
from jaxasc._torch.functions import Frozen
from jaxasc._torch.tensors import dtype_of, refuse_tracing, to_jax

__all__ = ["layer"]


def layer(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Turn a JAX function of arrays into a module that is a differentiable function of tensors.

    `fn` is compiled with `jax.jit`. Its arguments and results may be any pytrees, a `Solution`
    included. Tensors, arrays and Python floats are traced. Ints, bools, strings and other objects
    reach `fn` as they are: they must be hashable, and each new value compiles again. Tensors stay
    on their device. Pass parameters as arguments: closing over one is refused.

    If any argument is float64, the call runs with JAX's 64-bit mode on, for that call alone.
    Autograd, `torch.vmap` and `torch.func` all work.

    Args:
        fn: a function that JAX can trace.

    Returns:
        A `torch.nn.Module` with the same arguments.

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

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        refuse_tracing(True in [isinstance(leaf, torch.fx.Proxy) for leaf in leaves])
        data, statics = [], []
        for position, leaf in enumerate(leaves):
            if isinstance(leaf, torch.Tensor):
                data.append(leaf)
            elif isinstance(leaf, float) or hasattr(leaf, "__array__"):
                data.append(to_jax(leaf))
            else:
                statics.append((position, type(leaf), leaf))
        types: Any = tuple([(a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in data])
        flat = _Flat(self, structure, tuple(statics))
        function, wide = _traced(flat, types, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        return call(function, *data, wide=wide)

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


class _Flat(NamedTuple):
    """The layer's function, of just the arguments that are traced."""

    layer: _Layer
    structure: Any
    statics: tuple[tuple[int, type, Any], ...]

    def __call__(self, *arrays: Any) -> Any:
        leaves = list(arrays)
        for position, _, value in self.statics:
            leaves.insert(position, value)
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        with _NoHiddenParameters():
            return self.layer._fn(*args, **kwargs)


@functools.lru_cache(PROGRAMS_KEPT)
def _traced(function: _Flat, types: tuple[Any, ...], wide: bool) -> tuple[Any, bool]:
    """The function, and whether it needs 64-bit mode. Each layer traces its own, and layers that
    compute the same share its programs."""
    arguments = [
        a() if isinstance(a, type) else jax.ShapeDtypeStruct(a[0], dtype_of(a[1])) for a in types
    ]
    dtypes = {a.dtype.name for a in arguments if hasattr(a, "dtype")}
    wide = wide or bool(dtypes & {"float64", "complex128"})
    if not wide and dtypes & {"int64", "uint64"}:
        return function, wide  # whether these stay integers depends on their values
    with jax.enable_x64(wide):
        closure, inputs, _ = closure_of(function.__call__, *arguments)
    return Frozen(closure, digest(inputs), inputs), wide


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
