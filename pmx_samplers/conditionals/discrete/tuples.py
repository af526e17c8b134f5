"""Which tied elements are also drawn a few at a time, and how often."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.conditionals.dependence import colour, colour_terms, compressed
from pmx_samplers.conditionals.discrete.candidates import MAX_WEIGHTS, find_candidates
from pmx_samplers.conditionals.discrete.conditional import CALL_COST, label_blocks, weighing_terms
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import shaped_as
from pmx_samplers.kernels.discrete.tuples import MAX_STATES, Tuples, grow_tuples

_WINDOW, _PARTITIONS, _PROBES = 4, 6, 12
_FREE = 30_000  # array elements computed in a sweep that cost less than PyMC's loop around it


@dataclass(frozen=True)
class TupleConditional:
    """`bounds` and `widths` are by element. A `share` of the sweeps draws one of the partitions."""

    rvs: Sequence[Variable]
    terms: list[Term]
    bounds: np.ndarray
    widths: np.ndarray
    partitions: list[Tuples]
    share: float


@remembered
def tuple_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> TupleConditional | None:
    """If each set of tied elements has few states; or else along the ties that can be −inf."""
    candidates = find_candidates(graph, rvs, "CategoricalGibbs", False)
    blocks = label_blocks(graph, rvs)
    if candidates.moving or (len(blocks) == 1 and blocks[0].chains):
        return None
    terms, colouring = colour_terms(graph, rvs, weighing_terms(graph, rvs))
    bounds, reads = np.array([candidates.lower, candidates.upper]), colouring.reads
    if colouring.count == 1 or bounds.size * MAX_STATES > 2 * MAX_WEIGHTS:
        return None
    widths, ties, count = bounds[1] - bounds[0] + 1, reads, 1
    if np.bincount(colouring.components(), np.log2(widths)).max() > np.log2(MAX_STATES):
        widths, count = np.minimum(widths, _WINDOW), _PARTITIONS
        ties = reads[_can_fail(graph, rvs, terms, bounds) & (np.diff(reads.indptr) > 1)]
        if not ties.nnz:
            return None
    orders = np.random.default_rng(0).random((count, widths.size)).argsort()
    partitions = [_laid_out(grow_tuples(*compressed(ties), widths, x), reads) for x in orders]
    # They take about as long as the draws of single elements, unless they take no time at all.
    work = CALL_COST + sum(graph.work(term.logp, rvs) for term in terms)
    affordable = max(sum(x.colouring.count for x in blocks) * widths.max(), _FREE / work)
    share = affordable / (MAX_STATES * (partitions[0].colour_starts.size - 1))
    return TupleConditional(rvs, terms, bounds, widths, partitions, share)


def _can_fail(
    graph: ModelGraph, rvs: Sequence[Variable], terms: list[Term], bounds: np.ndarray
) -> np.ndarray:
    """For each addend, whether its term is −inf anywhere at a few states near the start."""
    inputs, rng = [graph.inputs[rv] for rv in rvs], np.random.default_rng(0)
    start = np.concatenate([graph.point[x.name].ravel() for x in inputs])
    low, high = np.clip([start - _WINDOW, start + _WINDOW], *bounds)
    logps, fails = [term.logp for term in terms], np.zeros(len(terms), bool)
    for state in rng.integers(low, high + 1, (_PROBES, start.size)):
        with suppress(IndexError):
            values = graph.evaluate(logps, graph.point, shaped_as(inputs, state))
            fails |= [np.any(x == -np.inf) for x in values]
    return fails.repeat([np.prod(x.type.shape, dtype=int) for x in logps])


def _laid_out(tuples: np.ndarray, reads: sparse.csr_array) -> Tuples:
    """From the tuple of each element."""
    members = sparse.csr_array((np.ones(tuples.size, bool), (np.arange(tuples.size), tuples)))
    colours = colour(reads @ members).colours
    members = members[:, np.argsort(colours, kind="stable")].tocsc()
    rows, starts = (reads @ members).tocsc(), np.r_[0, np.bincount(colours).cumsum()]
    parts = starts, members.indices, members.indptr, rows.indices, rows.indptr
    return Tuples(*(x.astype(np.int64) for x in parts))
