"""Find the library that the install built, and register its handlers with JAX."""

import ctypes
import functools
import importlib.metadata
import json
import os
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib

from jaxasc._kernel.gpu import devices

_SOURCES = Path(__file__).with_name("src")

_REMEDY = (
    "With GCC 12, clang 14 or newer at hand, install jaxasc again with JAXASC_KERNEL=REQUIRED set, "
    "which shows any error of the compiler."
)


@functools.cache
def names(table: str) -> list[str]:
    """The entries of a table in routines.inc, as Python writes them."""
    text = (_SOURCES / "routines.inc").read_text("utf-8")
    (entries,) = re.findall(rf"^TABLE\({table}, (.*)\)$", text, re.MULTILINE)
    return [_in_python(each).lower() for each in entries.split(", ")]


def constants_in(header: str) -> Any:
    """The numbers that a header names, so that both languages have the same: kFloor is FLOOR."""
    found = re.findall(r"\b(k\w+) = ([\d.e-]+)[,;]", (_SOURCES / header).read_text("utf-8"))
    return types.SimpleNamespace(**{_in_python(name): json.loads(value) for name, value in found})


def _in_python(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])", "_", name[1:]).upper()


def in_order(table: str, /, **given: Any) -> list[Any]:
    """The given values, in that table's order. A list stands for its entries."""
    values = [given[name] for name in names(table)]
    return [each for value in values for each in (value if isinstance(value, list) else [value])]


def kernels() -> tuple[str, ...]:
    """Load the compiled kernels, and say for which platforms that worked.

    On any other platform, everything runs on the JAX implementation. Solving calls this for you.
    Call it yourself before you load a serialised executable that holds a solve.

    Returns:
        Platforms, such as `("cpu",)`.

    >>> set(kernels()) <= {"cpu", "cuda"}
    True
    """
    return tuple(platform for platform in ("cpu", "cuda") if why_missing(platform) is None)


def why_missing(platform: str, with_self_check: bool = False) -> str | None:
    """The cause and the remedy, if the JAX implementation runs on this platform."""
    if isinstance(found := library(), str):
        return found
    if platform == "cuda" and hasattr(found, "jaxasc_cuda_execute"):
        obstacle = devices.obstacle(with_self_check)
        return None if obstacle is None else devices.message(*obstacle.args)
    return None if platform == "cpu" else f"jaxasc has no kernel for {platform}."


@functools.cache
def library() -> ctypes.CDLL | str:
    """It holds the CPU kernel, and what launches a GPU's. Or else, why it is not loaded."""
    path = _path_of(f"libjaxasc_cpu.{'dll' if sys.platform == 'win32' else 'so'}")
    try:
        if path is None:
            raise OSError("it was not built")
        return _load(path)
    except (OSError, RuntimeError) as error:
        message = (
            f"jaxasc's kernel is not loaded ({error}), so the slower JAX implementation runs. "
            f"{_REMEDY}"
        )
    devices.warn_once(message)
    return message


def _path_of(name: str) -> Path | None:
    if folder := os.environ.get("JAXASC_KERNEL_DIR"):
        candidates = [Path(folder) / name]
    else:
        # An editable install keeps the library apart from the sources.
        installs = importlib.metadata.distributions(name="jaxasc")
        candidates = [Path(__file__).with_name(name)]
        candidates += [Path(str(each.locate_file(f"jaxasc/_kernel/{name}"))) for each in installs]
    return next((path.resolve() for path in candidates if path.exists()), None)


def _load(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    # An editable install can leave an older library behind.
    if library.jaxasc_interface() != constants_in("call.h").INTERFACE:
        raise OSError("it was built from other sources")
    _check_ffi_version(library.jaxasc_ffi_major(), library.jaxasc_ffi_minor())
    for name in (f"jaxasc_{routine}" for routine in names("Routine")):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.jaxasc_handler), "cpu")
        jax.ffi.register_ffi_target_as_batch_partitionable(name)
    if hasattr(library, "jaxasc_cuda_execute"):
        stages = {
            a: jax.ffi.pycapsule(library[f"jaxasc_cuda_{a}"]) for a in ("initialize", "execute")
        }
        jax.ffi.register_ffi_target("jaxasc_cuda", stages, "CUDA")
        jax.ffi.register_ffi_target_as_batch_partitionable("jaxasc_cuda")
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
