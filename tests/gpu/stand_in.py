"""Makes the CPU take a GPU's path: its lowering, NVRTC, the handler, and then the PTX."""

import ctypes
import functools
import hashlib
import os
import subprocess
import traceback
from pathlib import Path

import jax
import numpy as np
from jax.interpreters import mlir

from jaxasc import _self_check
from jaxasc._kernel import dispatch, loading
from jaxasc._kernel.gpu import compiling, devices
from tests.gpu import ptx
from tests.gpu.memory import Memory, Scratch

BUILD = Path(__file__).parents[2] / "build/stand_in"


class Buffer(ctypes.Structure):
    _fields_ = (("data", ctypes.c_size_t), ("bytes", ctypes.c_int64), ("is_result", ctypes.c_int64))


Identify = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
Execute = ctypes.CFUNCTYPE(
    ctypes.c_int,
    ctypes.c_int,
    ctypes.c_void_p,
    ctypes.c_uint,
    ctypes.c_uint,
    ctypes.POINTER(Buffer),
    ctypes.c_int,
)


class Machine(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("version", "devices")),
        ("capabilities", ctypes.c_int * 4),
        *((name, ctypes.c_int) for name in ("context", "loads", "load_error")),
        ("identify", Identify),
        ("execute", Execute),
        *((name, ctypes.c_void_p) for name in ("initialize_handler", "execute_handler")),
    )


def _bytes_of(buffer):
    return np.ctypeslib.as_array((ctypes.c_uint8 * buffer.bytes).from_address(buffer.data))


def _built_driver():
    source = Path(__file__).with_name("driver.cc")
    path = BUILD / f"libcuda-{hashlib.sha256(source.read_bytes()).hexdigest()[:8]}.so"
    if not path.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        own = path.with_suffix(f".{os.getpid()}")
        options = (
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-Wl,-soname,libcuda.so.1",
            "-isystem",
            jax.ffi.include_dir(),
        )
        subprocess.run(["c++", *options, source, "-o", own], check=True)
        own.replace(path)
    return ctypes.CDLL(str(path))


class StandIn:
    """One A100, with a driver for CUDA 13. `launches` has the binary and the counts of each."""

    def __init__(self):
        os.environ.setdefault("JAXASC_CACHE_DIR", str(BUILD / "kernels"))
        self.driver, self.binaries, self.launches = _built_driver(), [], []
        self.edit = lambda text: text
        """The tests break a kernel with this."""
        self.machine = machine = Machine.in_dll(self.driver, "machine")
        machine.version, machine.devices, machine.capabilities[:] = 13000, 1, [80] * 4
        machine.identify, machine.execute = self._callbacks = (
            Identify(self._identify),
            Execute(self._execute),
        )
        for stage in "initialize", "execute":
            handler = loading.library()[f"jaxasc_cuda_{stage}"]
            setattr(machine, f"{stage}_handler", ctypes.cast(handler, ctypes.c_void_p))
        jax.ffi.register_ffi_target(
            "jaxasc_cuda", jax.ffi.pycapsule(self.driver.as_on_a_gpu), "cpu"
        )
        mlir.register_lowering(
            dispatch._rowwise_p, functools.partial(dispatch._lower, "cuda"), "cpu"
        )
        devices.architecture.cache_clear()
        devices.self_checks.append(lambda: _self_check.is_right_on(jax.local_devices()))

    def _identify(self, image):
        """A GPU runs the cubin. The PTX that it was made from is found in the cache."""
        for path in Path(os.environ["JAXASC_CACHE_DIR"]).glob("*.kernel"):
            binary = compiling.read_cached(path.stem)
            if binary and all(
                ctypes.string_at(image, k) == binary.cubin[:k] for k in (64, len(binary.cubin))
            ):
                self.binaries.append(binary)
                return len(self.binaries) - 1
        return -1

    def _execute(self, index, parameter, blocks, threads, buffers, count):
        try:
            text = self.edit(self.binaries[index].ptx.decode())
            kernel = ptx.parse(text)
            *arrays, scratch = buffers[:count]
            memories = [
                Memory(_bytes_of(a), a.data, not a.is_result, a.is_result)
                for a in arrays
                if a.bytes
            ]
            if scratch.bytes:
                memories.append(Scratch(_bytes_of(scratch), scratch.data))
            self.driver.flush_subnormals(".ftz" in text)
            parameters = ctypes.string_at(parameter, kernel.sizes["param"])
            launch = ptx.Launch(kernel, parameters, memories, blocks, threads).run()
            self.launches.append((self.binaries[index], launch.counts, launch.sectors))
        except Exception:
            traceback.print_exc()
            return 700
        return 0


installed = functools.cache(StandIn)
