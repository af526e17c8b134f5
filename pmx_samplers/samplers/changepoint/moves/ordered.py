"""The joint update of ordered change points."""

import numpy as np

from pmx_samplers.core.move import Owner, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.moves.addends import OwnWeights
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove
from pmx_samplers.samplers.changepoint.kernels.ordered import draw_chains, fill_cells
from pmx_samplers.samplers.changepoint.order import Order


class OrderedMove(TableMove):
    """Draw all the change points of each series jointly."""

    def __init__(
        self, graph: ModelGraph, conditional: DiscreteConditional, order: Order, step: Owner
    ) -> None:
        super().__init__(graph, conditional, step)
        self._order = order
        self._as_one = self._elements(np.zeros(conditional.size, dtype=np.int64))
        self._stepwise = self._program(conditional.stepwise)
        self._priors = self._program(order.own)
        self._own = OwnWeights(self._priors, order.reads, self._as_one)
        series, count = order.chains.members.shape
        self._cells = np.empty((series, count + 1, order.width + 1))
        self._fit()
        with explained(*self.programs):
            self._check(self.weights_at)
            self.refresh()

    def draw(self, point: Point) -> None:
        if self._priors.parents:
            self._tabulate_priors(point)
        super().draw(point)

    def refresh(self) -> None:
        super().refresh()
        self._tabulate_priors(self._graph.point)

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights that the joint draw gives one element, from its lower bound up."""
        self._tabulate_priors(point)
        self._stepwise.load(point)
        chains, state = self._order.chains, self._block.buffer.copy()
        fill_cells(
            self._as_one, chains, self._stepwise.handle, self._stepwise.outputs[0], self._cells
        )
        [[s, j]] = np.argwhere(chains.members == element)
        values = np.arange(self._lower[element], self._upper[element] + 1)
        places, held = values - chains.origins[s, j], state[chains.members[s]] - chains.origins[s]
        # Between its neighbours, a change point moves cells from the segment after to that before.
        edges = np.concatenate([[-1], held, [self._order.width]])
        gaps = np.concatenate([[1], chains.gaps[s], [1]])
        cells = np.arange(self._order.width + 1)
        inside = (cells > edges[j]) & (cells <= edges[j + 2])
        before, after = np.where(inside, self._cells[s, j : j + 2], 0.0)
        allowed = (places >= edges[j] + gaps[j]) & (places <= edges[j + 2] - gaps[j + 1])
        with np.errstate(invalid="ignore"):
            weights = before.cumsum()[places] + after[::-1].cumsum()[::-1][places + 1]
            return np.where(allowed, weights + self._own.table[element, : values.size], -np.inf)

    def _tabulate_priors(self, point: Point) -> None:
        self._priors.load(point)
        self._own.compute()

    def _bind(self, width: int) -> Sweep:
        program = (self._stepwise.handle, self._stepwise.outputs[0])
        arguments = (self._as_one, self._order.chains, *program, self._own.table, self._cells)
        return bind(draw_chains, *arguments, self._stream)
