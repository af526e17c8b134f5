"""Choose between a stored matrix's own band and a sparse factor in a fill-reducing order."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pmx_samplers.distributions.bands import MAX_ENTRIES
from pmx_samplers.distributions.entries import Entries, as_bands, as_entries, is_narrow
from pmx_samplers.jit.arrays import read_only
from pmx_samplers.linalg import singular, sparse_batches, symbolic
from pmx_samplers.linalg.sparse import Sparse

_ENTRY = 100  # multiplications in LAPACK that take as long as all else for an entry of a factor
_SLOWER = 2  # times as long as a band, for a sparse factor with the same columns


def operands(stored: Any) -> tuple[Any, ...]:
    """Ω as Ops and kernels take it: (bands,) or (pattern, entries), whichever costs less.

    For numbers the choice and the order follow from the nonzeros alone, and so do a seed's draws.
    """
    if isinstance(stored, np.ndarray) and is_narrow(stored.shape, int(np.count_nonzero(stored))):
        return (stored,)
    if isinstance(stored, np.ndarray | Entries):
        stored = as_entries(stored, stored.shape[1])
        if not is_narrow(stored.shape, stored.cells.size):
            pattern = _better_pattern(*stored.shape, stored.cells.tobytes())
            if pattern is not None:
                return pattern, stored.values
    return (as_bands(stored),)


def by_columns(*matrix: np.ndarray) -> tuple[np.ndarray, Sparse, np.ndarray]:
    """For operands that are numbers: the order of elimination, and what `singular` factors."""
    entries = read_only(np.asarray(matrix[-1], float))
    if len(matrix) == 1:
        return np.arange(entries.shape[1]), *singular.from_bands(entries)
    pattern = read_only(matrix[0])
    return sparse_batches.indices(pattern)[0], *sparse_batches.unpacked(pattern, entries)


@lru_cache(maxsize=4)  # a hand-written Gibbs sampler asks in each sweep
def _better_pattern(width: int, length: int, cells: bytes) -> np.ndarray | None:
    """None if the band is cheaper."""
    k, t = np.divmod(np.frombuffer(cells, int), length)
    lower = sparse.csr_array((np.ones(t.size), (t + k, t)), shape=(length, length))
    graph, fits = lower + lower.T, width * length <= MAX_ENTRIES
    work = _work(np.arange(1, length + 1).clip(max=width)) / _SLOWER if fits else np.inf
    found = symbolic.fill_reducing_order(graph, work)
    if found is None and not fits:
        raise ValueError(
            f"The precision has length {length:,} and {graph.nnz:,} nonzeros, and even in a "
            f"fill-reducing order its factor would pass the limit of {symbolic.MAX_ENTRIES:,} "
            "numbers. Ties between distant elements cause that: drop some, or split the variable."
        )
    return pattern_of(t + k, t, graph, *found) if found and _work(found[1]) <= work else None


def pattern_of(
    rows: np.ndarray,
    columns: np.ndarray,
    graph: sparse.csr_array,
    order: np.ndarray,
    lengths: np.ndarray,
) -> np.ndarray:
    """That of entries in these rows and columns, given their graph's order and column lengths."""
    solver, ranks = symbolic.analysed(graph[order][:, order], lengths), np.argsort(order)
    low, high = np.sort([ranks[rows], ranks[columns]], axis=0)
    places = solver.places[np.argsort(np.argsort(low * order.size + high))]
    return read_only(sparse_batches.packed(order, rows, columns, solver._replace(places=places)))


def _work(lengths: np.ndarray) -> float:
    """Of a logp and its gradient, if the factor has columns of these lengths."""
    return float(lengths @ (lengths + _ENTRY))
