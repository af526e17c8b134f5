"""Recognise discrete elements whose dependence graph is a set of paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pmx_samplers.graph.model import Term
from pmx_samplers.graph.ops import size_of


@dataclass(frozen=True)
class Chains:
    """Paths, laid end to end. An element that is tied to no other is a path of its own.

    Attributes
    ----------
    order
        The element at each place t.
    alone, alone_reads
        The terms in which no addend reads two elements, and what each addend reads.
    linked, places, is_pair
        The other terms; for each of their addends the last t that it reads, or −1, and whether it
        also reads the one before.
    """

    order: np.ndarray
    alone: list[Term]
    alone_reads: sparse.csr_array
    linked: list[Term]
    places: np.ndarray
    is_pair: np.ndarray


def find_chains(terms: Sequence[Term], reads: sparse.csr_array) -> Chains | None:
    """The chains, unless no two elements are tied or they are tied otherwise."""
    counts, size = np.diff(reads.indptr), reads.shape[1]
    if counts.max(initial=0) != 2:
        return None
    one, other = reads[counts == 2].indices.reshape(-1, 2).T
    ties = sparse.csr_array((np.ones(one.size, bool), (one, other)), shape=(size, size))
    ties = ties + ties.T
    is_forest = connected_components(ties, directed=False)[0] == size - ties.nnz // 2
    if not is_forest or np.diff(ties.indptr).max() > 2:
        return None
    # It walks each path from an element with the fewest ties, which is an end.
    order = reverse_cuthill_mckee(sparse.csr_matrix(ties), symmetric_mode=True).astype(np.int64)

    term_of = np.repeat(np.arange(len(terms)), [size_of(term.logp) for term in terms])
    is_linked = np.isin(np.arange(len(terms)), term_of[counts == 2])
    rows = is_linked[term_of]
    return Chains(
        order,
        [term for term, linked in zip(terms, is_linked, strict=True) if not linked],
        reads[~rows],
        [term for term, linked in zip(terms, is_linked, strict=True) if linked],
        last_read(reads[rows], np.argsort(order)),
        counts[rows] == 2,
    )


def last_read(reads: sparse.csr_array, places: np.ndarray) -> np.ndarray:
    """For each addend, the greatest place of an element that it reads; −1 if it reads none."""
    rows, elements = reads.nonzero()
    last = np.full(reads.shape[0], -1)
    np.maximum.at(last, rows, places[elements])
    return last
