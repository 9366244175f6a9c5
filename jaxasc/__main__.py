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
from typing import Any

import jax

import jaxasc
from jaxasc._kernel.loading import library, why_missing
from jaxasc._self_check import TOLERANCE, Case, known_case, local_devices

_ROWS, _N = 1024, 64


def _cases(has_kernel: bool) -> dict[str, Case]:
    def store(cost: jaxasc.Objective, demand: Any) -> jaxasc.Solution:
        return jaxasc.solve_storage(cost, inflow=-demand, retention=0.99)

    cases = {"solve, kernel": known_case(jaxasc.solve, _ROWS, _N)} if has_kernel else {}
    return cases | {
        "solve, JAX": known_case(functools.partial(jaxasc.solve, method="bisection"), _ROWS, _N),
        f"leaky store, {'kernel' if has_kernel else 'JAX'}": known_case(store, _ROWS, _N, 0.99),
    }


def _check(name: str, case: Case, device: Any) -> bool:
    center, times = jax.device_put(case.center, device), []
    try:
        for _ in range(6):
            start = time.perf_counter()
            jax.block_until_ready(case.run(center))
            times.append(time.perf_counter() - start)
    except jax.errors.JaxRuntimeError as error:
        print(f"  {name:22} FAILED: {error}")
        return False
    errors = case.errors(device)
    right = all(error < TOLERANCE for error in errors)
    print(
        f"  {name:22} {'right' if right else 'WRONG'}: x within {errors[1]:.0e}, gradient "
        f"within {errors[0]:.0e}; {1000 * min(times):.1f} ms, after {times[0]:.1f} s to compile"
    )
    return right


def main() -> int:
    logging.getLogger("jaxasc").setLevel(logging.ERROR)  # the same is printed below
    versions = ", ".join(
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy")
    )
    print(
        f"jaxasc {jaxasc.__version__}, {versions}; "
        f"Python {platform.python_version()} on {platform.platform(terse=True)}"
    )
    devices = list(dict.fromkeys([*jax.local_devices(), *local_devices("cpu")[:1]]))
    print(f"Kernels: {', '.join(jaxasc.kernels()) or 'none'}")
    if not isinstance(loaded := library(), str):
        loaded.jaxasc_instruction_set.restype = ctypes.c_char_p
        print(f"Instruction set: {loaded.jaxasc_instruction_set().decode()}")
    verdicts = []
    for device in devices:
        name = "cuda" if "cuda" in str(device).lower() else device.platform
        print(f"\n{device} ({device.device_kind}): {_ROWS} rows of {_N} in float32, with gradient")
        if missing := why_missing(name, with_self_check=True):
            print(f"  {missing}")
        verdicts += [_check(*case, device) for case in _cases(not missing).items()]
    print(
        "\nAll answers are right."
        if all(verdicts)
        else "\nSome answers are WRONG. Please report this."
    )
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
