"""Find the libraries that the install built, and register them with JAX."""

import ctypes
import functools
import importlib.metadata
import logging
import os
from pathlib import Path

import jax

ROUTINES = ("find", "blocks", "sort", "interior", "recurrence")
"""In the order of `Routine` in call.h."""

_INTERFACE = 2
"""`kInterface` in call.h. An editable install can leave an older library behind."""

_log = logging.getLogger("jaxasc")


def kernels() -> tuple[str, ...]:
    """The platforms whose compiled kernel is loaded, such as `("cpu",)`.

    On any other platform, everything runs on the JAX implementation.
    """
    return tuple(libraries())


@functools.cache
def libraries() -> dict[str, ctypes.CDLL]:
    loaded = {}
    for platform, xla_name in ("cpu", "cpu"), ("cuda", "CUDA"):
        path = _path_of(f"libjaxasc_{platform}.so")
        try:
            if path is not None:
                loaded[platform] = _load(path, xla_name)
            elif platform == "cpu":
                raise OSError("it was not built")
        except OSError as error:
            _log.warning(
                "jaxasc's %s kernel is not loaded (%s), so the slower JAX implementation runs. "
                "Install jaxasc again, with GCC 12 or clang 14 or newer at hand.",
                platform,
                error,
            )
    for routine in ROUTINES if loaded else ():
        jax.ffi.register_ffi_target_as_batch_partitionable(f"jaxasc_{routine}")
    return loaded


def _path_of(name: str) -> Path | None:
    if folder := os.environ.get("JAXASC_KERNEL_DIR"):
        candidates = [Path(folder) / name]
    else:
        # An editable install keeps the library apart from the sources.
        installs = importlib.metadata.distributions(name="jaxasc")
        candidates = [Path(__file__).with_name(name)]
        candidates += [Path(str(each.locate_file(f"jaxasc/_kernel/{name}"))) for each in installs]
    return next((path for path in candidates if path.exists()), None)


def _load(path: Path, platform: str) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    if library.jaxasc_interface() != _INTERFACE:
        raise OSError("it was built from other sources")
    for routine in ROUTINES:
        handler = jax.ffi.pycapsule(library.jaxasc_handler)
        jax.ffi.register_ffi_target(f"jaxasc_{routine}", handler, platform)
    return library
