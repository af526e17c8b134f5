"""The identity of compiled code, and the files that keep the code under it."""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba
import numpy as np
import scipy

FOLDER_BYTES = 2**28
"""What one folder may hold. Beyond that, the files that were used longest ago are deleted."""

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def kernel_files() -> list[Path]:
    """Those that hold numerics. They import only each other, and neither PyMC nor PyTensor."""
    package = Path(__file__).parents[1]
    patterns = "jit/*.py", "linalg/*.py", "**/kernels/*.py", "**/kernel.py"
    return sorted(path for pattern in patterns for path in package.glob(pattern))


def _kernels() -> str:
    """All of their source, since a function's machine code includes that of all it calls."""
    return _digest([path.read_bytes() for path in kernel_files()])


_KERNELS = _kernels()
_PLATFORM = _digest(
    sys.version,
    [library.__version__ for library in (llvmlite, numba, np, scipy)],
    scipy.show_config(mode="dicts"),  # one release has builds with either width of integers
)


def identity(*parts: object) -> str:
    """A name for the code made from `parts`, each of which has an exact `repr`.

    It changes with any edit to a kernel, and with any upgrade of what kernels are built on.
    """
    return _digest(_KERNELS, _PLATFORM, *parts)


def load(path: Path) -> object:
    """What was saved at this path, or None if that is missing or damaged."""
    try:
        saved = path.read_bytes()
    except OSError:
        return None
    checksum, pickled = saved[:_CHECKSUM_BYTES], saved[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, pickled):
        return None
    with suppress(OSError):  # it may belong to another user
        os.utime(path)
    return pickle.loads(pickled)


def save(path: Path, pickled: bytes) -> None:
    """Write a file whole or not at all, so that processes share a folder without a lock."""
    with suppress(OSError):  # a full or read-only disk costs only time
        if _kernels() != _KERNELS:  # upgraded under this process, which may run some of each
            return
        path.parent.mkdir(exist_ok=True)
        temporary = path.with_name(uuid.uuid4().hex)
        temporary.write_bytes(_checksum(path, pickled) + pickled)
        temporary.replace(path)
        _trim(path.parent)


def _checksum(path: Path, pickled: bytes) -> bytes:
    """Damaged machine code would still unpickle, and so would that of another file."""
    return hashlib.sha256(path.name.encode() + pickled).digest()


def _trim(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.iterdir()]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > FOLDER_BYTES:
            path.unlink(missing_ok=True)
