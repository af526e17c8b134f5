"""Joint draws from a factor graph: of all its elements, or of a random block of them."""

import numpy as np

from pmx_samplers.core.kernels.categorical import IMPOSSIBLE
from pmx_samplers.core.move import Randomness, State
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.factors import Elimination, FactorGraph
from pmx_samplers.samplers.categorical.kernels.elimination import draw_all
from pmx_samplers.samplers.categorical.moves.addends import FactorTables
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove
from pmx_samplers.samplers.categorical.plan import Blocking

_VIOLATION = -1e9  # in place of −inf, for a chain that has yet to find a possible state


class FactorMove(TableMove):
    """It fills the factors' tables, and has room for so many cells of `messages` after them."""

    _tables: FactorTables

    def __init__(
        self,
        graph: ModelGraph,
        conditional: DiscreteConditional,
        random: Randomness,
        factors: FactorGraph,
        messages: int,
    ) -> None:
        super().__init__(graph, conditional, random)
        self._factors, self._steps = factors, np.zeros(conditional.size, np.int64)
        self._all, may_fix = self._elements(self._steps), not (self._bounds or self._windows)
        self._tables = FactorTables(factors, self._program, self._all, may_fix, messages)
        self._finish()

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        for program in self._loaded:
            program.load(point)
        self._read_steps()
        self._tables.fill()
        starts, members, strides, bases = self._factors.factors
        self._steps[element], own = 0, np.flatnonzero(members == element)
        firsts = bases + np.add.reduceat(strides * self._steps[members], starts[:-1])
        moves = np.arange(self._factors.widths[element])[:, None] * strides[own]
        cells = self._tables.values[firsts[np.searchsorted(starts, own, "right") - 1] + moves]
        with np.errstate(invalid="ignore"):
            return np.where((cells == -np.inf).any(axis=1), -np.inf, cells.sum(axis=1))

    def _read_steps(self) -> None:
        steps = (self._block.buffer - self._lower) // self._strides
        self._steps[:] = steps.clip(0, self._factors.widths - 1)

    def _draw(self, elimination: Elimination, tables: np.ndarray) -> Sweep:
        arguments = elimination.buckets(self._steps), elimination.messages, tables
        return bind(
            draw_all, self._all, *arguments, np.empty(elimination.cells), self._steps, self._stream
        )


class EliminationMove(FactorMove):
    """Draw all elements at once. The state before does not matter, and need not be possible."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, random: Randomness):
        assert conditional.elimination
        self._whole = whole = conditional.elimination
        messages = whole.messages.bases[-1] + 1 - whole.graph.starts[-1]
        super().__init__(graph, conditional, random, whole.graph, messages)

    def _bind(self, width: int) -> Sweep:
        draw = self._draw(self._whole, self._tables.values)

        def sweep() -> tuple[int, int]:
            self._tables.fill()
            return draw()

        return sweep


class BlockMove(FactorMove):
    """Fix a few elements at random, and draw the others at once.

    It goes before the draws of single elements, which report failures.
    """

    def __init__(self, graph: ModelGraph, blocking: Blocking, random: Randomness) -> None:
        self._blocking, self._random = blocking, random
        super().__init__(graph, blocking.conditional, random, blocking.factors, 0)

    def step(self, point: Point, state: State, sweep: int) -> None:
        if self._random.rng.random() < self._blocking.share:
            super().step(point, state, sweep)

    def _bind(self, width: int) -> Sweep:
        return self._draw_block

    def _draw_block(self) -> tuple[int, int]:
        keys = self._random.rng.random(self._steps.size)
        block = self._factors.elimination(self._blocking.most_cells, keys)
        self._read_steps()
        self._tables.fill()
        tables = np.resize(self._tables.values, block.messages.bases[-1] + 1)
        draw = self._draw(block, tables)
        if draw()[0] == IMPOSSIBLE:
            np.maximum(tables, _VIOLATION, out=tables)
            draw()
        return 0, 0
