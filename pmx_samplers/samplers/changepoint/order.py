"""Prove that change points are tied by their order alone, so that they can be drawn jointly."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
from scipy import sparse

from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.core.integers.ties import Gaps, find_ties
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.changepoint.kernels.ordered import Chains


@dataclass(frozen=True)
class Order:
    """The chains, the grid's width, and the pointwise terms with addends that read one element."""

    chains: Chains
    width: int
    own: list[Term]
    reads: sparse.csr_array


def find_order(graph: ModelGraph, conditional: DiscreteConditional) -> Order | None:
    """The order of the change points, or None if they have any other tie."""
    if conditional.colouring.count == 1 or conditional.candidates.moving:
        return None
    rvs, candidates = conditional.rvs, conditional.candidates
    owners = {term.owner for term in conditional.pointwise}
    stepwise = {term.logp for term in conditional.stepwise}
    # Start from the terms as they were, since those that read everything have been summed.
    terms = [t for t in graph.terms(rvs) if t.owner in owners and t.logp not in stepwise]
    own, gaps, others = find_ties(graph, rvs, terms, (candidates.lower, candidates.upper))
    if others:
        return None
    members = _chains(conditional, gaps)
    placed = None if members is None else _on_grid(conditional, members, gaps)
    return placed and Order(*placed, *read_terms(graph, rvs, own))


def _chains(conditional: DiscreteConditional, gaps: Gaps) -> np.ndarray | None:
    """The elements as (series, K), if each series is a chain and no other gap adds to it."""
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(conditional.size), ()))
    for earlier, later in gaps:
        sorter.add(later, earlier)
    try:
        order = np.array(list(sorter.static_order()))
    except CycleError:
        return None
    series = conditional.colouring.components()
    if len(set(np.bincount(series))) > 1:
        return None
    members = order[np.argsort(series[order], kind="stable")].reshape(series.max() + 1, -1)
    earliest = np.zeros(conditional.size, dtype=int)
    for chain in members.tolist():
        for pair in pairwise(chain):
            if pair not in gaps:
                return None
            earliest[pair[1]] = earliest[pair[0]] + gaps[pair]
    implied = all(earliest[j] - earliest[i] >= gap for (i, j), gap in gaps.items())
    return members if implied else None


def _on_grid(
    conditional: DiscreteConditional, members: np.ndarray, gaps: Gaps
) -> tuple[Chains, int] | None:
    """Shift the change points onto a grid on which each addend has one break for all of them."""
    rows, elements, at = conditional.breaks
    series, place = np.divmod(np.argsort(members, axis=None), members.shape[1])
    shifts = np.zeros(members.shape, dtype=np.int64)
    by_place = np.lexsort((place[elements], rows))
    rows, elements, at = rows[by_place], elements[by_place], at[by_place]
    same_row = np.diff(rows) == 0
    adjacent = np.flatnonzero(same_row & (np.diff(place[elements]) == 1)) + 1
    shifts[series[elements[adjacent]], place[elements[adjacent]]] = at[adjacent] - at[adjacent - 1]
    shifts = shifts.cumsum(axis=1)
    origins = shifts + (conditional.candidates.lower[members] - shifts).min(axis=1, keepdims=True)
    width = int((conditional.candidates.upper[members] - origins).max()) + 1

    cells = at - origins[series[elements], place[elements]]
    least = np.array([[gaps[pair] for pair in pairwise(chain)] for chain in members.tolist()])
    least = least - np.diff(origins, axis=1)
    if np.diff(cells)[same_row].any() or (least < 0).any() or members.size * width > MAX_WEIGHTS:
        return None
    first = np.concatenate([np.ones(min(rows.size, 1), dtype=bool), ~same_row])
    links = np.column_stack([rows, series[elements], cells])[first]
    return Chains(members, origins, least, links), width
