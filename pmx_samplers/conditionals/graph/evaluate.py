"""Evaluate a graph in NumPy as it stands: nothing is rewritten and nothing is compiled."""

import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pmx_samplers._compat import GATHERS, SCATTERS, inline
from pmx_samplers.conditionals.graph.ops import Varying, indexed_axes, reduces_a_scalar
from pmx_samplers.errors import OutOfBoundsError

# PyTensor's own Python forms of these loop over the elements, in one version or both.
_VECTORISED: dict[type, Any] = {
    ps.Add: lambda *x: reduce(operator.add, x),
    ps.Mul: lambda *x: reduce(operator.mul, x),
    ps.Cast: lambda x: x,
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    ps.Second: lambda x, y: np.broadcast_arrays(x, y)[1],
    ps.Reciprocal: lambda x: 1.0 / x,
}


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The values of a node's outputs, given those of its inputs."""
    if isinstance(node.op, Elemwise) and (function := _VECTORISED.get(type(node.op.scalar_op))):
        with np.errstate(all="ignore"):
            return [np.array(function(*inputs), dtype=node.outputs[0].dtype)]
    if reduces_a_scalar(node):
        return [np.array(inputs[0], dtype=node.outputs[0].dtype)]
    is_plain = isinstance(node.op, Elemwise | DimShuffle | CAReduce)
    if (blank := _BLANKS.get(node)) is None:
        types = (tuple(x.type for x in side) for side in (node.inputs, node.outputs))
        # Other Ops may equal one that computes something else.
        blank = _BLANKS[node] = (_shared_blank if is_plain else _blank)(node.op, *types)
    if isinstance(node.op, OpFromGraph):  # its own `perform` would compile the inner graph
        return evaluate(inline(blank), dict(zip(blank.inputs, inputs, strict=True)))
    if is_plain:  # most nodes: a thunk costs more than they do
        cells: list[list[Any]] = [[None] for _ in blank.outputs]
        with np.errstate(all="ignore"):
            blank.op.perform(blank, list(inputs), cells)
        return [cell[0] for cell in cells]
    storage = {x: [value] for x, value in zip(blank.inputs, inputs, strict=True)}
    storage |= {y: [None] for y in blank.outputs}
    computed = {variable: [variable.owner is None] for variable in storage}
    with np.errstate(all="ignore"):
        blank.op.make_thunk(blank, storage, computed, [], impl="py")()
    return [storage[y][0] for y in blank.outputs]


def _blank(op: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> Apply:
    """A node of our own, since Ops leave notes on the nodes that they run."""
    node = Apply(op, [kind() for kind in inputs], [kind() for kind in outputs])
    if isinstance(op, Elemwise):
        op.prepare_node(node, None, None, "py")
    return node


_shared_blank = lru_cache(maxsize=4096)(_blank)
_BLANKS: WeakKeyDictionary[Apply, Apply] = WeakKeyDictionary()


def evaluate(outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> list[Any]:
    """The values of `outputs`. Intermediate arrays are released after their last use."""
    values = dict(given)
    nodes = [node for node in toposort(outputs, blockers=given) if node.outputs[0] not in given]
    uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])
    for node in nodes:
        try:
            results = perform(node, [_value(x, values) for x in node.inputs])
        except IndexError as error:
            slots = indexed_axes(node) if isinstance(node.op, GATHERS + SCATTERS) else ()
            if any(node.inputs[slot] in Varying(given) for slot in slots):
                raise OutOfBoundsError(error) from error
            raise
        values.update(zip(node.outputs, results, strict=True))
        for x in node.inputs:
            uses[x] -= 1
            if not uses[x]:
                values.pop(x, None)
    return [_value(output, values) for output in outputs]


def _value(variable: Variable, values: Mapping[Variable, Any]) -> Any:
    if variable in values:
        return values[variable]
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return variable.data
