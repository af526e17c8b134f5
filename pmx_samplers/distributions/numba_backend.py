"""Tells PyTensor's Numba backend how to compile and cache the banded Ops."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pmx_samplers import kernels
from pmx_samplers._compat import numba_registration
from pmx_samplers.distributions.ops import BandedOp


@cache
def kernels_version() -> int:
    """A digest of the kernels' source. PyTensor's cache holds their machine code."""
    files = sorted(Path(kernels.__file__).parent.glob("*.py"))
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    return int.from_bytes(hashlib.sha256(source.encode()).digest())


@numba_registration()(BandedOp)
def compile_banded_op(op: BandedOp, **_: Any) -> tuple[Callable[..., Any], int]:
    """The Op's kernel, and the version under which to cache it."""
    return type(op).kernel, kernels_version()
