"""Conditionally independent elements of a vector, as the batch of one density."""

import functools
from typing import Any

import numba
import numpy as np

from pmx_samplers.core.kernels.density import Density
from pmx_samplers.jit.callback import SIGNATURE, add_log
from pmx_samplers.jit.native import c_function, call_first_entry, pointer_to


def lanes_of(whole: Density, reads: Any, elements: np.ndarray) -> Density:
    """A density whose batch is these `elements` of a point, each with the addends that read it.

    `whole` maps that point to all addends, and has to be kept alive. `reads` is a SciPy CSC array
    with a row for each addend and a column for each element; no row may read two `elements`.
    """
    point, value, own = np.zeros(elements.size), np.zeros(elements.size), reads[:, elements]
    sizes = [n for array in (*whole[:3], point, value) for n in (array.ctypes.data, array.size)]
    handle = np.concatenate([[_callback().address, *sizes], elements, own.indptr, own.indices])
    return Density(handle.astype(np.intp), point, value, whole.axes[elements], whole.failures)


def _evaluate(handle: Any) -> int:
    inner = numba.carray(pointer_to(handle[1]), handle[2], np.intp)
    state = numba.carray(pointer_to(handle[3]), handle[4], np.float64)
    addends = numba.carray(pointer_to(handle[5]), handle[6], np.float64)
    point = numba.carray(pointer_to(handle[7]), handle[8], np.float64)
    value = numba.carray(pointer_to(handle[9]), handle[10], np.float64)
    elements, starts, rows = 11, 11 + point.size, 12 + 2 * point.size  # where those begin
    for b in range(point.size):
        state[handle[elements + b]] = point[b]
    status = call_first_entry(inner) if inner[0] else 0
    for b in range(point.size):
        total = 0.0
        for k in range(handle[starts + b], handle[starts + b + 1]):
            total = add_log(total, addends[handle[rows + k]])
        value[b] = total
    return status


@functools.cache
def _callback() -> Any:
    return c_function(_evaluate, SIGNATURE)
