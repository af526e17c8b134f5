"""The update of change points together with the segment parameters that are integrated out."""

import numpy as np

from pmx_samplers.core.integers.support import check_table_size
from pmx_samplers.core.kernels.categorical import accumulate
from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.core.move import Owner, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.kernels.enumeration import fill_table
from pmx_samplers.samplers.categorical.moves.addends import addends_of, breaks_of
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove
from pmx_samplers.samplers.changepoint.collapsed import CollapsedConditional
from pmx_samplers.samplers.changepoint.kernels import collapsed
from pmx_samplers.samplers.conjugate.integral import conjugate_integral
from pmx_samplers.samplers.conjugate.kernels.families import find_centres
from pmx_samplers.samplers.conjugate.move import ConjugateMove


class CollapsedMove(TableMove):
    """Draw the change points from their marginal, then at once the parameters given them."""

    def __init__(self, graph: ModelGraph, conditional: CollapsedConditional, step: Owner):
        discrete = conditional.discrete
        super().__init__(graph, discrete, step)
        self._breaks = conditional.breaks
        self._colours = np.arange(discrete.size) * (not conditional.are_apart)
        self._pointwise = self._program(discrete.pointwise)
        self._stepwise = self._program(discrete.stepwise)
        self._parameters = ConjugateMove(
            graph, conditional.conjugate, step.stream, discrete.rvs, self._block.buffer
        )
        self.programs.append(self._parameters.program)
        self._centres = np.zeros(len(conditional.conjugate.kinds))
        self._centre = bind(
            find_centres, self._parameters.contributions, self._parameters.parameters, self._centres
        )
        parents = {rv for program in self.programs for rv in program.parents}
        is_alone = discrete.size == 1 and not self._bounds
        self._never_changes = is_alone and parents <= set(conditional.conjugate.rvs)
        self._tabulated: Sweep | None = None
        self._fit()
        with explained(*self.programs):
            self._check(self.weights_at)
            integral = conjugate_integral(graph, conditional.conjugate.rvs)
            self._check(self.marginal_at, MarginalGraph(graph, integral))
            self.refresh()

    def draw(self, point: Point) -> None:
        if self._tabulated:
            self._tabulated()
            self._block.store(point)
        else:
            self._move_to_centres(point)
            super().draw(point)
        self._parameters.draw(point)

    def refresh(self) -> None:
        """A single change point with nothing else in its marginal is tabulated once."""
        super().refresh()
        if self._never_changes:
            weights = self.marginal_at(self._graph.point, 0)
            valid = accumulate(weights, weights) == 0  # else the sweep says what is wrong
            arguments = (weights, self._own.elements, self._stream)
            self._tabulated = bind(collapsed.draw_tabulated, *arguments) if valid else None

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element given the parameters, from its lower bound up."""
        for program in self._loaded:
            program.load(point)
        colour = self._colours[element]
        return fill_table(colour, *self._own)[element - colour].copy()

    def marginal_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element with the parameters integrated out."""
        point = dict(point)
        self._move_to_centres(point)
        for program in self._loaded:
            program.load(point)
        colour = self._colours[element]
        table = collapsed.collapsed_weights(colour, self._own, self._segments)
        return table[element - colour].copy()

    def _move_to_centres(self, point: Point) -> None:
        """Any value of the parameters gives the same marginal; a central one keeps the digits."""
        self._parameters.program.load(point)
        self._parameters.store(self._centre(), point)

    def _bind(self, width: int) -> Sweep:
        discrete = self._conditional
        check_table_size(discrete.rvs, 4 * self._centres.size, width)
        elements = self._elements(self._colours)
        space = np.empty(2 * elements.starts[1] * width)
        pointwise = addends_of(self._pointwise, breaks_of(discrete.reads), elements)
        stepwise = addends_of(self._stepwise, discrete.breaks, elements)
        self._own = collapsed.Tables(elements, pointwise, stepwise, space)
        rows = addends_of(self._parameters.program, self._breaks, elements)
        families = self._parameters.parameters.kinds[:, 0].copy()
        sums = np.empty((2, families.size, width, 2))
        self._segments = collapsed.Segments(
            self._parameters.contributions, rows.links, rows.starts, families, self._centres, sums
        )
        return bind(collapsed.sweep, self._own, self._segments, self._stream)
