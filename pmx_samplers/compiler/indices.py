"""Indices as compiled code needs them: of a known shape, and in bounds."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pmx_samplers._compat import GATHERS, SCATTERS, index_tuple
from pmx_samplers.errors import OutOfBoundsError
from pmx_samplers.graph import ops
from pmx_samplers.graph.ranges import Ranges

_in_bounds = CheckAndRaise(OutOfBoundsError, "an index in the model is out of bounds")


def without_masks(outputs: Sequence[Variable]) -> list[Variable]:
    """Index by the positions in a constant mask. As data, it would leave the shape unknown."""

    def by_positions(node: Apply) -> Sequence[Variable]:
        first = 2 if isinstance(node.op, SCATTERS) else 1
        indices = node.inputs[first:] if isinstance(node.op, GATHERS + SCATTERS) else []
        if not any(map(_is_mask, indices)):
            return node.outputs
        entries = index_tuple(node.op, indices)
        index = [i for x in entries for i in (x.data.nonzero() if _is_mask(x) else [x])]
        part = node.inputs[0][tuple(index)]
        if first == 2:
            sets = node.op.set_instead_of_inc
            part = pt.inc_subtensor(part, node.inputs[1], set_instead_of_inc=sets)
        return [node.outputs[0].type.filter_variable(part)]

    return ops.rewritten(outputs, by_positions)


def _is_mask(x: object) -> bool:
    return isinstance(x, pt.TensorConstant) and x.dtype == "bool" and x.ndim > 0


def guard_indices(outputs: Sequence[Variable], ranges: Ranges) -> list[Variable]:
    """Check at run time each index that is not proved in bounds, since Numba does not."""

    def guarded(node: Apply) -> Sequence[Variable]:
        if not isinstance(node.op, GATHERS + SCATTERS):
            return node.outputs
        inputs = list(node.inputs)
        for slot, axis in ops.indexed_axes(node).items():
            index, length = inputs[slot], ops.shape_of(inputs[0])[axis]
            low, high = ranges(index)
            if isinstance(index, Constant) or (length and -length <= low and high < length):
                continue
            array, length = pt.as_tensor(index), length or inputs[0].shape[axis]
            array = _in_bounds(array, pt.all((array >= -length) & (array < length)))
            is_tensor = isinstance(index.type, pt.TensorType)
            inputs[slot] = array if is_tensor else pt.scalar_from_tensor(array)
        return node.outputs if inputs == node.inputs else node.clone_with_new_inputs(inputs).outputs

    return ops.rewritten(outputs, guarded)
