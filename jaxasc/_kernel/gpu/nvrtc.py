"""NVIDIA's run-time compiler, which `jax[cuda12]` and `jax[cuda13]` install."""

import contextlib
import ctypes
import functools
import importlib.metadata
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_FOLDERS = {13: "nvidia/cu13/lib", 12: "nvidia/cuda_nvrtc/lib"}


class Unavailable(Exception):
    """The GPU kernel cannot be used. The arguments are the cause and the remedy."""


class Binary(NamedTuple):
    cubin: bytes
    ptx: bytes
    log: bytes
    """What the assembler says of registers and spills."""


class Compiler(NamedTuple):
    library: ctypes.CDLL
    version: tuple[int, int]
    identity: str
    """It tells apart the patch releases, which report one version."""
    architectures: tuple[int, ...]

    def compile(self, main: str, sources: Mapping[str, bytes], options: Iterable[str]) -> Binary:
        """Sources are passed by name, so no path enters the result."""
        if self.version >= (12, 9):  # these would open the driver, to keep a second cache in it
            options = [*options, "--no-cache"]
        nvrtc = self.library
        program = ctypes.c_void_p()
        arguments = _strings(map(str.encode, options))
        names, texts = _strings(map(str.encode, sources)), _strings(sources.values())

        def read(part: str) -> bytes:
            size = ctypes.c_size_t()
            getattr(nvrtc, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
            buffer = ctypes.create_string_buffer(size.value)
            getattr(nvrtc, f"nvrtcGet{part}")(program, buffer)
            return buffer.raw

        nvrtc.nvrtcCreateProgram(
            ctypes.byref(program), sources[main], b"jaxasc.cu", len(names), texts, names
        )
        try:
            failed = nvrtc.nvrtcCompileProgram(program, len(arguments), arguments)
            log = read("ProgramLog")
            if failed:
                lines = log.rstrip(b"\0").decode(errors="replace").splitlines()
                error = next((line for line in lines if "error" in line), f"status {failed}")
                raise Unavailable(f"it did not compile: {error}", "Please report this.", lines)
            return Binary(read("CUBIN"), read("PTX").rstrip(b"\0"), log.rstrip(b"\0"))
        finally:
            nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def _strings(values: Iterable[bytes]) -> Any:
    listed = list(values)
    return (ctypes.c_char_p * len(listed))(*listed)


@functools.cache
def compiler() -> Compiler:
    """Of the same major version as JAX's plugin, from pip's folders or else from the system's."""
    plugins = [
        each
        for each in _FOLDERS
        if list(importlib.metadata.distributions(name=f"jax-cuda{each}-plugin"))
    ]
    for major in plugins or _FOLDERS:
        name = f"libnvrtc.so.{major}"
        found = [path for top in sys.path if (path := Path(top, _FOLDERS[major], name)).exists()]
        for path in *found, Path(name):
            with contextlib.suppress(OSError, AttributeError):
                return _open(path)
    major = [*plugins, 13][0]
    raise Unavailable("NVRTC was not found", f'Run: pip install "jax[cuda{major}]"')


def _open(path: Path) -> Compiler:
    # NVRTC asks for its builtins by name, and would not look beside itself.
    for builtins in path.parent.glob("libnvrtc-builtins.so.*") if path.parent.name else ():
        ctypes.CDLL(str(builtins))
    library, major, minor, count = ctypes.CDLL(str(path)), *(ctypes.c_int() for _ in range(3))
    library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    architectures = (ctypes.c_int * count.value)()
    library.nvrtcGetSupportedArchs(architectures)
    identity = f"{major.value}.{minor.value} {path.stat().st_size if path.parent.name else ''}"
    return Compiler(library, (major.value, minor.value), identity, tuple(architectures))
