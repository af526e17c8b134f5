"""A symbolic matrix, stored with as few entries as its graph proves it to have.

Constant matrices, identities and diagonals keep their zeros through sums, differences and scalar
factors, as in ``tau * (D - rho * W)``. Any other matrix is taken to be dense.
"""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import AllocDiag, Eye
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.type import DenseTensorType

from pmx_samplers._compat import sparse_arithmetic
from pmx_samplers.distributions.bands import (
    AsymmetryError,
    best_shape,
    require_room,
    require_square,
    symmetry_tolerance,
)
from pmx_samplers.distributions.entries import add, from_array


def from_tensor(matrix: Variable) -> Any:
    """A symmetric symbolic matrix, stored: in numbers if it is constant, or else in a tensor."""
    require_square(matrix.type.shape)
    return _stored(matrix, or_dense=True)


def _stored(matrix: Variable, or_dense: bool) -> Any:
    """By the rules; failing that, the bands of a dense matrix if `or_dense`, or None."""
    if isinstance(matrix, Constant):
        return from_array(matrix.data)
    stored = _by_rule(matrix, or_dense) if matrix.owner else None
    if stored is not None:
        return stored
    if all(isinstance(source, Constant) for source in graph_inputs([matrix])):
        (folded,) = constant_fold([matrix], raise_not_constant=False)
        if not isinstance(folded, Variable):
            return from_array(folded)
    return _dense_bands(matrix) if or_dense else None


def _by_rule(matrix: Variable, or_dense: bool) -> Any:
    op, inputs = matrix.owner.op, matrix.owner.inputs
    if isinstance(op, AllocDiag) and op.offset == 0:
        return inputs[0][None, :]
    if isinstance(op, Eye) and isinstance(inputs[2], Constant) and inputs[2].data == 0:
        length = matrix.type.shape[0]
        return pt.ones((1, inputs[0])) if length is None else np.ones((1, length))

    is_dense = isinstance(op, Elemwise)
    operation, inputs = (op.scalar_op, inputs) if is_dense else sparse_arithmetic(matrix.owner)
    if isinstance(operation, ps.Add | ps.Sub):
        terms = [_term(term, matrix) for term in inputs]
        if any(term is None for term in terms):
            return None
        if isinstance(operation, ps.Sub):
            terms[1] = -terms[1]
        return reduce(add, terms)

    matrices = [x for x in inputs if x.type.broadcastable == (False, False)]
    scalars = [_scalar(x) for x in inputs if x.ndim in (0, 2) and all(x.type.broadcastable)]
    linear = isinstance(operation, ps.Mul | ps.Neg) or (
        isinstance(operation, ps.TrueDiv) and matrices == inputs[:1]
    )
    if not linear or len(matrices) != 1 or len(scalars) != len(inputs) - 1:
        return None
    stored = _stored(matrices[0], or_dense)
    if stored is None:
        return None
    if isinstance(operation, ps.Neg):
        return -stored
    for scalar in scalars:
        stored = stored * scalar if isinstance(operation, ps.Mul) else stored / scalar
    return stored


def _term(term: Variable, total: Variable) -> Any:
    """One term of a sum, stored, or None: a sum can be symmetric where its terms are not."""
    if term.type.broadcastable != total.type.broadcastable:
        return None
    try:
        return _stored(term, or_dense=False)
    except AsymmetryError:
        return None


def _scalar(factor: Variable) -> Any:
    """A factor without the axes that broadcasting gave it; a number if it is constant."""
    while factor.owner and isinstance(factor.owner.op, DimShuffle):
        factor = factor.owner.inputs[0]
    return factor.data.item() if isinstance(factor, Constant) else factor.squeeze()


def _dense_bands(matrix: Variable) -> Variable:
    """All T diagonals of a matrix, whose symmetry is checked whenever the graph runs."""
    if not isinstance(matrix.type, DenseTensorType):
        raise ValueError(
            f"The pattern of the sparse tensor {matrix} cannot be read from its graph. Build the "
            "precision from constant parts, as in tau * Banded.from_matrix(R), or pass its "
            "diagonals to Banded."
        )
    if isinstance(matrix, SharedVariable):
        from_array(matrix.get_value(borrow=True))  # for a better error than a logp of −inf
    length = best_shape(matrix)[0]
    if isinstance(length, int):
        require_room(length, length)
    matrix = pt.specify_shape(matrix, (length, length))
    scales = pt.sqrt(pt.abs(pt.diagonal(matrix)))
    allowed = symmetry_tolerance(matrix.dtype) * scales[:, None] * scales

    # Read with a stride of T + 1, row t starts at the diagonal; what runs past it is the corner.
    padded = pt.concatenate([(matrix + matrix.T).ravel() / 2, pt.zeros((length,), matrix.dtype)])
    bands = padded.reshape((length, length + 1))[:, :-1].T
    asymmetric = pt.any(pt.abs(matrix - matrix.T) > allowed)
    return check_parameters(bands, ~asymmetric, msg="precision is symmetric")
