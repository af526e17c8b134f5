"""Which tied elements are also drawn a few at a time, and how often."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.integers.support import MAX_WEIGHTS, find_support, weighing_terms
from pmx_samplers.graph.dependence.colouring import colour, colour_terms, compressed
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import shaped_as, size_of
from pmx_samplers.jit.native import stream_of
from pmx_samplers.samplers.categorical.analysis import label_blocks
from pmx_samplers.samplers.categorical.kernels.tuples import MAX_STATES, Ties, grow_tuples

_WINDOW, _PROBES = 4, 12
_STEEP = 100.0  # a change in logp near the start, from which a tie is as good as a constraint
_FREE = 30_000  # array elements computed in a sweep that cost less than PyMC's loop around it


@dataclass(frozen=True)
class TupleConditional:
    """`bounds` and `widths` are by element. A `share` of the sweeps draws tuples."""

    rvs: Sequence[Variable]
    terms: list[Term]
    bounds: np.ndarray
    widths: np.ndarray
    ties: Ties
    share: float


@remembered
def tuple_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> TupleConditional | None:
    """If each set of tied elements has few states; or else along the ties that can hold them."""
    candidates = find_support(graph, rvs, "CategoricalGibbs", False)
    blocks = label_blocks(graph, rvs)
    if candidates.moving or (len(blocks) == 1 and blocks[0].chains):
        return None
    terms, colouring = colour_terms(graph, rvs, weighing_terms(graph, rvs))
    bounds, reads = np.array([candidates.lower, candidates.upper]), colouring.reads
    if colouring.count == 1 or bounds.size * MAX_STATES > 2 * MAX_WEIGHTS:
        return None
    widths, is_tie = bounds[1] - bounds[0] + 1, np.diff(reads.indptr) > 1
    if np.bincount(colouring.components(), np.log2(widths)).max() > np.log2(MAX_STATES):
        widths, is_tie = np.minimum(widths, _WINDOW), is_tie & _can_hold(graph, rvs, terms, bounds)
        if not is_tie.any():
            return None
    ties = Ties(*compressed(reads[is_tie])[:2], *compressed(reads)[2:])
    rng = np.random.default_rng(0)
    members, starts = grow_tuples(ties, widths, stream_of(rng))
    typical = colour(reads @ sparse.csr_array((np.ones(members.size, bool), members, starts)).T)
    # They take about as long as the draws of single elements, unless they take no time at all.
    work = evaluation_cost(graph, rvs, terms)
    affordable = max(sum(x.colouring.count for x in blocks) * widths.max(), _FREE / work)
    share = affordable / (MAX_STATES * typical.count)
    return TupleConditional(rvs, terms, bounds, widths, ties, share)


def _can_hold(
    graph: ModelGraph, rvs: Sequence[Variable], terms: list[Term], bounds: np.ndarray
) -> np.ndarray:
    """For each addend, whether its term is −inf or steep at a few states near the start."""
    inputs, rng = [graph.inputs[rv] for rv in rvs], np.random.default_rng(0)
    start = np.concatenate([graph.point[x.name].ravel() for x in inputs])
    low, high = np.clip([start - _WINDOW, start + _WINDOW], *bounds)
    logps, probes = [term.logp for term in terms], []
    for state in rng.integers(low, high + 1, (_PROBES, start.size)):
        with suppress(IndexError):
            probes.append(graph.evaluate(logps, graph.point, shaped_as(inputs, state)))
    holds = np.zeros(len(terms), bool)
    for i, values in enumerate(map(np.array, zip(*probes, strict=True))):
        holds[i] = np.any(values == -np.inf) or np.any(np.ptp(values, axis=0) > _STEEP)
    return holds.repeat([size_of(x) for x in logps])
