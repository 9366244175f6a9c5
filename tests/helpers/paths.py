"""Choose, and tell, which implementation runs."""

import contextlib

import jax
import pytest

import jaxasc
from benchmarks.device.paths import routines_in
from jaxasc._kernel.loading import library

PLATFORM = {"gpu": "cuda"}.get(jax.default_backend(), jax.default_backend())
needs_kernel = pytest.mark.skipif(PLATFORM not in jaxasc.kernels(), reason="no kernel is loaded")


def _can_use(name):
    return (
        "cpu" in jaxasc.kernels()
        and library().jaxasc_use(name.encode())
        and library().jaxasc_use(None)
    )


# "wide" is AVX-512's pack on any processor. Only the build for the sanitizers has it.
_NAMES = "baseline", "avx2", "avx512", "wide"
INSTRUCTION_SETS = [name for name in _NAMES if _can_use(name)] if PLATFORM == "cpu" else ["device"]
_in_use = [None]


@contextlib.contextmanager
def using(name):
    if name == "device":
        yield
        return
    assert library().jaxasc_use(name.encode())
    _in_use.append(name.encode())
    try:
        yield
    finally:
        _in_use.pop()
        library().jaxasc_use(_in_use[-1])


def kernels_in(function, *arguments):
    """The names of the kernels that a call would run."""
    return routines_in(jax.jit(function).lower(*arguments))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    compiled = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
