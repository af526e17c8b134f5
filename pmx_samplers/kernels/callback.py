"""How a kernel calls a function that it does not know, such as a model's logp.

A callback is a C function ``int f(intptr_t *handle)`` that reads and writes arrays which its
caller also holds, and returns 0 on success. Its *handle* is an array whose first entry is the
function's address; the rest belongs to the function. Kernels take the handle as data, so each is
compiled once for all models, and runs compiled and plain Python functions alike.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmx_samplers.kernels.native import kernel

SIGNATURE = types.intc(types.CPointer(types.intp))
"""The signature for a `numba.cfunc` that is to be a callback."""

_check_signals = types.ExternalFunction("PyErr_CheckSignals", types.intc())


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


@intrinsic
def _call(_: Any, handle: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(handle)(context, builder, arguments[0]).data
        prototype = ir.FunctionType(context.get_value_type(types.intc), [entries.type])
        function = builder.inttoptr(builder.load(entries), prototype.as_pointer())
        return builder.call(function, [entries])

    return types.intc(handle), build


@intrinsic
def pointer_to(_: Any, address: Any) -> Any:
    """In compiled code, an integer address as a pointer that `numba.carray` accepts."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@kernel
def check_interrupt() -> None:
    """Let Ctrl-C end a compiled loop. Costs a few nanoseconds."""
    if _check_signals():
        raise KeyboardInterrupt


@kernel
def run(handle: np.ndarray) -> None:
    """Call the callback behind `handle`."""
    check_interrupt()
    if _call(handle):
        raise CallbackError
