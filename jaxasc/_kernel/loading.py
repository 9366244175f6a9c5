"""Find the libraries that the install built, and register them with JAX."""

import ctypes
import functools
import importlib.metadata
import logging
import os
import re
import sys
from pathlib import Path

import jax
import jaxlib

ROUTINES = ("find", "blocks", "sort", "interior", "recurrence")
"""In the order of `Routine` in call.h."""

_INTERFACE = 3
"""`kInterface` in call.h. An editable install can leave an older library behind."""

_XLA_NAMES = {"cpu": "cpu", "cuda": "CUDA"}
_REMEDIES = {
    "cpu": "With GCC 12, clang 14 or newer at hand, install jaxasc again with "
    "JAXASC_KERNEL=REQUIRED set, which shows any error of the compiler.",
    "cuda": "With nvcc at hand, install jaxasc again on this machine with JAXASC_CUDA=ON set, or "
    "name its GPUs in CUDAARCHS. The driver must be as new as that nvcc.",
}
_log = logging.getLogger("jaxasc")


def kernels() -> tuple[str, ...]:
    """Load the compiled kernels, and say for which platforms that worked.

    On any other platform, everything runs on the JAX implementation. Solving calls this for you.
    Call it yourself before you load a serialised executable that holds a solve.

    Returns:
        Platforms, such as `("cpu",)`.

    >>> set(kernels()) <= {"cpu", "cuda"}
    True
    """
    return tuple(libraries())


def libraries() -> dict[str, ctypes.CDLL]:
    return {name: each for name, each in _attempts().items() if not isinstance(each, str)}


def why_missing(platform: str) -> str | None:
    """The cause and the remedy, if this platform could have a kernel but has none."""
    attempt = _attempts().get(platform)
    return attempt if isinstance(attempt, str) else None


@functools.cache
def _attempts() -> dict[str, ctypes.CDLL | str]:
    attempts: dict[str, ctypes.CDLL | str] = {}
    for platform, xla_name in _XLA_NAMES.items():
        path = _path_of(f"libjaxasc_{platform}.{'dll' if sys.platform == 'win32' else 'so'}")
        try:
            if path is None:
                raise OSError("it was not built")
            attempts[platform] = _load(path, xla_name)
        except (OSError, RuntimeError) as error:
            attempts[platform] = message = (
                f"jaxasc's {platform} kernel is not loaded ({error}), so the slower JAX "
                f"implementation runs. {_REMEDIES[platform]}"
            )
            if path is not None or platform == "cpu":  # the CUDA kernel is built only on request
                _log.warning(message)
    if not all(isinstance(each, str) for each in attempts.values()):
        for routine in ROUTINES:
            jax.ffi.register_ffi_target_as_batch_partitionable(f"jaxasc_{routine}")
    return attempts


def _path_of(name: str) -> Path | None:
    if folder := os.environ.get("JAXASC_KERNEL_DIR"):
        candidates = [Path(folder) / name]
    else:
        # An editable install keeps the library apart from the sources.
        installs = importlib.metadata.distributions(name="jaxasc")
        candidates = [Path(__file__).with_name(name)]
        candidates += [Path(str(each.locate_file(f"jaxasc/_kernel/{name}"))) for each in installs]
    return next((path.resolve() for path in candidates if path.exists()), None)


def _load(path: Path, platform: str) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.jaxasc_interface() != _INTERFACE:
        raise OSError("it was built from other sources")
    _check_ffi_version(library.jaxasc_ffi_major(), library.jaxasc_ffi_minor())
    if hasattr(library, "jaxasc_obstacle"):
        library.jaxasc_obstacle.restype = ctypes.c_char_p
        if obstacle := library.jaxasc_obstacle():
            raise OSError(obstacle.decode())
    for routine in ROUTINES:
        handler = jax.ffi.pycapsule(library.jaxasc_handler)
        jax.ffi.register_ffi_target(f"jaxasc_{routine}", handler, platform)
    return library


def _check_ffi_version(major: int, minor: int) -> None:
    """XLA checks this too, but perhaps only as its back end starts, and that then fails."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    found = re.findall(
        r"#define XLA_FFI_API_M\w+ (\d+)", header.read_text() if header.exists() else ""
    )
    if len(found) == 2 and (major != int(found[0]) or minor > int(found[1])):
        raise OSError(
            f"it was built for version {major}.{minor} of XLA's interface, and jaxlib "
            f"{jaxlib.__version__} has {'.'.join(found)}"
        )
