"""The *linear predictors* s by which a likelihood reads a block, and its fit a′s − ½ s′Ws.

A predictor is an affine expression that is as large as can be. W is made of numbers, so the
approximation follows the hyperparameters wherever the predictors do. a is linear in those that the
likelihood also reads in another way, since a Student t's degrees of freedom shift its best scale.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.core.totals import gradient_of
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.expand import MAX_ENTRIES
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import NoRule, Varying, shaped_as, size_of

_LARGEST_GROUP = 24


class Predictors:
    """The `arrays` of predictors in some terms, and the settings of their approximation.

    W is diagonal but for small groups of predictors that meet in an addend, as a mean and a log
    scale do. Predictors that meet too many others stand alone.

    Attributes
    ----------
    groups
        For each size above one, a row for each group, with the numbers of its predictors.
    colours
        Those of one colour are in different groups, so one difference gives a column of each W.
    shifting
        The places among the hyperparameters of those in which a is linear.
    linear, diagonal, crossed
        The settings: a's constant and slopes, a row each; W on its diagonal; and W below that,
        group after group.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: Sequence[Term],
        affine: AffineForms,
        varying: Varying,
        hyperparameters: Sequence[Variable],
    ) -> None:
        self._graph, self._terms = graph, [x for x in terms if not _is_barrier(x.logp, varying)]
        found = _largest_affine([term.logp for term in self._terms], affine, varying)
        values = zip(found, graph.evaluate(found, graph.point), strict=True)
        self.arrays = [x for x, value in values if np.isfinite(value).any()]  # else it is unused
        self.size = sum(map(size_of, self.arrays))
        slots = max((affine(x).slots for x in self.arrays), default=0)
        self.groups, self.colours = _grouped(self._reads(), MAX_ENTRIES // max(slots, 1) ** 2)
        pairs = [[x[:, i].ravel() for i in np.tril_indices(x.shape[1], -1)] for x in self.groups]
        self._pairs = np.hstack([np.zeros((2, 0), int), *pairs])
        read = self._read_by_slopes()
        inputs = [graph.inputs[rv] for rv in hyperparameters]
        self._factors = [x.ravel()[i] for x in inputs if x in read for i in range(size_of(x))]
        self.shifting = np.flatnonzero([x in read for x in inputs for _ in range(size_of(x))])
        self.linear = np.zeros((1 + self.shifting.size, self.size))
        self.diagonal, self.crossed = np.ones(self.size), np.zeros(self._pairs.shape[1])

    def approximation(self) -> list[Product]:
        """a′s − ½ s′Ws."""
        fold, products = self._graph.fold, []
        one, half = fold(np.float64(1)), fold(np.float64(-0.5))
        for predictor, own in shaped_as(self.arrays, self.diagonal).items():
            products.append(Product(predictor, predictor, self._graph.setting(own), half))
        for row, factor in zip(self.linear, [one, *self._factors], strict=True):
            for predictor, own in shaped_as(self.arrays, row).items():
                products.append(Product(predictor, one, self._graph.setting(own), fold(factor)))
        if self.crossed.size:
            joined = pt.concatenate([predictor.ravel() for predictor in self.arrays])
            left, right = (fold(joined[numbers]) for numbers in self._pairs)
            products.append(Product(left, right, self._graph.setting(self.crossed), fold(-one)))
        return products

    def gradient(self, nudges: np.ndarray) -> list[Variable]:
        """That of the terms in the predictors, when the present contents of `nudges` are added."""
        graph = self._graph
        added = {x: graph.setting(own) for x, own in shaped_as(self.arrays, nudges).items()}
        nudged = {x: x + added[x] for x in added}
        terms = [Term(x.owner, graph.fold.substitute(x.logp, nudged)) for x in self._terms]
        return gradient_of(graph, terms, list(added.values()))

    def _read_by_slopes(self) -> set[Variable]:
        """What the slopes read besides the predictors; or the terms, if they have no gradient."""
        blanks = {x: x.type() for x in self.arrays}
        terms = [Term(x.owner, self._graph.fold.substitute(x.logp, blanks)) for x in self._terms]
        with suppress(NoRule):
            return set(ancestors(gradient_of(self._graph, terms, [*blanks.values()])))
        return set(ancestors([term.logp for term in terms]))

    def _reads(self) -> sparse.csr_array:
        logps = [term.logp for term in self._terms]
        found = find_reads(logps, own_elements(self.arrays), self.size, self._graph.fold)
        blank = sparse.csr_array((0, self.size), dtype=bool)
        return sparse.vstack([blank, *(x for x in found if x is not None)], format="csr")


def _is_barrier(logp: Variable, varying: Varying) -> bool:
    guard = as_guarded(logp)
    return guard is not None and guard[2] not in varying


def _largest_affine(logps: list[Variable], affine: AffineForms, varying: Varying) -> list[Variable]:
    stack, seen, predictors = logps[::-1], set(), []
    while stack:
        x = stack.pop()
        if x in seen or x not in varying:
            continue
        seen.add(x)
        with suppress(NoRule):
            if type(x.type) is pt.TensorType and x.dtype == "float64":
                affine(x)
                predictors.append(x)
                continue
        stack += x.owner.inputs[::-1]
    return predictors


def _grouped(reads: sparse.csr_array, most_pairs: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The groups and the colours, given which addend reads which predictor."""
    colours = np.zeros(reads.shape[1], int)
    reads = reads[np.diff(reads.indptr) <= _LARGEST_GROUP]
    if np.diff(reads.indptr).max(initial=0) <= 1:
        return [], colours
    meetings = (reads.T @ reads).tocsr()
    is_busy = np.diff(meetings.indptr) > _LARGEST_GROUP
    [quiet] = np.nonzero(~is_busy)
    _, labels = connected_components(meetings[quiet][:, quiet], directed=False)
    order, groups = np.argsort(labels, kind="stable"), []
    sizes = np.bincount(labels)[labels][order]
    for size in np.unique(sizes[(sizes > 1) & (sizes <= _LARGEST_GROUP)]):
        group = quiet[order[sizes == size]].reshape(-1, size)
        if (most_pairs := most_pairs - group.size * (size - 1) // 2) >= 0:
            colours[group] = np.arange(size)
            groups.append(group)
    colours[is_busy] = colours.max() + 1
    return groups, colours
