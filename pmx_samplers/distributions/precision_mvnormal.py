"""The multivariate normal distribution, given by a banded or sparse precision."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_shape, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.utils import normalize_size_param

from pmx_samplers.distributions.bands import (
    array_or_tensor,
    best_shape,
    differ,
    factored,
    static_shape,
)
from pmx_samplers.distributions.ops import (
    BandedCorrelate,
    BandedLogDet,
    BandedQuadratic,
    BandedSolve,
    ImproperDraw,
    IntrinsicLogDet,
    Variables,
)
from pmx_samplers.distributions.ordering import by_columns, operands
from pmx_samplers.distributions.precision import stored_form
from pmx_samplers.jit.arrays import read_only
from pmx_samplers.linalg import singular
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE


class PrecisionMvNormalRV(pm.SymbolicRandomVariable):
    """N(mean, Ω⁻¹). Its parameters are the mean, (..., T), and the bands of Ω, (b + 1, T)."""

    name = "precision_mv_normal"
    extended_signature = "[rng],[size],(t),(w,t)->[rng],(t)"
    _print_name = ("PrecisionMvNormal", r"\operatorname{PrecisionMvNormal}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Variable:
        parameters = tuple(map(pt.as_tensor_variable, parameters))
        mean, matrix, nullity = parts_of(parameters)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = normalize_size_param(best_shape(mean)[:-1])
        next_rng, noise = pm.Normal.dist(size=(*size, _length(mean, matrix)), rng=rng).owner.outputs
        kinds = (IntrinsicRV, SparseIntrinsicRV) if nullity else (PrecisionMvNormalRV, SparseRV)
        draw = ImproperDraw() if nullity else BandedCorrelate()
        draws = pt.broadcast_to(mean, best_shape(noise)) + draw(*matrix, noise)
        inputs, outputs = [rng, size, *parameters], [next_rng, draws.astype(pytensor.config.floatX)]
        return kinds[len(matrix) - 1](inputs=inputs, outputs=outputs)(*inputs)


class IntrinsicRV(PrecisionMvNormalRV):
    """The same with a singular Ω. The dimension of its null space is a last parameter."""

    extended_signature = "[rng],[size],(t),(w,t),()->[rng],(t)"


class SparseRV(PrecisionMvNormalRV):
    """A pattern and its entries are in place of the bands."""

    extended_signature = "[rng],[size],(t),(p),(n)->[rng],(t)"


class SparseIntrinsicRV(IntrinsicRV):
    """Both of those."""

    extended_signature = "[rng],[size],(t),(p),(n),()->[rng],(t)"


def parts_of(parameters: Variables) -> tuple[Variable, Variables, Variables]:
    """The mean, the operands of Ω, and the nullity or nothing."""
    mean, *others = parameters
    return mean, [x for x in others if x.ndim], [x for x in others if not x.ndim]


class PrecisionMvNormal(pm.Continuous):
    r"""Multivariate normal distribution with a banded or sparse precision matrix.

    .. math::

        \log p(x) = \tfrac12 \log\det\Omega - \tfrac12 (x - \mu)' \Omega (x - \mu)
                    - \tfrac{T}{2} \log 2\pi

    With b sub-diagonals, the density, its gradient and a draw each cost O(Tb²) [1]_. A sparse
    matrix is factored in a fill-reducing order if that costs less: O(T^1.5) on a map.

    Parameters
    ----------
    mu : tensor_like of shape (..., T) or scalar, optional
        The mean. Zero by default.
    precision : Tridiagonal, Banded, matrix or SciPy sparse matrix
        Ω, symmetric and positive definite; one for the whole batch. Its entries may depend on other
        variables. A matrix is read by `Banded.from_matrix`.
    location : tensor_like of shape (..., T) or scalar, optional
        In place of `mu`, the canonical parameter α = Ωμ.
    nullity : int, default 0
        For an intrinsic prior, the dimension k of Ω's null space, which must not vary: 1 for a
        random walk, 2 for one of second order, and 1 for each island of a map. The density is then
        improper, with the product of the nonzero eigenvalues for det Ω and T − k for T. It has no
        draws.

    Notes
    -----
    Where Ω is not positive definite, a model's logp is −inf and a draw raises
    `numpy.linalg.LinAlgError`. The C and Numba backends are supported; JAX is not.

    References
    ----------
    .. [1] Rue (2001), Fast sampling of Gaussian Markov random fields, Journal of the Royal
       Statistical Society B 63, 325–338.

    Examples
    --------
    A stationary AR(1) of length 1,000:

    >>> with pm.Model():
    ...     phi, tau = pm.Uniform("phi", -1, 1), pm.Gamma("tau", 2, 1)
    ...     diagonal = 1 + phi**2 * np.r_[0, np.ones(998), 0]
    ...     x = PrecisionMvNormal("x", precision=tau * Tridiagonal(diagonal, -phi))
    >>> pm.draw(x).shape
    (1000,)
    """

    rv_type = PrecisionMvNormalRV
    rv_op = PrecisionMvNormalRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any = None,
        *,
        precision: Any,
        location: Any = None,
        nullity: int = 0,
        **kwargs: Any,
    ) -> Variable:
        """The distribution outside any model."""
        if mu is not None and location is not None:
            raise ValueError("Pass either mu (the mean) or location (precision @ mean), not both.")
        stored = stored_form(precision)
        matrix, length = list(map(pt.as_tensor_variable, operands(stored))), best_shape(stored)[1]
        shape = convert_shape(kwargs.get("shape"))
        if isinstance(shape, tuple) and shape:  # PyMC would ignore its last entry
            _require_length(_present_value(shape[-1]), length, "shape, dims or observed")
        _require_nullity(nullity, matrix, length, location)
        if location is None:
            mean = _vectors(0.0 if mu is None else mu, length, "mu")
        else:
            mean = BandedSolve()(*matrix, _vectors(location, length, "location"))
        return super().dist([mean, *matrix, *([np.int64(nullity)] if nullity else [])], **kwargs)

    def support_point(rv: Variable, size: Variable, mean: Variable, _: Variable) -> Variable:
        return pt.broadcast_to(mean, (*size, mean.shape[-1])).astype(rv.dtype)

    def logp(value: Variable, *parameters: Variable) -> Variable:
        mean, matrix, nullity = parts_of(parameters)
        rank = pt.cast(_length(mean, matrix) - (nullity[0] if nullity else 0), "float64")
        log_det, squares = _log_det(matrix, nullity, rank), BandedQuadratic()(*matrix, value - mean)
        return check_parameters(
            0.5 * (log_det - rank * math.log(2 * math.pi)) - 0.5 * squares,
            log_det > -math.inf,
            msg="precision is positive definite",
        )


# PyMC gives a logp the parameters in the signature of the class for which it was declared.
for _kind in (IntrinsicRV, SparseRV, SparseIntrinsicRV):
    type(_kind.__name__, (pm.Continuous,), {"rv_type": _kind, "logp": PrecisionMvNormal.logp})


def _log_det(matrix: Variables, nullity: Variables, rank: Variable) -> Variable:
    """Without its scale the matrix is mostly constant: it is factored once, and rounds one way."""
    pattern, (factor, fixed) = matrix[:-1], factored(matrix[-1])
    log_scale = rank * pt.switch(factor > 0, pt.log(factor), -math.inf)
    if nullity:
        return log_scale + IntrinsicLogDet()(*pattern, fixed, nullity[0][None])[0]
    if all(isinstance(x, Constant) for x in (*pattern, fixed)):
        kernel = BandedLogDet.sparse_kernel if pattern else BandedLogDet.kernel
        if (log_det := kernel(*(read_only(x.data) for x in (*pattern, fixed)))[0]) > -math.inf:
            return log_scale + log_det
    return BandedLogDet()(*matrix)[0]


def _length(mean: Variable, matrix: Variables) -> Any:
    return (matrix[0].ndim == 2 and static_shape(matrix[0])[1]) or best_shape(mean)[-1]


def _require_nullity(nullity: Any, matrix: Variables, length: Any, location: Any) -> None:
    most = math.inf if isinstance(length, Variable) else length
    if isinstance(nullity, bool) or not (
        isinstance(nullity, Integral) and 0 <= int(nullity) < most
    ):
        raise ValueError(
            f"nullity must be a whole number from 0 to one less than the precision's length, not "
            f"{nullity!r}."
        )
    if nullity and location is not None:
        raise ValueError("With a nullity, a location has no unique mean. Pass mu instead.")
    if not (nullity and isinstance(fixed := factored(matrix[-1])[1], Constant)):
        return
    _, solver, values = by_columns(*(x.data for x in (*matrix[:-1], fixed)))
    zeros, failure = singular.factorize(solver, values, int(nullity))
    if failure != POSITIVE_DEFINITE:
        raise ValueError(
            "The precision has a negative eigenvalue, or more zero ones than its nullity of "
            f"{nullity}. It must be positive definite but for its null space, to working precision."
        )
    if zeros != nullity:
        raise ValueError(
            f"The precision has a null space of dimension {zeros}, so `nullity` is not {nullity}."
        )


def _vectors(values: Any, length: Any, name: str) -> Variable:
    """`values` as a tensor of shape (..., T)."""
    vectors = pt.as_tensor_variable(array_or_tensor(values, name))
    if vectors.ndim == 0 or vectors.type.shape[-1] == 1:
        return pt.alloc(vectors, *best_shape(vectors)[:-1], length)
    _require_length(vectors.type.shape[-1], length, name)
    return vectors


def _present_value(length: Any) -> int | None:
    """A length as a number, if it can be read without compiling a graph."""
    if isinstance(length, SharedVariable):
        return int(length.get_value())
    if isinstance(length, Constant):
        return int(length.data)
    return None if isinstance(length, Variable) else int(length)


def _require_length(given: int | None, length: Any, name: str) -> None:
    if not isinstance(length, Variable) and differ(given, length):
        raise ValueError(
            f"The precision has length {length}, but the last axis of {name} has length {given}. "
            "They must be equal."
        )
