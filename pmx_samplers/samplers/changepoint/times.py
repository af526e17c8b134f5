"""A fixed number of change times, integer or real, that the data only compare with fixed times."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.core.integers.support import check_table_size, find_support, weighing_terms
from pmx_samplers.core.integers.ties import find_ties
from pmx_samplers.errors import WrongStepError
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.thresholds import Breaks, find_breaks, join_breaks
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.samplers.changepoint.segment_index import Axis, Cells, Clock

_FAR = 1e100
# Times the data's span, from the start: edges between which a prior of any width is nearly flat.
_SCALES = 2.0 ** np.r_[np.arange(-14, 6, 1 / 6), 6:20]
_EVEN = 64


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


class Times(Clock):
    """The variables are all integers or all real. `lower` and `upper` bound their elements."""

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

        terms = self._terms()
        children = [term for term in terms if term.owner not in rvs]
        found = dict(zip(children, self._breaks([t.logp for t in children]), strict=True))
        stepwise = {term: x for term, x in found.items() if x is not None and x.rows.size}
        for term in (term for term, breaks in found.items() if breaks is None):
            is_small = graph.work(term.logp, rvs) <= 8 * self.start.size**2
            is_prior = term.owner in graph.model.potentials + (
                [] if self.is_real else graph.model.free_RVs
            )
            if not (is_prior and is_small):
                raise self._refusal(f"{graph.describe(term.owner)} reads it otherwise")
        if all(ops.is_scalar(t.logp) and t.owner in graph.model.potentials for t in stepwise):
            raise self._refusal("nothing does that")
        self.data = list(stepwise)
        priors = [term for term in terms if found.get(term) is None]
        self.ties = find_ties(
            graph, rvs, priors, None if self.is_real else (self.lower, self.upper)
        )

        breaks = join_breaks([term.logp for term in stepwise], list(stepwise.values()))
        self._shifts = _shifts(breaks, self.start.size)
        self._series = _series(breaks, self.lower, self.upper)
        self.axes = [self._axis(number, breaks) for number in range(self._series.max() + 1)]
        self.labels = max(axis.elements.size for axis in self.axes) + 1

    def on_own_scale(self, expression: Variable) -> Variable:
        return (
            self.graph.fold.substitute(expression, self._own_scale) if self.is_real else expression
        )

    def cells(self, arrays: Sequence[Variable]) -> list[Cells | None]:
        pairs = zip(arrays, self._breaks(arrays), strict=True)
        return [breaks and self._cells(ops.size_of(x), breaks) for x, breaks in pairs]

    def probe(self, state: np.ndarray, axis: Axis, label: int) -> None:
        assert isinstance(axis, TimeAxis)
        ends = axis.edges[:2].mean(), axis.edges[-2:].mean()
        ends = ends if self.is_real else (axis.edges[0], axis.edges[-2])
        values = np.where(np.arange(axis.elements.size) < label, *ends) + axis.shifts
        state[axis.elements] = values.clip(self.lower[axis.elements], self.upper[axis.elements])

    def _terms(self) -> list[Term]:
        graph, rvs = self.graph, self.rvs
        if not self.is_real:
            return weighing_terms(graph, rvs)
        logps = [Term(rv, graph.without_jacobian(rv)) for rv in rvs]
        logps += [term for term in graph.logps_reading(rvs) if term.owner not in rvs]
        return graph.addends_of([Term(x.owner, self.on_own_scale(x.logp)) for x in logps], rvs)

    def _cells(self, size: int, breaks: Breaks) -> Cells:
        series, cells = np.full((2, size), -1)
        for number, axis in enumerate(self.axes):
            rows, elements, at = (x[self._series[breaks.elements] == number] for x in breaks)
            series[rows] = number
            cells[rows] = axis.edges.searchsorted(at - self._shifts[elements]).clip(1, axis.width)
        return Cells(series, cells)

    def _at(self, point: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([x.ravel() for x in self.graph.evaluate(self.own_values, point)])

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        graph = self.graph
        if not self.is_real:
            candidates = find_support(graph, self.rvs, "ChangePointGibbs")
            return candidates.lower, candidates.upper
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
        fold, counts = self.graph.fold, {}
        for node in toposort(arrays):
            if (count := ops.counted(node, node.inputs)) is not None:
                counts[node.outputs[0]] = count
        arrays = [fold.substitute(x, counts) for x in arrays]
        return find_breaks(arrays, self.inputs, self.lower, self.upper, fold)

    def _axis(self, number: int, breaks: Breaks) -> TimeAxis:
        elements = np.flatnonzero(self._series == number)
        elements, gaps = self._in_order(elements)
        shifts, mine = self._shifts[elements], self._series[breaks.elements] == number
        low, high = (self.lower[elements] - shifts).min(), (self.upper[elements] - shifts).max()
        times = breaks.at[mine] - self._shifts[breaks.elements[mine]]
        first, last = (times.min(), times.max()) if times.size else (low, high)
        if self.is_real:
            around = np.add.outer(
                self.start[elements], (last - first or 1.0) * np.r_[-_SCALES, _SCALES]
            )
            edges = np.r_[times, np.linspace(first, last, _EVEN), around.ravel().clip(low, high)]
            edges = np.unique(edges)
        else:
            check_table_size(self.rvs, elements.size, int(high - low) + 1)
            edges = np.arange(low, high + 2)
        seen = slice(max(edges.searchsorted(first) - 1, 0), edges.searchsorted(last) + 1)
        return TimeAxis(elements, edges.size - 1, edges, shifts, gaps, seen)

    def _in_order(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """In an order that gaps or bounds enforce, with those gaps; or else as they start."""
        lower, upper, shifts = self.lower, self.upper, self._shifts
        apart = {(i, j): lower[j] - upper[i] for i in elements for j in elements if i != j}
        gaps = {pair: gap for pair, gap in apart.items() if gap >= 0} | self.ties.gaps
        depths = dict.fromkeys(elements.tolist(), 0)
        for _ in elements:
            for i, j in (pair for pair in gaps if pair[0] in depths and pair[1] in depths):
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
    shifts, times = np.zeros(size, breaks.at.dtype), np.full(breaks.rows.max() + 1, np.nan)
    for element in range(size):
        rows, at = (x[breaks.elements == element] for x in (breaks.rows, breaks.at))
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
