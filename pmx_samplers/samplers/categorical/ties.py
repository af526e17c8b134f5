"""Ties that hold single elements in place: sums of them, or how often each value is taken.

What is found here only shapes proposals, so the second kind may be told by number.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from math import lcm

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.optimize import LinearConstraint

from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.dependence.colouring import components
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.terms import conditions_of, requirements
from pmx_samplers.graph.normalise.violation import violation
from pmx_samplers.graph.ops import COMPARISONS, NoRule, Varying, scalar_op, shaped_as
from pmx_samplers.jit.native import stream_of
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    all_pointwise,
    arity,
    can_hold,
)
from pmx_samplers.samplers.categorical.kernels.directions import count_directions, lattice_of

WINDOW = 16
"""The values in an element's window, if it has over twice as many."""

_MOVE_COST = 150  # of the moves of a sweep, for each element
_SHUFFLES = 5
_MOST_DENOMINATOR, _MOST_WEIGHT = 1000, 10**4


@dataclass(frozen=True)
class Ties:
    """For the pointwise terms of a `conditional`.

    Attributes
    ----------
    is_own
        For each term, whether no addend reads two elements.
    sums
        A matrix of integers, through whose product with the elements some terms read them.
    groups
        For each element, the number of a set within which some term cannot tell who has what.
    shared
        For each element, whether any number of its group may have the group's least value; and
        its greatest.
    are_all
        Whether every term that reads several elements is of one of those two kinds.
    width
        Of the table of own weights.
    """

    conditional: DiscreteConditional
    is_own: list[bool]
    sums: sparse.csr_array
    groups: np.ndarray | None
    shared: np.ndarray
    are_all: bool
    width: int

    @property
    def are_kept(self) -> bool:
        """Whether there are moves that keep any."""
        return bool(self.sums.nnz) or self.groups is not None

    def terms(self, is_own: bool) -> tuple[list[Term], sparse.csr_array]:
        """The own ones or the others, and what their addends read."""
        found, none = self.conditional, self.conditional.reads[:0]
        chosen = [i for i, x in enumerate(self.is_own) if x == is_own]
        reads = found.reads_by_term
        return [found.pointwise[i] for i in chosen], sparse.vstack(
            [none, *(reads[i] for i in chosen)], "csr"
        )

    def cost(self, graph: ModelGraph) -> float:
        """Of a sweep."""
        found = self.conditional
        own, rest = (evaluation_cost(graph, found.rvs, self.terms(x)[0]) for x in (True, False))
        rounds = 12 if self.are_all else 2 * found.size
        return self.width * own + _MOVE_COST * found.size + rounds * (rest + found.size)


@remembered
def find_ties(graph: ModelGraph, rvs: Sequence[Variable]) -> Ties | None:
    """None unless some can be kept, or some can hold the elements."""
    found, holds = all_pointwise(graph, rvs), can_hold(graph, rvs)
    support, reads = found.candidates, found.reads_by_term
    inputs, sums = [graph.inputs[rv] for rv in rvs], sparse.csr_array((0, found.size), dtype=int)
    forms, varying = AffineForms(inputs, graph.fold), graph.varying(rvs)
    groups, shared = np.arange(found.size), np.zeros((found.size, 2), bool)
    span = int(support.upper.max()) - int(support.lower.min()) + 1
    tied, kept = [i for i, x in enumerate(reads) if arity(x) > 1], []
    for i in sorted(tied, key=lambda i: (not holds[i], -arity(reads[i]))):
        logp = found.pointwise[i].logp
        if (more := _with_sums(graph, sums, logp, forms, varying)) is not None:
            sums = more
        elif (
            support.moving
            or span * found.size > MAX_WEIGHTS
            or not _join(graph, found, logp, reads[i], groups, shared)
        ):
            continue
        kept.append(i)
    # Beside an integral, the indicators' own prior has their total. That holds nothing back.
    is_loose = not kept or (isinstance(graph, MarginalGraph) and len(kept) < len(tied))
    if is_loose and not any(holds[i] for i in kept or tied):
        return None
    has_groups = np.any(groups != np.arange(found.size))
    return Ties(
        found,
        [i not in tied for i in range(len(reads))],
        sums,
        np.unique(groups, return_inverse=True)[1] if has_groups else None,
        shared,
        len(kept) == len(tied),
        support.width if has_groups or support.width <= 2 * WINDOW else WINDOW,
    )


def _with_sums(
    graph: ModelGraph, known: sparse.csr_array, logp: Variable, forms: AffineForms, varying: Varying
) -> sparse.csr_array | None:
    """With those through which this term reads the elements, if some move keeps them all."""
    try:
        parts = [
            _integers(forms.matrix(x)) for x in _affine_parts(graph, logp, forms, varying, set())
        ]
    except NoRule:
        return None
    own, rng = _distinct(parts), np.random.default_rng(0)
    if arity(own) == 2 and not own.sum(axis=1).any() and np.bincount(own.indices).max() > 1:
        return None  # differences of neighbours, which only a shift of all would keep
    sums, read = _distinct([known, own]), np.unique(own.indices)
    return (
        sums if count_directions(lattice_of(sums), rng.choice(read, 2000), stream_of(rng)) else None
    )


def _distinct(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Their rows, each once whatever its sign."""
    rows = sparse.vstack(matrices, format="csr")
    hashes = rows @ np.random.default_rng(0).integers(2**30, size=rows.shape[1])
    return rows[np.unique(abs(hashes), return_index=True)[1]]


def _affine_parts(
    graph: ModelGraph, x: Variable, forms: AffineForms, varying: Varying, seen: set
) -> Iterator:
    """The forms of the last affine expressions on the way from the elements to `x`."""
    if x in varying and x not in seen:
        seen.add(x)
        try:
            form = forms(graph.fold(pt.sub(*x.owner.inputs)) if _is_comparison(x) else x)
        except NoRule:
            form = None
        if form and form.is_constant:
            yield form
        else:
            for y in x.owner.inputs:
                yield from _affine_parts(graph, y, forms, varying, seen)


def _is_comparison(x: Variable) -> bool:
    is_numeric = x.owner and all(getattr(y, "dtype", "") != "bool" for y in x.owner.inputs)
    return bool(is_numeric) and isinstance(scalar_op(x), (*COMPARISONS, ps.EQ, ps.NEQ))


def linear_constraints(graph: ModelGraph, ties: Ties, point: Point) -> Iterator[LinearConstraint]:
    """Those among the conditions of the terms that tie elements, given the other variables."""
    forms = AffineForms([graph.inputs[rv] for rv in ties.conditional.rvs], graph.fold)
    for term in ties.terms(False)[0]:
        needed = (x for c in conditions_of(term.logp, False) for x in requirements(c, True))
        for condition, truth in (x for x in needed if _is_comparison(x[0])):
            with suppress(NoRule):
                form, scalar = (
                    forms(graph.fold(pt.sub(*condition.owner.inputs))),
                    scalar_op(condition),
                )
                if not form.is_constant or isinstance(scalar, ps.NEQ if truth else ps.EQ):
                    continue
                offset, scale = graph.evaluate([form.offset, form.scale], point)
                is_above = isinstance(scalar, ps.GT | ps.GE) == truth
                gap = 1e-4 * (isinstance(scalar, ps.GT | ps.LT) == truth)
                ends = (gap, np.inf) if is_above else (-np.inf, -gap)
                ends = (0, 0) if isinstance(scalar, ps.EQ | ps.NEQ) else ends
                yield LinearConstraint(
                    forms.matrix(form) * scale, *(x - offset * scale for x in ends)
                )


def _integers(matrix: sparse.csr_array) -> sparse.csr_array:
    """The rows that read anything, each scaled to whole numbers; or `NoRule`."""
    matrix.eliminate_zeros()
    matrix = matrix[np.diff(matrix.indptr) > 0]
    lengths, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    if not lengths.size or lengths.max() == 1 or not np.isfinite(matrix.data).all():
        raise NoRule(None, "it reads the elements one by one")
    ratios = matrix.data / np.minimum.reduceat(abs(matrix.data), starts).repeat(lengths)
    few = np.unique(ratios.round(10))[:_MOST_DENOMINATOR].tolist()
    ratios *= min(
        lcm(*(Fraction(x).limit_denominator(_MOST_DENOMINATOR).denominator for x in few)), 2**20
    )
    if abs(ratios - ratios.round()).max() > 1e-6 or abs(ratios).max() > _MOST_WEIGHT:
        raise NoRule(None, "its weights have no small common unit")
    return sparse.csr_array(
        (ratios.round().astype(int), matrix.indices, matrix.indptr), matrix.shape
    )


def _join(
    graph: ModelGraph,
    found: DiscreteConditional,
    logp: Variable,
    reads: sparse.csr_array,
    groups: np.ndarray,
    shared: np.ndarray,
) -> bool:
    """Make groups of the sets that a term ties, if shuffling those leaves it the same."""
    inputs, rng = [graph.inputs[rv] for rv in found.rvs], np.random.default_rng(0)
    sets, outputs = components(reads), [logp, graph.fold(violation(logp))]
    is_tied, by_set = np.bincount(sets)[sets] > 1, np.argsort(sets, kind="stable")
    firsts = np.searchsorted(sets[by_set], sets[by_set])
    following = firsts + (np.arange(1, sets.size + 1) - firsts) % np.bincount(sets)[sets[by_set]]
    low, high = ends_by_part(sets, found.candidates.lower, found.candidates.upper)

    def total(state: np.ndarray) -> float:
        logs, gaps = graph.evaluate(outputs, graph.point, shaped_as(inputs, state))
        return float(np.sum(logs, where=np.isfinite(logs)) - 100 * gaps.sum())

    try:
        for _ in range(_SHUFFLES):
            state, order = rng.integers(low, high + 1), np.lexsort([rng.random(sets.size), sets])
            shuffled = np.empty_like(state)
            shuffled[order] = state[order[following]]  # a random cycle, so that every element moves
            if not np.isclose(usual := total(state), total(shuffled), rtol=1e-9):
                return False
        ends = [total(x) >= max(usual, -1.0) for x in (low, high)]
    except IndexError:
        return False
    if np.all(np.bincount(groups, minlength=groups.size)[groups[is_tied]] == 1):
        firsts = by_set[np.searchsorted(sets[by_set], sets)]
        groups[is_tied], shared[is_tied] = firsts[is_tied], ends
        return True
    # It is kept if it ties no two of the groups that there are.
    return bool(np.all(np.diff(groups[by_set])[np.diff(sets[by_set]) == 0] == 0))


def ends_by_part(
    parts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the least and the greatest value of any in its part."""
    low, high = np.full(parts.size, lower.max()), np.full(parts.size, upper.min())
    np.minimum.at(low, parts, lower)
    np.maximum.at(high, parts, upper)
    return low[parts], high[parts]
