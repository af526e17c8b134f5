"""Conditionally independent elements of a vector, as the lanes of one density."""

import functools
from typing import Any

import numba
import numpy as np

from pmx_samplers.kernels.callback import SIGNATURE, add_log
from pmx_samplers.kernels.density import Density, plain_axes
from pmx_samplers.kernels.native import call_first_entry, pointer_to


class Lanes:
    """A density whose ``value[lane]`` sums the addends that read ``state[elements[lane]]``.

    The callback behind `handle` maps `state` to `addends`. `reads` is a SciPy sparse array in CSC
    form, with a row for each addend and a column for each element; no row may read two `elements`.
    """

    def __init__(
        self,
        handle: np.ndarray,
        state: np.ndarray,
        addends: np.ndarray,
        reads: Any,
        elements: np.ndarray,
    ) -> None:
        self.elements = elements.astype(np.int64)
        own = reads[:, elements]
        point, value = np.zeros(elements.size), np.zeros(elements.size)
        indices = (self.elements, own.indptr.astype(np.int64), own.indices.astype(np.int64))
        self._arrays = (handle, point, value, state, addends, *indices)
        entries = [n for array in self._arrays for n in (array.ctypes.data, array.size)]
        handle = np.array([_callback().address, *entries], dtype=np.intp)
        self.density = Density(handle, point, value, plain_axes(1))


def _evaluate(handle: Any) -> int:
    inner = numba.carray(pointer_to(handle[1]), handle[2], np.intp)
    point = numba.carray(pointer_to(handle[3]), handle[4], np.float64)
    value = numba.carray(pointer_to(handle[5]), handle[6], np.float64)
    state = numba.carray(pointer_to(handle[7]), handle[8], np.float64)
    addends = numba.carray(pointer_to(handle[9]), handle[10], np.float64)
    elements = numba.carray(pointer_to(handle[11]), handle[12], np.int64)
    starts = numba.carray(pointer_to(handle[13]), handle[14], np.int64)
    rows = numba.carray(pointer_to(handle[15]), handle[16], np.int64)
    for lane in range(point.size):
        state[elements[lane]] = point[lane]
    if inner[0] and call_first_entry(inner):
        return 1
    for lane in range(point.size):
        total = 0.0
        for k in range(starts[lane], starts[lane + 1]):
            total = add_log(total, addends[rows[k]])
        value[lane] = total
    return 0


@functools.cache
def _callback() -> Any:
    return numba.cfunc(SIGNATURE)(_evaluate)
