"""The C baseline, heap.c: exact, sequential, float64, forward only."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "heap.so"
        subprocess.run(
            ["cc", "-O3", "-shared", "-fPIC", Path(__file__).with_name("heap.c"), "-o", built],
            check=True,
        )
        return ctypes.CDLL(str(built))


def prepare(center: Any, weight: Any, alpha: Any, beta: Any) -> Callable[[], np.ndarray]:
    """A call that solves these instances, with conversion and allocation done beforehand."""
    arrays = [np.ascontiguousarray(each, np.float64) for each in (center, weight, beta, alpha)]
    x, library = np.zeros_like(arrays[0]), _library()

    def run() -> np.ndarray:
        library.solve(*x.shape, *(each.ctypes.data_as(ctypes.c_void_p) for each in (*arrays, x)))
        return x

    return run
