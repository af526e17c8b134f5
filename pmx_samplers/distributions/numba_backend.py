"""Tells PyTensor's Numba backend how to compile and cache the banded Ops."""

from collections.abc import Callable
from typing import Any

from pmx_samplers._compat import numba_registration
from pmx_samplers.distributions.ops import BandedOp
from pmx_samplers.kernels.cache import identity


@numba_registration()(BandedOp)
def compile_banded_op(op: BandedOp, **_: Any) -> tuple[Callable[..., Any], int]:
    """The Op's kernel, and its identity: PyTensor's own cache holds a copy of the machine code."""
    kernel = type(op).kernel
    return kernel, int(identity(kernel.__module__, kernel.__qualname__), 16)
