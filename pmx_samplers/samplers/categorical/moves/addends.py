"""The outputs of a program, as the kernels of tables take them."""

import numpy as np
from scipy import sparse

from pmx_samplers.backend.program import Program
from pmx_samplers.graph.dependence.thresholds import Breaks
from pmx_samplers.jit.callback import NOTHING
from pmx_samplers.samplers.categorical.kernels.enumeration import (
    Addends,
    Elements,
    fill_table,
)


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
        fill_table(0, self._elements, self._addends, no_addends(1), self._space)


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
