"""How a kernel calls a function that it does not know, such as a model's logp.

A callback is a C function ``int f(intptr_t *handle)`` that reads and writes arrays which its
caller also holds. It returns 0 on success, 1 if it failed at this input, and 2 if it must not be
called again, as after Ctrl-C. Its *handle* is an array whose first entry is the function's
address; the rest belongs to the function. Kernels take the handle as data, so each is compiled
once for all models, and runs compiled and plain Python functions alike.
"""

import ctypes
import threading
from collections.abc import Callable, Generator

import numba
import numpy as np
from numba import types

from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import call_first_entry, kernel, pointer_to

SIGNATURE = types.intc(types.CPointer(types.intp))
"""The signature for a `numba.cfunc` that is to be a callback."""

NOTHING = np.zeros(1, dtype=np.intp)
"""The handle of a callback that has nothing to do."""

ARITHMETIC = (ArithmeticError, ValueError)
"""What Python raises where NumPy would give NaN, and for a singular matrix."""

_stopped = threading.local()


class CallbackError(RuntimeError):
    """A callback failed inside a kernel. Whoever owns the callback knows the cause."""


class PythonCallback:
    """A Python function of no arguments as a callback. It keeps an arithmetic `error`."""

    def __init__(self, function: Callable[[], None]) -> None:
        self.error: Exception | None = None
        # A generator resumes inside its `try`. A function could meet Ctrl-C before reaching one.
        server = self._serve(function)
        next(server)
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(server.send)
        self.handle = np.array([ctypes.cast(self._pointer, ctypes.c_void_p).value], dtype=np.intp)

    def _serve(self, function: Callable[[], None]) -> Generator[int, int, None]:
        status = 0
        while True:
            try:
                while True:
                    yield status
                    try:
                        function()
                        status = 0
                    except ARITHMETIC as error:
                        self.error, status = error, 1
            except GeneratorExit:
                return
            except CallbackError:  # that of a kernel which the function has called
                status = 2
            except BaseException as error:  # no exception can cross a C frame
                _stopped.by, status = error, 2


def raise_interruption() -> None:
    """After a CallbackError, raise what a Python callback met other than failing arithmetic."""
    if (error := vars(_stopped).pop("by", None)) is not None:
        raise error


@kernel
def attempt(handle: np.ndarray) -> bool:
    """Call the callback behind `handle`. False if it failed at this input."""
    status = call_first_entry(handle) if handle[0] else 0
    check_interrupt()  # afterwards, as a Numba function in object mode may have met Ctrl-C
    if status > 1:
        raise CallbackError
    return status == 0


@kernel
def run(handle: np.ndarray) -> None:
    """Call the callback behind `handle`, which has to succeed."""
    if not attempt(handle):
        raise CallbackError


@kernel
def store(address: int, size: int, dtype: np.dtype, values: np.ndarray) -> bool:
    """Copy a callback's result of any layout to contiguous memory, if it has the right size."""
    if values.size != size:
        return False
    target = numba.carray(pointer_to(address), size, dtype)
    for i, value in enumerate(values.flat):
        target[i] = value
    return True


@kernel
def add_log(total: float, addend: float) -> float:
    """The sum of two log densities. Impossible stays impossible, even beside NaN or +inf."""
    result = total + addend
    if result == result:  # a branch that is always taken, so a running sum waits for the add alone
        return result
    return -np.inf if total == -np.inf or addend == -np.inf else result
