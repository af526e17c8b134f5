"""Factors, solves and inverses of small matrices, column by column in elementwise Ops.

LAPACK would take longer to call than to run, and seconds to compile. A failure gives NaN.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pmx_samplers._compat import core_op
from pmx_samplers.graph import ops
from pmx_samplers.graph.ops import shape_of

_LARGEST = 5


def by_columns(node: Apply) -> Variable | None:
    """The node's output, or None if it is of another kind."""
    op, name = core_op(node.op), type(core_op(node.op)).__name__
    if name not in ("Cholesky", "SolveTriangular", "MatrixInverse"):
        return None
    arrays, matrix = [*node.inputs, *node.outputs], node.inputs[0]
    if not all(x.dtype == "float64" and ops.has_fixed_shape(x) for x in arrays):
        return None
    if not 0 < shape_of(matrix)[-1] <= _LARGEST:
        return None
    if name == "Cholesky":
        return _cholesky(matrix) if op.lower else _cholesky(matrix.mT).mT
    if name == "MatrixInverse":  # any other may need pivoting
        return _inverse(matrix) if ops.root_of(matrix) is not None else None
    if op.unit_diagonal:
        return None
    if op.b_ndim == 1:
        return _solved(matrix, node.inputs[1][..., None], op.lower)[..., 0]
    return _solved(matrix, node.inputs[1], op.lower)


def _cholesky(rest: Variable) -> Variable:
    size, columns = shape_of(rest)[-1], []
    for j in range(size):
        column = rest[..., j : j + 1] / pt.sqrt(rest[..., j : j + 1, j : j + 1])
        columns.append(pt.switch(np.arange(size)[:, None] >= j, column, 0.0))
        rest = rest - columns[-1] * columns[-1].mT
    return pt.concatenate(columns, axis=-1)


def _solved(factor: Variable, right: Variable, is_lower: bool) -> Variable:
    size = shape_of(factor)[-1]
    rows: dict[int, Variable] = {}
    for i in range(size) if is_lower else reversed(range(size)):
        known = [factor[..., i : i + 1, j : j + 1] * row for j, row in rows.items()]
        rest = right[..., i : i + 1, :] - pt.add(*known) if known else right[..., i : i + 1, :]
        rows[i] = rest / factor[..., i : i + 1, i : i + 1]
    return pt.concatenate([rows[i] for i in range(size)], axis=-2)


def _inverse(matrix: Variable) -> Variable:
    identity = pt.shape_padleft(np.eye(shape_of(matrix)[-1]), matrix.ndim - 2)
    root = _solved(_cholesky(matrix), identity, is_lower=True)
    return (root[..., :, :, None] * root[..., :, None, :]).sum(axis=-3)
