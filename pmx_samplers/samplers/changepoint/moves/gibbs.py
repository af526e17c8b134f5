"""Gibbs draws of the changes, where their tables are proved and the recursion takes linear time.

Carlin, Gelfand and Smith (1992), Hierarchical Bayesian analysis of changepoint problems, Applied
Statistics 41, 389–405.
"""

from collections.abc import Sequence

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.kernels.categorical import IMPOSSIBLE
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained, nowhere_possible, undefined
from pmx_samplers.graph.model import Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.kernels import linear
from pmx_samplers.samplers.changepoint.moves.tables import Tables, padded_edges
from pmx_samplers.samplers.changepoint.times import Times


class GibbsMove(Move):
    """Draw a batch of series at once. If nothing else moves, their weights are computed once."""

    _is_weighed: bool

    def __init__(
        self,
        conditional: SegmentConditional,
        tables: Tables,
        numbers: Sequence[int],
        random: Randomness,
    ) -> None:
        index, self._graph = conditional.index, conditional.marginal
        assert isinstance(index, Times)
        self._rvs, self._tables, self.programs = index.rvs, tables, tables.programs
        self._block, self._axes = (
            Block(index.graph, index.rvs, tables.state),
            [index.axes[i] for i in numbers],
        )
        self._count = self._axes[0].elements.size
        self._tabulate, self._sums, groups = tables.bound(numbers, range(self._count + 1))
        self._masses = tables.masses(self._axes)
        self._own = np.zeros((len(numbers), self._count, self._sums.shape[2] - 2))
        parts = [
            np.array([getattr(x, name) for x in self._axes], np.int64)
            for name in ("elements", "shifts", "gaps")
        ]
        edges = padded_edges(self._axes, self._own.shape[2])
        changes = linear.Changes(tables.state, parts[0], edges, *parts[1:])
        if self._count == 1:
            self._weights, scratch = (
                np.zeros_like(self._own[:, 0]),
                np.zeros((3, self._sums.shape[3])),
            )
            self._weigh = bind(
                linear.weigh_one, self._sums, groups, self._own, self._weights, scratch
            )
            self._accumulate = bind(linear.accumulate_rows, self._weights)
            self._draw = bind(linear.draw_one, changes, self._weights, random.stream)
        else:
            self._draw = bind(linear.draw_several, changes, self._sums, self._own, random.stream)
        with explained(*self.programs):
            self.refresh(None)
            if numbers[0] < 2:  # all batches come from the same tables
                self._check()

    def step(self, point: Point, state: State, sweep: int) -> None:
        status = 0
        if not self._is_weighed:
            self._load(point)
            status, series = self._accumulate() if self._count == 1 else (0, 0)
            self._is_weighed = self._tables.is_fixed and not status
        if not status:
            status, series = self._draw()
        if status:
            name = self._block.element_name(int(self._axes[series].elements[0]))
            if status == IMPOSSIBLE:
                raise nowhere_possible(name, self._graph.owners_reading(self._rvs))
            raise undefined(name)
        self._block.store(point)

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        self._tables.load(self._graph.point)
        self._own[:], self._is_weighed = self._masses(), False

    def log_weights(self, point: Point, series: int, places: np.ndarray) -> np.ndarray:
        """That of one state at each row of places, in the batch's series of this number."""
        self._load(point)
        self._is_weighed, axis = False, self._axes[series]
        if self._count == 1:
            return self._weights[series, places[:, 0]] - np.log(np.diff(axis.edges)[places[:, 0]])
        cells, own = np.arange(axis.width + 1), self._own[series, np.arange(self._count), places]
        labels = (places[:, :, None] < cells).sum(axis=1)
        with np.errstate(invalid="ignore"):
            weights = own.sum(axis=1) + self._sums[labels, series, cells, 0].sum(axis=1)
        is_possible = (np.diff(places) >= axis.gaps).all(axis=1) & (own > -np.inf).all(axis=1)
        return np.where(is_possible, weights, -np.inf)

    def _load(self, point: Point) -> None:
        self._tables.load(point)
        if self._tables.has_moving_prior:
            self._own[:] = self._masses()
        self._tabulate()
        if self._count == 1:
            self._weigh()

    def _check(self) -> None:
        """Compare the weights of a few series, at a few places, with the model's logp."""
        check = LogpCheck(self._graph, self._rvs)
        for point in check.points():
            for series in {0, int(check.rng.integers(len(self._axes)))}:
                axis, points = self._axes[series], []
                self._block.load(point)
                present = axis.places(self._block.buffer).clip(0, axis.width - 1)
                others = np.sort(check.rng.integers(axis.width, size=(4, self._count)))
                others[0, 0], others[1, -1] = 0, axis.width - 1
                places = np.vstack([present, others])
                for values in axis.edges[places] + axis.shifts:
                    self._block.buffer[axis.elements] = values
                    points.append(dict(point))
                    self._block.store(points[-1])
                check.compare_where_defined(
                    points, self.log_weights(point, series, places).tolist()
                )
