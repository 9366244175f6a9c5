"""Describe a call to kernel.cu, compile it, and keep it on disk. Any batch takes the same one."""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxasc._kernel.gpu import nvrtc
from jaxasc._kernel.gpu.nvrtc import Binary

LONGEST_ROW = 1 << 18
"""One block solves a row. A longer one would leave most of a GPU idle, so it goes to JAX."""
_BLOCKS_WITH_SCRATCH = 132
"""As many as an H100 has multiprocessors. Each takes one row after another."""
_A_ROW_IN_EACH_THREAD = {
    "interior": "Interior<Store>",
    "network": "Interior<Network>",
    "moves": "Moves",
}
"""The routines of rows.cu, and their jobs. They run along a row in order."""
LONGEST_IN_A_THREAD = 1 << 17
_SCRATCH = 1 << 27
"""Their blocks are single warps, of which there are as many as fit in so many numbers."""

_WARP, _THREADS = 32, 128
"""A block has this many threads, unless one row takes more than a warp."""
_MOST_THREADS = 384
"""So many fit on a multiprocessor with 168 registers each."""
_REGISTERS = 128
"""What a thread's chunk may take. Addresses and the maps of a sweep need the rest."""
_THREADS_IN_MEMORY, _STEPS_IN_MEMORY = 512, 8
"""A row too long for registers gets at most so many threads, and a multiple of these steps."""
_MOST_STEPS, _MOST_STEPS_WITH_COLD = 8, 6
"""With more, a block would need over 48 kB of shared memory."""


class Call(NamedTuple):
    routine: str
    is_double: bool
    n: int
    options: tuple[int, ...]
    pieces: tuple[int, ...]
    """The length of each operand's extra axis, or 1."""
    varies: tuple[bool, ...]
    """Whether each operand has an entry for each variable."""
    wanted: tuple[bool, ...]
    state: int
    """About how many numbers a variable needs at once, besides its operands."""
    cold: int = 0
    """How many of those a row in one warp can keep in shared memory."""


class Layout(NamedTuple):
    """Each row takes `lanes` threads, with `steps` variables in each. 0 stands for rows.cu."""

    lanes: int
    steps: int
    in_registers: bool

    @property
    def threads(self) -> int:
        return _THREADS if 0 < self.lanes <= _WARP else self.lanes or _WARP


class Launch(NamedTuple):
    digest: str
    layout: Layout
    binary: Binary

    def __repr__(self) -> str:
        return self.digest

    @property
    def block(self) -> tuple[int, int, int]:
        """A block's threads, its rows, and the numbers that it needs in scratch."""
        threads, lanes = self.layout.threads, self.layout.lanes or 1
        (entries,) = re.findall(rb"jaxasc_entries = (\d+)", self.binary.ptx)
        return threads, threads // lanes, 0 if self.layout.in_registers else threads * int(entries)

    def scratch_for_each(self, rows: int, devices: int) -> int:
        """Scratch is split among the devices as a result is, so it has a length for each row."""
        _, block_rows, entries = self.block
        most = _BLOCKS_WITH_SCRATCH if self.layout.lanes else max(_SCRATCH // entries, 1)
        blocks = devices * min(-(-rows // (devices * block_rows)), most)
        return -(-blocks * entries // rows)


def layout_of(call: Call) -> Layout:
    """As few lanes as the registers allow, since each doubling adds a stage to every sweep."""
    if call.routine in _A_ROW_IN_EACH_THREAD:
        return Layout(0, call.n, False)
    numbers = call.state + sum(
        k for k, varies in zip(call.pieces, call.varies, strict=True) if varies
    )
    most = min(_REGISTERS // (numbers * (1 + call.is_double)), _MOST_STEPS)
    if call.cold and not call.is_double:
        with_cold = min(_REGISTERS // (numbers - call.cold), _MOST_STEPS_WITH_COLD)
        most = with_cold if call.n <= _WARP * with_cold and with_cold > 4 else most
    lanes = _lanes(call.n, max(most, 1))
    if most > 0 and lanes <= _MOST_THREADS:
        return Layout(lanes, -(-call.n // lanes), True)
    steps = _STEPS_IN_MEMORY * -(-call.n // (_THREADS_IN_MEMORY * _STEPS_IN_MEMORY))
    return Layout(_lanes(call.n, steps), steps, False)


def _lanes(n: int, steps: int) -> int:
    least = -(-n // steps)
    return 1 << (least - 1).bit_length() if least <= _WARP else _WARP * -(-least // _WARP)


def _options(call: Call, layout: Layout, architecture: int) -> Iterator[str]:
    def bits(flags: tuple[bool, ...]) -> str:
        return f"{sum(flag << k for k, flag in enumerate(flags))}LL"

    macros = {
        "TARGET": "cuda",
        "JOB": _A_ROW_IN_EACH_THREAD.get(call.routine, call.routine.capitalize()),
        "FLOAT": "double" if call.is_double else "float",
        "N": call.n,
        "OPTIONS": ",".join(map(str, call.options)),
        "PIECES": ",".join(map(str, call.pieces)),
        "VARIES": bits(call.varies),
        "WANTED": bits(call.wanted),
        "LANES": layout.lanes,
        "STEPS": layout.steps,
        "IN_REGISTERS": int(layout.in_registers),
        "THREADS": layout.threads,
        "BLOCKS": max(_MOST_THREADS // layout.threads, 1),
    }
    yield from (f"-DJAXASC_{name}={value}" for name, value in macros.items())
    yield from (
        f"-arch=sm_{architecture}",
        "-std=c++20",
        "-default-device",
        "-ftz=true",
        "-w",
        "-Xptxas=-v",
    )


@functools.cache
def _sources() -> dict[str, bytes]:
    top = Path(__file__).parents[1] / "src"
    paths = (path for path in sorted(top.rglob("*.*")) if path.suffix in (".h", ".cu", ".inc"))
    return {path.relative_to(top).as_posix(): path.read_bytes() for path in paths}


@functools.lru_cache(256)
def program_for(call: Call, architecture: int) -> Launch:
    compiler, layout = nvrtc.compiler(), layout_of(call)
    options = list(_options(call, layout, architecture))
    key = hashlib.sha256(repr((_sources(), options, compiler.identity)).encode()).hexdigest()
    if (binary := read_cached(key)) is None:
        binary = compiler.compile(
            "cuda/kernel.cu" if layout.lanes else "cuda/rows.cu", _sources(), options
        )
        _write_cached(key, binary)
    return Launch(hashlib.sha256(binary.cubin).hexdigest(), layout, binary)


def _path(key: str) -> Path:
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("JAXASC_CACHE_DIR") or Path(shared, "jaxasc"), f"{key}.kernel")


def read_cached(key: str) -> Binary | None:
    """A cache that cannot be read or written, or fails its checksums, only costs time."""
    with contextlib.suppress(Exception), zipfile.ZipFile(_path(key)) as archive:
        return Binary(*(archive.read(f"{key}.{part}") for part in Binary._fields))
    return None


def _write_cached(key: str, binary: Binary) -> None:
    """The file gets its name only when it is whole, so other processes never see a part of it."""
    with contextlib.suppress(OSError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            with zipfile.ZipFile(Path(folder, key), "w") as archive:
                for part, content in binary._asdict().items():
                    archive.writestr(f"{key}.{part}", content)
            Path(folder, key).replace(path)
