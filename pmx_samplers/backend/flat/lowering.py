"""A graph as PyMC would compute it, in few kinds of Op and with all fixed shapes in its types."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.basic import AllocEmpty, ExtractDiag, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.special import LogSoftmax, Softmax

from pmx_samplers._compat import inline
from pmx_samplers.backend.fingerprint import with_exact_constants
from pmx_samplers.backend.flat.small import by_columns
from pmx_samplers.graph import ops
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.normalise.fold import moved_shapes
from pmx_samplers.graph.ops import has_fixed_shape, shape_of

# Some of these keep a logp's digits, as in log(sigmoid(x)). Fusing loops is left to the writer.
# Without shapes to go by, some of PyTensor 2's rewrites fail and others never end.
_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "specialize")
_FOR_C = ("cxx_only", "BlasOpt")
# These copy a product into the branches of a switch, to keep 0·∞ out of PyTensor's own gradients.
_SINKS = ("local_mul_switch_sink", "local_div_switch_sink")
_COSTLY = (ps.Neg, ps.Softplus, ps.Log, ps.Exp, ps.Sigmoid)  # the first, for what is below it


def lowered(
    inputs: Sequence[Variable], outputs: Sequence[Variable], is_gradient: bool = False
) -> list[Variable]:
    """The outputs in that form, of the same inputs. Our own gradient guards its zeros itself."""
    twins = {x: x.type(str(number)) for number, x in enumerate(inputs)}
    copies = clone_replace(with_exact_constants(outputs), twins)
    rewritten = rewrite_graph(
        copies, include=_REWRITES, exclude=_FOR_C + _SINKS * is_gradient, clone=True
    )
    # By name, since rewriting may have copied them.
    new = {x: inputs[int(x.name)] for x in explicit_graph_inputs(rewritten)}
    return _lowered(rewritten, new)


def _lowered(outputs: Sequence[Variable], new: dict[Variable, Variable]) -> list[Variable]:
    for node in list(toposort(outputs, blockers=new)):
        if node.outputs[0] not in new:
            current = _remade(node, [new.get(x, x) for x in node.inputs])
            plainer = _spelled_out(current)
            results = current.outputs if plainer is None else _lowered(plainer, new)
            new |= zip([*node.outputs, *results], [*results, *results], strict=True)
    return [new.get(output, output) for output in outputs]


def _remade(node: Apply, inputs: list[Variable]) -> Apply:
    """The node on other inputs, with all that is known of the shapes of its outputs."""
    kinds = [x.type for x in node.outputs]
    if not all(map(has_fixed_shape, node.outputs)):
        made = node.op.make_node(*inputs)
        for i, shape in enumerate(moved_shapes(made) or map(shape_of, made.outputs)):
            if type(kinds[i]) is pt.TensorType and None not in shape:
                kinds[i] = kinds[i].clone(shape=shape)
    return Apply(node.op, inputs, [kind() for kind in kinds])


def _spelled_out(node: Apply) -> list[Variable] | None:
    """The outputs in plainer Ops, or None."""
    op: Any = node.op
    first: Any = node.inputs[0] if node.inputs else None
    if isinstance(op, Shape | Shape_i) and has_fixed_shape(first):
        shape = np.array(shape_of(first), dtype="int64")
        return [pt.constant(shape if isinstance(op, Shape) else shape[op.i])]
    if isinstance(op, ViewOp | DeepCopyOp):
        return [first]
    if isinstance(op, AllocEmpty):
        return [pt.zeros(node.inputs, dtype=op.dtype)]
    if isinstance(op, Softmax | LogSoftmax):
        shifted = first - first.max(op.axis, keepdims=True)
        total = (weights := pt.exp(shifted)).sum(op.axis, keepdims=True)
        return [weights / total if isinstance(op, Softmax) else shifted - pt.log(total)]
    if isinstance(op, OpFromGraph):
        return inline(node)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, ps.Composite) and node.nin == 1:
        return _unfused(op.scalar_op, first)
    if isinstance(op, Elemwise) and (stable := _log_of_shuffled_sigmoid(node)) is not None:
        return [stable]
    if isinstance(op, Elemwise) and (cheaper := _with_fewer_functions(node)) is not None:
        return [cheaper]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Dot) and node.outputs[0].ndim == 2:
        return [op.core_op(*node.inputs)]
    if (matrix := by_columns(node)) is not None:
        return [matrix]
    if isinstance(op, Split | ExtractDiag | Repeat) and moved_shapes(node):
        places = evaluate(list(map(ops.source_positions, node.outputs)), {})
        return [first.reshape((ops.size_of(first),))[pt.constant(x)] for x in places]
    is_constant = all(isinstance(x, Constant) for x in node.inputs)
    # A shape, or a slice of PyTensor 2's.
    if is_constant and all("int" in getattr(x, "dtype", "int") for x in node.outputs):
        values = evaluate(node.outputs, {})
        return [x.type.make_constant(value) for x, value in zip(node.outputs, values, strict=True)]
    return None


def _log_of_shuffled_sigmoid(node: Apply) -> Variable | None:
    """Rewriting can put a new axis between log(p) or log(1 − p) and p, and then not see them."""
    p, sign = node.inputs[0], -1.0
    if isinstance(node.op.scalar_op, ps.Log1p) and isinstance(ops.scalar_op(p), ps.Neg):
        p, sign = p.owner.inputs[0], 1.0
    elif not isinstance(node.op.scalar_op, ps.Log):
        return None
    if not (isinstance(ops.op_of(p), DimShuffle) and p.dtype == "float64"):
        return None
    [inner] = p.owner.inputs
    is_sigmoid = isinstance(ops.scalar_op(inner), ps.Sigmoid)
    return -pt.softplus(sign * p.owner.op(inner.owner.inputs[0])) if is_sigmoid else None


def _with_fewer_functions(node: Apply) -> Variable | None:
    """A Bernoulli's logp takes a softplus in both branches, and checks that a sigmoid is ≤ 1."""
    scalar, (first, *others), output = node.op.scalar_op, node.inputs, node.outputs[0]
    if isinstance(scalar, ps.LE) and isinstance(ops.scalar_op(first), ps.Sigmoid):
        x = first.owner.inputs[0]
        return pt.eq(x, x) if ops.equals(others[0], 1) and shape_of(x) == shape_of(output) else None
    if not isinstance(scalar, ps.Switch) or not isinstance(ops.scalar_op(others[0]), _COSTLY):
        return None
    operands = [x.owner.inputs[0] for x in others if ops.op_of(x) == others[0].owner.op]
    are_alike = len(operands) == 2 and all(x.type == output.type for x in (*operands, *others))
    return others[0].owner.op(node.op(first, *operands)) if are_alike else None


def _unfused(composite: Any, x: Variable) -> list[Variable]:
    """A function of one array in its single Ops. Rewriting makes such a one of ``x**3``."""
    arrays = {composite.inputs[0]: x}
    for node in toposort(composite.outputs):
        results = Elemwise(node.op).make_node(*(arrays.get(x, x) for x in node.inputs)).outputs
        arrays |= zip(node.outputs, results, strict=True)
    return [arrays[output] for output in composite.outputs]
