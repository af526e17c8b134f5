"""Which elements of a variable may be drawn at once: the colours of its dependence graph.

Gonzalez, Low, Gretton and Guestrin (2011), Parallel Gibbs sampling: from colored fields to thin
junction trees, AISTATS 14, 324–332.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.graph.dependence.kernel import greedy_colours
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import size_of


@dataclass(frozen=True)
class Colouring:
    """Elements of one colour share no addend, so they are independent given all the others.

    Attributes
    ----------
    reads
        A row for each addend of the terms, laid end to end, and a column for each element.
    colours
        The colour of each element, counting from 0.
    """

    reads: sparse.csr_array
    colours: np.ndarray

    @property
    def count(self) -> int:
        """The number of colours."""
        return int(self.colours.max(initial=0)) + 1

    @property
    def largest(self) -> int:
        """The most elements of one colour."""
        return int(np.bincount(self.colours).max())


def components(reads: sparse.csr_array) -> np.ndarray:
    """For each element, the number of the set of elements that these addends tie it to."""
    (rows, elements), size = reads.nonzero(), reads.shape[1]
    tied = np.diff(rows) == 0
    edges = (np.ones(tied.sum()), (elements[:-1][tied], elements[1:][tied]))
    return connected_components(sparse.csr_array(edges, shape=(size, size)), directed=False)[1]


def linked_groups(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """The variables in groups, so that no logp reads two groups."""
    numbers = defaultdict[Variable, int](count(len(rvs)).__next__)
    pairs = [(i, numbers[x]) for i, rv in enumerate(rvs) for x in graph.owners_reading([rv])]
    size = len(rvs) + len(numbers)
    links = sparse.coo_array(
        (np.ones(len(pairs)), np.reshape(pairs, (-1, 2)).astype(int).T), (size, size)
    )
    groups: dict[int, list[Variable]] = {}
    for rv, label in zip(rvs, connected_components(links, directed=False)[1], strict=False):
        groups.setdefault(label, []).append(rv)
    return list(groups.values())


def read_terms(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]
) -> tuple[list[Term], sparse.csr_array]:
    """The terms, each summed if all its addends may read everything, and what they read."""
    inputs = [graph.inputs[rv] for rv in rvs]
    size = sum(map(size_of, inputs))
    found = find_reads([term.logp for term in terms], own_elements(inputs), size, graph.fold)
    kept, matrices = [], [sparse.csr_array((0, size), dtype=bool)]
    for term, reads in zip(terms, found, strict=True):
        if reads is None or reads.nnz == reads.shape[0] * size:
            term = replace(term, logp=graph.fold(term.logp.sum()))
            reads = sparse.csr_array(np.ones((1, size), dtype=bool))
        kept.append(term)
        matrices.append(reads)
    return kept, sparse.vstack(matrices, format="csr")


def colour(reads: sparse.csr_array) -> Colouring:
    """Colour the elements so that no addend reads two of a colour."""
    size, widest = reads.shape[1], np.diff(reads.indptr).max(initial=0)
    if widest <= 1:
        return Colouring(reads, np.zeros(size, dtype=np.int64))
    if 2 * widest > size:  # few could share a colour, and finding them takes quadratic time
        return Colouring(reads, np.arange(size))
    return Colouring(reads, greedy_colours(*compressed(reads)))


def compressed(reads: sparse.csr_array) -> tuple[Any, Any, Any, Any]:
    """By row and by element, as kernels take it."""
    by_element = reads.tocsc()
    arrays = reads.indptr, reads.indices, by_element.indptr, by_element.indices
    starts, elements, element_starts, rows = (array.astype(np.int64) for array in arrays)
    return starts, elements, element_starts, rows


def colour_terms(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]
) -> tuple[list[Term], Colouring]:
    """`read_terms`, then `colour`."""
    kept, reads = read_terms(graph, rvs, terms)
    return kept, colour(reads)
