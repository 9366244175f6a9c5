"""Compile an entry point whole, so that a call outside `jit` spends little time in Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

PROGRAMS_KEPT = 128
"""Each compiled program holds megabytes, and dozens of the process's memory maps."""

_SCALARS = bool, int, float


def is_plain(leaf: Any) -> bool:
    """Whether `jit` takes this as it is, and reads it as `as_numbers` would."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.char in "fd" and leaf.dtype.isnative
    return (
        type(leaf) is float
        or (type(leaf) is int and abs(leaf) < 2**31)
        or isinstance(leaf, jax.Array)
    )


def compiled_call(function: Callable[..., Any], settings: tuple[Any, ...], *arguments: Any) -> Any:
    """`function(*settings, *arguments)` under `jit`. Only the latest programs are kept."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple([() if type(leaf) in _SCALARS else leaf.shape for leaf in leaves])
    return _program(function, settings, structure, shapes)(*leaves)


@functools.lru_cache(PROGRAMS_KEPT)
def _program(function: Callable[..., Any], settings: Any, structure: Any, shapes: Any) -> Any:
    """JAX frees a function's programs with the function, so each shape gets its own."""

    def flat(*leaves: Any) -> Any:
        # A derivative rule is traced with the mesh set, even if it is empty. In the same context
        # here, the two share the traces of every jitted function that they call.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*settings, *structure.unflatten(leaves))

    flat.__name__ = function.__name__
    return jax.jit(flat)


def once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Kept as a call on a CPU, where XLA would repeat its arithmetic in each use of its results."""
    jitted = jax.jit(function)

    def apart(*operands: Any) -> Any:
        return set_xla_metadata(jitted(*operands), inlineable="false")

    return functools.partial(jax.lax.platform_dependent, cpu=apart, default=jitted)
