"""An unknown number of changes: indicators, whose running count is the label of a segment."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from pmx_samplers._compat import GATHERS, core_op
from pmx_samplers.core.integers.ties import find_ties
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.reads import Reads, find_reads, one_each
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.samplers.changepoint.segment_index import Axis, Cells, SegmentIndex


class Indicators(SegmentIndex):
    """An addend that reads the count of a series' first c indicators is in cell c.

    The first of each series may be `idle`: left out of the count, since a segment starts there.
    """

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        super().__init__(graph, [rv])
        [x] = self.inputs
        refusal = UnsupportedModelError(f"no running count of '{rv.name}' picks the segments")
        if "float" in rv.dtype or graph.ranges(x) != (0, 1) or ops.size_of(x) < 2:
            raise refusal
        terms = graph.terms([rv])
        for axis, skipped in product(reversed(range(x.ndim)), range(2)):
            rows = np.moveaxis(ops.positions(x), axis, -1).reshape(-1, ops.shape_of(x)[axis])
            self.idle, rows = rows[:, :skipped].ravel(), rows[:, skipped:]
            self.axes = [Axis(row, row.size, False) for row in rows]
            found = self.cells([term.logp for term in terms]) if rows.size else []
            self.data = [t for t, cells in zip(terms, found, strict=False) if cells and _is_data(t)]
            others = [term for term in terms if term not in self.data]
            if self.data and not any(term.owner in graph.model.observed_RVs for term in others):
                break
        else:
            raise refusal
        self.ties = find_ties(graph, [rv], others)
        self.labels = min([self.axes[0].width + 1, *self._lengths()])

    def cells(self, arrays: Sequence[Variable]) -> list[Cells | None]:
        span, found = self.axes[0].width + 1, list[Cells | None]()
        known = self._codes(_counts(self.graph, self.rvs[0], arrays)) | dict.fromkeys(self.inputs)
        for reads in find_reads(arrays, known, len(self.axes) * span, self.graph.fold):
            if reads is None or np.diff(reads.indptr).max(initial=0) > 1:
                found.append(None)
                continue
            # Beside addends that follow the changes, one that does not lies before them all.
            series, cells = (
                np.full(reads.shape[0], -1),
                np.full(reads.shape[0], 0 if reads.nnz else -1),
            )
            rows = np.diff(reads.indptr) > 0
            series[rows], cells[rows] = np.divmod(reads.indices, span)
            found.append(Cells(series, cells))
        return found

    def probe(self, axis: Axis, label: int) -> np.ndarray:
        return 1 * (np.arange(axis.elements.size) < label)

    def _codes(self, counts: list[Variable]) -> dict[Variable, Reads]:
        """For the running counts along the axes: the series and the cell of each element."""
        [x], known, rows = self.inputs, {}, np.array([axis.elements for axis in self.axes])
        series, trial = np.zeros((2, ops.size_of(x)), dtype=int)
        series[rows] = np.arange(len(rows))[:, None]
        trial[rows], trial[self.idle] = np.random.default_rng(0).integers(2, size=rows.shape), 1
        running = np.pad(trial[rows].cumsum(axis=1), [(0, 0), (1, 0)]).ravel()
        for count in counts:
            zero, *others = (
                self.graph.evaluate([count], {x.name: state.reshape(ops.shape_of(x))})[0].ravel()
                for state in (0 * series, 0 * series + 1, series, trial)
            )
            cells, weighted, tried = ((y - zero).astype(int) for y in others)
            codes = weighted // np.maximum(cells, 1) * (rows.shape[1] + 1) + cells
            if np.all((cells >= 0) & (codes < running.size)) and np.all(running[codes] == tried):
                known[count] = one_each(np.where(cells > 0, codes, -1), running.size)
        return known

    def _lengths(self) -> list[int]:
        """Those of the axes that the labels index."""
        varying, lengths = ops.Varying(self.inputs), []
        for node in toposort([term.logp for term in self.data]):
            for slot, axis in (
                ops.indexed_axes(node).items() if isinstance(node.op, GATHERS) else ()
            ):
                if node.inputs[slot] in varying:
                    lengths.append(ops.shape_of(node.inputs[0])[axis])
        return lengths


def _counts(graph: ModelGraph, rv: Variable, logps: Sequence[Variable]) -> list[Variable]:
    """The arrays that add up the indicators themselves."""
    moved, counts = {graph.inputs[rv]}, []
    for node in toposort(logps):
        output = node.outputs[0]
        if moved.isdisjoint(node.inputs) or not ops.has_fixed_shape(output):
            continue
        if not isinstance(core_op(node.op), CumOp | Dot | Sum):
            if isinstance(ops.scalar_op(output), ps.Sub) and graph.parents([output]) == [rv]:
                counts += [output] * (node.inputs[0] in counts)  # less the first indicator
            moved.update([output] if ops.moved_inputs(node) or ops.scalar_op(output) else [])
        elif ops.size_of(output) > 1 and graph.parents([output]) == [rv]:
            counts.append(output)
    return counts


def _is_data(term: Term) -> bool:
    """Not so a cap or a penalty on the count."""
    guard = as_guarded(term.logp)
    return ops.size_of(term.logp) > 1 and not (guard and guard[2].owner is None)
