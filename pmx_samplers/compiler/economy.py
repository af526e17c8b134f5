"""Rewrites applied just before compiling: less work per element, and no unchecked index."""

from collections.abc import Callable, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pmx_samplers._compat import GATHERS, SCATTERS, index_tuple
from pmx_samplers.errors import OutOfBoundsError
from pmx_samplers.graph import ops
from pmx_samplers.graph.fold import Folder
from pmx_samplers.graph.ops import has_fixed_shape, is_scalar, scalar_op, size_of
from pmx_samplers.graph.ranges import Ranges

WORTH_A_NODE = 256
"""Below this many elements, a saving is smaller than the cost of running one more Op."""

SAVING = 4
"""How many times fewer elements a rewrite has to leave."""

_in_bounds = CheckAndRaise(OutOfBoundsError, "an index in the model is out of bounds")


def _rewrite(
    outputs: Sequence[Variable], rule: Callable[[Apply], Sequence[Variable]]
) -> list[Variable]:
    """Apply a rule that keeps types to every node, from the inputs up."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        current = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        new.update(zip(node.outputs, rule(current), strict=True))
    return [new.get(output, output) for output in outputs]


def compute_before_selecting(outputs: Sequence[Variable], fold: Folder) -> list[Variable]:
    """Turn ``log(sigma[z])`` into ``log(sigma)[z]``, and likewise for a switch among scalars."""

    def lifted(variable: Variable) -> Variable:
        new = _lifted(variable)
        # Folding widens floats, but an Op that we do not know keeps its single precision.
        return variable if new is variable else pt.cast(fold(new), variable.dtype)

    return _rewrite(outputs, lambda node: list(map(lifted, node.outputs)))


def _lifted(variable: Variable) -> Variable:
    node = variable.owner
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
        return variable
    if not all(map(has_fixed_shape, node.inputs)) or size_of(variable) < WORTH_A_NODE:
        return variable
    arrays = [x for x in node.inputs if not is_scalar(x)]
    if not arrays or not all(_selects_alike(x, arrays[0]) for x in arrays):
        return variable
    if SAVING * max(map(_distinct_values, arrays)) > size_of(variable):
        return variable

    def on_operand(slot: int) -> Variable:
        # A switch widens its branches, and a small integer would overflow without that.
        inputs = [
            x.reshape(()) if is_scalar(x) else pt.cast(x.owner.inputs[slot], x.dtype)
            for x in node.inputs
        ]
        return _lifted(node.op(*inputs))

    if isinstance(scalar_op(arrays[0]), ps.Switch):
        chosen = pt.switch(arrays[0].owner.inputs[0], on_operand(1), on_operand(2))
        return pt.broadcast_to(chosen, ops.shape_of(variable))
    return pt.specify_shape(ops.move(arrays[0], [on_operand(0)]), ops.shape_of(variable))


def _selects_alike(one: Variable, other: Variable) -> bool:
    """Whether both pick their elements by the same switch or the same indices."""
    if ops.op_of(one) is None or ops.op_of(one) != ops.op_of(other):
        return False
    mine, theirs = one.owner.inputs, other.owner.inputs
    if isinstance(scalar_op(one), ps.Switch):
        return mine[0] is theirs[0]
    return (
        isinstance(one.owner.op, GATHERS + ops.RESHAPES)
        and mine[1:] == theirs[1:]
        and ops.shape_of(mine[0]) == ops.shape_of(theirs[0])
    )


def _distinct_values(variable: Variable) -> float:
    """How many elements the array is selected from."""
    own = size_of(variable) if has_fixed_shape(variable) else float("inf")
    if isinstance(scalar_op(variable), ps.Switch):
        return min(own, sum(map(_distinct_values, variable.owner.inputs[1:])))
    if isinstance(ops.op_of(variable), GATHERS + ops.RESHAPES):
        return min(own, _distinct_values(variable.owner.inputs[0]))
    return own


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

    return _rewrite(outputs, by_positions)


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

    return _rewrite(outputs, guarded)
