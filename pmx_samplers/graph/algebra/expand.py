"""Spell linear algebra out as sums of products, for which the other rules then suffice."""

from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from pmx_samplers._compat import GATHERS, SCATTERS, core_op, index_tuple
from pmx_samplers.graph import ops
from pmx_samplers.graph.ops import NoRule, shape_of

MAX_ENTRIES = 20_000_000
"""The most coefficients that a linear map may have."""


def spelled_out(variable: Variable) -> Variable:
    """A product, cumulative sum, triangular solve or increment in elementwise Ops and sums."""
    op, inputs = core_op(variable.owner.op), variable.owner.inputs
    if not all(map(ops.has_fixed_shape, [variable, *inputs])):
        raise NoRule(variable)
    if isinstance(op, Dot):
        left = inputs[0][None, :] if inputs[0].ndim == 1 else inputs[0]
        right = inputs[1][:, None] if inputs[1].ndim == 1 else inputs[1]
        return _product(left, right, variable)
    if isinstance(op, CumOp) and op.mode == "add":
        x, axis = (inputs[0].ravel(), 0) if op.axis is None else (inputs[0], op.axis)
        length = shape_of(variable)[axis]
        _check_size(variable, length)
        summed = pt.moveaxis(x, axis, -1)[..., None, :] * np.tri(length)
        return pt.moveaxis(summed.sum(axis=-1), -1, axis)
    if type(op).__name__ == "SolveTriangular" and not op.unit_diagonal:
        factor, rhs = inputs
        identity = np.eye(shape_of(factor)[-1])
        inverse = pt.linalg.solve_triangular(factor, identity, lower=op.lower, b_ndim=2)
        inverse = pt.specify_shape(inverse, shape_of(factor))
        return _product(inverse, rhs[..., None] if op.b_ndim == 1 else rhs, variable)
    if isinstance(op, SCATTERS) and all(hasattr(index, "data") for index in inputs[2:]):
        x, increment, *indices = inputs
        chosen = ops.positions(x)[index_tuple(op, [index.data for index in indices])]
        if np.unique(chosen).size == chosen.size:
            flat = pt.broadcast_to(increment, chosen.shape).ravel()
            placed = pt.zeros(ops.size_of(x), dtype=x.dtype)[chosen.ravel()].set(flat)
            return x + placed.reshape(shape_of(x))
    raise NoRule(variable)


def summed_first(running: Variable) -> Variable | None:
    """A cumulative sum taken inside a sum, or before a factor that is the same all along it."""
    [x], op = running.owner.inputs, running.owner.op
    if op.axis is None or not x.owner:
        return None
    scalar, operands = ops.scalar_op(x), x.owner.inputs
    if isinstance(x.owner.op, Dot) and x.ndim == 2:
        return op(operands[0]) @ operands[1] if op.axis == 0 else operands[0] @ op(operands[1])
    if isinstance(scalar, ps.Add | ps.Sub):
        return x.owner.op(*(op(pt.broadcast_to(y, shape_of(x))) for y in operands))
    if isinstance(scalar, ps.Mul):
        long = [y for y in operands if shape_of(y)[op.axis] != 1]
        if len(long) == 1:
            return pt.mul(*(op(y) if y is long[0] else y for y in operands))
    return None


def _product(left: Variable, right: Variable, result: Variable) -> Variable:
    _check_size(result, shape_of(left)[-1])
    return (left[..., :, :, None] * right[..., None, :, :]).sum(axis=-2).reshape(shape_of(result))


def _check_size(result: Variable, inner: int) -> None:
    if prod(shape_of(result)) * inner > MAX_ENTRIES:
        raise NoRule(result, f"it has over {MAX_ENTRIES:,} coefficients")


def as_scalar(variable: Variable) -> Variable | None:
    """The one value that all elements have by construction, as a 0-d array; else None."""
    if ops.is_scalar(variable):
        return variable.reshape(())
    if isinstance(ops.op_of(variable), (pt.basic.Alloc, *GATHERS, *ops.RESHAPES)):
        return as_scalar(variable.owner.inputs[0])
    if ops.scalar_op(variable) and len(variable.owner.outputs) == 1:
        scalars = []
        for x in variable.owner.inputs:
            if (scalar := as_scalar(x)) is None:
                return None
            scalars.append(scalar)
        return variable.owner.op(*scalars)
    return None
