"""The joint move of discrete states that form chains."""

import numpy as np

from pmx_samplers.core.move import Randomness, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.kernels.chains import Links, draw_chain, fill_chain
from pmx_samplers.samplers.categorical.moves.addends import addends_of, breaks_of
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove


class ChainMove(TableMove):
    """Filter forward, and draw all states backward."""

    def __init__(
        self, graph: ModelGraph, conditional: DiscreteConditional, random: Randomness
    ) -> None:
        super().__init__(graph, conditional, random)
        assert conditional.chains is not None
        self._chains = chains = conditional.chains
        elements = self._elements(np.zeros(conditional.size, dtype=np.int64))
        elements = elements._replace(members=chains.order)
        alone = addends_of(self._program(chains.alone), breaks_of(chains.alone_reads), elements)
        program = self._program(chains.linked)
        rows = np.flatnonzero(chains.places >= 0)
        rows = np.column_stack([rows, chains.places[rows], chains.is_pair[rows]]).astype(np.int64)
        self._tables = (elements, alone, Links(program.handle, program.outputs[0], rows))
        self._fit()
        with explained(*self.programs):
            self._check(self.weights_at)

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights that the joint draw gives one element, from its lower bound up."""
        for program in self._loaded:
            program.load(point)
        order = self._chains.order
        steps = ((self._block.buffer - self._lower) // self._strides)[order]
        own, pairs = fill_chain(*self._tables, self._space)
        [t], steps = np.flatnonzero(order == element), steps.clip(0, own.shape[1] - 1)
        with np.errstate(invalid="ignore"):
            after = pairs[t + 1, :, steps[t + 1]] if t + 1 < order.size else 0.0
            return own[t] + pairs[t, steps[t - 1]] + after

    def _bind(self, width: int) -> Sweep:
        self._space = np.empty(self._conditional.size * width * (1 + width))
        return bind(draw_chain, *self._tables, self._space, self._stream)
