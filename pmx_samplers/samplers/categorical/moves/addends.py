"""The outputs of a program, as the kernels of tables take them."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from pmx_samplers.backend.program import Program
from pmx_samplers.graph.dependence.thresholds import Breaks
from pmx_samplers.graph.model import Term
from pmx_samplers.jit.callback import NOTHING
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.factors import FactorGraph
from pmx_samplers.samplers.categorical.kernels.elimination import Tabulation, tabulate
from pmx_samplers.samplers.categorical.kernels.enumeration import Addends, Elements


class FactorTables:
    """The `values` of a factor graph's plates, and some `room` after them.

    Filling them changes the state. Unless it `may_fix` them, the fixed plates are filled each time.
    """

    def __init__(
        self,
        factors: FactorGraph,
        compiled: Callable[[Sequence[Term]], Program],
        elements: Elements,
        may_fix: bool = True,
        room: int = 0,
    ) -> None:
        self.values, terms = np.zeros(factors.starts[-1] + room), None
        self._fills: dict[bool, list[Callable[[], None]]] = {True: [], False: []}
        for plate, start in zip(factors.plates, factors.starts, strict=False):
            if plate.terms is not terms:
                program = compiled(terms := plate.terms)
            rows = np.flatnonzero(plate.columns >= 0)
            links = np.column_stack([rows, plate.columns[rows]])
            table = self.values[start : start + np.prod(plate.shape)].reshape(plate.shape)
            callback = program.handle, program.outputs[0]
            job = Tabulation(*callback, links, plate.axes, plate.digits, table)
            is_own = plate is factors.plates[0] and plate.depth == 1
            self._fills[plate.is_fixed and may_fix].append(bind(tabulate, elements, job, is_own))

    def fill(self) -> None:
        """Once the programs are loaded."""
        for fill in self._fills[False]:
            fill()

    def refresh(self) -> None:
        """Fill the fixed plates, once the programs are loaded."""
        for fill in self._fills[True]:
            fill()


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


def no_addends(colours: int) -> Addends:
    links, starts = np.zeros((0, 3), dtype=np.int64), np.zeros(colours + 1, dtype=np.int64)
    return Addends(NOTHING, np.zeros(0), links, starts)
