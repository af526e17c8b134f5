"""The routines of SciPy's LAPACK and BLAS that wide bands and dense rows need, for kernels.

They are linked by name, since Numba cannot cache a function that holds an address.
"""

from typing import Any

import llvmlite.binding
import numpy as np
import scipy
from numba import types
from numba.extending import get_cython_function_address

from pmx_samplers.jit.native import kernel

_LOWER, _PLAIN = ord("L"), ord("N")

# SciPy before 1.18 has no such entry, and exports 32-bit routines whatever it was built on.
_BUILD = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
_INTEGER = np.int64 if _BUILD.get("cython blas ilp64") else np.int32


def _link(library: str, routine: str, arguments: int) -> Any:
    symbol = f"pmx_samplers_{routine}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", routine)
    llvmlite.binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dpbtrf = _link("lapack", "dpbtrf", 6)
_dpotrf = _link("lapack", "dpotrf", 5)
_dsyrk = _link("blas", "dsyrk", 10)
_dsymv = _link("blas", "dsymv", 10)


@kernel
def cholesky_banded(columns: np.ndarray) -> int:
    """Overwrite C-ordered ``columns[t, k] = Ω[t + k, t]`` with the Cholesky factor.

    Return the row at which LAPACK gave up, or −1.
    """
    length, width = columns.shape
    lower, integers = np.empty(1, np.uint8), np.empty(4, _INTEGER)
    lower[0] = _LOWER
    integers[0], integers[1], integers[2] = length, width - 1, width
    order, bandwidth, stride, info = integers[0:], integers[1:], integers[2:], integers[3:]
    _dpbtrf(
        lower.ctypes, order.ctypes, bandwidth.ctypes, columns.ctypes, stride.ctypes, info.ctypes
    )
    return info[0] - 1


@kernel
def root_of_capacitance(u: np.ndarray) -> np.ndarray:
    """The upper triangular R with R′R = I + U′U, for a C-ordered U. It has NaN if that fails."""
    root, letters, scalars = np.eye(u.shape[1]), np.empty(2, np.uint8), np.ones(1)
    integers = np.empty(3, _INTEGER)
    letters[0], letters[1], integers[0], integers[1] = _LOWER, _PLAIN, u.shape[1], len(u)
    order, length, one = integers[0:].ctypes, integers[1:].ctypes, scalars.ctypes
    lower, plain = letters[0:].ctypes, letters[1:].ctypes
    _dsyrk(lower, plain, order, length, one, u.ctypes, order, one, root.ctypes, order)
    _dpotrf(lower, order, root.ctypes, order, integers[2:].ctypes)
    root[0, 0] = np.nan if integers[2] else root[0, 0]
    return root


@kernel
def negated_product(columns: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out ← −Ax, for the leading block A of the symmetric band held in C-ordered `columns`.

    The block is no wider than the band, so a stride one short of a column's reads it as dense.
    """
    lower, integers, scalars = np.empty(1, np.uint8), np.empty(3, _INTEGER), np.empty(2)
    lower[0] = _LOWER
    integers[0], integers[1], integers[2] = x.size, columns.shape[1] - 1, 1
    scalars[0], scalars[1] = -1.0, 0.0
    order, stride, step = integers[0:].ctypes, integers[1:].ctypes, integers[2:].ctypes
    alpha, beta = scalars[0:].ctypes, scalars[1:].ctypes
    _dsymv(
        lower.ctypes, order, alpha, columns.ctypes, stride, x.ctypes, step, beta, out.ctypes, step
    )
