"""The solver for independent rows of k elements each: a batch of small dense factors.

The batch is the innermost axis, so the arithmetic takes vectors. Rows that share their precision
are stored once, and share its factor.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import inlined_leaf_kernel, kernel, with_methods
from pmx_samplers.linalg import banded
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE


@with_methods
class BatchFactor(NamedTuple):
    """L, as the storage has Ω; and D, of shape (k, rows)."""

    lower: np.ndarray
    diagonal: np.ndarray

    @kernel
    def pivots(self) -> np.ndarray:
        return self.diagonal.reshape(self.diagonal.size).copy()

    @kernel
    def forward_substitute(self, x: np.ndarray) -> None:
        rows = x.reshape(self.diagonal.shape)
        for i in range(len(rows)):
            for j in range(i):
                _add(rows[i], -1.0, self.lower[_cell(i, j)], rows[j])

    @kernel
    def back_substitute(self, x: np.ndarray) -> None:
        rows, pivots = x.reshape(self.diagonal.shape), self.diagonal.reshape(x.size)
        for t in range(x.size):
            x[t] /= pivots[t]
        for j in range(len(rows) - 1, -1, -1):
            for i in range(j + 1, len(rows)):
                _add(rows[j], -1.0, self.lower[_cell(i, j)], rows[i])

    @kernel
    def times_upper(self, x: np.ndarray) -> np.ndarray:
        product, pivots = x.copy(), self.diagonal.reshape(x.size)
        rows = product.reshape(self.diagonal.shape)
        for j in range(len(rows)):
            for i in range(j + 1, len(rows)):
                _add(rows[j], 1.0, self.lower[_cell(i, j)], rows[i])
        for t in range(x.size):
            product[t] *= pivots[t]
        return product


@with_methods
class Batch(NamedTuple):
    """`shape` is k and the number of rows. Their first elements come first, then their second.

    The storage has the cells of a lower triangle, each for all rows or, if they share it, once.
    """

    shape: np.ndarray

    @kernel
    def dense_rows(self, storage: np.ndarray) -> None:
        return None

    @kernel
    def eliminate(
        self, storage: np.ndarray, x: np.ndarray, tolerance: float
    ) -> tuple[BatchFactor, float, int]:
        width, count = self.shape[0], self.shape[1]
        cells = _cell(width, 0)
        matrices = storage[:-1].reshape((cells, (storage.size - 1) // cells))
        lower, diagonal = matrices.copy(), np.zeros((width, count))
        factor, multipliers, ones = BatchFactor(lower, diagonal), lower[0].copy(), np.ones(count)
        for j in range(width):
            pivots, entries = lower[_cell(j, j)], matrices[_cell(j, j)]
            for t in range(pivots.size):
                if not pivots[t] > tolerance * abs(entries[t]):
                    return factor, np.nan, j * count + t
            _add(diagonal[j], 1.0, pivots, ones)
            for i in range(width - 1, j, -1):
                below = lower[_cell(i, j)]
                for t in range(pivots.size):
                    multipliers[t] = below[t] / pivots[t]
                for k in range(j + 1, i + 1):
                    _add(lower[_cell(i, k)], -1.0, multipliers, lower[_cell(k, j)])
                for t in range(pivots.size):
                    below[t] = multipliers[t]
        factor.forward_substitute(x)
        return factor, banded.log_determinant(diagonal.reshape((x.size, 1))), POSITIVE_DEFINITE


@inlined_leaf_kernel
def _cell(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@inlined_leaf_kernel
def _add(target: np.ndarray, sign: float, factors: np.ndarray, source: np.ndarray) -> None:
    """target += sign · factors · source, where one factor may serve all."""
    if factors.size == 1:
        factor = sign * factors[0]
        for t in range(target.size):
            target[t] += factor * source[t]
    else:
        for t in range(target.size):
            target[t] += sign * factors[t] * source[t]
