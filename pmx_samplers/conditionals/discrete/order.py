"""Prove that change points are tied by their order alone, so that they can be drawn jointly."""

from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers.conditionals.dependence import read_terms
from pmx_samplers.conditionals.discrete.candidates import MAX_WEIGHTS
from pmx_samplers.conditionals.discrete.conditional import DiscreteConditional
from pmx_samplers.graph import ops
from pmx_samplers.graph.affine import AffineForms
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import NoRule
from pmx_samplers.graph.terms import addends, as_guarded, barriers
from pmx_samplers.kernels.discrete.ordered import Chains

Gaps = dict[tuple[int, int], int]
"""The least value of k[later] − k[earlier], by (earlier, later)."""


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
    rvs = conditional.rvs
    inputs = [graph.inputs[rv] for rv in rvs]
    varying, forms = ops.Varying(inputs), AffineForms(inputs, graph.fold)
    owners = {term.owner for term in conditional.pointwise}
    stepwise = {term.logp for term in conditional.stepwise}
    # Start from the terms as they were, since those that read everything have been summed.
    terms = [t for t in graph.terms(rvs) if t.owner in owners and t.logp not in stepwise]
    gaps: Gaps = {}
    own = []
    for term in terms:
        for part in _pieces(graph, term.logp, varying):
            _, reads = read_terms(graph, rvs, [Term(term.owner, part)])
            if np.diff(reads.indptr).max(initial=0) <= 1:
                own.append(Term(term.owner, part))
            elif not _read_gaps(part, forms, conditional, gaps, graph):
                return None
    members = _chains(conditional, gaps)
    placed = None if members is None else _on_grid(conditional, members, gaps)
    return placed and Order(*placed, *read_terms(graph, rvs, own))


def _pieces(graph: ModelGraph, logp: Variable, varying: ops.Varying) -> Iterator[Variable]:
    """Addends with each requirement on its own."""
    guard = as_guarded(logp)
    if guard is None:
        yield logp
        return
    condition, holds, inner = guard
    yield from barriers(condition, holds, varying, graph.fold)
    inner = graph.fold(pt.broadcast_to(inner, ops.shape_of(logp)))
    for part in addends(inner, varying, graph.fold):
        yield from _pieces(graph, part, varying)


def _read_gaps(
    barrier: Variable,
    forms: AffineForms,
    conditional: DiscreteConditional,
    gaps: Gaps,
    graph: ModelGraph,
) -> bool:
    """Add a barrier of the form k[j] − k[i] ≥ gap to `gaps`. False if it is anything else."""
    guard = as_guarded(barrier)
    if guard is None or not ops.equals(guard[2], 0):
        return False
    comparison, holds, _ = guard
    scalar = ops.scalar_op(comparison)
    if not isinstance(scalar, ops.COMPARISONS):
        return False
    left, right = comparison.owner.inputs
    positive = isinstance(scalar, ps.GT | ps.GE) == holds
    strict = isinstance(scalar, ps.GT | ps.LT) == holds
    try:
        form = forms(graph.fold(left - right if positive else right - left))
    except NoRule:
        return False
    parts = (form.positions, form.weights, form.offset, form.scale)
    if not all(isinstance(part, Constant) for part in parts):
        return False
    weights, offsets = form.weights.data * form.scale.data, form.offset.data * form.scale.data
    lower, upper = conditional.candidates.lower, conditional.candidates.upper
    for positions, row, offset in zip(form.positions.data, weights, offsets, strict=True):
        positions, row = positions[row != 0], row[row != 0]
        least = offset + np.minimum(row * lower[positions], row * upper[positions]).sum()
        if least > 0 or (least == 0 and not strict):
            continue  # it always holds
        if sorted(row) != [-1, 1] or not np.isfinite(offset):
            return False
        pair = (int(positions[row < 0][0]), int(positions[row > 0][0]))
        gap = int(np.floor(-offset) + 1 if strict else np.ceil(-offset))
        gaps[pair] = max(gap, gaps.get(pair, gap))
    return True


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
