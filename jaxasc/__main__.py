"""Check this install: python -m jaxasc

It solves and differentiates a batch on each device and each path, against answers that are known
by construction. It exits with 1 if any is wrong.
"""

import ctypes
import functools
import importlib.metadata
import logging
import platform
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxasc
from jaxasc._kernel.loading import libraries, why_missing

_ROWS, _N, _BLOCK = 1024, 64, 8
_TOLERANCE = 1e-4
"""Float32 gives about 1e-6 on these problems, and a fault gives about 1."""


class _Case(NamedTuple):
    name: str
    solve: Callable[[jax.Array], jaxasc.Solution]
    center: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    """Of `sum(x**2) / 2`, in the center."""


def _cases(methods: dict[str, Literal["auto", "bisection"]]) -> Iterator[_Case]:
    """x and the prices are drawn first, and the problem is built to fit them: a level is on its
    floor at the end of each block, where the price falls."""
    x = np.random.default_rng(0).uniform(0.5, 1.5, (_ROWS, _N // _BLOCK, _BLOCK))
    level = np.float64(np.arange(_BLOCK) < _BLOCK - 1)

    def case(name: str, retention: float, solve: Callable[..., jaxasc.Solution]) -> _Case:
        kept = retention ** np.arange(_BLOCK - 1.0, -1, -1)
        prices = np.linspace(2, 1, _N // _BLOCK)[:, None] ** 4 * kept
        demand = (x - level + retention * np.roll(level, 1)).reshape(_ROWS, _N).astype(np.float32)
        gradient = x - kept * (x @ kept)[..., None] / (kept @ kept)
        arrays = (each.reshape(_ROWS, _N) for each in (x - prices, x, gradient))
        return _Case(name, lambda center: solve(jaxasc.Quadratic(center), demand), *arrays)

    def store(cost: jaxasc.Objective, demand: np.ndarray) -> jaxasc.Solution:
        return jaxasc.solve_storage(cost, inflow=-demand, retention=0.99)

    for path, method in methods.items():
        yield case(f"solve, {path}", 1, functools.partial(jaxasc.solve, method=method))
    yield case(f"leaky store, {next(iter(methods))}", 0.99, store)


def _check(case: _Case, device: Any) -> bool:
    def loss(center: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = case.solve(center).x
        return jnp.sum(x**2) / 2, x

    run = jax.jit(jax.grad(loss, has_aux=True))
    center, times = jax.device_put(case.center.astype(np.float32), device), []
    try:
        for _ in range(6):
            start = time.perf_counter()
            gradient, x = jax.block_until_ready(run(center))
            times.append(time.perf_counter() - start)
    except jax.errors.JaxRuntimeError as error:
        print(f"  {case.name:22} FAILED: {error}")
        return False
    errors = (
        np.abs(np.asarray(x) - case.x).max(),
        np.abs(np.asarray(gradient) - case.gradient).max(),
    )
    right = all(error < _TOLERANCE for error in errors)
    print(
        f"  {case.name:22} {'right' if right else 'WRONG'}: x within {errors[0]:.0e}, gradient "
        f"within {errors[1]:.0e}; {1000 * min(times):.1f} ms, after {times[0]:.1f} s to compile"
    )
    return right


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def main() -> int:
    logging.getLogger("jaxasc").setLevel(logging.ERROR)  # the same is printed below
    versions = ", ".join(
        f"{name} {_version(name)}" for name in ("jaxasc", "jax", "jaxlib", "numpy")
    )
    print(f"{versions}; Python {platform.python_version()} on {platform.platform(terse=True)}")
    devices = list(dict.fromkeys([*jax.local_devices(), *_cpu()]))
    print(f"Kernels: {', '.join(jaxasc.kernels()) or 'none'}")
    if library := libraries().get("cpu"):
        library.jaxasc_instruction_set.restype = ctypes.c_char_p
        print(f"Instruction set: {library.jaxasc_instruction_set().decode()}")
    verdicts = []
    for device in devices:
        name = "cuda" if "cuda" in str(device).lower() else device.platform
        print(f"\n{device} ({device.device_kind}): {_ROWS} rows of {_N} in float32, with gradient")
        if missing := why_missing(name):
            print(f"  {missing}")
        on_kernel: Any = {"kernel": "auto"} if name in jaxasc.kernels() else {}
        verdicts += [_check(case, device) for case in _cases(on_kernel | {"JAX": "bisection"})]
    print(
        "\nAll answers are right."
        if all(verdicts)
        else "\nSome answers are WRONG. Please report this."
    )
    return 0 if all(verdicts) else 1


def _cpu() -> list[Any]:
    try:
        return jax.local_devices(backend="cpu")[:1]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return []


if __name__ == "__main__":
    sys.exit(main())
