"""The full conditional of integers, as addends to be tabulated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.core.cost import CALL_COST, evaluation_cost
from pmx_samplers.core.integers.support import (
    MAX_WEIGHTS,
    Support,
    check_table_size,
    find_support,
    is_flat,
    weighing_terms,
)
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.dependence.colouring import Colouring, colour, read_terms
from pmx_samplers.graph.dependence.thresholds import Breaks, join_breaks
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.normalise.terms import split
from pmx_samplers.graph.ops import (
    shaped_as,
    size_of,
)
from pmx_samplers.samplers.categorical.factors import Elimination, FactorGraph, factor_graph
from pmx_samplers.samplers.categorical.kernels.windows import TILE

ENUMERATION_BUDGET = 3e6
"""Array elements computed for one table, up to which a wide support is enumerated."""

FREE = 30_000
"""Arithmetic in a sweep that is hardly noticed beside PyMC's loop around it."""

WORTH = 16
"""Of a joint draw, in draws of each element alone."""

_NEAR, _PROBES, _STEEP = 4, 12, 100.0  # a tie that changes by so much is as good as a constraint
_FEW_VALUES = 2 * TILE  # up to here windows would save nothing


class Lookup(Term):
    """A term that reads its value from a table, so that a candidate costs next to nothing."""


@dataclass(frozen=True)
class DiscreteConditional:
    """The terms that read a block of discrete variables.

    Attributes
    ----------
    pointwise, reads
        Terms to be evaluated at each candidate, and the elements that each addend reads.
    stepwise, breaks
        Terms that read the block through thresholds only, and the breaks of each addend.
    elimination
        If tied elements are to be drawn all at once.
    tiles
        If the support is seen through windows: the graph's settings for their anchors and strides.
    rest
        The parts of `weighing_terms` that have been split off, as they do not read the block.
    """

    rvs: Sequence[Variable]
    candidates: Support
    pointwise: list[Term]
    reads: sparse.csr_array
    stepwise: list[Term]
    breaks: Breaks
    colouring: Colouring
    elimination: Elimination | None = None
    tiles: tuple[Variable, Variable] | None = None
    rest: Sequence[Term] = ()

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.candidates.lower.size

    @property
    def reads_by_term(self) -> list[sparse.csr_array]:
        """The rows of `reads` for each pointwise term."""
        ends = np.cumsum([0, *(size_of(term.logp) for term in self.pointwise)])
        return [self.reads[start:end] for start, end in pairwise(ends)]

    @property
    def is_coupled(self) -> bool:
        """Whether so few elements share a colour that colouring is not worth its cost."""
        return self.size > 2 and self.colouring.count > max(2, self.size // 2)

    @property
    def is_change_point(self) -> bool:
        """Whether it has over two values, and more than its prior compares it with fixed times."""
        return self.candidates.width > 2 and any(
            term.owner not in self.rvs for term in self.stepwise
        )

    @property
    def is_exact(self) -> bool:
        """Whether one draw is from the joint conditional of all elements, within their windows."""
        return self.colouring.count == 1 or self.elimination is not None

    def present_width(self, graph: ModelGraph) -> int:
        """The most values that an element has at the graph's point."""
        if self.candidates.moving is None:
            return self.candidates.width
        lower, upper = (
            np.concatenate([x.ravel() for x in graph.evaluate(side, graph.point)])
            for side in self.candidates.moving
        )
        return int(np.max(upper - lower)) + 1

    def cost(self, graph: ModelGraph) -> float:
        """Of the tables of one draw of all elements."""
        if whole := self.elimination:
            return whole.graph.cost(graph, self.rvs) + whole.cells
        width = TILE if self.tiles else self.present_width(graph)
        evaluations = width * self.colouring.count
        slow = self.slow_terms(graph) if self.stepwise else self.pointwise
        stepwise = 2 * self.colouring.count * evaluation_cost(graph, self.rvs, self.stepwise)
        each = graph.work([term.logp for term in slow], self.rvs) + CALL_COST * bool(slow)
        return stepwise + evaluations * each + self.size * width

    def slow_terms(self, graph: ModelGraph) -> list[Term]:
        """The pointwise terms that are no mere prior: each candidate costs a pass over them."""
        small = 8 * self.size**2
        return [
            term
            for term in self.pointwise
            if not isinstance(term, Lookup)
            if term.owner in graph.model.observed_RVs
            or (term.owner not in self.rvs and graph.work([term.logp], self.rvs) > small)
        ]


@remembered
def label_conditional(
    graph: ModelGraph, rvs: Sequence[Variable], windows: bool | None = None
) -> DiscreteConditional:
    """The conditional of any integers, with every term pointwise.

    By default it has `windows` where the support is too large for a table.
    """
    if windows is False:
        find_support(graph, rvs, "CategoricalGibbs")
    found = all_pointwise(graph, rvs)
    width, work = found.present_width(graph), _work(graph, found)
    if windows is None:
        windows = width > _FEW_VALUES and width * found.colouring.largest > MAX_WEIGHTS
    if windows:
        anchors, strides = (graph.setting(np.ones(found.size, np.int64)) for _ in range(2))
        found, width = replace(found, tiles=(anchors, strides)), TILE
    check_table_size(rvs, found.colouring.largest, width)
    if found.colouring.count > 1 and (whole := with_elimination(graph, found)):
        assert whole.elimination
        single = max(found.cost(graph), width * found.colouring.count * work)
        is_tree = whole.elimination.cells <= found.size * width**2 and arity(found.reads) == 2
        extra = whole.cost(graph) - WORTH * single
        if extra <= FREE or (
            extra <= ENUMERATION_BUDGET and (is_tree or (not windows and any(can_hold(graph, rvs))))
        ):
            return whole
    return found


def with_elimination(graph: ModelGraph, found: DiscreteConditional) -> DiscreteConditional | None:
    """To be drawn all at once, whatever that costs. None if its buckets would be too large."""
    whole = _whole(graph, found.rvs, bool(found.tiles))
    return replace(found, elimination=whole) if whole else None


@remembered
def factors_of(graph: ModelGraph, rvs: Sequence[Variable], has_tiles: bool) -> FactorGraph | None:
    """None if its tables would be too large."""
    found = all_pointwise(graph, rvs)
    widths = found.candidates.upper - found.candidates.lower + 1
    widths = widths.clip(1, TILE if has_tiles else None)
    return factor_graph(graph, rvs, found.pointwise, found.reads, widths)


def fixed_prior(graph: ModelGraph, found: DiscreteConditional) -> FactorGraph | None:
    """The pointwise terms, if each addend reads one element and no other variable."""
    parents = graph.parents([term.logp for term in found.pointwise])
    if arity(found.reads) != 1 or found.colouring.count > 1 or not set(parents) <= set(found.rvs):
        return None
    widths = found.candidates.upper - found.candidates.lower + 1
    return factor_graph(graph, found.rvs, found.pointwise, found.reads, widths)


@remembered
def _whole(graph: ModelGraph, rvs: Sequence[Variable], has_tiles: bool) -> Elimination | None:
    if not (factors := factors_of(graph, rvs, has_tiles)):
        return None
    found = factors.elimination(MAX_WEIGHTS)
    return found if found.widths.all() and found.cells <= MAX_WEIGHTS else None


@remembered
def can_hold(graph: ModelGraph, rvs: Sequence[Variable]) -> list[bool]:
    """For each term, whether it ties elements, and is −inf or steep at states near the start."""
    found, rng = all_pointwise(graph, rvs), np.random.default_rng(0)
    inputs, support = [graph.inputs[rv] for rv in rvs], found.candidates
    start = np.concatenate([graph.point[x.name].ravel() for x in inputs])
    low, high = np.clip([start - _NEAR, start + _NEAR], support.lower, support.upper)
    logps, probes = [term.logp for term in found.pointwise], []
    for state in rng.integers(low, high + 1, (_PROBES, start.size)):
        with suppress(IndexError):
            probes.append(graph.evaluate(logps, graph.point, shaped_as(inputs, state)))
    holds = np.zeros(len(logps), bool)
    for i, values in enumerate(map(np.array, zip(*probes, strict=True))):
        holds[i] = np.any(values == -np.inf) or np.any(np.ptp(values * 1.0, axis=0) > _STEEP)
    return [x and arity(reads) > 1 for x, reads in zip(holds, found.reads_by_term, strict=True)]


def arity(reads: sparse.csr_array) -> int:
    """The most elements that one addend reads."""
    return int(np.diff(reads.indptr).max(initial=0))


def is_costly_to_enumerate(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    """Whether windows would save much of a draw that takes a millisecond or so."""
    found = all_pointwise(graph, rvs)
    width = found.present_width(graph)
    return width > _FEW_VALUES and width * _work(graph, found) > ENUMERATION_BUDGET


@remembered
def all_pointwise(graph: ModelGraph, rvs: Sequence[Variable]) -> DiscreteConditional:
    """With the whole support, and each conjunction under −inf as a sum."""
    candidates = find_support(graph, rvs, "CategoricalGibbs", False)
    found = conditional_of(graph, rvs, candidates, terms := nonflat_terms(graph, rvs), [], [])
    finer, rest = [], []
    for term, reads in zip(terms, found.reads_by_term, strict=True):
        logps, others = split(term.logp, graph.varying(rvs), graph.fold, arity(reads) > 1)
        parts = [Term(term.owner, x) for x in logps if size_of(x)]
        if parts[1:] and min(arity(read_terms(graph, rvs, [x])[1]) for x in parts) < arity(reads):
            rest += [Term(term.owner, graph.fold(x)) for x in others]
            finer += parts
        else:
            finer.append(term)
    if finer == terms:
        return found
    return replace(conditional_of(graph, rvs, candidates, finer, [], []), rest=rest)


def _work(graph: ModelGraph, found: DiscreteConditional) -> float:
    """The array elements computed for one value of each element."""
    return max(evaluation_cost(graph, found.rvs, found.pointwise), CALL_COST + found.size)


def nonflat_terms(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Term]:
    """The terms, but for uniform priors that are flat on all the candidates."""
    flat = [rv for rv in rvs if is_flat(graph, rv, rvs)]
    return [term for term in weighing_terms(graph, rvs) if term.owner not in flat]


def conditional_of(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    candidates: Support,
    pointwise: list[Term],
    stepwise: list[Term],
    found: list[Breaks],
) -> DiscreteConditional:
    """With the breaks `found` for each stepwise term."""
    pointwise, reads = read_terms(graph, rvs, pointwise)
    breaks = join_breaks([term.logp for term in stepwise], found)
    shape = (sum(size_of(term.logp) for term in stepwise), reads.shape[1])
    entries = (np.ones(breaks.rows.size, dtype=bool), (breaks.rows, breaks.elements))
    colouring = colour(sparse.vstack([reads, sparse.csr_array(entries, shape=shape)], format="csr"))
    return DiscreteConditional(rvs, candidates, pointwise, reads, stepwise, breaks, colouring)


def label_blocks(
    graph: ModelGraph, rvs: Sequence[Variable], windows: bool | None = None
) -> list[DiscreteConditional]:
    """One conditional if these variables can be drawn at once, and else one for each."""
    with suppress(UnsupportedModelError):
        joint = rvs[1:] and label_conditional(graph, rvs, windows)
        if joint and joint.elimination and not joint.tiles:
            return [joint]
    return [label_conditional(graph, [rv], windows) for rv in rvs]
