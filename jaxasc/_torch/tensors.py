"""Hand tensors to JAX and back, without a copy where that can be done."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from jaxasc._inputs.arrays import as_numbers, would_wrap

_ALIGNMENT = 16
"""In bytes. XLA refuses a device buffer at any other address."""
_SMALL = 8192
"""So many entries are copied in less time than DLPack takes to share them."""
_FLOATS = torch.float32, torch.float64
_NOT_IN_NUMPY = torch.bfloat16, torch.float8_e4m3fn, torch.float8_e5m2


def refuse_tracing(has_proxy: bool = False) -> None:
    """A tracer sees no operation inside JAX, so it would keep the result as a constant."""
    if has_proxy or torch.jit.is_tracing() or torch.compiler.is_exporting() or get_proxy_mode():
        raise RuntimeError(
            "A jaxasc layer cannot be traced or exported by PyTorch, which would record its result "
            "as a constant. Use torch.compile, which calls the layer as it is, or trace the parts "
            "of the model before and after it."
        )


def all_to_jax(values: Sequence[Any]) -> list[Any]:
    """As in PyTorch, a CPU tensor with no axes goes to the device that the others are on."""
    arrays = list(map(to_jax, values))
    if _on_a_cpu() or not any(getattr(each, "is_cuda", False) for each in values):
        return arrays
    follows = (getattr(each, "is_cpu", False) and each.ndim == 0 for each in values)
    return [np.asarray(a) if b else a for a, b in zip(arrays, follows, strict=True)]


def to_jax(value: Any) -> Any:
    """Something that `jax.jit` takes, on the tensor's own device."""
    if not isinstance(value, torch.Tensor):
        return value if isinstance(value, jax.Array) else as_numbers(value, "An argument")
    try:
        if (
            value.dtype in _FLOATS
            and value.layout is torch.strided
            and value.is_cpu
            and _on_a_cpu()
        ):
            return value.numpy(force=True)
        tensor = value.detach().resolve_neg().resolve_conj().to_dense()
    except RuntimeError as error:
        raise RuntimeError(
            "A jaxasc layer cannot read this tensor. PyTorch's old batching, behind vectorize=True "
            "and is_grads_batched, hides the numbers: use torch.func.jacrev or torch.vmap instead."
        ) from error
    is_long = tensor.dtype in (torch.int64, torch.uint64)
    if is_long and tensor.numel() and would_wrap(tensor.element_size(), tensor.double()):
        tensor = tensor.float()
    if not tensor.is_cpu:
        return _from_device(tensor)
    if tensor.dtype in _NOT_IN_NUMPY:
        array = tensor.view(torch.int16 if tensor.element_size() == 2 else torch.int8).numpy()
        array = array.view(dtype_of(tensor.dtype))
    else:
        array = tensor.numpy()  # quicker than DLPack, and it takes pinned memory
    return array if _on_a_cpu() else jax.device_put(array, jax.devices("cpu")[0])


def to_torch(array: jax.Array) -> torch.Tensor:
    """This waits, because the inputs share memory with tensors that their owner may overwrite."""
    if _on_a_cpu() and array.dtype.char in "fdib?" and (view := np.asarray(array)).size <= _SMALL:
        return torch.from_numpy(view.copy())
    tensor = torch.from_dlpack(array.block_until_ready())
    if not tensor.is_cuda:
        return tensor
    # XLA would reuse its memory as soon as the tensor is dropped, while PyTorch still reads it.
    own = tensor.clone()
    torch.cuda.current_stream(tensor.device).synchronize()
    return own


def type_of(value: Any) -> Any:
    """What JAX makes of a value, without reading a tensor."""
    return (
        jax.ShapeDtypeStruct(value.shape, dtype_of(value.dtype))
        if torch.is_tensor(value)
        else to_jax(value)
    )


def dtype_of(dtype: Any) -> Any:
    return jnp.dtype(str(dtype).removeprefix("torch."))


def aligned(tensor: torch.Tensor) -> torch.Tensor:
    tensor = tensor.contiguous()
    return tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor


def check_device(device: torch.device) -> None:
    if device.type == "cuda" and jax.default_backend() == "gpu":
        return
    remedy = 'install "jax[cuda13]", or ' if device.type == "cuda" else ""
    raise RuntimeError(
        f"A jaxasc layer got a tensor on {device}, where this JAX cannot run. To go on, "
        f"{remedy}pass tensor.cpu() and move the result back: gradients flow through both."
    )


@functools.cache
def _on_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _from_device(tensor: torch.Tensor) -> jax.Array:
    check_device(tensor.device)
    with torch.cuda.device(tensor.device):  # DLPack exports only from the current one
        return jnp.from_dlpack(aligned(tensor))
