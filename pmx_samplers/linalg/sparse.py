"""The solver for any pattern: Ω = S + A diag(w) A′, with a sparse S and a few dense rows in A′.

S = LDL′ is factored a column at a time, from the supernodes to its left (Ng and Peyton 1993).
With V = L⁻¹A, `low_rank` or `capacitance` then factors D + V diag(w) V′. The pattern comes from
`symbolic`.

L is held by columns: column j has the `rows` from ``starts[j]`` on, the diagonal first.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import inlined_leaf_kernel, kernel, leaf_kernel, with_methods
from pmx_samplers.linalg import banded, capacitance, low_rank
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE

_EPSILON = float(np.finfo(np.float64).eps)


@with_methods
class SparseFactor(NamedTuple):
    """The `values` of L; then V, G and D̃. Or if there is a `root`, U, nothing, D and R."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    gains: np.ndarray
    diagonal: np.ndarray
    root: np.ndarray

    @kernel
    def pivots(self) -> np.ndarray:
        return self.diagonal.copy()

    @kernel
    def forward_substitute(self, x: np.ndarray) -> None:
        forward_substitute(self.starts, self.rows, self.values, x)
        if self.root.size:
            capacitance.forward_substitute(self.vectors, self.root, self.diagonal, x)
        else:
            low_rank.forward_substitute(self.vectors, self.gains, x)

    @kernel
    def back_substitute(self, x: np.ndarray) -> None:
        starts, rows, values, vectors, gains, diagonal, root = self
        for j in range(x.size):
            x[j] /= diagonal[j]
        if root.size:
            capacitance.back_substitute(vectors, root, diagonal, x)
        else:
            low_rank.back_substitute(vectors, gains, x)
        for j in range(x.size - 1, -1, -1):
            x[j] -= below(starts, rows, values, j, x)

    @kernel
    def times_upper(self, x: np.ndarray) -> np.ndarray:
        (starts, rows, values, vectors, gains, diagonal, root), product = self, np.empty(x.size)
        for j in range(x.size):
            product[j] = x[j] + below(starts, rows, values, j, x)
        if root.size:
            capacitance.times_upper(vectors, root, diagonal, product)
        else:
            low_rank.times_upper(vectors, gains, product)
        for j in range(x.size):
            product[j] *= diagonal[j]
        return product


@with_methods
class Sparse(NamedTuple):
    """The storage has the lower triangle of S, whose entries have these `places` in L; A; and w.

    Column j takes the `updates` from ``first_updates[j]`` on. Each names a range of columns, and
    how many entries at the end of each lie in row j or below.
    """

    starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    first_updates: np.ndarray
    updates: np.ndarray

    @kernel
    def dense_rows(self, storage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, dense = self.starts.size - 1, storage[self.places.size : -1]
        rank = dense.size // (size + 1)
        return dense[: size * rank].reshape((size, rank)), dense[size * rank :]

    @kernel
    def eliminate(
        self, storage: np.ndarray, x: np.ndarray, tolerance: float
    ) -> tuple[SparseFactor, float, int]:
        starts, rows = self.starts, self.rows
        values, (dense, weights) = spread(self, storage), self.dense_rows(storage)
        least, pivots, work = np.empty(x.size), np.empty(x.size), np.zeros((2, x.size))
        for j in range(x.size):
            least[j] = tolerance * abs(values[starts[j]])
        failure = _factorize(self, values, pivots, least, weights.size > 0, work)
        vectors, gains, root = dense, dense, dense[:0]
        if weights.size and failure == POSITIVE_DEFINITE:
            solved = solved_rows(starts, rows, values, dense) if rows.size > x.size else dense
            vectors, root = capacitance.factorize(pivots, solved, weights)
            if not (root.size and np.all(pivots > least)):
                vectors, root = solved, root[:0]
                gains, failure = low_rank.factorize(pivots, vectors, weights, least, tolerance)
        factor = SparseFactor(starts, rows, values, vectors, gains, pivots, root)
        if failure != POSITIVE_DEFINITE:
            return factor, np.nan, failure
        factor.forward_substitute(x)
        added = (
            2.0 * banded.log_determinant(np.diag(root).reshape((len(root), 1)))
            if root.size
            else 0.0
        )
        return factor, banded.log_determinant(pivots.reshape((x.size, 1))) + added, failure


@kernel
def spread(solver: Sparse, storage: np.ndarray) -> np.ndarray:
    """S in the pattern of L."""
    values = np.zeros(solver.rows.size)
    for i in range(solver.places.size):
        values[solver.places[i]] = storage[i]
    return values


@leaf_kernel
def _factorize(
    solver: Sparse,
    values: np.ndarray,
    pivots: np.ndarray,
    least: np.ndarray,
    may_vanish: bool,
    work: np.ndarray,
) -> int:
    """If pivots `may_vanish`, one that is 0 but for rounding is taken to be that rounding."""
    for j in range(pivots.size):
        rounding = pivots.size * _EPSILON * abs(values[solver.starts[j]])
        pivots[j] = reduce_column(solver, values, j, work)
        if may_vanish and -16.0 * rounding <= pivots[j] <= rounding < np.inf:
            pivots[j] = rounding
        elif not (0.0 if may_vanish else least[j]) < pivots[j] < np.inf:
            return j
        store_column(solver, values, j, pivots[j], work[0])
    return POSITIVE_DEFINITE


@inlined_leaf_kernel
def reduce_column(solver: Sparse, values: np.ndarray, j: int, work: np.ndarray) -> float:
    """Write column j less all updates to ``work[0]``, by row. Returns its pivot."""
    (starts, rows, _, first_updates, updates), column, total = solver, work[0], work[1]
    for p in range(np.uintp(starts[j]), np.uintp(starts[j + 1])):
        column[rows[p]] = values[p]
    for update in range(first_updates[j], first_updates[j + 1]):
        first, last, count = updates[update, 0], updates[update, 1], updates[update, 2]
        alone = first + (last - first) % 4
        own = rows[starts[first + 1] - count : starts[first + 1]]
        for k in range(first, alone):
            tail, multiple = _tail(starts, values, k, count)
            for i in range(own.size):
                column[own[i]] -= multiple * tail[i]
        if alone < last:
            sums = total[:count]
            for k in range(alone, last, 4):  # four at once spare the traffic to `sums`
                (a, s), (b, t) = (
                    _tail(starts, values, k, count),
                    _tail(starts, values, k + 1, count),
                )
                c, u = _tail(starts, values, k + 2, count)
                d, v = _tail(starts, values, k + 3, count)
                for i in range(sums.size):
                    sums[i] += (s * a[i] + t * b[i]) + (u * c[i] + v * d[i])
            for i in range(own.size):
                column[own[i]] -= sums[i]
                sums[i] = 0.0
    return column[j]


@inlined_leaf_kernel
def _tail(starts: np.ndarray, values: np.ndarray, k: int, count: int) -> tuple[np.ndarray, float]:
    """The last entries of column k, and the first of them times its pivot."""
    tail = values[np.uintp(starts[k + 1] - count) : np.uintp(starts[k + 1])]
    return tail, tail[0] * values[np.uintp(starts[k])]


@inlined_leaf_kernel
def store_column(
    solver: Sparse, values: np.ndarray, j: int, pivot: float, column: np.ndarray
) -> None:
    """Finish column j with this pivot. One of 0 leaves it empty."""
    start, scale = solver.starts[j], 1.0 / pivot if pivot else 0.0
    values[start] = pivot
    for p in range(np.uintp(start + 1), np.uintp(solver.starts[j + 1])):
        values[p] = column[solver.rows[p]] * scale


@inlined_leaf_kernel
def below(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, j: int, x: np.ndarray) -> float:
    """The inner product of `x` with column j below its diagonal."""
    total = 0.0
    for p in range(np.uintp(starts[j] + 1), np.uintp(starts[j + 1])):
        total += values[p] * x[rows[p]]
    return total


@leaf_kernel
def forward_substitute(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray
) -> None:
    """x ← L⁻¹x."""
    for j in range(x.size):
        solved = x[j]
        for p in range(np.uintp(starts[j] + 1), np.uintp(starts[j + 1])):
            x[rows[p]] -= values[p] * solved


@kernel
def solved_rows(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, dense: np.ndarray
) -> np.ndarray:
    """L⁻¹A."""
    vectors = dense.copy()
    for j in range(starts.size - 1):
        for p in range(np.uintp(starts[j] + 1), np.uintp(starts[j + 1])):
            for a in range(vectors.shape[1]):
                vectors[rows[p], a] -= values[p] * vectors[j, a]
    return vectors
