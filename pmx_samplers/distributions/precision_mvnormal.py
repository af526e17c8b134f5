"""The multivariate normal distribution, given by a banded precision."""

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
)
from pmx_samplers.distributions.precision import Banded
from pmx_samplers.linalg import singular


class PrecisionMvNormalRV(pm.SymbolicRandomVariable):
    """N(mean, Ω⁻¹). Its parameters are the mean, (..., T), and the bands of Ω, (b + 1, T)."""

    name = "precision_mv_normal"
    extended_signature = "[rng],[size],(t),(w,t)->[rng],(t)"
    _print_name = ("PrecisionMvNormal", r"\operatorname{PrecisionMvNormal}")

    @classmethod
    def rv_op(
        cls, mean: Any, bands: Any, *nullity: Any, size: Any = None, rng: Any = None
    ) -> Variable:
        mean, bands, *others = map(pt.as_tensor_variable, (mean, bands, *nullity))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = normalize_size_param(best_shape(mean)[:-1])
        length = static_shape(bands)[1] or best_shape(mean)[-1]
        next_rng, noise = pm.Normal.dist(size=(*size, length), rng=rng).owner.outputs
        kind, draw = (IntrinsicRV, ImproperDraw) if others else (cls, BandedCorrelate)
        draws = pt.broadcast_to(mean, best_shape(noise)) + draw()(bands, noise)
        inputs = [rng, size, mean, bands, *others]
        return kind(inputs=inputs, outputs=[next_rng, draws.astype(pytensor.config.floatX)])(
            *inputs
        )


class IntrinsicRV(PrecisionMvNormalRV):
    """The same with a singular Ω. The dimension of its null space is a third parameter."""

    extended_signature = "[rng],[size],(t),(w,t),()->[rng],(t)"


class PrecisionMvNormal(pm.Continuous):
    r"""Multivariate normal distribution with a banded precision matrix.

    .. math::

        \log p(x) = \tfrac12 \log\det\Omega - \tfrac12 (x - \mu)' \Omega (x - \mu)
                    - \tfrac{T}{2} \log 2\pi

    With b sub-diagonals, the density, its gradient and a draw each cost O(Tb²) [1]_.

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
        random walk, and 2 for one of second order. The density is then improper, with the product
        of the nonzero eigenvalues for det Ω and T − k for T. It has no draws.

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
        bands = pt.as_tensor_variable(Banded.from_matrix(precision).bands)
        shape = convert_shape(kwargs.get("shape"))
        if isinstance(shape, tuple) and shape:  # PyMC would ignore its last entry
            _require_length(_present_value(shape[-1]), bands, "shape, dims or observed")
        _require_nullity(nullity, bands, location)
        if location is None:
            mean = _vectors(0.0 if mu is None else mu, bands, "mu")
        else:
            mean = BandedSolve()(bands, _vectors(location, bands, "location"))
        return super().dist([mean, bands, *([np.int64(nullity)] if nullity else [])], **kwargs)

    def support_point(rv: Variable, size: Variable, mean: Variable, bands: Variable) -> Variable:
        return pt.broadcast_to(mean, (*size, mean.shape[-1])).astype(rv.dtype)

    def logp(value: Variable, mean: Variable, bands: Variable) -> Variable:
        return _logp(value - mean, bands, BandedLogDet()(bands)[0], best_shape(bands)[1])


class _Intrinsic(pm.Continuous):
    """Gives `IntrinsicRV` its logp."""

    rv_type = IntrinsicRV

    def logp(value: Variable, mean: Variable, bands: Variable, nullity: Variable) -> Variable:
        # Without its scale the matrix is mostly constant, and its rounding with it.
        rank, (factor, fixed) = best_shape(bands)[1] - nullity, factored(bands)
        log_det = rank * pt.log(factor) + IntrinsicLogDet()(fixed, nullity[None])[0]
        return _logp(value - mean, bands, log_det, rank)


def _logp(residual: Variable, bands: Variable, log_det: Variable, rank: Any) -> Variable:
    normaliser = 0.5 * (log_det - pt.cast(rank, "float64") * math.log(2 * math.pi))
    return check_parameters(
        normaliser - 0.5 * BandedQuadratic()(bands, residual),
        log_det > -math.inf,
        msg="precision is positive definite",
    )


def _require_nullity(nullity: Any, bands: Variable, location: Any) -> None:
    length = static_shape(bands)[1] or math.inf
    if isinstance(nullity, bool) or not (
        isinstance(nullity, Integral) and 0 <= int(nullity) < length
    ):
        raise ValueError(
            f"nullity must be a whole number from 0 to one less than the precision's length, not "
            f"{nullity!r}."
        )
    if nullity and location is not None:
        raise ValueError("With a nullity, a location has no unique mean. Pass mu instead.")
    if nullity and isinstance(fixed := factored(bands)[1], Constant):
        singular.require_nullity(fixed.data, int(nullity))


def _vectors(values: Any, bands: Variable, name: str) -> Variable:
    """`values` as a tensor of shape (..., T)."""
    vectors = pt.as_tensor_variable(array_or_tensor(values, name))
    if vectors.ndim == 0 or vectors.type.shape[-1] == 1:
        return pt.alloc(vectors, *best_shape(vectors)[:-1], best_shape(bands)[1])
    _require_length(vectors.type.shape[-1], bands, name)
    return vectors


def _present_value(length: Any) -> int | None:
    """A length as a number, if it can be read without compiling a graph."""
    if isinstance(length, SharedVariable):
        return int(length.get_value())
    if isinstance(length, Constant):
        return int(length.data)
    return None if isinstance(length, Variable) else int(length)


def _require_length(length: int | None, bands: Variable, name: str) -> None:
    if differ(length, bands.type.shape[1]):
        raise ValueError(
            f"The precision has length {bands.type.shape[1]}, but the last axis of {name} has "
            f"length {length}. They must be equal."
        )
