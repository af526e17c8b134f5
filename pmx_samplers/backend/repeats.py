"""Compute once what the data repeat: 2,000 rows of three binary columns are eight, with counts.

Two elements are equal if they are the same function of equal elements. Each array is held as its
distinct `values`, and `places` that say which of them each element is.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Dot, Sum

from pmx_samplers.backend import code_motion
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import shape_of, size_of


class _Packed(NamedTuple):
    values: Variable
    places: np.ndarray


def without_repeats(logp: Variable, fold: Folder) -> Variable:
    """The same scalar. Only arrays that shrink severalfold are rewritten."""
    packer = _Packer(fold)
    for node in toposort([logp]):
        packer.visit(node)
    return packer.whole(logp)


class _Packer:
    """A variable is `_packed` if that may pay, and `_rebuilt` if anything before it was."""

    def __init__(self, fold: Folder) -> None:
        self._fold = fold
        self._packed: dict[Variable, _Packed] = {}
        self._rebuilt: dict[Variable, Variable] = {}

    def visit(self, node: Apply) -> None:
        output = node.outputs[0]
        changed = {x: self._rebuilt[x] for x in node.inputs if x in self._rebuilt}
        if _is_worth_a_look(node) and (packed := self._pack(node)):
            self._packed[output] = _Packed(self._fold(packed.values), packed.places)
            if changed or not ops.moved_inputs(node):
                whole = pt.specify_shape(
                    packed.values[pt.constant(packed.places)], shape_of(output)
                )
                self._rebuilt[output] = self._fold(whole)
                return
        if changed:
            self._rebuilt |= {x: self._fold.substitute(x, changed) for x in node.outputs}

    def whole(self, x: Variable) -> Variable:
        return self._rebuilt.get(x, x)

    def _of(self, x: Variable) -> _Packed:
        if x not in self._packed and isinstance(x, Constant):
            bits = np.ascontiguousarray(x.data).view(f"u{x.data.itemsize}")  # NaN and −0 too
            _, first, places = np.unique(bits, return_index=True, return_inverse=True)
            self._packed[x] = _Packed(self._fold(x.data.flat[first]), places.reshape(shape_of(x)))
        return self._packed.get(x) or _Packed(self._fold(self.whole(x).ravel()), ops.positions(x))

    def _pack(self, node: Apply) -> _Packed | None:
        op: Any = node.op
        first, output = node.inputs[0], node.outputs[0]
        if isinstance(op, Elemwise):
            parts = list(map(self._of, node.inputs))
            if not _repeats(max(size_of(part.values) for part in parts), output):
                return None
            columns = np.broadcast_arrays(*(part.places for part in parts))
            rows, places = _distinct(np.stack(columns, axis=-1))
            operands = [part.values[pt.constant(rows[:, i])] for i, part in enumerate(parts)]
            return _Packed(op(*operands), places) if _repeats(len(rows), output) else None
        if ops.moved_inputs(node):
            return self._moved(output)
        if not (
            isinstance(op, CAReduce | Dot) and _repeats(size_of(self._of(first).values), first)
        ):
            return None
        values, places = self._of(first)
        if isinstance(op, Dot):
            rows, places = _distinct(places)
            product = op(values[pt.constant(rows)], self.whole(node.inputs[1]))
            width = shape_of(output)[1]
            return _Packed(product.ravel(), places[:, None] * width + np.arange(width))
        if isinstance(op, Sum) and ops.is_scalar(output):
            used, counts = np.unique(places, return_counts=True)
            total = pt.cast((values[pt.constant(used)] * counts).sum(), output.dtype)
            return _Packed(total[None], np.zeros(shape_of(output), int))
        axes = list(range(first.ndim) if op.axis is None else op.axis)
        places = np.moveaxis(places, axes, range(-len(axes), 0)).reshape(*shape_of(output), -1)
        rows, places = _distinct(places)
        return _Packed(op.clone(axis=(1,))(values[pt.constant(rows)]), places)

    def _moved(self, output: Variable) -> _Packed | None:
        origins, parts = (
            self._fold(ops.source_positions(output)),
            map(self._of, ops.sources(output)),
        )
        if not isinstance(origins, Constant):
            return None
        values, places = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(size_of, values)])
        joined = np.concatenate(
            [x.ravel() + start for x, start in zip(places, starts, strict=False)]
        )
        used, places = np.unique(joined[origins.data], return_inverse=True)
        picked = pt.cast(pt.concatenate(values), output.dtype)[pt.constant(used)]
        return (
            _Packed(picked, places.reshape(shape_of(output)))
            if _repeats(used.size, output)
            else None
        )


def _is_worth_a_look(node: Apply) -> bool:
    arrays = [x for x in node.inputs + node.outputs if shape_of(x)]
    if not all(type(x.type) is pt.TensorType and ops.has_fixed_shape(x) for x in arrays):
        return False
    sizes = list(map(size_of, arrays))
    return node.nout == 1 and all(sizes) and max(sizes, default=0) >= code_motion.WORTH_A_NODE


def _repeats(distinct: int, x: Variable) -> bool:
    return code_motion.SAVING * distinct <= size_of(x)


def _distinct(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows along the last axis, and which of them each row is."""
    rows = np.ascontiguousarray(array).reshape(-1, array.shape[-1])
    _, first, places = np.unique(rows.view(f"V{rows[0].nbytes}"), True, True)
    return rows[first], places.reshape(array.shape[:-1])
