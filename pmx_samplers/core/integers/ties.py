"""What ties the elements of change points together: least gaps, or anything else."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable

from pmx_samplers.core.integers.support import find_support
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.dependence.thresholds import find_breaks
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.normalise.terms import as_guarded, split
from pmx_samplers.graph.ops import NoRule

Gaps = dict[tuple[int, int], int]
"""The least value of k[later] − k[earlier], by (earlier, later)."""

_MAX_CORNERS = 10  # elements, each of which doubles the evaluations of a proof


class Ties(NamedTuple):
    """Terms taken apart: the addends that read one element, the least gaps, and all others."""

    own: list[Term]
    gaps: Gaps
    others: list[Term]


def find_ties(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    terms: Sequence[Term],
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> Ties:
    """Gaps are read only where the variables are integers, whose `bounds` are given."""
    inputs = [graph.inputs[rv] for rv in rvs]
    varying, forms, ties = ops.Varying(inputs), AffineForms(inputs, graph.fold), Ties([], {}, [])
    for term in terms:
        for part in (Term(term.owner, x) for x in split(term.logp, varying, graph.fold, True)[0]):
            if np.diff(read_terms(graph, rvs, [part])[1].indptr).max(initial=0) <= 1:
                ties.own.append(part)
            elif not (bounds and _read_gaps(part.logp, forms, bounds, ties.gaps, graph)):
                ties.others.append(part)
    return ties


def never_holds(graph: ModelGraph, condition: Variable) -> bool:
    """Whether a condition on change points is false throughout, wherever they keep their gaps.

    A row tells only on which side of its break each element is, so the corners show all cases.
    """
    if not (rvs := graph.parents([condition])):
        return ops.equals(condition, 0)
    try:
        candidates = find_support(graph, rvs, "")
    except UnsupportedModelError:
        return False
    inputs, bounds = [graph.inputs[rv] for rv in rvs], (candidates.lower, candidates.upper)
    [breaks] = find_breaks([condition], inputs, *bounds, graph.fold)
    if breaks is None or candidates.lower.size > _MAX_CORNERS:
        return False
    priors = [term for term in graph.terms(rvs) if term.owner not in graph.model.observed_RVs]
    gaps = find_ties(graph, rvs, priors, bounds).gaps
    above, below = (np.tile(x, (ops.size_of(condition), 1)) for x in bounds)
    above[breaks.rows, breaks.elements], below[breaks.rows, breaks.elements] = (
        breaks.at,
        breaks.at - 1,
    )
    for is_high in product([False, True], repeat=candidates.lower.size):
        corner = ops.shaped_as(inputs, np.where(is_high, *bounds[::-1]))
        holds = graph.evaluate([condition], graph.point, corner)[0].ravel()
        least = np.where(is_high, above[holds], candidates.lower)
        for _, ((earlier, later), gap) in product(is_high, gaps.items()):
            least[:, later] = np.maximum(least[:, later], least[:, earlier] + gap)
        if np.any(np.all(least <= np.where(is_high, candidates.upper, below[holds]), axis=1)):
            return False
    return True


def _read_gaps(
    barrier: Variable,
    forms: AffineForms,
    bounds: tuple[np.ndarray, np.ndarray],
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
    lower, upper = bounds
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
