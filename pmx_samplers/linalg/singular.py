"""An Ω that is positive definite but for a null space, which may have any dimension from 0 on.

Elimination meets a pivot of 0 for each dimension, and leaves out that row. What remains differs
from the product of the nonzero eigenvalues by det N′N, where N spans the null space and is the
identity in those rows. The factor is held as in `sparse`, with ∞ for those pivots.

Rue and Held (2005), Gaussian Markov Random Fields, chapter 3.
"""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel
from pmx_samplers.linalg import banded
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.sparse import Sparse, below, reduce_column, store_column

_ZERO = 1e-10  # of its diagonal entry, a pivot that counts as 0
_LAST_ZERO = 1e-3  # the same where no other row is left to be one; rounding grows along the way
_EPSILON = float(np.finfo(np.float64).eps)


@kernel
def factorize(solver: Sparse, values: np.ndarray, nullity: int) -> tuple[int, int]:
    """Ω's `values` become its factor. Returns the number of zero pivots, and the failing column.

    Without a nullity, a column fails as in `banded.factorize`.
    """
    work = np.zeros((3, solver.starts.size - 1))
    for j in range(work.shape[1]):
        work[2, j] = abs(values[solver.starts[j]])
    return _eliminate(solver, values, nullity, work, work[2])


@leaf_kernel
def _eliminate(
    solver: Sparse, values: np.ndarray, nullity: int, work: np.ndarray, diagonal: np.ndarray
) -> tuple[int, int]:
    starts, size, column, zeros = solver.starts, diagonal.size, work[0], 0
    for j in range(size):
        pivot = reduce_column(solver, values, j, work)
        tolerance = _LAST_ZERO if size - j <= nullity - zeros else _ZERO
        small = (tolerance if nullity else size * _EPSILON) * diagonal[j]
        if nullity and abs(pivot) <= small < np.inf:
            for i in solver.rows[starts[j] + 1 : starts[j + 1]]:
                if not column[i] ** 2 <= small * diagonal[i]:
                    return zeros, j
            pivot, zeros = 0.0, zeros + 1
        elif not small < pivot < np.inf:
            return zeros, j
        store_column(solver, values, j, pivot, column)
    for j in range(size):
        if values[starts[j]] == 0.0:
            values[starts[j]] = np.inf
    return zeros, POSITIVE_DEFINITE


@kernel
def log_determinant(solver: Sparse, values: np.ndarray, nullity: int) -> float:
    """`factorize`, and return the log product of the nonzero eigenvalues.

    If Ω is not of that kind, −inf and a stand-in with a finite gradient.
    """
    starts, (zeros, failure) = solver.starts, factorize(solver, values, nullity)
    if zeros != nullity or failure != POSITIVE_DEFINITE:
        for j in range(starts.size - 1):
            for p in range(starts[j], starts[j + 1]):
                values[p] = np.inf if p == starts[j] else 0.0
        return -np.inf
    pivots = np.empty((starts.size - 1, 1))
    for j in range(len(pivots)):
        pivots[j, 0] = values[starts[j]] if values[starts[j]] < np.inf else 1.0
    total = banded.log_determinant(pivots)
    return total + _log_gram(starts, solver.rows, values) if zeros else total


@kernel
def _log_gram(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> float:
    """log det N′N, by Gram–Schmidt. Islands share no element, so one vector serves them all."""
    size, most, total = starts.size - 1, 0, 0.0
    islands, places = np.zeros(size, np.int64), np.zeros(size, np.int64)
    nullities = np.zeros(size, np.int64)
    for j in range(size - 1, -1, -1):  # each is named by its root in the elimination tree
        islands[j] = islands[rows[starts[j] + 1]] if starts[j] + 1 < starts[j + 1] else j
        if factor[starts[j]] == np.inf:
            nullities[islands[j]] += 1
            places[j], most = nullities[islands[j]], max(most, nullities[islands[j]])
    null = np.zeros((most, size))
    for i in range(most):
        vector = null[i]
        for j in range(size - 1, -1, -1):
            vector[j] = (places[j] == i + 1) - below(starts, rows, factor, j, vector)
        for other in range(i + 1):
            products = np.zeros(size)
            for j in range(size):
                products[islands[j]] += vector[j] * null[other, j]
            for j in range(size):
                if other < i:
                    vector[j] -= products[islands[j]] * null[other, j]
                elif nullities[islands[j]] > i:
                    vector[j] /= np.sqrt(products[islands[j]])
                    total += np.log(products[j]) if islands[j] == j else 0.0
    return total


@kernel
def from_bands(bands: np.ndarray) -> tuple[Sparse, np.ndarray]:
    """The solver and the values of a band, which is the pattern of its own factor."""
    width, length = bands.shape
    starts, first_updates = np.zeros(length + 1, np.int32), np.zeros(length + 1, np.int32)
    for t in range(length):
        starts[t + 1] = starts[t] + min(width, length - t)
        first_updates[t + 1] = first_updates[t] + min(width - 1, t)
    rows, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1])
    updates = np.empty((first_updates[-1], 3), np.int32)
    for t in range(length):
        for k in range(starts[t + 1] - starts[t]):
            rows[starts[t] + k], values[starts[t] + k] = t + k, bands[k, t]
            if k:
                i, count = first_updates[t + k + 1] - k, starts[t + 1] - starts[t] - k
                updates[i, 0], updates[i, 1], updates[i, 2] = t, t + 1, count
    return Sparse(starts, rows, starts[:0], first_updates, updates), values
