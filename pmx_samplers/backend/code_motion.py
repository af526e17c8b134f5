"""Less work for each element: compute on the few values that an array is selected from."""

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pmx_samplers._compat import GATHERS
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import has_fixed_shape, is_scalar, scalar_op, size_of

WORTH_A_NODE = 256
"""Below this many elements, a saving is smaller than the cost of running one more Op."""

SAVING = 4
"""How many times fewer elements a rewrite has to leave."""


def compute_before_selecting(outputs: Sequence[Variable], fold: Folder) -> list[Variable]:
    """Turn ``log(sigma[z])`` into ``log(sigma)[z]``, and likewise for a switch among scalars."""

    def lifted(variable: Variable) -> Variable:
        new = _lifted(variable)
        # Folding widens floats, but an Op that we do not know keeps its single precision.
        return variable if new is variable else pt.cast(fold(new), variable.dtype)

    return ops.rewritten(outputs, lambda node: list(map(lifted, node.outputs)))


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
