"""Tells PyTensor's Numba backend how to compile and cache an Op that has a kernel."""

import functools
from collections.abc import Callable
from typing import Any

from pmx_samplers._compat import numba_registration
from pmx_samplers.jit.cache import identity


@functools.cache
def register(op_class: type) -> None:
    """Serve this class and its subclasses. The first call imports the backend, which is slow."""
    numba_registration()(op_class)(compile_kernel_op)


def compile_kernel_op(op: Any, node: Any, **_: Any) -> tuple[Callable[..., Any], int]:
    """The Op's kernel, and its identity: PyTensor's own cache holds a copy of the machine code."""
    kernel = op.kernel_of(node)
    return kernel, int(identity(kernel.__module__, kernel.__qualname__), 16)
