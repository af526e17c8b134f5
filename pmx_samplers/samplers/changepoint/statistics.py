"""What each addend adds to the sufficient statistics of its segment, and where those are kept.

Statistics are taken about the parameters' centre, so they keep their digits however far the data
are from zero. That is the centre at a probe, where all data have one label; or with one change,
whose two segments may share parameters, the same one for both.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule, Varying, shape_of, shaped_as, size_of
from pmx_samplers.samplers.changepoint.kernels.evidence import NO_SCALAR, TOTAL
from pmx_samplers.samplers.changepoint.kernels.tables import ADDEND, LOCATION, A, B, Layout
from pmx_samplers.samplers.changepoint.segment_index import Cells, SegmentIndex
from pmx_samplers.samplers.changepoint.times import Times
from pmx_samplers.samplers.conjugate.analysis import find_prior
from pmx_samplers.samplers.conjugate.densities import sufficient_statistics
from pmx_samplers.samplers.conjugate.integral import ConjugateIntegral
from pmx_samplers.samplers.conjugate.kernels.families import DIRICHLET, NORMAL
from pmx_samplers.samplers.conjugate.regression import RegressionIntegral, Rows


class _Entries(NamedTuple):
    """Values, each with the parameters that it concerns. Their first axis is that of `source`."""

    source: Variable
    first: Any
    second: Any
    values: Any


class Statistics:
    """Of the blocks that are integrated out of `marginal`, or a refusal.

    Parameters are numbered with the scalars first, then the coefficients.

    Attributes
    ----------
    first, second, values
        Arrays in the changes' own scale, to be evaluated at a probe and laid end to end.
    cells
        Of their elements.
    lookups
        What addends with spans leave over, to be evaluated at each place.
    """

    def __init__(self, index: SegmentIndex, marginal: ModelGraph) -> None:
        self._index, self._fold = index, index.graph.fold
        self._conjugate: ConjugateIntegral | None = None
        self._regression: RegressionIntegral | None = None
        self._centres: dict[Variable, Variable] = {}
        self._families, self._size, self._categories = np.zeros(0, dtype=np.int64), 0, 0
        while isinstance(marginal, MarginalGraph):
            self._add(marginal.integral)
            marginal = marginal.joint

        self.lookups: list[Variable] = []
        entries = list(self._entries())
        index.cells([entry.source for entry in entries])  # in one pass
        entries = [part for entry in entries for part in self._with_one_break(entry)]
        self.first, self.second, self.values = ([x[i] for x in entries] for i in (1, 2, 3))
        placed = [
            [np.repeat(x, size_of(entry.values) // max(x.size, 1)) for x in found or ()]
            for entry, found in zip(entries, index.cells([x.source for x in entries]), strict=True)
        ]
        self.cells = Cells(*map(np.concatenate, zip(*placed, strict=True)))
        self._keys = lru_cache(maxsize=2)(self._keys_at)

    @cached_property
    def has_fixed_keys(self) -> bool:
        """Whether the changes alone say which parameters an entry concerns."""
        graph, keys = self._index.graph, self.first + self.second
        observed = Varying(graph.observations.values())
        return set(graph.parents(keys)) <= set(self._index.rvs) and not any(
            x in observed for x in keys
        )

    @property
    def has_fixed_groups(self) -> bool:
        """Whether the same parameters always meet."""
        return self.has_fixed_keys or not self._regression

    @cached_property
    def are_apart(self) -> bool:
        """Whether no two series share a parameter."""
        numbers, labels = (
            range(len(self._index.axes)),
            range(self._index.labels if self._size else 0),
        )
        components, series = self._reached(numbers, labels)[1]
        return self.has_fixed_keys and np.unique(components).size == series.size

    def layout(
        self, numbers: Sequence[int], labels: Sequence[int]
    ) -> tuple[Layout, np.ndarray, int]:
        """For the parameters that these series read at these labels: their places in a table for
        each series, the `groups` of each, and the number of columns."""
        slots, scalars = np.full(len(self._index.axes) + 1, -1), self._families.size
        slots[list(numbers)] = range(len(numbers))
        components, (active, series) = self._reached(numbers, labels if self._size else [])
        group = np.full(self._size + 1, -1)
        group[active] = range(active.size)
        group, tables = group[components], slots[series]
        members = np.flatnonzero(group >= 0)
        own, coefficients = members[members < scalars], members[members >= scalars]
        families = np.full(active.size, NO_SCALAR)
        families[group[own]] = self._families[own]
        sizes = np.bincount(group[coefficients], minlength=active.size)
        heads = 2 * (families != NO_SCALAR)
        widths = heads + sizes * (sizes + 3) // 2
        starts, numbered = 1 + _sums_before(widths, tables), _sums_before(1 + 0 * sizes, tables)

        places = np.tile([-1, 0, 0, 0], (self._size + 1, 1))
        places[members, 0], places[own, 1] = tables[group[members]], starts[group[own]]
        mine = group[coefficients]
        ranks, alpha = _sums_before(1 + 0 * mine, mine), (starts + heads)[mine]
        places[coefficients, 1:] = np.c_[
            alpha + ranks, alpha + sizes[mine] + ranks * (ranks + 1) // 2, ranks
        ]
        groups = np.full((len(numbers), numbered.max(initial=-1) + 1, 2), [NO_SCALAR, 0])
        groups[tables, numbered] = np.c_[families, sizes]
        return Layout(slots, places), groups, int((starts + widths).max(initial=1))

    def _reached(
        self, numbers: Sequence[int], labels: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's component; and the pairs of a component and a series that reads it."""
        size, (series, cells), count = self._size + 1, self.cells, len(self._index.axes)
        widths = np.array([axis.width for axis in self._index.axes])[series]
        is_mine, ties, reached = np.isin(series, numbers), [np.zeros((2, 0), int)], []
        for label in labels:
            first, second = self._keys(label)
            ties.append(np.array([first, second])[:, (first >= 0) & (second >= 0)])
            is_reached = is_mine & (first >= 0) & (cells >= np.clip(label, 1, widths))
            reached.append((first[is_reached], series[is_reached]))
        if not self.has_fixed_keys and self._index.labels == 2:  # it may come to read any
            reached = [(np.arange(size - 1), np.full(size - 1, numbers[0]))]
        pairs = np.hstack(ties)
        meetings = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (size, size))
        components = connected_components(meetings, directed=False)[1].astype(np.int64)
        codes = np.concatenate([np.zeros(0, int), *(components[x] * count + y for x, y in reached)])
        return components, np.array(np.divmod(np.unique(codes), count))

    def _keys_at(self, label: int) -> list[np.ndarray]:
        graph, probed = self._index.graph, self._index.probed(range(len(self._index.axes)), label)
        sides = self.first, self.second
        return [np.concatenate(graph.evaluate(x, graph.point, probed)) for x in sides]

    def _with_one_break(self, entry: _Entries) -> list[_Entries]:
        """Flat entries with the same sums."""
        index, (source, *parts) = self._index, entry
        types = zip(pt.broadcast_arrays(*parts), ("int64", "int64", "float64"), strict=True)
        flat = [self._fold(pt.cast(x.ravel(), dtype)) for x, dtype in types]
        if index.cells([source])[0] is not None:
            return [_Entries(source, *flat)]
        with suppress(NoRule):
            if isinstance(index, Times) and index.has_spans:
                return list(self._by_spans(index, entry.second is ADDEND, *flat))
        raise UnsupportedModelError(f"no recursion fits the segments of {names_of(index.rvs)}")

    def _by_spans(self, index: Times, is_addend: bool, *arrays: Variable) -> Iterator[_Entries]:
        if is_addend:
            *outer, inner = index.spans(arrays[2:]).addends()
            self.lookups.append(inner)
            yield from (_Entries(x, arrays[0], arrays[1], x) for x in outer)
            return
        # Statistics are finite, so a span may be added at its start and taken off at its end.
        spans = index.spans(arrays)
        first, *inner, last = spans.pieces
        parts = [(first, spans.k < first.ends, 1.0), (last, spans.k >= last.starts, 1.0)]
        for piece in inner:
            parts += [(piece, spans.k >= piece.starts, 1.0), (piece, spans.k >= piece.ends, -1.0)]
        for ((one, other, values), _, _), holds, sign in parts:
            yield _Entries(
                self._fold(holds), one, other, self._fold(pt.switch(holds, sign * values, 0.0))
            )

    def _add(self, integral: object) -> None:
        centres = {}
        if isinstance(integral, ConjugateIntegral):
            self._conjugate, self._families = integral, integral.conditional.kinds[:, 0]
            if integral.conditional.is_dirichlet:
                self._categories = shape_of(integral.graph.expressions(integral.rvs)[0])[-1]
                totals = np.full(self._families.size // self._categories, TOTAL)
                self._families = np.r_[self._families, totals]
            centres, self._size = integral.centres, self._size + self._families.size
        elif isinstance(integral, RegressionIntegral):
            inputs = [integral.graph.inputs[rv] for rv in integral.rvs]
            self._regression, centres = integral, shaped_as(inputs, integral.solution)
            self._size += size_of(integral.solution)
        # Under a flat prior, the parameters of the other labels have no centre.
        own = [self._own(pt.switch(pt.isnan(y), 0.0, y)) for y in centres.values()]
        if isinstance(self._index, Times) and self._index.labels == 2:
            own = self._fold.substitute_in(own, self._index.middle)
        self._centres.update(zip(centres, own, strict=True))

    def _entries(self) -> Iterator[_Entries]:
        logps = [term.logp for term in self._index.data]
        for logp, centred in zip(
            logps, self._fold.substitute_in(logps, self._centres), strict=True
        ):
            yield _Entries(logp, -1, ADDEND, centred)
        scalars = self._conjugate.conditional if self._conjugate else None
        if self._regression:
            scalars = self._regression.scales
            inputs = [self._regression.graph.inputs[rv] for rv in self._regression.rvs]
            centre = pt.concatenate([self._centres[x].ravel() for x in inputs])
            for rows in self._regression.rows:
                yield from self._of_rows(Rows(*map(self._own, rows)), centre)
        for contribution in scalars.contributions if scalars else []:
            targets, a, b = (self._own(x.ravel()) for x in contribution[:3])
            yield from self._of_scalars(self._fold(targets + a + b), (targets, a, b))

    def _of_scalars(self, source: Variable, contribution: Sequence[Variable]) -> Iterator[_Entries]:
        """The addends are at the centre, so what the statistics say of that is taken off them."""
        targets, a, b = pt.maximum(contribution[0], -1), *contribution[1:]
        mean, first, second = (x[targets] for x in self._natural)
        is_normal = self._families == NORMAL
        yield _Entries(source, targets, A, a)
        if self._categories:
            totals = np.sum(self._families == DIRICHLET) + targets // self._categories
            yield _Entries(source, pt.switch(targets < 0, -1, totals), A, a)
        else:
            yield _Entries(source, targets, B, b - a * mean if is_normal.any() else b)
        if not is_normal.all():
            yield _Entries(
                source, -1, ADDEND, pt.switch(targets < 0, 0.0, -(a * first + b * second))
            )

    def _of_rows(self, rows: Rows, centre: Variable) -> Iterator[_Entries]:
        source = self._fold(
            (rows.positions + rows.weights).sum(axis=1) + rows.residuals + rows.scales
        )
        numbers = pt.switch(rows.positions < 0, -1, rows.positions + self._families.size)
        residuals, weights = rows.residuals - rows.fitted(centre), rows.weights
        yield _Entries(source, numbers, LOCATION, weights * residuals[:, None])
        i, j = np.indices([shape_of(weights)[1]] * 2).reshape(2, -1)
        first = pt.switch(numbers[:, j] < 0, -1, numbers[:, i])
        yield _Entries(source, first, numbers[:, j], weights[:, i] * weights[:, j])
        if self._families.size:
            yield from self._of_scalars(source, (rows.scales, pt.constant(0.5), 0.5 * residuals**2))
            scaled = pt.switch(rows.scales < 0, -1, numbers.max(axis=1))
            yield _Entries(source, scaled, rows.scales, 0.0)  # only to put them in one group

    @cached_property
    def _natural(self) -> list[Variable]:
        """The sufficient statistics of all scalars, at their centres."""
        graph, rvs = self._index.graph, self._conjugate.rvs if self._conjugate else []
        values = self._fold.substitute_in(graph.expressions(rvs), self._centres)
        parts = [
            sufficient_statistics(find_prior(graph, rv), self._fold(x.ravel()))
            for rv, x in zip(rvs, values, strict=True)
        ]
        return [pt.concatenate([*column, np.zeros(1)]) for column in zip(*parts, strict=True)]

    def _own(self, expression: Variable) -> Variable:
        return self._index.on_own_scale(self._fold(expression))


def _sums_before(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each value, the sum of the earlier ones with its key."""
    order, sums = np.argsort(keys, kind="stable"), np.zeros(values.size, np.int64)
    running = values[order].cumsum() - values[order]
    sums[order] = running - running[keys[order].searchsorted(keys[order])]
    return sums
