"""Whether the GPUs at hand can run the kernel. If they cannot, one line says why."""

import concurrent.futures
import ctypes
import functools
import logging
import os
import threading
from collections.abc import Callable

from jaxasc._kernel.gpu import nvrtc
from jaxasc._kernel.gpu.nvrtc import Unavailable

_MAJOR, _MINOR = 75, 76
"""cuda.h's numbers for the two parts of a device's compute capability."""

self_checks: list[Callable[[], bool]] = []
"""Each solves a known problem on every local GPU. The solvers import this, and add theirs."""

_first_use = threading.Lock()
_this_thread = threading.local()


def is_turned_off() -> bool:
    return os.environ.get("JAXASC_GPU_KERNEL", "").lower() in ("0", "off", "false", "no")


@functools.cache
def architecture() -> int | Unavailable:
    """80 for a compute capability of 8.0. This creates no context, and takes no memory."""
    try:
        chosen = os.environ.get("JAXASC_CUDA_ARCH")
        if chosen and not chosen.isdecimal():
            raise Unavailable(f"JAXASC_CUDA_ARCH is {chosen!r}", "Write 80 for sm_80, or unset it.")
        found = int(chosen) if chosen else _of_the_devices()
        if found not in nvrtc.compiler().architectures:
            version = ".".join(map(str, nvrtc.compiler().version))
            remedy = (
                "A newer GPU needs a newer jax[cuda13], and one before Turing needs jax[cuda12]."
            )
            raise Unavailable(f"NVRTC {version} does not know sm_{found}", remedy)
    except Unavailable as obstacle:
        return obstacle
    return found


def _of_the_devices() -> int:
    def ask(name: str, *arguments: int) -> int:
        answer = ctypes.c_int()
        if status := getattr(driver, name)(ctypes.byref(answer), *arguments):
            raise OSError(f"{name} gave error {status}")
        return answer.value

    try:
        driver = ctypes.CDLL("libcuda.so.1")
        driver.cuInit(0)  # if this fails, so does the count
        devices = [ask("cuDeviceGet", ordinal) for ordinal in range(ask("cuDeviceGetCount"))]
        parts = (
            [ask("cuDeviceGetAttribute", part, each) for part in (_MAJOR, _MINOR)]
            for each in devices
        )
        kinds = {10 * major + minor for major, minor in parts}
        supported = ask("cuDriverGetVersion") // 1000
    except (OSError, AttributeError) as error:
        raise Unavailable(
            f"NVIDIA's driver does not answer: {error}", "Check it with nvidia-smi."
        ) from None
    if len(kinds) != 1:
        remedy = "Choose GPUs of one kind with CUDA_VISIBLE_DEVICES."
        raise Unavailable(f"{len(kinds)} kinds of GPU are visible", remedy)
    if supported < (needed := nvrtc.compiler().version[0]):
        remedy = f"Update the driver, or install jax[cuda{supported}]."
        raise Unavailable(
            f"the driver is for CUDA {supported}, and NVRTC for CUDA {needed}", remedy
        )
    return kinds.pop()


def obstacle(with_self_check: bool) -> Unavailable | None:
    if is_turned_off():
        return Unavailable("JAXASC_GPU_KERNEL turns it off", "Unset that to use it.")
    if isinstance(found := architecture(), Unavailable):
        return found
    if getattr(_this_thread, "is_checking", False):
        return None
    with _first_use:
        return _verdict() if with_self_check or _verdict.cache_info().currsize else None


@functools.cache
def _verdict() -> Unavailable | None:
    """The check runs in a fresh thread, under no trace, mesh or setting of the caller's."""

    def check() -> bool:
        _this_thread.is_checking = True
        return all(each() for each in self_checks)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            cause = None if pool.submit(check).result() else "it gave a wrong answer"
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
    remedy = "Please report this, with the output of: python -m jaxasc"
    return None if cause is None else Unavailable(f"in its self-check, {cause}", remedy)


def message(cause: str, remedy: str, *_: object) -> str:
    return (
        f"jaxasc's GPU kernel is not used ({cause}), so the slower JAX implementation runs. "
        f"{remedy}"
    )


@functools.cache
def warn_once(line: str) -> None:
    logging.getLogger("jaxasc").warning(line)
