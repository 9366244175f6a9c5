"""Tell which implementation runs, and run the JAX one on request."""

import re
from collections.abc import Callable
from typing import Any

import jax

from jaxasc._kernel.loading import names

_KERNEL_CALL = re.compile(r"custom_call @jaxasc_.*?settings = dense<\[?(\d+)")


def platform() -> str:
    return {"gpu": "cuda"}.get(jax.default_backend(), jax.default_backend())


def routines_in(lowered: Any) -> set[str]:
    """The kernel's routines that a lowered program calls, on any device."""
    return {names("Routine")[int(each)] for each in _KERNEL_CALL.findall(lowered.as_text())}


def in_jax(function: Callable[..., Any], inputs: Any, where: str) -> Callable[..., Any]:
    """An exported program holds no kernel."""
    return jax.jit(jax.export.export(jax.jit(function), platforms=[where])(*inputs).call)
