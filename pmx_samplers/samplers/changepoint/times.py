"""A fixed number of change times, integer or real, that the data only compare with fixed times."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.core.integers.support import (
    check_table_size,
    find_support,
    is_flat,
    may_have_spans,
    weighing_terms,
)
from pmx_samplers.core.integers.ties import Gaps, find_ties
from pmx_samplers.errors import WrongStepError
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.spans import Spans
from pmx_samplers.graph.dependence.thresholds import Breaks, find_breaks, join_breaks
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.graph.ops import NoRule
from pmx_samplers.samplers.changepoint.segment_index import Axis, Cells, SegmentIndex

_FAR = 1e100
# Times the data's span, from the start: edges between which a prior of any width is nearly flat.
_SCALES = 2.0 ** np.r_[np.arange(-14, 6, 1 / 6), 6:20]
_EVEN = 64
# Integers get a place for each interval between the data's times, as real times do, once they have
# so many values more than those: under a flat prior, where that is exact, and under any other.
_SPARE_IF_FLAT, _SPARE = 1000, 1_000_000


@dataclass(frozen=True)
class TimeAxis(Axis):
    """Element j is at place p if its value, less ``shifts[j]``, is from ``edges[p]`` to the next.

    `gaps` are the least distances of neighbours' places, if they are known to keep their order.
    `seen` has the places among the data.
    """

    edges: np.ndarray
    shifts: np.ndarray
    gaps: np.ndarray | None
    seen: slice

    def places(self, state: np.ndarray) -> np.ndarray:
        """Those of its elements; −1 or the width if one is off the axis."""
        return self.edges.searchsorted(state[self.elements] - self.shifts, "right") - 1


class Times(SegmentIndex):
    """The variables are all integers or all real. `lower` and `upper` bound their elements.

    It `has_spans` if an addend changes twice as one element moves, as in a window of fixed width.
    """

    axes: list[TimeAxis]

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        super().__init__(graph, rvs)
        self.is_real = "float" in rvs[0].dtype
        self.own_values = graph.expressions(rvs) if self.is_real else self.inputs
        self._own_scale = dict(zip(self.own_values, self.inputs, strict=True))
        self.start = self._at(graph.point)
        if self.start.size != sum(map(ops.size_of, self.inputs)):
            raise self._refusal("its elements have a fixed sum")
        self.lower, self.upper = self._bounds()

        self._known: dict[Variable, Breaks | None] = {}
        terms = self._terms()
        stepwise, priors = self._split(terms)
        self.data = list(dict.fromkeys(term for term, _, _ in stepwise))
        self.has_spans = len(self.data) < len(stepwise)
        if all(ops.is_scalar(t.logp) and t.owner in graph.model.potentials for t in self.data):
            raise self._refusal("nothing does that")
        bounds = None if self.is_real else (self.lower, self.upper)
        self.ties = find_ties(graph, rvs, priors, bounds)
        self._is_flat = all(x.owner in rvs and is_flat(graph, x.owner, rvs) for x in self.ties.own)

        self._all = breaks = join_breaks([x for _, x, _ in stepwise], [x for *_, x in stepwise])
        self._shifts = _shifts(breaks, self.start.size)
        self._series = _series(breaks, self.lower, self.upper)
        members, gaps = _grouped(self._series), defaultdict[int, Gaps](dict)
        for pair, gap in self.ties.gaps.items():
            if self._series[pair[0]] == self._series[pair[1]]:
                gaps[self._series[pair[0]]][pair] = gap
        times, own = (
            breaks.at - self._shifts[breaks.elements],
            _grouped(self._series[breaks.elements]),
        )
        self.axes = [self._axis(x, gaps[i], times[own.get(i, [])]) for i, x in members.items()]
        self.labels = max(axis.elements.size for axis in self.axes) + 1
        if self.has_spans and self.labels > 2:
            raise self._refusal("a window is one of several changes in its series")

    def on_own_scale(self, expression: Variable) -> Variable:
        return (
            self.graph.fold.substitute(expression, self._own_scale) if self.is_real else expression
        )

    def cells(self, arrays: Sequence[Variable]) -> list[Cells | None]:
        pairs = zip(arrays, self._breaks(arrays), strict=True)
        return [breaks and self._cells(ops.size_of(x), breaks) for x, breaks in pairs]

    def probe(self, axis: Axis, label: int) -> np.ndarray:
        assert isinstance(axis, TimeAxis)
        ends = axis.edges[:2].mean(), axis.edges[-2:].mean()
        ends = ends if self.is_real else (axis.edges[0], axis.edges[-1] - 1)
        values = np.where(np.arange(axis.elements.size) < label, *ends) + axis.shifts
        return values.clip(self.lower[axis.elements], self.upper[axis.elements])

    @property
    def middle(self) -> dict[Variable, np.ndarray]:
        """Values of `inputs` that leave data on both sides."""
        state = self.start.copy()
        for axis in self.axes:
            state[axis.elements] = np.median(axis.edges[axis.seen]) + axis.shifts
        return ops.shaped_as(self.inputs, state.clip(self.lower, self.upper))

    @cached_property
    def is_proved(self) -> bool:
        """Whether places say all of the state, and the label of its cell all of each addend."""
        is_coarse = any(axis.is_coarse for axis in self.axes)
        if (
            self.is_real
            or self.ties.others
            or (is_coarse and not (self._is_flat and self.labels == 2))
        ):
            return False
        earliest = np.zeros(self.start.size, int)
        for axis in self.axes:
            if axis.gaps is None:
                return False
            earliest[axis.elements] = np.r_[0, axis.gaps.cumsum()] + axis.shifts
        ranks = np.argsort(np.concatenate([axis.elements for axis in self.axes]))
        are_kept = all(
            self._series[i] == self._series[j]
            and ranks[i] < ranks[j]
            and earliest[j] - earliest[i] >= gap
            for (i, j), gap in self.ties.gaps.items()
        )
        rows, elements, at = self._all
        return are_kept and not np.diff(at - self._shifts[elements])[np.diff(rows) == 0].any()

    def spans(self, arrays: Sequence[Variable]) -> Spans:
        """Of arrays that have several breaks in a row; or `NoRule`."""
        return Spans(arrays, self.inputs, self.lower, self.upper, self.graph.fold)

    def _split(self, terms: list[Term]) -> tuple[list[tuple[Term, Variable, Breaks]], list[Term]]:
        """The data, with each part that has one break in a row; and the priors."""
        graph, stepwise = self.graph, []
        priors = [term for term in terms if term.owner in self.rvs]
        children = [term for term in terms if term.owner not in self.rvs]
        others = graph.model.potentials + ([] if self.is_real else graph.model.free_RVs)
        for term, breaks in zip(children, self._breaks([t.logp for t in children]), strict=True):
            if breaks is not None:
                stepwise += [(term, term.logp, breaks)] if breaks.rows.size else []
            elif (
                term.owner in others and graph.work([term.logp], self.rvs) <= 8 * self.start.size**2
            ):
                priors.append(term)
            else:
                stepwise += [(term, *part) for part in self._outer_parts(term)]
        return stepwise, priors

    def _outer_parts(self, term: Term) -> list[tuple[Variable, Breaks]]:
        if not self.is_real and may_have_spans(self._support):
            with suppress(NoRule):
                outer = self.spans([term.logp]).addends()[:2]
                return [(x, y) for x, y in zip(outer, self._breaks(outer), strict=True) if y]
        raise self._refusal(f"{self.graph.describe(term.owner)} reads it otherwise")

    def _terms(self) -> list[Term]:
        graph, rvs = self.graph, self.rvs
        if not self.is_real:
            return weighing_terms(graph, rvs)
        logps = [Term(rv, graph.without_jacobian(rv)) for rv in rvs]
        logps += [term for term in graph.logps_reading(rvs) if term.owner not in rvs]
        return graph.addends_of([Term(x.owner, self.on_own_scale(x.logp)) for x in logps], rvs)

    def _cells(self, size: int, breaks: Breaks) -> Cells:
        series, cells = np.full((2, size), -1)
        series[breaks.rows] = numbers = self._series[breaks.elements]
        times = breaks.at - self._shifts[breaks.elements]
        for number, own in _grouped(numbers).items():
            axis = self.axes[number]
            cells[breaks.rows[own]] = axis.edges.searchsorted(times[own]).clip(1, axis.width)
        return Cells(series, cells)

    def _at(self, point: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([x.ravel() for x in self.graph.evaluate(self.own_values, point)])

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        graph = self.graph
        if not self.is_real:
            self._support = find_support(graph, self.rvs, "ChangePointGibbs")
            return self._support.lower, self._support.upper
        pairs = list(zip(self.rvs, self.own_values, strict=True))
        is_bounded = [bool(x.owner) and graph.parents([x]) == [rv] for rv, x in pairs]
        is_fixed = np.repeat(is_bounded, list(map(ops.size_of, self.inputs)))
        low, high = (
            self._at(graph.point | {x.name: np.full(ops.shape_of(x), far) for x in self.inputs})
            for far in (-1e4, 1e4)
        )
        lower, upper = np.where(is_fixed & (low < high), [low, high], [[-_FAR], [_FAR]])
        return lower.clip(-_FAR), upper.clip(None, _FAR)

    def _breaks(self, arrays: Sequence[Variable]) -> list[Breaks | None]:
        """As if a search among the changes had them sorted, as every probe has."""
        fold, counts, new = self.graph.fold, {}, [x for x in arrays if x not in self._known]
        for node in toposort(new):
            if (count := ops.counted(node, node.inputs)) is not None:
                counts[node.outputs[0]] = count
        if new:
            found = find_breaks(
                fold.substitute_in(new, counts), self.inputs, self.lower, self.upper, fold
            )
            self._known.update(zip(new, found, strict=True))
        return [self._known[x] for x in arrays]

    def _axis(self, elements: np.ndarray, known: Gaps, times: np.ndarray) -> TimeAxis:
        elements, gaps = self._in_order(elements, known)
        shifts, lower, upper = (x[elements] for x in (self._shifts, self.lower, self.upper))
        low, high = (lower - shifts).min(), (upper - shifts).max()
        first, last = (times.min(), times.max()) if times.size else (low, high)
        spare = _SPARE_IF_FLAT if self._is_flat else _SPARE
        is_coarse = self.is_real or (high - low > 4 * times.size + spare and not self.has_spans)
        if not is_coarse:
            check_table_size(self.rvs, elements.size, int(high - low) + 1)
            edges = np.arange(low, high + 2)
        elif self._is_flat and not self.is_real:
            edges = np.unique(np.r_[times, lower - shifts, upper - shifts + 1])
        else:
            reach = (last - first or 1.0) * np.r_[-_SCALES, _SCALES]
            around = np.add.outer(self.start[elements], reach).ravel().clip(low, high)
            edges = np.unique(np.r_[times, np.linspace(first, last, _EVEN), around])
        if is_coarse and not self.is_real:
            if self._support.moving:
                raise self._refusal("other variables move it within a far wider range")
            edges = np.unique(np.r_[low, edges.astype(np.int64), high + 1])
            gaps = None if gaps is None else 0 * gaps
        seen = slice(max(edges.searchsorted(first) - 1, 0), edges.searchsorted(last) + 1)
        return TimeAxis(elements, edges.size - 1, bool(is_coarse), edges, shifts, gaps, seen)

    def _in_order(self, elements: np.ndarray, known: Gaps) -> tuple[np.ndarray, np.ndarray | None]:
        """In an order that gaps or bounds enforce, with those gaps; or else as they start."""
        lower, upper, shifts = self.lower, self.upper, self._shifts
        apart = {(i, j): lower[j] - upper[i] for i in elements for j in elements if i != j}
        gaps = {pair: gap for pair, gap in apart.items() if gap >= 0}
        gaps |= {pair: max(gap, gaps.get(pair, gap)) for pair, gap in known.items()}
        depths = dict.fromkeys(elements.tolist(), 0)
        for _ in elements:
            for i, j in gaps:
                depths[j] = max(depths[j], depths[i] + 1)
        chain = sorted(depths, key=depths.__getitem__)
        least = np.array(
            [gaps.get((i, j), -np.inf) + shifts[i] - shifts[j] for i, j in pairwise(chain)]
        )
        if np.all(least >= 0):
            return np.array(chain), np.zeros(least.size, int) if self.is_real else least.astype(int)
        return elements[np.argsort(self.start[elements], kind="stable")], None

    def _refusal(self, obstacle: str) -> WrongStepError:
        rv = self.rvs[0]
        subject = (
            f"'{rv.name}' is continuous ({kind_of(rv)})" if self.is_real else names_of(self.rvs)
        )
        return WrongStepError(
            f"ChangePointGibbs samples discrete variables, and times that the data only compare "
            f"with fixed ones; {subject}, and {obstacle}",
            self.rvs,
        )


def _shifts(breaks: Breaks, size: int) -> np.ndarray:
    """What gives each addend one break for all elements, as under `t <= a` and `t < b`."""
    shifts, times = np.zeros(size, breaks.at.dtype), np.full(breaks.rows.max(initial=0) + 1, np.nan)
    for element, own in _grouped(breaks.elements).items():
        rows, at = breaks.rows[own], breaks.at[own]
        differences = (at - times[rows])[~np.isnan(times[rows])]
        shifts[element] = np.median(differences) if differences.size else 0
        times[rows] = at - shifts[element]
    return shifts


def _series(breaks: Breaks, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The series of each element. Those with ranges apart are taken to cut the same one."""
    order = np.argsort(lower)
    if np.all(upper[order[:-1]] <= lower[order[1:]]):
        return np.zeros(lower.size, dtype=int)
    tied = np.diff(breaks.rows) == 0
    pairs = breaks.elements[:-1][tied], breaks.elements[1:][tied]
    meetings = sparse.coo_array((np.ones(tied.sum()), pairs), shape=(lower.size, lower.size))
    return connected_components(meetings, directed=False)[1]


def _grouped(keys: np.ndarray) -> dict[int, np.ndarray]:
    """Where each key stands, in the keys' order."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
