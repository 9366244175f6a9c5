"""Compiled kernels on disk. A cache that is damaged, or cannot be written, only costs time."""

import contextlib
import hashlib
import os
import struct
import tempfile
from pathlib import Path

from jaxasc._kernel.gpu.nvrtc import Binary

_HEAD = struct.Struct("<32sQQ")
"""A digest of the key and the rest, and the lengths of the cubin and the PTX. The log is last."""


def _path(key: str) -> Path:
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("JAXASC_CACHE_DIR") or Path(shared, "jaxasc"), f"{key}.kernel")


def _packed(key: str, binary: Binary) -> bytes:
    body, lengths = b"".join(binary), (len(binary.cubin), len(binary.ptx))
    return _HEAD.pack(hashlib.sha256(f"{key}{lengths}".encode() + body).digest(), *lengths) + body


def read(key: str) -> Binary | None:
    with contextlib.suppress(OSError, struct.error):
        content = _path(key).read_bytes()
        (_, cubin, ptx), body = _HEAD.unpack_from(content), content[_HEAD.size :]
        binary = Binary(body[:cubin], body[cubin : cubin + ptx], body[cubin + ptx :])
        return binary if _packed(key, binary) == content else None
    return None


def write(key: str, binary: Binary) -> None:
    """The file gets its name only when it is whole, so other processes never see a part of it."""
    with contextlib.suppress(OSError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, key).write_bytes(_packed(key, binary))
            Path(folder, key).replace(path)
