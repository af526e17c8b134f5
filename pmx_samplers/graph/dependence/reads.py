"""Which elements of a variable does each element of an expression read?

The answer is a sparse matrix with a row for each element of the expression. It may claim too much
but never too little. Elementwise Ops keep it, indexing and broadcasting move its rows, reductions
merge them, and an Op without a rule here reads everything.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.sort import SortOp
from scipy import sparse

from pmx_samplers._compat import ALONG_AXIS, GATHERS, SCATTERS, index_tuple, sorted_axis
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import positions, shape_of, size_of

Reads: TypeAlias = sparse.csr_array | None
"""None stands for everything."""

# Past this many entries a matrix is given up for "everything", which is always safe.
_MAX_ENTRIES = 50_000_000


class _ReadsEverything(Exception):
    pass


def one_each(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix in which row i reads ``columns[i]``, or nothing where that is negative."""
    present = columns >= 0
    kind = np.int32 if max(columns.size, width) < 2**31 else np.int64
    starts = np.concatenate([[0], np.cumsum(present)], dtype=kind)
    entries = (np.ones(starts[-1], dtype=bool), columns[present].astype(kind), starts)
    return sparse.csr_array(entries, shape=(columns.size, width))


def own_elements(inputs: Sequence[Variable]) -> dict[Variable, Reads]:
    """The start of the analysis: each element of the inputs, laid end to end, reads itself."""
    starts = np.cumsum([0, *map(size_of, inputs)])
    pairs = zip(inputs, starts, strict=False)
    return {x: one_each(positions(x, start).ravel(), starts[-1]) for x, start in pairs}


def find_reads(
    outputs: Sequence[Variable], known: Mapping[Variable, Reads], width: int, fold: Folder
) -> list[Reads]:
    """What each folded output reads, given what some of its ancestors read."""
    found = dict(known)
    for node in toposort(outputs, blockers=known):
        if node.outputs[0] in known or not any(x in found for x in node.inputs):
            continue
        for output in node.outputs:
            try:
                found[output] = _Rule(output, found, width, fold).apply()
            except _ReadsEverything:
                found[output] = None
    return [
        found[x] if x in found else sparse.csr_array((size_of(x), width), dtype=bool)
        for x in outputs
    ]


class _Rule:
    """The reads of one output, from those of its node's inputs."""

    def __init__(
        self, output: Variable, found: Mapping[Variable, Reads], width: int, fold: Folder
    ) -> None:
        self.output, self.node = output, output.owner
        self.found, self.width, self.fold = found, width, fold

    def apply(self) -> sparse.csr_array:
        op, inputs = self.node.op, self.node.inputs
        if not all(map(ops.has_fixed_shape, [self.output, *inputs])):
            raise _ReadsEverything
        if isinstance(op, Elemwise):
            return self.union([self.elementwise(slot) for slot in range(len(inputs))])
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return self.of(inputs[0])
        if isinstance(op, CheckAndRaise) and not any(x in self.found for x in inputs[1:]):
            return self.of(inputs[0])
        if ops.moved_inputs(self.node):
            return self.moved()
        if isinstance(op, SCATTERS):
            return self.scattered()
        if isinstance(op, (CAReduce, Argmax, CumOp, *ALONG_AXIS)):
            axis = self.node.op.axis
            axes = range(inputs[0].ndim) if axis is None else np.atleast_1d(axis).tolist()
            merged, groups = self.merged(inputs[0], axes)
            keeps_shape = shape_of(self.output) == shape_of(inputs[0])
            return self.rows(merged, groups) if keeps_shape else merged
        if isinstance(op, SortOp) and (axis := sorted_axis(self.node)) is not None:
            return self.rows(*self.merged(inputs[0], [axis]))
        if isinstance(op, Dot):
            return self.product()
        if isinstance(op, Blockwise):
            batch = op.batch_ndim(self.node)
            return self.union([self.by_batch(x, batch) for x in inputs if x in self.found])
        raise _ReadsEverything

    def of(self, variable: Variable) -> sparse.csr_array:
        if variable not in self.found:
            return sparse.csr_array((size_of(variable), self.width), dtype=bool)
        reads = self.found[variable]
        if reads is None:
            raise _ReadsEverything
        return reads

    def rows(self, reads: sparse.csr_array, chosen: np.ndarray) -> sparse.csr_array:
        """Rows of a matrix by number; a negative number gives an empty row."""
        return self.combine(one_each(chosen.ravel(), reads.shape[0]), reads)

    def combine(self, weights: sparse.csr_array, reads: sparse.csr_array) -> sparse.csr_array:
        bound = np.diff(reads.indptr)[weights.indices].sum(dtype=np.int64)
        if min(bound, weights.shape[0] * self.width) > _MAX_ENTRIES:
            raise _ReadsEverything
        return weights @ reads

    def union(self, parts: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
        first, *rest = [part for part in parts if part is not None]
        return sum(rest, first)

    def merged(
        self, variable: Variable, axes: Sequence[int]
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The reads of each slice along `axes` taken together, and each element's slice."""
        shape = np.array(shape_of(variable), dtype=int)
        shape[list(axes)] = 1
        groups = np.broadcast_to(np.arange(shape.prod()).reshape(shape), shape_of(variable))
        members = one_each(groups.ravel(), shape.prod()).T.tocsr()
        return self.combine(members, self.of(variable)), groups

    def elementwise(self, slot: int) -> sparse.csr_array | None:
        inputs, scalar = self.node.inputs, self.node.op.scalar_op
        if inputs[slot] not in self.found:
            return None
        # A constant zero factor, or a constant condition, switches an operand off for good.
        live = np.True_
        if isinstance(scalar, ps.Mul):
            for x in inputs:
                live = live & (x.data != 0) if isinstance(x, Constant) else live
        elif isinstance(scalar, ps.Switch) and isinstance(inputs[0], Constant):
            live = (inputs[0].data != 0) == (slot == 1)
        if live.all() and shape_of(inputs[slot]) == shape_of(self.output):
            return self.of(inputs[slot])
        chosen = np.where(live, positions(inputs[slot]), -1)
        return self.rows(self.of(inputs[slot]), np.broadcast_to(chosen, shape_of(self.output)))

    def moved(self) -> sparse.csr_array:
        moved = ops.moved_inputs(self.node)
        indices = [x for slot, x in enumerate(self.node.inputs) if slot not in moved]
        if all(isinstance(x, Constant) for x in indices):
            stacked = sparse.vstack([self.of(x) for x in ops.sources(self.output)], format="csr")
            return self.rows(stacked, self.fold(ops.source_positions(self.output)).data)
        if isinstance(self.node.op, GATHERS):
            return self.gathered()
        if isinstance(self.node.op, SCATTERS):
            return self.scattered()
        raise _ReadsEverything

    def gathered(self) -> sparse.csr_array:
        """``x[index]`` reads its index, and any element of x that the index could choose."""
        merged, _, chosen, of_index = self.indexed(first=1)
        return self.union([self.rows(merged, chosen), *of_index])

    def scattered(self) -> sparse.csr_array:
        """``x[index].set(y)`` reads x, and each index and element of y that could land there."""
        x, y, *_ = self.node.inputs
        merged, groups, chosen, of_index = self.indexed(first=2)
        of_y = self.rows(self.of(y), np.broadcast_to(positions(y), chosen.shape))
        landing = one_each(chosen.ravel(), merged.shape[0]).T.tocsr()
        arriving = self.combine(landing, self.union([of_y, *of_index]))
        return self.union([self.of(x), self.rows(arriving, groups)])

    def indexed(self, first: int) -> tuple[sparse.csr_array, np.ndarray, np.ndarray, list[Reads]]:
        """`merged` along the axes with a variable index; the slice of each element of ``x[index]``,
        and what its indices read. The index inputs start at `first`.
        """
        x, op, indices = self.node.inputs[0], self.node.op, self.node.inputs[first:]
        axes = {slot - first: axis for slot, axis in ops.indexed_axes(self.node).items()}
        axes = {i: axis for i, axis in axes.items() if not isinstance(indices[i], Constant)}
        if not all(isinstance(index, Constant) or i in axes for i, index in enumerate(indices)):
            raise _ReadsEverything
        blank = [getattr(index, "data", np.zeros(shape_of(index), dtype=int)) for index in indices]
        merged, groups = self.merged(x, list(axes.values()))
        parts: list[Reads] = []
        for i, axis in axes.items():
            if indices[i] in self.found:
                # Index an array that counts along this axis with the index's own positions.
                shape = list(shape_of(x))
                shape[axis] = size_of(indices[i])
                count = np.arange(shape[axis]).reshape([-1] + [1] * (x.ndim - axis - 1))
                probe = [*blank[:i], positions(indices[i]), *blank[i + 1 :]]
                chosen = np.broadcast_to(count, shape)[index_tuple(op, probe)]
                parts.append(self.rows(self.of(indices[i]), chosen))
        return merged, groups, groups[index_tuple(op, blank)], parts

    def product(self) -> sparse.csr_array:
        """A matrix product reads a row and a column, but for the zeros of a constant factor."""
        left, right = self.node.inputs
        inner = shape_of(left)[-1]
        m, n = size_of(left) // max(inner, 1), size_of(right) // max(inner, 1)
        if m * inner * n > _MAX_ENTRIES:
            raise _ReadsEverything
        parts = []
        if left in self.found:
            weights = sparse.kron(sparse.eye_array(m), _pattern(right, (inner, n)).T, format="csr")
            parts.append(self.combine(weights.astype(bool), self.of(left)))
        if right in self.found:
            weights = sparse.kron(_pattern(left, (m, inner)), sparse.eye_array(n), format="csr")
            parts.append(self.combine(weights.astype(bool), self.of(right)))
        return self.union(parts)

    def by_batch(self, variable: Variable, batch: int) -> sparse.csr_array:
        merged, _ = self.merged(variable, range(batch, variable.ndim))
        shape = (*shape_of(variable)[:batch], *[1] * (self.output.ndim - batch))
        groups = np.arange(merged.shape[0]).reshape(shape)
        return self.rows(merged, np.broadcast_to(groups, shape_of(self.output)))


def _pattern(factor: Variable, shape: tuple[int, int]) -> sparse.csr_array:
    nonzero = factor.data != 0 if isinstance(factor, Constant) else np.ones(shape, dtype=bool)
    return sparse.csr_array(nonzero.reshape(shape))
