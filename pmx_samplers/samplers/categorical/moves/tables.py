"""Draws of labels or change points from their tables: a colour, or an element, at a time."""

import numpy as np

from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional, fixed_prior
from pmx_samplers.samplers.categorical.kernels.enumeration import (
    Addends,
    draw_by_colour,
    draw_one_at_a_time,
    fill_table,
)
from pmx_samplers.samplers.categorical.moves.addends import (
    FactorTables,
    addends_of,
    breaks_of,
    no_addends,
)
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove
from pmx_samplers.samplers.categorical.moves.elimination import EliminationMove


class ColourMove(TableMove):
    """Draw each colour at once, in turn."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, random: Randomness):
        super().__init__(graph, conditional, random)
        self._by_colour = elements = self._elements(conditional.colouring.colours)
        self._stepwise = addends_of(
            self._program(conditional.stepwise), conditional.breaks, elements
        )
        self._pointwise, self._known = no_addends(1), np.zeros((0, 0))
        # A prior that never changes is tabulated once.
        if not (self._bounds or self._windows) and (own := fixed_prior(graph, conditional)):
            self._tables = FactorTables(own, self._program, elements)
            self._known = self._tables.values.reshape(own.plates[0].shape)
        else:
            program = self._program(conditional.pointwise)
            self._pointwise = addends_of(program, breaks_of(conditional.reads), elements)
        self._finish()

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        for program in self._loaded:
            program.load(point)
        colour = self._conditional.colouring.colours[element]
        table = fill_table(colour, self._by_colour, self._pointwise, self._stepwise, self._space)
        place = np.count_nonzero(self._conditional.colouring.colours[:element] == colour)
        with np.errstate(invalid="ignore"):
            return table[place] + (self._known[:, element] if self._tables else 0.0)

    def _bind(self, width: int) -> Sweep:
        tables = 2 if self._conditional.stepwise else 1
        self._space = np.empty(tables * np.diff(self._by_colour.starts).max() * width)
        arguments = (self._by_colour, self._pointwise, self._stepwise, self._known, self._space)
        return bind(draw_by_colour, *arguments, self._stream)


class OneAtATimeMove(TableMove):
    """Draw each element in turn from the joint logp of all of them."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, random: Randomness):
        super().__init__(graph, conditional, random)
        self._joint = self._program([Term(conditional.rvs[0], total(graph, conditional.pointwise))])
        self._finish()

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        self._joint.load(point)
        elements = self._elements(np.arange(self._conditional.size))
        links = np.zeros((1, 3), dtype=np.int64)
        starts = (np.arange(elements.starts.size) > element).astype(np.int64)
        addends = Addends(self._joint.handle, self._joint.outputs[0], links, starts)
        nothing = no_addends(self._conditional.size)
        return fill_table(element, elements, addends, nothing, np.empty(self._width))[0]

    def _bind(self, width: int) -> Sweep:
        elements = self._elements(np.arange(self._conditional.size))
        arguments = (elements, self._joint.handle, self._joint.outputs[0], np.empty(2 * width))
        return bind(draw_one_at_a_time, *arguments, self._stream)


def table_move(graph: ModelGraph, conditional: DiscreteConditional, random: Randomness) -> Move:
    """The move that draws the most elements at once."""
    if conditional.elimination:
        return EliminationMove(graph, conditional, random)
    is_coupled = conditional.is_coupled and not conditional.stepwise
    return (OneAtATimeMove if is_coupled else ColourMove)(graph, conditional, random)
