"""Expressions with several breaks in one element of k, as a window of fixed width has.

Between two breaks a row does not read k. So the expression is a few *pieces* that are free of k,
each with the span of k over which it holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.thresholds import Breaks, breaks_through, find_steps
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, size_of

_MAX_STEPS = 8


class Piece(NamedTuple):
    """Row i has these `values` while ``starts[i] <= k[elements[i]] < ends[i]``."""

    values: list[Variable]
    starts: np.ndarray
    ends: np.ndarray


class Spans:
    """Arrays of one shape as `pieces`, or `NoRule`. A row that reads no element is given the first.

    Attributes
    ----------
    elements, k
        For each row, the element that it reads and the value of that.
    """

    def __init__(
        self,
        arrays: Sequence[Variable],
        inputs: Sequence[Variable],
        lower: np.ndarray,
        upper: np.ndarray,
        fold: Folder,
    ) -> None:
        self._fold, self._lower, self._upper = fold, lower, upper
        arrays = [_by_inequalities(x, ops.Varying(inputs), fold) for x in arrays]
        whole = fold(pt.add(0.0, *arrays))
        steps = find_steps([whole], inputs, lower, upper, fold)
        self.elements, ranked, breaks = _in_order(steps, whole, inputs, lower, fold)
        self._state = pt.concatenate([x.ravel() for x in inputs])
        self.k = fold(self._state[self.elements])

        low, high = (ops.shaped_as(inputs, bound) for bound in (lower, upper))
        edges, self.pieces = [lower[self.elements], *breaks, upper[self.elements] + 1], []
        for count in range(len(ranked) + 1):
            held = {x: fold.substitute(x, high if x in ranked[:count] else low) for x in steps}
            values = [fold(fold.substitute(x, held | low).ravel()) for x in arrays]
            self.pieces.append(Piece(values, edges[count], edges[count + 1]))

    def addends(self) -> list[Variable]:
        """Of the one array: two with one break each, and one that looks up the sum of the rest."""
        first, *inner, last = self.pieces
        outer = [
            pt.switch(self.k < first.ends, first.values[0], 0.0),
            pt.switch(self.k >= last.starts, last.values[0], 0.0),
        ]
        return [self._fold(x) for x in (*outer, self._looked_up(inner))]

    def _looked_up(self, pieces: Sequence[Piece]) -> Variable:
        """Each span adds to a few nodes of a binary tree, and k sums the nodes above it.

        A cumulative sum of differences would be as short, but meet ∞ − ∞.
        """
        values = pt.concatenate([pt.cast(piece.values[0], "float64") for piece in pieces])
        elements = np.tile(self.elements, len(pieces))
        left, right = (
            np.concatenate(ends) - self._lower[elements]
            for ends in zip(*[x[1:] for x in pieces], strict=True)
        )
        width, rows, offsets = int((self._upper - self._lower).max()) + 2, [], [0]
        nodes: list[np.ndarray] = []
        while np.any(left < right) or not nodes:
            for end, place in ((left, left), (right, right - 1)):
                rows.append(odd := np.flatnonzero((left < right) & (end % 2 == 1)))
                nodes.append(offsets[-1] + place[odd] * self._lower.size + elements[odd])
            left, right = (left + 1) // 2, right // 2
            offsets.append(offsets[-1] + width * self._lower.size)
            width = width // 2 + 1
        tree = pt.zeros(offsets.pop(), "float64")[np.concatenate(nodes)]
        tree = tree.inc(values[np.concatenate(rows)])
        places = (self._state - self._lower)[:, None] // 2 ** np.arange(len(offsets))
        return tree[places * self._lower.size + np.add.outer(np.arange(self._lower.size), offsets)]


def _in_order(
    steps: dict[Variable, Breaks],
    whole: Variable,
    inputs: Sequence[Variable],
    lower: np.ndarray,
    fold: Folder,
) -> tuple[np.ndarray, list[Variable], np.ndarray]:
    """Each row's element; the steps in the order in which they flip; the rows' breaks in each."""
    flipping = [x for x in steps if steps[x].rows.size]
    if not 2 <= len(flipping) <= _MAX_STEPS:
        raise NoRule(whole)
    still = {x: Breaks(*(part[:0] for part in breaks)) for x, breaks in steps.items()}
    elements, at = np.full(size_of(whole), -1), np.full((len(flipping), size_of(whole)), np.nan)
    for row, step in zip(at, flipping, strict=True):
        [found] = breaks_through(still | {step: steps[step]}, [whole], inputs, fold)
        if found is None or not np.diff(found.rows).all():
            raise NoRule(whole)
        if np.any((elements[found.rows] >= 0) & (elements[found.rows] != found.elements)):
            raise NoRule(whole)
        elements[found.rows], row[found.rows] = found.elements, found.at
    precedes = np.asarray((at[:, None] < at).any(axis=2))
    order = np.argsort(
        np.linalg.matrix_power(precedes | np.eye(len(at), dtype=bool), len(at)).sum(axis=0)
    )
    if np.tril(precedes[order][:, order]).any():
        raise NoRule(whole)
    elements = np.maximum(elements, 0)
    breaks = np.fmax.accumulate(np.vstack([lower[elements], at[order]]))[1:]
    return elements, [flipping[i] for i in order], breaks.astype(np.int64)


def _by_inequalities(variable: Variable, varying: ops.Varying, fold: Folder) -> Variable:
    """With ``x == y`` and ``abs(x) < y`` as two comparisons each."""
    spelled = {}
    for x in (x for x in ancestors([variable]) if x in varying):
        scalar = ops.scalar_op(x)
        if isinstance(scalar, ps.EQ | ps.NEQ):
            left, right = x.owner.inputs
            is_equal = (left <= right) & (left >= right)
            spelled[x] = is_equal if isinstance(scalar, ps.EQ) else ~is_equal
        elif isinstance(scalar, ops.COMPARISONS):
            for slot, side in enumerate(x.owner.inputs):
                if isinstance(ops.scalar_op(side), ps.Abs):
                    inner, other = side.owner.inputs[0], x.owner.inputs[1 - slot]
                    both = [x.owner.op(*[y, other][:: 1 - 2 * slot]) for y in (inner, -inner)]
                    is_small = isinstance(scalar, ps.LT | ps.LE) == (slot == 0)
                    spelled[x] = (pt.and_ if is_small else pt.or_)(*both)
    plain = {x: new for x, new in spelled.items() if _is_plain(x)}
    return fold.substitute(variable, plain)


def _is_plain(comparison: Variable) -> bool:
    """Whether no other comparison is inside it, as one is in the checks of a parameter."""
    inside = ancestors(comparison.owner.inputs)
    return not any(isinstance(ops.scalar_op(x), (*ops.COMPARISONS, ps.EQ, ps.NEQ)) for x in inside)
