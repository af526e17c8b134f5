"""The normal form on which all rules work.

In a folded graph every shape that cannot change is part of the type, whatever is computed from
constants alone is a constant, equal expressions are one variable, floats are double, composite
Ops are spelled out, and a parameter check is a `switch` to −inf.
"""

import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, AllocEmpty, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import SortOp

from pmx_samplers._compat import ALONG_AXIS, GATHERS, SCATTERS, index_tuple, inline
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph import ops
from pmx_samplers.graph.evaluate import evaluate, perform
from pmx_samplers.graph.normalise.rows import before_picking
from pmx_samplers.graph.normalise.scans import as_map
from pmx_samplers.graph.normalise.slots import sparse_product
from pmx_samplers.graph.ops import has_fixed_shape, nodes_up_to, op_of, shape_of


class ConstantError(ValueError):
    """What is computed from a model's constants alone has failed."""


class Folder:
    """Folds graphs into one shared normal form. Calling it on its own results changes nothing.

    Parameters
    ----------
    inputs
        The replacement, of fixed shape, for each input that stays variable.
    check_bounds
        Whether parameter checks count, as in `pm.Model`.

    Attributes
    ----------
    frozen_data
        The shared variables that became constants.
    """

    def __init__(self, inputs: Mapping[Variable, Variable], check_bounds: bool = True) -> None:
        self.frozen_data: set[SharedVariable] = set()
        self._check_bounds = check_bounds
        self._folded: dict[Variable, Variable] = dict(inputs)
        self._folded.update((new, new) for new in inputs.values())
        self._merged: dict[Hashable, Any] = {}

    def __call__(self, variable: Any) -> Variable:
        if not isinstance(variable, Variable):
            variable = pt.as_tensor(variable)
        for node in list(nodes_up_to([variable], self._folded)):
            if not all(output in self._folded for output in node.outputs):
                results = self._node(node, [self._leaf(x) for x in node.inputs])
                self._folded.update(zip(node.outputs, results, strict=True))
        return self._leaf(variable)

    def declare(self, variable: Variable, shape: tuple[int, ...]) -> Variable:
        """Add a real input of this shape, and return what stands for it in folded graphs."""
        new = pt.TensorType("float64", shape)(variable.name)
        self._folded[variable] = self._folded[new] = new
        return new

    def define(self, variable: Variable, expression: Variable) -> None:
        """Let an input stand for an expression in others."""
        self._folded[variable] = self(expression)

    def substitute(self, variable: Variable, replacements: Mapping[Variable, Any]) -> Variable:
        """A folded graph with some of its variables replaced by others of the same shape."""
        return self.substitute_in([variable], replacements)[0]

    def substitute_in(
        self, variables: Sequence[Variable], replacements: Mapping[Variable, Any]
    ) -> list[Variable]:
        """`substitute` in each, with the replacements folded once."""
        new = {old: self(value) for old, value in replacements.items()}
        for node in toposort(variables, blockers=new):
            if node.outputs[0] not in new and any(x in new for x in node.inputs):
                results = self._node(node, [new.get(x, x) for x in node.inputs])
                new.update(zip(node.outputs, results, strict=True))
        return [new.get(variable, variable) for variable in variables]

    def _leaf(self, variable: Variable) -> Variable:
        if variable not in self._folded:
            if isinstance(variable.type, RandomType):
                raise UnsupportedModelError(
                    "the model's logp is itself random (a Minibatch or a Simulator), so it has no "
                    "exact conditional; use the full data and an explicit likelihood"
                )
            folded = variable
            if isinstance(variable, SharedVariable):
                self.frozen_data.add(variable)
                folded = self._constant(variable.type, variable.get_value())
            elif isinstance(variable, Constant):
                folded = self._constant(variable.type, variable.data)
            self._folded[variable] = folded
        return self._folded[variable]

    def _constant(self, kind: Any, value: Any) -> Variable:
        if type(kind) is pt.TensorType:
            value = np.asarray(value, dtype="float64" if "float" in kind.dtype else kind.dtype)
            kind = pt.TensorType(value.dtype.name, value.shape)
        constant = kind.make_constant(value)
        if isinstance(value, np.ndarray | np.generic):
            digest = hashlib.sha256(np.ascontiguousarray(value).data).digest()
            constant = self._merged.setdefault((kind, digest), constant)
        self._folded[constant] = constant
        return constant

    def _node(self, node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        key = (node.op, *map(id, inputs))
        if key not in self._merged:
            if _compares_in_single_precision(node):
                inputs = [x if x.dtype == "float32" else self._rounded(x) for x in inputs]
            simpler = self._simplify(node, inputs)
            outputs = self._rebuild(node, inputs) if simpler is None else list(map(self, simpler))
            self._folded.update((output, output) for output in outputs)
            self._merged[key] = outputs
        return self._merged[key]

    def _rounded(self, variable: Variable) -> Variable:
        """In single precision after all, so that ties fall as they do in the model."""
        if (variable, "float32") not in self._merged:
            [rounded] = self._rebuild(pt.cast(variable.type(), "float32").owner, [variable])
            self._merged[variable, "float32"] = self._folded[rounded] = rounded
        return self._merged[variable, "float32"]

    def _simplify(self, node: Apply, inputs: list[Variable]) -> Sequence[Any] | None:
        """An equal expression in plainer Ops, or None."""
        op, first = node.op, inputs[0] if inputs else None
        if isinstance(op, Shape | Shape_i) and has_fixed_shape(first):
            shape = np.array(shape_of(first), dtype="int64")
            return [shape if isinstance(op, Shape) else np.asarray(shape[op.i])]
        if isinstance(op, CheckParameterValue) and not self._check_bounds:
            return [first]
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            return [_checked(first, inputs[1:])]
        if isinstance(op, ViewOp | DeepCopyOp):
            return [first]
        if ops.reduces_a_scalar(node):
            return [pt.cast(first, node.outputs[0].dtype)]
        if isinstance(op, CAReduce) and op.dtype == "float32":
            return [op.clone(dtype="float64", acc_dtype="float64")(first)]
        if isinstance(op, OpFromGraph) and not isinstance(op, ALONG_AXIS):
            return inline(_with_original_types(node, inputs)[0].owner)
        if isinstance(op, Scan):
            return as_map(node, inputs, self)
        if (product := sparse_product(node, inputs)) is not None:
            return [product]
        if (picked := before_picking(node, inputs)) is not None:
            return [picked]
        if isinstance(op, Blockwise) and isinstance(op.core_op, Dot) and node.outputs[0].ndim == 2:
            return [op.core_op(*inputs)]
        if isinstance(op, Elemwise):
            return _simplify_elemwise(node, inputs)
        if isinstance(op, Join) and all(map(has_fixed_shape, inputs)):
            filled = [inputs[slot] for slot in ops.moved_inputs(node) if ops.size_of(inputs[slot])]
            if len(filled) == 1:
                return [pt.cast(filled[0], node.outputs[0].dtype)]
        if isinstance(op, GATHERS) and _takes_all_in_order(node, inputs):
            return [first]
        if isinstance(op, CumOp) and np.dtype(node.outputs[0].dtype).kind in "biu":
            # Its type is that of its input, but its value is NumPy's, which does not overflow.
            return None if inputs[0].dtype == "int64" else [op(pt.cast(first, "int64"))]
        if (count := ops.counted(node, inputs)) is not None and _is_sorted(first):
            return [count]
        if isinstance(op, AllocEmpty):
            return [pt.zeros(inputs, dtype=op.dtype)]
        return None

    def _rebuild(self, node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
        op = node.op
        plain = isinstance(op, (Elemwise, CAReduce, Dot, Shape, *SCATTERS)) or ops.moved_inputs(
            node
        )
        if isinstance(op, HasInnerGraph) or not (plain or isinstance(op, Blockwise)):
            outputs = _with_original_types(node, inputs)
        else:
            outputs = ops.remake(node, inputs)
        made = outputs[0].owner
        if all(isinstance(x, Constant) for x in inputs):
            try:
                values = evaluate(outputs, {})
            except ValueError as error:  # LinAlgError is one
                raise ConstantError(error) from error
            return [self._constant(y.type, v) for y, v in zip(outputs, values, strict=True)]
        if not all(map(has_fixed_shape, outputs)) and (shapes := moved_shapes(made)):
            outputs = list(map(pt.specify_shape, outputs, shapes))
        if isinstance(op, GATHERS) and has_fixed_shape(outputs[0]) and _is_trivial(inputs[0]):
            return [self(np.full(shape_of(outputs[0]), inputs[0].data.flat[0]))]
        if isinstance(op, Alloc | Reshape | SpecifyShape) and has_fixed_shape(inputs[0]):
            return [inputs[0]] if shape_of(inputs[0]) == shape_of(outputs[0]) else outputs
        return outputs


def _compares_in_single_precision(node: Apply) -> bool:
    compares = isinstance(ops.scalar_op(node.outputs[0]), (*ops.COMPARISONS, ps.EQ, ps.NEQ))
    return compares and all(x.dtype == "float32" for x in node.inputs)


def _is_sorted(vector: Variable) -> bool:
    return ops.is_scalar(vector) or isinstance(op_of(vector), SortOp)


def _takes_all_in_order(node: Apply, inputs: Sequence[Variable]) -> bool:
    x, *indices = inputs
    if not (has_fixed_shape(x) and all(isinstance(index, Constant) for index in indices)):
        return False
    if has_fixed_shape(node.outputs[0]) and shape_of(node.outputs[0]) != shape_of(x):
        return False
    taken = ops.positions(x)[index_tuple(node.op, [index.data for index in indices])]
    return np.array_equal(taken, ops.positions(x))


def _is_trivial(variable: Variable) -> bool:
    """Whether it is all zeros or all ones, as the coefficients of a plain index are."""
    return (ops.equals(variable, 0) or ops.equals(variable, 1)) and variable.data.size > 0


def _blank(variable: Variable) -> np.ndarray:
    return np.broadcast_to(np.zeros((), getattr(variable, "dtype", "int64")), shape_of(variable))


def _with_original_types(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Apply an Op that we know nothing about to the dtypes that it was made for."""
    pairs = zip(node.inputs, inputs, strict=True)
    cast = [
        pt.cast(new, old.dtype) if type(old.type) is pt.TensorType else new for old, new in pairs
    ]
    return node.op.make_node(*cast).outputs


def moved_shapes(node: Apply) -> list[tuple[int, ...]]:
    """The outputs' shapes, if the node only moves elements to places that no input can change."""
    if not (ops.moved_inputs(node) and all(map(has_fixed_shape, node.inputs))):
        return []
    harmless = set(ops.moved_inputs(node))
    if isinstance(node.op, GATHERS + SCATTERS):
        harmless.update(ops.indexed_axes(node))
    if not all(isinstance(x, Constant) or i in harmless for i, x in enumerate(node.inputs)):
        return []
    blanks = [getattr(x, "data", _blank(x)) for x in node.inputs]
    return [np.shape(value) for value in perform(node, blanks)]


def _simplify_elemwise(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    scalar, output = node.op.scalar_op, node.outputs[0]
    if isinstance(scalar, ps.Identity):
        return inputs
    if isinstance(scalar, ps.Add) and output.dtype == "bool":
        return [reduce(pt.or_, inputs)]
    if isinstance(scalar, ps.Switch) and inputs[1].dtype != inputs[2].dtype:
        # Rewrites move arithmetic into the branches, where a small integer would overflow.
        common = np.result_type(inputs[1].dtype, inputs[2].dtype).name
        return [node.op(inputs[0], pt.cast(inputs[1], common), pt.cast(inputs[2], common))]
    if isinstance(scalar, ps.Cast) and output.dtype in ("float32", inputs[0].dtype):
        return [pt.cast(inputs[0], "float64") if output.dtype == "float32" else inputs[0]]
    if isinstance(scalar, ps.Floor | ps.Ceil) and "int" in inputs[0].dtype:
        return inputs
    if all(map(has_fixed_shape, inputs)):
        shape = np.broadcast_shapes(*map(shape_of, inputs))
        if isinstance(scalar, ps.Second):
            return [pt.broadcast_to(inputs[1], shape)]
        if isinstance(scalar, ps.Switch) and (branch := _only_branch(*inputs)) is not None:
            return [pt.broadcast_to(pt.cast(branch, output.dtype), shape)]
    if output.dtype == "float32" and all(x.dtype != "float64" for x in inputs):
        # Left alone, 1 / 3 on small integers would be computed in single precision.
        return [node.op(*inputs[:-1], pt.cast(inputs[-1], "float64"))]
    return None


def _only_branch(condition: Variable, if_true: Variable, if_false: Variable) -> Variable | None:
    # An array of conditions stays, so that the code for one data set serves the next.
    if isinstance(condition, Constant) and ops.is_scalar(condition):
        return if_true if condition.data.item() else if_false
    return if_true if if_true is if_false else None


def conjuncts(condition: Variable) -> Iterator[Variable]:
    """Arrays that are true everywhere exactly when `condition` is."""
    op = op_of(condition)
    is_and = isinstance(ops.scalar_op(condition), ps.AND) and condition.dtype == "bool"
    if is_and or isinstance(op, (ScalarFromTensor, All, MakeVector, *ops.RESHAPES)):
        for part in condition.owner.inputs[: 1 if isinstance(op, ops.RESHAPES) else None]:
            yield from conjuncts(part)
    elif not (isinstance(condition, Constant) and np.all(condition.data)):
        yield pt.as_tensor(condition)


def _checked(logp: Variable, conditions: Sequence[Variable]) -> Variable:
    """As in PyMC, all of the logp is −inf if any element fails. `graph.checks` may narrow that."""
    for part in (part for condition in conditions for part in conjuncts(condition)):
        logp = pt.switch(part.all() if part.ndim else part, logp, -np.inf)
    return logp
