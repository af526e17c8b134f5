"""The callback of a piecewise cubic."""

import functools
from typing import Any

import numba
import numpy as np

from pmx_samplers.jit.callback import SIGNATURE
from pmx_samplers.jit.native import c_function, kernel, pointer_to


@kernel
def log_cubic(knots: np.ndarray, coefficients: np.ndarray, x: float) -> float:
    piece = max(int(np.searchsorted(knots, x, side="right")) - 1, 0)
    total = 0.0
    for power in range(4):
        total = total * (x - knots[piece]) + coefficients[piece, power]
    return np.log(max(total, 0.0))


def _evaluate(handle: Any) -> int:
    point = numba.carray(pointer_to(handle[2]), 1, np.float64)
    value = numba.carray(pointer_to(handle[3]), 1, np.float64)
    knots = numba.carray(pointer_to(handle[4]), handle[1], np.float64)
    coefficients = numba.carray(pointer_to(handle[5]), (handle[1], 4), np.float64)
    value[0] = log_cubic(knots, coefficients, point[0])
    return 0


@functools.cache
def cubic_callback() -> Any:
    """One callback for all tables: its handle says where the table is."""
    return c_function(_evaluate, SIGNATURE)
