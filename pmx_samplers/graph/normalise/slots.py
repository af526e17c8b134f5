"""Constant sparse matrices in *slots*: each row's columns, padded with −1, and its weights."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from scipy import sparse

from pmx_samplers._compat import is_product

Slots = tuple[np.ndarray, np.ndarray]

_PADDING, _SMALL = 16, 1_000_000  # slots for each entry; or in all
_CANCELLED = 1e-13  # of the addends' own size: what rounding leaves of a sum that is 0


def to_slots(matrix: sparse.csr_array) -> Slots:
    """As many slots as the longest row needs."""
    lengths = np.diff(matrix.indptr)
    used = np.arange(lengths.max(initial=0)) < lengths[:, None]
    positions, weights = np.full(used.shape, -1), np.zeros(used.shape)
    positions[used], weights[used] = matrix.indices, matrix.data
    return positions, weights


def to_matrix(slots: Slots, width: int) -> sparse.csr_array:
    """The weights of one column are added up, and dropped if they cancel."""
    positions, weights = slots
    rows, places = np.nonzero(positions >= 0)
    values = weights[rows, places].astype(complex)
    values.imag = np.abs(values.real)  # so that one pass adds up both
    entries = values, (rows, positions[rows, places])
    both = sparse.csr_array(entries, shape=(len(positions), width))
    both.sum_duplicates()  # SciPy 1.13.0 does not
    both.data[_cancels(both.data.real, both.data.imag)] = 0
    both.eliminate_zeros()
    return sparse.csr_array((both.data.real, both.indices, both.indptr), shape=both.shape)


def sparse_product(node: Apply, inputs: Sequence[Variable]) -> Variable | None:
    """A product with a constant sparse matrix as a sum over its slots, unless most are empty."""
    output = node.outputs[0]
    if not is_product(node.op) or type(output.type) is not pt.TensorType or output.ndim > 2:
        return None
    is_left = sparse.issparse(getattr(inputs[0], "data", None))
    constant, x = inputs if is_left else inputs[::-1]
    is_plain = type(x.type) is pt.TensorType and None not in x.type.shape
    if not (is_plain and sparse.issparse(getattr(constant, "data", None))):
        return None
    matrix = sparse.csr_array(constant.data if is_left else constant.data.T)
    x = x if is_left else x.T
    room = matrix.shape[0] * np.diff(matrix.indptr).max(initial=0)
    if matrix.shape[1] != x.type.shape[0] or not 0 < room <= max(_PADDING * matrix.nnz, _SMALL):
        return None
    positions, weights = (np.ascontiguousarray(part.T) for part in to_slots(matrix))
    product = (x[positions.clip(0)] * (weights if x.ndim == 1 else weights[..., None])).sum(axis=0)
    return product if is_left else product.T


def has_repeats(positions: np.ndarray) -> bool:
    """Whether some row has a column in two slots."""
    ordered = np.sort(positions, axis=1)
    return bool(np.any((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)))


def merged(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions without repeats, and the flat place there of each slot; −1 if it is unused."""
    order = np.argsort(np.where(positions < 0, np.inf, positions), axis=1)
    ordered, places = np.take_along_axis(positions, order, 1), np.empty_like(order)
    np.put_along_axis(places, order, np.cumsum(np.diff(ordered, prepend=ordered[:, :1]) > 0, 1), 1)
    distinct = np.full((len(positions), places.max() + 1), -1)
    cells = np.where(
        positions < 0, -1, places + distinct.shape[1] * np.arange(len(places))[:, None]
    )
    distinct.flat[cells[cells >= 0]] = positions[cells >= 0]
    return distinct, cells.ravel()


def accumulated(matrix: sparse.csr_array, lines: np.ndarray, most: int) -> Slots | None:
    """The running sums of the rows in each of the `lines`; None if they need over `most` slots.

    A column whose weights have cancelled takes no room, so sums of differences stay sparse.
    """
    entries, length = matrix[lines.ravel()].tocoo(), lines.shape[1]
    order = np.lexsort((entries.row, entries.col))
    rows, columns = entries.row[order].astype(int), entries.col[order].astype(int)
    runs = columns * len(lines) + rows // length
    sums = np.array([entries.data[order], np.abs(entries.data[order])])
    for shift in 2 ** np.arange(length.bit_length()):
        sums[:, shift:] += np.where(runs[shift:] == runs[:-shift], sums[:, :-shift], 0.0)
    ends = (rows // length + 1) * length
    ends[:-1] = np.where(runs[1:] == runs[:-1], rows[1:], ends[:-1])
    spans = np.where(_cancels(*sums), 0, ends - rows)
    if spans.sum() > most:
        return None
    reached = np.repeat(rows + spans - spans.cumsum(), spans) + np.arange(spans.sum())
    cells = lines.ravel()[reached], np.repeat(columns, spans)
    return to_slots(sparse.csr_array((np.repeat(sums[0], spans), cells), shape=matrix.shape))


def _cancels(total: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (np.abs(total) <= _CANCELLED * size) & (size < np.inf)
