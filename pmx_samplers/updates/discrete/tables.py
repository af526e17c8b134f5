"""Updates of discrete variables from tables of log weights, for labels and change points alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pmx_samplers.compiler.program import Block, Program
from pmx_samplers.conditionals.discrete.candidates import check_table_size
from pmx_samplers.conditionals.discrete.conditional import DiscreteConditional
from pmx_samplers.conditionals.logp_check import LogpCheck
from pmx_samplers.conditionals.rejection.density import total
from pmx_samplers.graph.model import ModelGraph, Point, Term, names_of
from pmx_samplers.graph.thresholds import Breaks
from pmx_samplers.kernels.bridge.callback import NOTHING
from pmx_samplers.kernels.bridge.native import bind
from pmx_samplers.kernels.discrete.categorical import IMPOSSIBLE, UNDEFINED
from pmx_samplers.kernels.discrete.enumeration import (
    Addends,
    Elements,
    draw_by_colour,
    draw_one_at_a_time,
    fill_table,
)
from pmx_samplers.kernels.discrete.windows import TILE, Tiles
from pmx_samplers.updates.base import Owner, Update, explained
from pmx_samplers.updates.discrete.windows import Windows

Sweep = Callable[[], tuple[int, int]]

# How often a sweep is repeated in search of the support, from a start of zero density.
_ATTEMPTS = 100


class DiscreteUpdate(Update):
    """What the updates of a discrete block share. A subclass makes the kernel call in `_bind`."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, step: Owner):
        self._graph, self._conditional, self._step = graph, conditional, step
        self._stream = step.stream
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
            anchors, strides = (graph.settings[x] for x in conditional.tiles)
            tiles = Tiles(self._lower, self._upper, anchors, strides)
            self._lower, self._upper = self._lower.copy(), self._upper.copy()
            self._windows = Windows(self._elements(np.zeros_like(self._lower)), tiles, step.stream)
        self._width = 0
        self._sweep: Sweep

    @property
    def learned(self) -> Any:  # type: ignore[override]
        return self._windows and self._windows.learned

    def restore(self, learned: Any) -> None:
        if self._windows:
            self._windows.restore(learned)

    def draw(self, point: Point) -> None:
        if self._bounds:
            self._bounds(point)
            self._fit()
        for program in self._loaded:
            program.load(point)
        if self._windows:
            self._through_windows(self._windows)
        elif (failure := self._sweep())[0]:
            self._recover(*failure)
        self._block.store(point)

    def _through_windows(self, windows: Windows) -> None:
        for _ in windows.passes(self._step.tune):
            status, element = self._sweep()
            if status == UNDEFINED:
                break
        if status:  # only the last pass counts, since the others may have found the support
            self._recover(status, element)

    def _bind(self, width: int) -> Sweep:
        """The sweep, with room for this many values of each element."""
        raise NotImplementedError

    def _fit(self) -> None:
        width = TILE if self._windows else int((self._upper - self._lower).max(initial=0)) + 1
        if width > self._width:
            check_table_size(self._conditional.rvs, self._conditional.colouring.largest, width)
            self._width, self._sweep = width, self._bind(width)

    def _recover(self, status: int, element: int) -> None:
        for _ in range(_ATTEMPTS):
            if status == IMPOSSIBLE:
                if self._windows:
                    self._windows.place_at_random()
                status, element = self._sweep()
        name = self._block.element_name(element)
        if status == IMPOSSIBLE:
            terms = (*self._conditional.pointwise, *self._conditional.stepwise)
            owners = names_of(dict.fromkeys(term.owner for term in terms))
            raise ValueError(
                f"every value of {name} has zero probability: its support and the constraints in "
                f"{owners} cannot all be met, or not from this start. Loosen them, or pass valid "
                "`initvals`"
            )
        if status:
            raise ValueError(
                f"the logp is NaN or +inf at some value of {name}; make every value in its "
                "support give valid parameters, or narrow its prior"
            )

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

    def _check(self, weights_at: Callable[[Point, int], np.ndarray]) -> None:
        """Compare the log weights of a few elements, at a few candidates, with the model's logp."""
        check = LogpCheck(self._graph, self._conditional.rvs)
        for point in check.points():
            if self._bounds:
                self._bounds(point)
                self._fit()
            if self._windows:
                self._block.load(point)
                self._windows.place_tiles()
                self._block.store(point := dict(point))
            for element in {0, int(check.rng.integers(self._conditional.size))}:
                lower, upper = self._lower[element], self._upper[element]
                if lower > upper:
                    continue
                values = np.unique([lower, upper, *check.rng.integers(lower, upper + 1, size=2)])
                weights = weights_at(point, element)[values - lower]
                self._block.load(point)
                moved = []
                for self._block.buffer[element] in values:
                    moved.append(dict(point))
                    self._block.store(moved[-1])
                check.compare(moved, weights)


class OwnWeights:
    """The log weights that each element has from addends that read no other element."""

    def __init__(self, program: Program, reads: sparse.csr_array, elements: Elements) -> None:
        size = elements.state.size
        self._elements = elements._replace(members=np.arange(size), starts=np.array([0, size]))
        self._addends = addends_of(program, breaks_of(reads), self._elements)
        self._space = np.zeros(size * (int((elements.upper - elements.lower).max()) + 1))
        self.table = self._space.reshape(size, -1)

    def compute(self) -> None:
        """Fill `table`, once the program is loaded. Changes the state."""
        fill_table(0, self._elements, self._addends, _no_addends(1), self._space)


class ColourUpdate(DiscreteUpdate):
    """Draw each colour at once, in turn."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, step: Owner):
        super().__init__(graph, conditional, step)
        self._by_colour = elements = self._elements(conditional.colouring.colours)
        self._stepwise = addends_of(
            self._program(conditional.stepwise), conditional.breaks, elements
        )
        program = self._program(conditional.pointwise)
        self._pointwise = addends_of(program, breaks_of(conditional.reads), elements)
        self._own = None
        alone = np.diff(conditional.reads.indptr).max(initial=0) == 1
        is_fixed = not (program.parents or self._bounds or self._windows)
        if alone and is_fixed and conditional.colouring.count == 1:
            # A prior that never changes is tabulated once.
            self._own = OwnWeights(program, conditional.reads, elements)
            self._pointwise = _no_addends(1)
            self._tabulate = program
        self._fit()
        with explained(*self.programs):
            self.refresh()
            self._check(self.weights_at)

    def refresh(self) -> None:
        super().refresh()
        if self._own:
            self._tabulate.load(self._graph.point)
            self._own.compute()

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element, from its lower bound up."""
        for program in self._loaded:
            program.load(point)
        colour = self._conditional.colouring.colours[element]
        table = fill_table(colour, self._by_colour, self._pointwise, self._stepwise, self._space)
        place = np.count_nonzero(self._conditional.colouring.colours[:element] == colour)
        with np.errstate(invalid="ignore"):
            return table[place] + (self._own.table[element] if self._own else 0.0)

    def _bind(self, width: int) -> Sweep:
        tables = 2 if self._conditional.stepwise else 1
        self._space = np.empty(tables * np.diff(self._by_colour.starts).max() * width)
        known = self._own.table if self._own else np.zeros((0, 0))
        arguments = (self._by_colour, self._pointwise, self._stepwise, known, self._space)
        return bind(draw_by_colour, *arguments, self._stream)


class OneAtATimeUpdate(DiscreteUpdate):
    """Draw each element in turn from the joint logp of all of them."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional, step: Owner):
        super().__init__(graph, conditional, step)
        self._joint = self._program([Term(conditional.rvs[0], total(graph, conditional.pointwise))])
        self._fit()
        with explained(*self.programs):
            self._check(self.weights_at)

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element, from its lower bound up."""
        self._joint.load(point)
        elements = self._elements(np.arange(self._conditional.size))
        links = np.zeros((1, 3), dtype=np.int64)
        starts = (np.arange(elements.starts.size) > element).astype(np.int64)
        addends = Addends(self._joint.handle, self._joint.outputs[0], links, starts)
        nothing = _no_addends(self._conditional.size)
        return fill_table(element, elements, addends, nothing, np.empty(self._width))[0]

    def _bind(self, width: int) -> Sweep:
        elements = self._elements(np.arange(self._conditional.size))
        arguments = (elements, self._joint.handle, self._joint.outputs[0], np.empty(2 * width))
        return bind(draw_one_at_a_time, *arguments, self._stream)


def breaks_of(reads: sparse.csr_array) -> Breaks:
    """Pointwise addends in the form of stepwise ones; their breaks are not used."""
    rows, elements = reads.nonzero()
    return Breaks(rows, elements, np.zeros(rows.size, dtype=np.int64))


def addends_of(program: Program, breaks: Breaks, elements: Elements) -> Addends:
    """A program's first output, sorted by colour for the kernels."""
    rank = np.argsort(elements.members)[breaks.elements]
    colours = np.searchsorted(elements.starts, rank, side="right") - 1
    links = np.column_stack([breaks.rows, rank - elements.starts[colours], breaks.at])
    counts = np.bincount(colours, minlength=elements.starts.size - 1)
    links = links[np.argsort(colours, kind="stable")].astype(np.int64)
    return Addends(
        program.handle, program.outputs[0], links, np.concatenate([[0], counts.cumsum()])
    )


def _no_addends(colours: int) -> Addends:
    links, starts = np.zeros((0, 3), dtype=np.int64), np.zeros(colours + 1, dtype=np.int64)
    return Addends(NOTHING, np.zeros(0), links, starts)
