"""Long rows that are picked from a table, as ``topics[z]`` are: work on the table, then pick.

Else a label for each word, in a vocabulary of V, would make arrays of words × V.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pmx_samplers._compat import GATHERS, index_tuple
from pmx_samplers.graph import ops
from pmx_samplers.graph.ops import shape_of

_LONG = 16  # elements in a row


class _Picked(NamedTuple):
    """``table[indices]``, of which the first `ndim` axes are those of the indices."""

    table: Variable
    indices: tuple[Variable, ...]
    ndim: int


def before_picking(node: Apply, inputs: Sequence[Variable]) -> Variable | None:
    """The node's output without the picked rows among its `inputs`, if it can do without."""
    arrays = [x for x in inputs if not ops.is_scalar(x)]
    if not (arrays and (picked := _picked(arrays[0]))) or len(node.outputs) > 1:
        return None
    op, (table, indices, ndim) = node.op, picked
    if isinstance(op, Elemwise):
        others = {x: _picked(x) for x in arrays}
        if all(
            y and y[1:] == picked[1:] and shape_of(y.table) == shape_of(table)
            for y in others.values()
        ):
            return op(*(y.table if (y := others.get(x)) else x.reshape(()) for x in inputs))[
                indices
            ]
    elif isinstance(op, CAReduce) and op.axis and min(op.axis) >= ndim:
        return op.clone(axis=tuple(axis - ndim + len(indices) for axis in op.axis))(table)[indices]
    elif isinstance(op, GATHERS) and arrays[0] is inputs[0]:
        outer = index_tuple(op, inputs[1:])
        if len(outer) == inputs[0].ndim and all(map(_is_integer_array, outer)):
            shape = shape_of(inputs[0])[:ndim]
            return table[*(pt.broadcast_to(x, shape)[outer[:ndim]] for x in indices), *outer[ndim:]]
    return None


def _picked(x: Variable) -> _Picked | None:
    if not (shape_of(x) and ops.has_fixed_shape(x) and shape_of(x)[-1] >= _LONG):
        return None
    node = x.owner.inputs[0].owner if isinstance(ops.op_of(x), SpecifyShape) else x.owner
    if (
        node is None
        or not isinstance(node.op, GATHERS)
        or not ops.has_fixed_shape(table := node.inputs[0])
    ):
        return None
    indices = index_tuple(node.op, node.inputs[1:])
    is_wider = ops.size_of(x) > _LONG * ops.size_of(table) and len(indices) < table.ndim
    if is_wider and all(map(_is_integer_array, indices)):
        return _Picked(table, indices, x.ndim - table.ndim + len(indices))
    return None


def _is_integer_array(index: Any) -> bool:
    return isinstance(getattr(index, "type", None), pt.TensorType) and "int" in index.dtype
