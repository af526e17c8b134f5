"""Terms as a factor graph: a table for each set of elements that an addend reads.

The tables of like factors are stacked in a plate. Each element is given one of the plate's axes, so
that no factor has two on one axis. Evaluating the terms at all states of the axes then fills all
tables at once: on a chain, the axes are the even and the odd states.

Obermeyer et al. (2019), Tensor variable elimination for plated factor graphs, ICML.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmx_samplers.core.cost import CALL_COST
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.graph.dependence.colouring import compressed
from pmx_samplers.graph.dependence.kernel import greedy_colours
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import size_of
from pmx_samplers.samplers.categorical.kernels.ordering import (
    Buckets,
    Scopes,
    buckets_of,
    find_order,
    messages_of,
)


class Plate(NamedTuple):
    """The tables of some factors, a column each, with a row for each state of the axes.

    `columns` has that of each addend of the terms, or −1, and `scopes` the elements of each column.
    If the plate `is_fixed`, the terms read no other variable. With a `depth`, each scope has so
    many columns side by side.
    """

    terms: list[Term]
    columns: np.ndarray
    scopes: sparse.csr_array
    axes: np.ndarray
    lengths: tuple[int, ...]
    is_fixed: bool
    depth: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return int(np.prod(self.lengths, dtype=object)), self.scopes.shape[0] * self.depth

    @property
    def strides(self) -> np.ndarray:
        """For each entry of the scopes, the rows between one value of its element and the next."""
        return np.cumprod([1, *self.lengths[:0:-1]])[::-1][self.axes[self.scopes.indices]]

    @property
    def digits(self) -> np.ndarray:
        """For each row, the number of the value of each axis."""
        return np.indices(self.lengths).reshape(len(self.lengths), -1).T.copy()


@dataclass(frozen=True)
class FactorGraph:
    """The `plates` lie end to end in one array. The first has each element's own factor."""

    plates: list[Plate]
    widths: np.ndarray

    @cached_property
    def starts(self) -> np.ndarray:
        """Of each plate, and their end."""
        return np.cumsum([0, *(np.prod(plate.shape) for plate in self.plates)])

    @cached_property
    def factors(self) -> Scopes:
        """Where their cells are."""
        scopes = sparse.vstack([plate.scopes for plate in self.plates], format="csr")
        strides, bases = [], []
        for plate, start in zip(self.plates, self.starts, strict=False):
            strides.append(plate.strides * plate.shape[1])
            bases.append(start + np.arange(0, plate.shape[1], plate.depth))
        return Scopes(*compressed(scopes)[:2], np.concatenate(strides), np.concatenate(bases))

    def cost(self, graph: ModelGraph, rvs: Sequence[Variable]) -> float:
        """Of filling the tables anew."""
        return sum(
            x.shape[0] * (CALL_COST + graph.work([term.logp for term in x.terms], rvs))
            for x in self.plates
            if x.terms and not x.is_fixed
        )

    def elimination(self, most_cells: float, keys: np.ndarray | None = None) -> "Elimination":
        """With as few elements fixed as keeps each bucket within so many cells."""
        keys = np.arange(self.widths.size, dtype=float) if keys is None else keys
        order, starts, members = find_order(self.factors, self.widths, keys, float(most_cells))
        widths = np.zeros_like(self.widths)
        widths[order] = self.widths[order]
        messages, sizes = messages_of(
            np.append(starts, starts[-1]), members, widths, self.starts[-1]
        )
        return Elimination(self, order, messages, widths, int(sizes[:-1] @ widths[order]) + 1)


class Elimination(NamedTuple):
    """The elements in `order`, whose buckets have so many `cells`. Fixed ones have no `widths`."""

    graph: FactorGraph
    order: np.ndarray
    messages: Scopes
    widths: np.ndarray
    cells: int

    def buckets(self, steps: np.ndarray) -> Buckets:
        """With each fixed element at its value of this number."""
        return buckets_of(self.graph.factors, self.order, self.messages, self.widths, steps)


def factor_graph(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    terms: Sequence[Term],
    reads: sparse.csr_array,
    widths: np.ndarray,
) -> FactorGraph | None:
    """For elements of so many values. None if the tables would be too large."""
    if (reads @ np.log(np.maximum(widths, 2))).max(initial=0) > np.log(MAX_WEIGHTS):
        return None
    sizes, counts = [size_of(term.logp) for term in terms], np.diff(reads.indptr)
    arities = [int(x.max(initial=1)) for x in np.split(counts, np.cumsum(sizes))[: len(terms)]]
    kinds = [
        (arity, arity > 1 and set(graph.parents([term.logp])) <= set(rvs))
        for arity, term in zip(arities, terms, strict=True)
    ]
    is_own_fixed = set(
        graph.parents([x.logp for x, n in zip(terms, arities, strict=True) if n == 1])
    ) <= set(rvs)
    plates, cells = list[Plate](), 0
    for kind in sorted({(1, False), *kinds}):
        is_chosen = np.array([x == kind for x in kinds], bool)
        chosen = [term for term, x in zip(terms, kinds, strict=True) if x == kind]
        for columns, scopes, axes in by_axes(reads[is_chosen.repeat(sizes)], kind[0]):
            lengths = lengths_of(scopes, axes, widths)
            plates.append(
                Plate(chosen, columns, scopes, axes, lengths, kind[1] if plates else is_own_fixed)
            )
            if (cells := cells + plates[-1].shape[0] * plates[-1].shape[1]) > MAX_WEIGHTS:
                return None
    return FactorGraph(plates, widths)


def lengths_of(scopes: sparse.csr_array, axes: np.ndarray, widths: np.ndarray) -> tuple[int, ...]:
    """For each axis, the most values of its elements in these scopes."""
    lengths = np.ones(axes.max() + 1, int)
    np.maximum.at(lengths, axes[scopes.indices], widths[scopes.indices])
    return tuple(lengths.tolist())


def by_axes(
    reads: sparse.csr_array, arity: int
) -> Iterator[tuple[np.ndarray, sparse.csr_array, np.ndarray]]:
    """The `columns`, `scopes` and `axes` of plates that have each of these addends once."""
    size, counts = reads.shape[1], np.diff(reads.indptr)
    padded = np.full((counts.size, arity), -1)
    padded[np.arange(arity) < counts[:, None]] = reads.sorted_indices().indices
    if arity == 1:
        yield padded[:, 0], sparse.eye_array(size, dtype=bool, format="csr"), np.zeros(size, int)
        return
    # Addends that read the same elements are one factor.
    order = np.lexsort(padded.T[::-1])[np.count_nonzero(counts == 0) :]
    is_first = np.append(True, np.diff(padded[order], axis=0).any(axis=1))
    factors, firsts = np.full(counts.size, -1), order[is_first]
    factors[order] = is_first.cumsum() - 1
    left = np.arange(firsts.size)
    while left.size:
        fits, count = np.zeros(1, bool), left.size
        while not fits.any():  # the axes of a single factor suit it
            axes, count = _colours(reads[firsts[left[:count]]]) % arity, count // 2
            members = padded[firsts[left]]
            taken = np.sort(np.where(members < 0, -1 - np.arange(arity), axes[members]), axis=1)
            fits = np.count_nonzero(np.diff(taken, axis=1), axis=1) == arity - 1
        columns = np.full(firsts.size + 1, -1)
        columns[left[fits]] = np.arange(fits.sum())
        yield columns[factors], reads[firsts[left[fits]]], axes
        left = left[~fits]


def _colours(scopes: sparse.csr_array) -> np.ndarray:
    """Breadth first, which needs no more for a chain or a tree than a factor has elements."""
    order = reverse_cuthill_mckee(sparse.csr_matrix(scopes.T @ scopes), symmetric_mode=True)[::-1]
    return greedy_colours(*compressed(scopes[:, order]))[np.argsort(order)]
