"""The logps of Gaussian priors, written so that they stay sparse and keep their digits.

Those of CAR, ICAR and ZeroSumNormal have dense matrices, and a check that ties each element to all
others. That of a PrecisionMvNormal cancels at a small scale. Unless a variable is large, the check
by number still compares with the model's own. `ordinal` does the same for one likelihood.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Constant, Variable
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmx_samplers._compat import replace_rvs_by_values, stock_op
from pmx_samplers.distributions.bands import factored
from pmx_samplers.distributions.entries import add, as_bands, from_array
from pmx_samplers.distributions.ops import BandedLogDet
from pmx_samplers.distributions.ordering import by_columns, operands
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal, parts_of
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import ConstantError
from pmx_samplers.graph.normalise.ordinal import ordinal_logp
from pmx_samplers.graph.normalise.slots import to_slots
from pmx_samplers.linalg import singular

Fold = Callable[[Any], Variable]

_EIGENVALUES = 3e8  # areas² × bandwidth, up to which they take under a second
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def sparse_logp(model: pm.Model, rv: Variable, fold: Fold) -> Variable | None:
    """Of the model's value variables; None if the variable is of another kind."""
    op, transform = stock_op(rv), model.rvs_to_transforms.get(rv)
    if rv not in model.basic_RVs:
        return None
    if isinstance(op, pm.ZeroSumNormal) and type(transform) is ZeroSumTransform:
        logp = _zero_sum(model.rvs_to_values[rv], op.dist_params(rv.owner)[0], op.ndim_supp)
    elif transform is None and (edges := adjacency(rv, fold)) is not None:
        logp = (_car if isinstance(op, pm.CAR) else _icar)(rv, edges)
    elif transform is None and (root := _root_of_precision(model, rv, fold)):
        logp = _by_innovations(rv, *root)
    elif (logp := ordinal_logp(model, rv)) is None:
        return None
    [logp] = replace_rvs_by_values(
        [logp], rvs_to_values=model.rvs_to_values, rvs_to_transforms=model.rvs_to_transforms
    )
    return logp


def adjacency(rv: Variable, fold: Fold) -> sparse.csr_array | None:
    """The W of a CAR, or of an ICAR that is one vector, if it is constant and symmetric."""
    op = stock_op(rv)
    if not (isinstance(op, pm.CAR) or (isinstance(op, pm.ICAR) and rv.ndim == 1)):
        return None
    matrix = op.dist_params(rv.owner)[1 if isinstance(op, pm.CAR) else 0]
    while type(ops.op_of(matrix)).__name__ == "DenseFromSparse" or (
        matrix.ndim > 2 and isinstance(ops.op_of(matrix), ops.RESHAPES)
    ):
        matrix = matrix.owner.inputs[0]
    if matrix.ndim != 2:
        return None
    if not (isinstance(matrix, Constant) or isinstance(matrix := fold(matrix), Constant)):
        return None
    edges = sparse.csr_array(matrix.data).astype(float)
    return edges if np.allclose((edges - edges.T).data, 0) else None


def car_squares(rv: Variable, value: Variable, edges: sparse.csr_array) -> Variable:
    """r′(D − αW)r for the residuals r of a CAR, with an axis of length 1 in their place."""
    mean, _, alpha, *_ = rv.owner.op.dist_params(rv.owner)
    r, entries = value - mean, sparse.tril(edges + sparse.tril(edges, -1)).tocoo()
    own = (edges.sum(axis=0) * r**2).sum(axis=-1, keepdims=True)
    shared = entries.data * r[..., entries.row] * r[..., entries.col]
    return own - alpha.squeeze() * shared.sum(axis=-1, keepdims=True)


def _car(rv: Variable, edges: sparse.csr_array) -> Variable:
    alpha, tau = (x.squeeze() for x in rv.owner.op.dist_params(rv.owner)[2:4])
    if not np.all((degrees := edges.sum(axis=0)) > 0):
        raise ConstantError(f"area {np.argmin(degrees > 0)} has no neighbours")
    order, roots = reverse_cuthill_mckee(edges, symmetric_mode=True), degrees**-0.5
    scaled = edges.multiply(roots).multiply(roots[:, None]).tocsr()[order][:, order]
    stored = from_array((scaled + scaled.T) / 2)  # weights round differently on each side
    if stored.shape[0] * order.size**2 <= _EIGENVALUES:
        log_det = pt.log1p(-alpha * linalg.eigvals_banded(as_bands(stored), lower=True)).sum()
    else:
        log_det, _ = BandedLogDet()(*operands(add(np.ones((1, order.size)), stored * -alpha)))
    squares = car_squares(rv, rv, edges)[..., 0]
    logp = 0.5 * (order.size * pt.log(tau) + log_det - tau * squares)
    return check_parameters(logp, alpha > -1, alpha < 1, tau > 0, msg="-1 < alpha < 1, tau > 0")


def _icar(rv: Variable, edges: sparse.csr_array) -> Variable:
    """Like PyMC's, it has no power of σ in front."""
    _, sigma, tolerance = rv.owner.op.dist_params(rv.owner)
    one, other = sparse.tril(edges).nonzero()
    spread = tolerance * pt.constant(np.float64(edges.shape[0]))
    squares = ((rv[one] - rv[other]) ** 2).sum() / sigma**2 + (rv.sum() / spread) ** 2
    logp = -0.5 * squares - pt.log(spread) - _LOG_ROOT_TWO_PI
    return check_parameters(logp, sigma > 0, msg="sigma > 0")


def _root_of_precision(
    model: pm.Model, rv: Variable, fold: Fold
) -> tuple[Variable, float, sparse.csr_array] | None:
    """For a PrecisionMvNormal of c·R with a constant R = LDL′: c, log det* R, and D^½L′.

    That has a row for each pivot that is not 0. None if R is diagonal, or if L is much fuller than
    R, as on a map.
    """
    if not isinstance(stock_op(rv), PrecisionMvNormal):
        return None
    _, (*pattern, entries), nullity = parts_of(rv.owner.op.dist_params(rv.owner))
    (multiple, fixed), random = factored(entries), ops.Varying(model.basic_RVs)
    if multiple not in random or fixed in random or not isinstance(fixed := fold(fixed), Constant):
        return None
    order, solver, factor = by_columns(*(fold(x).data for x in pattern), fixed.data)
    log_det = singular.log_determinant(solver, factor, sum(int(fold(x).data) for x in nullity))
    if log_det == -np.inf or not order.size < np.count_nonzero(factor):
        return None
    pivots, factor[solver.starts[:-1]] = factor[solver.starts[:-1]], 1.0
    upper = sparse.csr_array((factor[: solver.rows.size], order[solver.rows], solver.starts))
    root = sparse.diags_array(np.sqrt(pivots), format="csr")[pivots < np.inf] @ upper
    is_sparse = np.count_nonzero(factor) <= 2 * np.count_nonzero(fixed.data)
    is_even = np.diff(root.indptr).max() * order.size <= 4 * root.nnz  # short rows are padded
    return (multiple, log_det, root) if is_sparse and is_even else None


def _by_innovations(
    rv: Variable, multiple: Variable, log_det: float, root: sparse.csr_array
) -> Variable:
    """The `root` turns the residuals into independent normals."""
    r = rv - rv.owner.op.dist_params(rv.owner)[0]
    positions, weights = to_slots(root.sorted_indices())
    positions = np.maximum.accumulate(positions, axis=1)  # padding ties no new element
    innovations = sum(x * r[..., i] for i, x in zip(positions.T, weights.T, strict=True))
    logp = _normal_logp(innovations, multiple**-0.5).sum(axis=-1) + 0.5 * log_det
    return check_parameters(logp, multiple > 0, msg="precision is positive definite")


def _zero_sum(value: Variable, sigma: Variable, axes: int) -> Variable:
    """The transform keeps lengths, so the unconstrained values are independent normals."""
    return _normal_logp(value, sigma).sum(axis=tuple(range(-axes, 0)))


def _normal_logp(x: Variable, sigma: Variable) -> Variable:
    return -0.5 * (x / sigma) ** 2 - pt.log(sigma) - _LOG_ROOT_TWO_PI
