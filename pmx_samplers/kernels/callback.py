"""How a kernel calls a function that it does not know, such as a model's logp.

A callback is a C function ``int f(intptr_t *handle)`` that reads and writes arrays which its
caller also holds, and returns 0 on success. Its *handle* is an array whose first entry is the
function's address; the rest belongs to the function. Kernels take the handle as data, so each is
compiled once for all models, and runs compiled and plain Python functions alike.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from numba import types

from pmx_samplers.kernels.native import call_first_entry, check_interrupt, kernel

SIGNATURE = types.intc(types.CPointer(types.intp))
"""The signature for a `numba.cfunc` that is to be a callback."""


class CallbackError(RuntimeError):
    """A callback failed inside a kernel. Whoever owns the callback knows the cause."""


class PythonCallback:
    """A Python function of no arguments as a callback. What it raises is kept in `error`."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.error: BaseException | None = None

        def guarded(_: int) -> int:
            try:
                function()
            except BaseException as error:  # no exception can cross a C frame, Ctrl-C included
                self.error = error
                return 1
            return 0

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(guarded)
        self.handle = np.array([ctypes.cast(self._pointer, ctypes.c_void_p).value], dtype=np.intp)


@kernel
def run(handle: np.ndarray) -> None:
    """Call the callback behind `handle`."""
    check_interrupt()
    if call_first_entry(handle):
        raise CallbackError
