"""What is found once for a sparse pattern: an order with little fill, and the pattern of L.

Liu (1985), Modification of the minimum-degree algorithm by multiple elimination, ACM TOMS 11,
141–153; Liu (1990), The role of elimination trees in sparse factorization, SIMAX 11, 134–172.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg.sparse import Sparse

MAX_ENTRIES = 50_000_000
"""The most numbers in a factor."""

_AT_ONCE = 5000  # elements that are ordered quickly, whatever their pattern
_BY_CHANCE = 20  # entries of a column that say nothing of the whole


def fill_reducing_order(
    pattern: sparse.csr_array, most_work: float = np.inf
) -> tuple[np.ndarray, np.ndarray] | None:
    """For a symmetric pattern, an order and the lengths of the columns of L.

    None if L has over `MAX_ENTRIES`, or if the squares of the lengths exceed `most_work`. Ordering
    a large pattern with much fill takes minutes, so random parts of it are tried first: the dense
    core of a part is about its share of the whole's.
    """
    size = pattern.shape[0]
    shuffled = np.random.default_rng(0).permutation(size)
    for halvings in range(int(np.log2(max(size / _AT_ONCE, 1))), -1, -1):
        chosen = np.sort(shuffled[: size >> halvings])
        part = pattern[chosen][:, chosen] if halvings else pattern
        order = _minimum_degree(part)
        lengths = np.zeros(order.size, np.int64)
        limits = np.array([MAX_ENTRIES, most_work])
        is_within = _walk(*_by_rows(part[order][:, order]), lengths, np.zeros(0, np.uint32), limits)
        core = float(max(int(lengths.max()) - _BY_CHANCE, 0) << halvings)
        if not is_within or np.any([core**2 / 2, core**3 / 3] > limits):
            return None
    return order, lengths


def analysed(pattern: sparse.csr_array, lengths: np.ndarray) -> Sparse:
    """The solver for a pattern that is in its order. Its lower triangle is stored by columns."""
    size, starts = lengths.size, np.append(0, lengths.cumsum())
    rows, columns = np.empty(starts[-1], np.uint32), np.repeat(np.arange(size), lengths)
    _walk(*_by_rows(pattern), starts[:-1].copy(), rows, np.full(2, np.inf))
    lower = sparse.tril(pattern, format="csc").sorted_indices().tocoo()
    places = np.searchsorted(columns * size + rows, lower.col.astype(int) * size + lower.row)

    parents = rows[np.minimum(starts[:-2] + 1, starts[1:-1] - 1)]
    continues = (parents == np.arange(1, size)) & (lengths[:-1] == lengths[1:] + 1)
    is_first = np.append(True, ~continues)  # of a supernode
    ends = np.append(np.flatnonzero(is_first)[1:], size)[is_first.cumsum() - 1]
    [entries] = np.nonzero(is_first[columns] & (rows > columns))
    entries = entries[np.argsort(rows[entries], kind="stable")]
    targets, first = rows[entries].astype(int), columns[entries]
    updates = np.column_stack(
        [first, np.minimum(ends[first], targets), starts[first + 1] - entries]
    )
    return Sparse(starts, rows, places, np.searchsorted(targets, np.arange(size + 1)), updates)


def _minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    """SuperLU's, from a factorisation that drops everything. Busy elements go last unasked."""
    degrees = np.diff(pattern.indptr)
    is_busy = degrees > max(16, 10 * np.sqrt(degrees.size))
    [quiet] = np.nonzero(~is_busy)
    if quiet.size:
        matrix = pattern[quiet][:, quiet] + quiet.size * sparse.eye_array(quiet.size)
        indices = (x.astype(np.intc) for x in (matrix.indices, matrix.indptr))
        factor = spilu(
            sparse.csc_matrix((matrix.data, *indices), matrix.shape),
            drop_tol=1e9,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            options={"SymmetricMode": True},
        )
        quiet = quiet[np.argsort(factor.perm_c)]
    return np.append(quiet, np.flatnonzero(is_busy))


def _by_rows(pattern: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)


@kernel
def _walk(
    starts: np.ndarray, columns: np.ndarray, ends: np.ndarray, rows: np.ndarray, limits: np.ndarray
) -> bool:
    """Meet each entry of L on the way up the elimination tree, and advance its column's end.

    Writes the `rows` unless they are empty. False as soon as the entries or the work pass
    their `limits`.
    """
    size, entries, work = ends.size, 0, 0.0
    parents, marks = np.full(size, -1), np.full(size, -1)
    for i in range(size):
        marks[i] = i
        if rows.size:
            rows[ends[i]] = i
        ends[i] += 1
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            while j < i and marks[j] != i:
                if rows.size:
                    rows[ends[j]] = i
                entries, work = entries + 1, work + 2 * ends[j] + 1
                ends[j], marks[j] = ends[j] + 1, i
                parents[j] = i if parents[j] < 0 else parents[j]
                j = parents[j]
        if entries > limits[0] or work > limits[1]:
            return False
    return True
