"""Evaluate a graph in NumPy as it stands: nothing is rewritten and nothing is compiled."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial, reduce
from typing import Any
from weakref import ref

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pmx_samplers._compat import GATHERS, SCATTERS, inline
from pmx_samplers.errors import OutOfBoundsError
from pmx_samplers.graph.ops import Varying, indexed_axes, reduces_a_scalar

# PyTensor's own Python forms of these loop over the elements, in one version or both.
_VECTORISED: dict[type, Any] = {
    ps.Add: lambda *x: reduce(operator.add, x),
    ps.Mul: lambda *x: reduce(operator.mul, x),
    ps.Cast: np.array,
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    ps.Second: lambda x, y: np.broadcast_arrays(x, y)[1].copy(),
    ps.Reciprocal: lambda x: 1.0 / x,
}
_PLAIN = (Elemwise, DimShuffle, CAReduce)

Performer = Callable[..., Sequence[Any]]
# A WeakKeyDictionary would run Python in the garbage collector, where a Ctrl-C is lost.
_PERFORMERS: dict[ref[Apply], Performer] = {}


@np.errstate(all="ignore")
def perform(node: Apply, inputs: Sequence[Any]) -> Sequence[Any]:
    """The values of a node's outputs, given those of its inputs."""
    return _performer(node)(*inputs)


def _performer(node: Apply) -> Performer:
    if (performer := _PERFORMERS.get(ref(node))) is None:
        types = (tuple(x.type for x in side) for side in (node.inputs, node.outputs))
        # Other Ops may equal one that computes something else.
        make = _shared if isinstance(node.op, _PLAIN) else _new_performer
        performer = _PERFORMERS[ref(node, _PERFORMERS.pop)] = make(node.op, *types)
    return performer


def _new_performer(op: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> Performer:
    # A node of our own, since Ops leave notes on the nodes that they run.
    node = Apply(op, [kind() for kind in inputs], [kind() for kind in outputs])
    if isinstance(op, OpFromGraph):  # its own `perform` would compile the inner graph
        return lambda *x: evaluate(inline(node), dict(zip(node.inputs, x, strict=True)))
    if function := _numpy_form(node):
        return lambda *x: [np.asarray(function(*x), outputs[0].dtype)]
    return partial(_by_op, node)


_shared = lru_cache(maxsize=4096)(_new_performer)


def _numpy_form(node: Apply) -> Callable[..., Any] | None:
    """A function that does all that the Op's own `perform` would, in a fraction of its time."""
    op: Any = node.op
    if reduces_a_scalar(node):
        return np.array
    if not isinstance(op, Elemwise):
        return None
    op.prepare_node(node, None, None, "py")
    is_fixed = all(None not in x.type.shape for x in node.inputs)  # else broadcasting is checked
    is_direct = op.nfunc and op.nfunc_spec[1:] == (node.nin, 1) and not hasattr(node.tag, "sig")
    return _VECTORISED.get(type(op.scalar_op), op.nfunc if is_fixed and is_direct else None)


def _by_op(node: Apply, *inputs: Any) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    if isinstance(node.op, _PLAIN):  # a thunk costs more than they do
        node.op.perform(node, list(inputs), cells)
    else:
        storage = {x: [value] for x, value in zip(node.inputs, inputs, strict=True)}
        storage |= zip(node.outputs, cells, strict=True)
        computed = {variable: [variable.owner is None] for variable in storage}
        node.op.make_thunk(node, storage, computed, [], impl="py")()
    if type(node.op).__name__ == "CSM":  # SciPy's arithmetic trusts the indices of a matrix
        cells[0][0].check_format()
    return [cell[0] for cell in cells]


@np.errstate(all="ignore")
def evaluate(outputs: Sequence[Variable], given: Mapping[Variable, Any]) -> list[Any]:
    """The values of `outputs`. Intermediate arrays are released after their last use."""
    values = dict(given)
    nodes = [node for node in toposort(outputs, blockers=given) if node.outputs[0] not in given]
    last_use = {x: node for node in nodes for x in node.inputs} | dict.fromkeys(outputs)
    for node in nodes:
        try:
            results = _performer(node)(*[_value(x, values) for x in node.inputs])
        except IndexError as error:
            slots = indexed_axes(node) if isinstance(node.op, GATHERS + SCATTERS) else ()
            if any(node.inputs[slot] in Varying(given) for slot in slots):
                raise OutOfBoundsError(error) from error
            raise
        values.update(zip(node.outputs, results, strict=True))
        for x in node.inputs:
            if last_use[x] is node:
                values.pop(x, None)
    return [_value(output, values) for output in outputs]


def _value(variable: Variable, values: Mapping[Variable, Any]) -> Any:
    if variable in values:
        return values[variable]
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return variable.data
