"""What each addend adds to the statistics of its segment, and where those go in a table.

Statistics are taken about the parameters' centre at a probe, where all data have one label. So
they keep their digits, however far the data are from zero.
"""

from collections.abc import Iterator
from functools import cached_property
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
from pmx_samplers.graph.ops import shape_of, shaped_as, size_of
from pmx_samplers.samplers.changepoint.kernels.evidence import NO_SCALAR, TOTAL
from pmx_samplers.samplers.changepoint.segment_index import Cells, Clock
from pmx_samplers.samplers.conjugate.analysis import Contribution, find_prior
from pmx_samplers.samplers.conjugate.integral import ConjugateIntegral
from pmx_samplers.samplers.conjugate.kernels.families import BETA, DIRICHLET, GAMMA, NORMAL
from pmx_samplers.samplers.conjugate.regression import RegressionIntegral, Rows

# In place of a second parameter: a scalar's two statistics, a coefficient's α, or a bare addend.
A, B, LOCATION, ADDEND = -1, -2, -3, -4


class _Entries(NamedTuple):
    """Values, each with the parameters that it concerns. Their first axis is that of `source`."""

    source: Variable
    first: Any
    second: Any
    values: Any


class Layout(NamedTuple):
    """``values[kept]`` go to these `positions` of a table with `columns` for these `groups`."""

    kept: np.ndarray
    positions: np.ndarray
    columns: int
    groups: np.ndarray


class Statistics:
    """Of the blocks that are integrated out of `marginal`, or a refusal.

    Parameters are numbered with the scalars first, then the coefficients.

    Attributes
    ----------
    values
        Arrays in the changes' own scale, to be evaluated at a probe and laid end to end.
    """

    def __init__(self, clock: Clock, marginal: ModelGraph) -> None:
        self._clock, self._fold = clock, clock.graph.fold
        self._conjugate: ConjugateIntegral | None = None
        self._regression: RegressionIntegral | None = None
        self._centres: dict[Variable, Variable] = {}
        self._families, self._size, self._categories = np.zeros(0, dtype=np.int64), 0, 0
        while isinstance(marginal, MarginalGraph):
            self._add(marginal.integral)
            marginal = marginal.joint

        entries = list(self._entries())
        sources = list(dict.fromkeys(entry.source for entry in entries))
        cells = dict(zip(sources, clock.cells(sources), strict=True))
        self.values, self._keys, placed = [], list[Variable](), []
        for source, *parts in entries:
            if (found := cells[source]) is None:
                raise UnsupportedModelError(
                    f"no recursion fits the segments of {names_of(clock.rvs)}"
                )
            first, second, values = (self._fold(x.ravel()) for x in pt.broadcast_arrays(*parts))
            self.values.append(self._fold(pt.cast(values, "float64")))
            self._keys += [first, second]
            placed.append([np.repeat(x, size_of(values) // max(x.size, 1)) for x in found])
        self._cells = Cells(*map(np.concatenate, zip(*placed, strict=True)))

    def layout(self, series: int, label: int) -> Layout:
        """The parameters that the data of this series read at this label, in independent groups."""
        clock, axis, state = self._clock, self._clock.axes[series], self._clock.start.copy()
        clock.probe(state, axis, label)
        keys = clock.graph.evaluate(self._keys, clock.graph.point, shaped_as(clock.inputs, state))
        first, second = (np.concatenate(keys[side::2]).astype(np.int64) for side in range(2))
        is_mine = (self._cells.series == series) | (self._cells.cells == 0)
        cells = np.where(is_mine, self._cells.cells, axis.width + 1)
        is_addend, size, scalars = second == ADDEND, self._size + 1, self._families.size

        tied = (first >= 0) & (second >= 0)
        ties = sparse.coo_array((np.ones(tied.sum()), (first[tied], second[tied])), (size, size))
        components = connected_components(ties, directed=False)[1]
        is_reached = is_mine & (cells >= np.clip(label, 1, axis.width))
        active = np.unique(components[first[(first >= 0) & is_reached]])
        members = np.flatnonzero(np.isin(components, active))
        group = np.full(size, -1)
        group[members] = np.searchsorted(active, components[members])

        own, coefficients = members[members < scalars], members[members >= scalars]
        families = np.full(active.size + 1, NO_SCALAR)
        families[group[own]] = self._families[own]
        sizes = np.bincount(group[coefficients], minlength=active.size + 1)
        coefficients = coefficients[np.argsort(group[coefficients], kind="stable")]
        rank = np.zeros(size, dtype=np.int64)
        rank[coefficients] = (
            np.arange(coefficients.size) - (sizes.cumsum() - sizes)[group[coefficients]]
        )
        heads = 2 * (families != NO_SCALAR)
        ends = 1 + np.cumsum(heads + sizes * (sizes + 3) // 2)

        is_square = (second >= scalars) & (rank[second.clip(0)] <= rank[first])
        kept = np.flatnonzero(
            np.where(is_addend, is_mine, (group[first] >= 0) & ((second < 0) | is_square))
        )
        first, second, mine = first[kept], second[kept], group[first[kept]]
        alpha = ends[mine] - (sizes * (sizes + 3) // 2)[mine]
        square = alpha + sizes[mine] + rank[first] * (rank[first] + 1) // 2 + rank[second.clip(0)]
        kinds = [second == kind for kind in (ADDEND, A, B, LOCATION)]
        columns = np.select(kinds, [0, alpha - 2, alpha - 1, alpha + rank[first]], square)
        groups = np.column_stack([families, sizes])[:-1]
        return Layout(kept, cells[kept] * ends[-1] + columns, int(ends[-1]), groups)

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
        self._centres |= {x: self._own(pt.switch(pt.isnan(y), 0.0, y)) for x, y in centres.items()}

    def _entries(self) -> Iterator[_Entries]:
        for term in self._clock.data:
            yield _Entries(term.logp, -1, ADDEND, self._fold.substitute(term.logp, self._centres))
        scalars = self._conjugate.conditional if self._conjugate else None
        if self._regression:
            scalars = self._regression.scales
            inputs = [self._regression.graph.inputs[rv] for rv in self._regression.rvs]
            centre = pt.concatenate([self._centres[x].ravel() for x in inputs])
            for rows in self._regression.rows:
                yield from self._of_rows(Rows(*map(self._own, rows)), centre)
        for contribution in scalars.contributions if scalars else []:
            targets, a, b = (self._own(x.ravel()) for x in contribution)
            yield from self._of_scalars(self._fold(targets + a + b), (targets, a, b))

    def _of_scalars(self, source: Variable, contribution: Contribution) -> Iterator[_Entries]:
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
            yield _Entries(source, -1, ADDEND, -(a * first + b * second))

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
        """At the centres: a normal's value, and what multiplies a and b in another's logp."""
        graph, parts = self._clock.graph, []
        for rv in self._conjugate.rvs if self._conjugate else []:
            prior, [value] = find_prior(graph, rv), graph.expressions([rv])
            x = self._fold.substitute(value, self._centres).ravel() ** prior.power
            zero = pt.zeros(size_of(value), "float64")
            by_family = {
                NORMAL: (x, zero, zero),
                GAMMA: (zero, pt.log(x), -x),
                BETA: (zero, pt.log(x), pt.log1p(-x)),
                DIRICHLET: (zero, pt.log(x), zero),
            }
            parts.append(by_family[prior.family])
        return [pt.concatenate([*column, np.zeros(1)]) for column in zip(*parts, strict=True)]

    def _own(self, expression: Variable) -> Variable:
        return self._clock.on_own_scale(self._fold(expression))
