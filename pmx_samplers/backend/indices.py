"""Indices as compiled code needs them: of a known shape, and in bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pmx_samplers._compat import GATHERS, SCATTERS, core_op, index_tuple, inner_outputs
from pmx_samplers.errors import OutOfBoundsError
from pmx_samplers.graph import ops

_in_bounds = CheckAndRaise(OutOfBoundsError, "an index in the model is out of bounds")


def _without_masks(outputs: Sequence[Variable]) -> list[Variable]:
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


def guard_indices(outputs: Sequence[Variable]) -> list[Variable]:
    """Check each index before it is used, since compiled code does not. No support is trusted."""
    return ops.rewritten(_without_masks(outputs), _guarded)


def _guarded(node: Apply) -> Sequence[Variable]:
    if isinstance(core_op(node.op), Scan | OpFromGraph):
        op, inputs = _with_inner_guards(node.op), _with_guarded_steps(node)
        is_same = op is node.op and inputs == node.inputs
        return node.outputs if is_same else op.make_node(*inputs).outputs
    if type(node.op).__name__ == "CSM":  # by name, since the sparse module is slow to import
        return node.clone_with_new_inputs(_with_guarded_entries(node)).outputs
    if not isinstance(core_op(node.op), GATHERS + SCATTERS):
        return node.outputs
    inputs = list(node.inputs)
    for slot, axis in _indexed_axes(node).items():
        index, length = inputs[slot], ops.shape_of(inputs[0])[axis]
        known = np.asarray(index.data) if length and isinstance(index, Constant) else None
        if known is not None and np.all(_is_inside(known, length)):
            continue
        array = pt.as_tensor(index)
        array = _in_bounds(array, pt.all(_is_inside(array, length or inputs[0].shape[axis])))
        is_tensor = isinstance(index.type, pt.TensorType)
        inputs[slot] = array if is_tensor else pt.scalar_from_tensor(array)
    return node.outputs if inputs == node.inputs else node.clone_with_new_inputs(inputs).outputs


def _with_guarded_steps(node: Apply) -> list[Variable]:
    """A Scan reads its sequences for as many steps as it is told to."""
    steps, *others = node.inputs
    for sequence in node.op.outer_seqs(node.inputs) if isinstance(node.op, Scan) else ():
        length = ops.shape_of(sequence)[0]
        if not (length and isinstance(steps, Constant) and steps.data <= length):
            steps = _in_bounds(steps, steps <= sequence.shape[0])
    return [steps, *others]


def _with_guarded_entries(node: Apply) -> list[Variable]:
    """Of a sparse matrix that is made of its parts."""
    data, indices, starts, shape = node.inputs
    width = shape[int(node.op.format == "csr")]
    fits = ((indices >= 0) & (indices < width)).all(), ((starts >= 0) & (starts <= data.size)).all()
    return [data, _in_bounds(indices, *fits), starts, shape]


def _with_inner_guards(op: Any) -> Any:
    core = core_op(op)
    inputs = [x.type() for x in core.inner_inputs]
    outputs = inner_outputs(core, inputs)
    if (guarded := guard_indices(outputs)) == outputs:
        return op
    if isinstance(core, Scan):
        core = Scan(inputs, guarded, core.info, mode=core.mode)
    else:
        core = OpFromGraph(inputs, guarded)
    return Blockwise(core, signature=op.signature) if isinstance(op, Blockwise) else core


def _indexed_axes(node: Apply) -> dict[int, int]:
    if not isinstance(node.op, Blockwise):
        return ops.indexed_axes(node)
    batch = node.op.batch_ndim(node)
    members = [pt.tensor(dtype=x.dtype, shape=ops.shape_of(x)[batch:]) for x in node.inputs]
    axes = ops.indexed_axes(node.op.core_op.make_node(*members))
    return {slot: batch + axis for slot, axis in axes.items()}


def _is_inside(index: Any, length: Any) -> Any:
    index = index.astype("int64")  # a narrower type may not hold the length
    return (index >= -length) & (index < length)
