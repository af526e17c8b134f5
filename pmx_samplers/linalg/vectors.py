"""Loops over vectors, which cost less to call than BLAS and allocate nothing."""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel


@leaf_kernel
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """The inner product, in four running sums: a single one would wait for each addition."""
    a = b = c = d = 0.0
    whole = x.size - x.size % 4
    for i in range(0, whole, 4):
        a, b = a + x[i] * y[i], b + x[i + 1] * y[i + 1]
        c, d = c + x[i + 2] * y[i + 2], d + x[i + 3] * y[i + 3]
    for i in range(whole, x.size):
        a += x[i] * y[i]
    return (a + b) + (c + d)


@leaf_kernel
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target += factor · source."""
    for i in range(target.size):
        target[i] += factor * source[i]


@leaf_kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a vector. Numba's own assignment may allocate."""
    for i in range(target.size):
        target[i] = source[i]


@kernel
def standardize(center: np.ndarray, columns: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The coordinates z of the point `w`."""
    z = np.empty(w.size)
    for i in range(w.size - 1, -1, -1):
        rest = w[i] - center[i]
        for j in range(i + 1, w.size):
            rest -= z[j] * columns[j, i]
        z[i] = rest / columns[i, i]
    return z
