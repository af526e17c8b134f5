"""What all moves from tables of log weights share: bounds, windows, failures and the check."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import check_table_size
from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, UNDEFINED
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained, nowhere_possible, undefined
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements
from pmx_samplers.samplers.categorical.kernels.windows import TILE, Tiles
from pmx_samplers.samplers.categorical.moves.addends import FactorTables
from pmx_samplers.samplers.categorical.moves.windows import Windows

_LEAST_TUNING = 60  # of windows

Sweep = Callable[[], tuple[int, int]]


class TableMove(Move):
    """What the moves of a discrete block share. A subclass makes the kernel call in `_bind`."""

    _tables: FactorTables | None = None

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, random: Randomness):
        self._graph, self._conditional = graph, conditional
        self._stream = random.stream
        self._block = Block(graph, conditional.rvs)
        self.programs: list[Program] = []
        self._loaded: list[Program] = []
        candidates = conditional.candidates
        self._bounds = candidates.moving and Program(graph, candidates.moving)
        if self._bounds:
            self.programs.append(self._bounds)
            self._lower, self._upper = self._bounds(graph.point)
        else:
            self._lower, self._upper = candidates.lower, candidates.upper
        self._strides, self._is_lenient = np.ones_like(self._lower), np.zeros(1, bool)
        self._windows = None
        if conditional.tiles:
            self.name, self.least_tuning = "windows", _LEAST_TUNING
            anchors, strides = (graph.settings[x] for x in conditional.tiles)
            tiles = Tiles(self._lower, self._upper, anchors, strides)
            self._lower, self._upper = self._lower.copy(), self._upper.copy()
            self._windows = Windows(
                self._elements(np.zeros_like(self._lower)), tiles, random.stream
            )
        self._width = 0
        self._sweep: Sweep

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element, from its lower bound up."""
        raise NotImplementedError

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        if self._tables:
            self._load(self._graph.point)
            self._tables.refresh()

    def init(self, point: Point) -> State:
        if not self._windows:
            return {}
        self._load(point)
        self._through(self._windows.explore())
        self._block.store(point)
        return self._windows.state

    def step(self, point: Point, state: State, sweep: int) -> Any:
        self._load(point)
        windows = self._windows
        status, element = self._through(windows.passes(sweep)) if windows else self._sweep()
        self._block.store(point)
        if status:
            raise self._error(status, element)

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        if self._windows:
            self._windows.adapt(schedule)

    def resume(self, state: State) -> State | None:
        return self._windows.resume(state) if self._windows else None

    def _finish(self, marginal: ModelGraph | None = None) -> None:
        """The end of a constructor: compile, tabulate what is fixed, and check the weights."""
        self._fit()
        with explained(*self.programs):
            self.refresh(None)
            self._check(marginal or self._graph)

    def _load(self, point: Point) -> None:
        if self._bounds:
            self._bounds(point)
            self._fit()
        for program in self._loaded:
            program.load(point)

    def _through(self, passes: Iterator[None]) -> tuple[int, int]:
        """Only the last pass counts, since the others may have found the support."""
        for _ in passes:
            if (failure := self._sweep())[0] == UNDEFINED:
                raise self._error(*failure)
        return failure

    def _place_tiles(self) -> None:
        """Around the state, which is brought into the support."""
        if self._windows:
            self._windows.place_tiles()

    def _bind(self, width: int) -> Sweep:
        """The sweep, with room for this many values of each element."""
        raise NotImplementedError

    def _fit(self) -> None:
        width = TILE if self._windows else int((self._upper - self._lower).max(initial=0)) + 1
        if width > self._width:
            check_table_size(self._conditional.rvs, self._conditional.colouring.largest, width)
            self._width, self._sweep = width, self._bind(width)

    def _error(self, status: int, element: int) -> ValueError:
        name = self._block.element_name(element)
        if status == IMPOSSIBLE:
            terms = (*self._conditional.pointwise, *self._conditional.stepwise)
            return nowhere_possible(name, (term.owner for term in terms))
        return undefined(name)

    def _program(self, terms: Sequence[Term]) -> Program:
        """Terms as a program over the block's state, loaded before each sweep."""
        logps = [pt.cast(term.logp, "float64") for term in terms]
        program = Program(self._graph, [logps], self._conditional.rvs, self._block.buffer)
        self.programs.append(program)
        if terms or not self._loaded:
            self._loaded.append(program)
        return program

    def _elements(self, colours: np.ndarray) -> Elements:
        members = np.argsort(colours, kind="stable")
        starts = np.concatenate([[0], np.bincount(colours).cumsum()])
        values = (self._lower, self._upper, self._strides)
        return Elements(self._block.buffer, *values, members, starts, self._is_lenient)

    def _check(self, graph: ModelGraph) -> None:
        """Compare the log weights of a few elements, at a few candidates, with the model's logp."""
        check = LogpCheck(graph, self._conditional.rvs)
        for point in check.points():
            if self._bounds:
                self._bounds(point)
                self._fit()
            self._block.load(point)
            self._place_tiles()
            self._block.store(point := dict(point))
            for element in {0, int(check.rng.integers(self._conditional.size))}:
                lower, upper = self._lower[element], self._upper[element]
                if lower > upper:
                    continue
                weights, moved = self.weights_at(point, element), []
                self._block.load(point)
                present = np.clip(self._block.buffer[element], lower, upper)
                values = np.unique(
                    [lower, upper, present, *check.rng.integers(lower, upper + 1, 2)]
                )
                for self._block.buffer[element] in values:
                    moved.append(dict(point))
                    self._block.store(moved[-1])
                check.compare(moved, weights[values - lower])
