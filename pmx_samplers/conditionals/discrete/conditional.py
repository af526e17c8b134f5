"""The full conditional of labels and of change points, as addends to be tabulated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.conditionals.dependence import Colouring, colour, read_terms
from pmx_samplers.conditionals.discrete.candidates import (
    Candidates,
    check_table_size,
    find_candidates,
)
from pmx_samplers.graph.model import ModelGraph, Term, remembered
from pmx_samplers.graph.ops import size_of
from pmx_samplers.graph.support import bounds_of
from pmx_samplers.graph.thresholds import Breaks, find_breaks


@dataclass(frozen=True)
class DiscreteConditional:
    """The terms that read a block of discrete variables.

    Attributes
    ----------
    pointwise, reads
        Terms to be evaluated at each candidate, and the elements that each addend reads.
    stepwise, breaks
        Terms that read the block through thresholds only, and the breaks of each addend.
    """

    rvs: Sequence[Variable]
    candidates: Candidates
    pointwise: list[Term]
    reads: sparse.csr_array
    stepwise: list[Term]
    breaks: Breaks
    colouring: Colouring

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.candidates.lower.size

    @property
    def is_coupled(self) -> bool:
        """Whether so few elements share a colour that colouring is not worth its cost."""
        return self.size > 2 and self.colouring.count > max(2, self.size // 2)

    @property
    def has_data_thresholds(self) -> bool:
        """Whether more than its own prior compares the block with fixed times."""
        return any(term.owner not in self.rvs for term in self.stepwise)

    def slow_terms(self, graph: ModelGraph) -> list[Term]:
        """The pointwise terms that are no mere prior: each candidate costs a pass over them."""
        small = 8 * self.size**2
        return [
            term
            for term in self.pointwise
            if term.owner in graph.model.observed_RVs
            or (term.owner not in self.rvs and graph.work(term.logp, self.rvs) > small)
        ]


@remembered
def label_conditional(graph: ModelGraph, rv: Variable) -> DiscreteConditional:
    """The conditional of a discrete variable of finite support, with every term pointwise."""
    candidates = find_candidates(graph, [rv], "CategoricalGibbs")
    return _conditional(graph, [rv], candidates, _terms(graph, [rv]), [], [])


@remembered
def changepoint_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> DiscreteConditional:
    """The joint conditional of change points, with as many terms stepwise as can be proved so."""
    candidates = find_candidates(graph, rvs, "ChangePointGibbs")
    terms, inputs = _terms(graph, rvs), [graph.inputs[rv] for rv in rvs]
    logps = [term.logp for term in terms]
    found = find_breaks(logps, inputs, candidates.lower, candidates.upper, graph.fold)
    pointwise = [term for term, breaks in zip(terms, found, strict=True) if breaks is None]
    stepwise = [(t, b) for t, b in zip(terms, found, strict=True) if b is not None and b.rows.size]
    return _conditional(
        graph, rvs, candidates, pointwise, [t for t, _ in stepwise], [b for _, b in stepwise]
    )


def linked_groups(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """The variables in groups, so that no logp reads two groups."""
    owners = [set(graph.owners_reading([rv])) for rv in rvs]
    shares = np.array([[bool(mine & theirs) for theirs in owners] for mine in owners])
    count, labels = connected_components(shares, directed=False)
    return [[rvs[i] for i in np.flatnonzero(labels == group).tolist()] for group in range(count)]


def join_breaks(outputs: Sequence[Variable], found: Sequence[Breaks]) -> Breaks:
    """The breaks of several outputs laid end to end."""
    starts = np.cumsum([0, *map(size_of, outputs)])
    shifted = [b._replace(rows=b.rows + start) for b, start in zip(found, starts, strict=False)]
    none = np.zeros(0, dtype=np.int64)
    return Breaks(*map(np.concatenate, zip((none, none, none), *shifted, strict=True)))


def _terms(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Term]:
    """The terms, but for uniform priors that are flat on all the candidates."""
    flat = [
        rv
        for rv in rvs
        if isinstance(rv.owner.op, pm.DiscreteUniform)
        and set(rvs).isdisjoint(graph.parents(graph.expressions(bounds_of(rv))))
    ]
    return [term for term in graph.terms(rvs) if term.owner not in flat]


def _conditional(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    candidates: Candidates,
    pointwise: list[Term],
    stepwise: list[Term],
    found: list[Breaks],
) -> DiscreteConditional:
    pointwise, reads = read_terms(graph, rvs, pointwise)
    breaks = join_breaks([term.logp for term in stepwise], found)
    shape = (sum(size_of(term.logp) for term in stepwise), reads.shape[1])
    entries = (np.ones(breaks.rows.size, dtype=bool), (breaks.rows, breaks.elements))
    colouring = colour(sparse.vstack([reads, sparse.csr_array(entries, shape=shape)], format="csr"))
    if candidates.moving is None:
        check_table_size(rvs, colouring.largest, candidates.width)
    return DiscreteConditional(rvs, candidates, pointwise, reads, stepwise, breaks, colouring)
