"""Linear algebra of a symmetric T×T matrix Ω with b sub-diagonals, through Ω = LDL′.

*Bands* are SciPy's lower form, of shape (b + 1, T): ``bands[k, t] = Ω[t + k, t]``. The corner where
t + k ≥ T is never read. A *factor* has shape (T, b + 1), so that each column of L is contiguous:
``factor[t, 0] = D[t]`` and ``factor[t, k] = L[t + k, t]``, with zeros in its corner.

Vectors have length T, which is the caller's duty to check. Functions that return nothing
work in place; the others change no argument.

Rue (2001), Fast sampling of Gaussian Markov random fields, JRSS B 63, 325–338.
"""

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg import lapack, tridiagonal

POSITIVE_DEFINITE = -1
"""Returned by `factorize` in place of a failing row."""

# From this many sub-diagonals on, LAPACK's vector arithmetic repays the cost of calling it.
_WIDE = 12
_EPSILON = float(np.finfo(np.float64).eps)


@kernel
def factorize(bands: np.ndarray) -> tuple[np.ndarray, int]:
    """The factor, and POSITIVE_DEFINITE or the first row that fails, in O(Tb²).

    A row fails if its pivot is not finite, or is no more than Tε times its diagonal entry: that is
    what rounding makes of the zero pivot of a singular matrix. The factor is then meaningless.
    """
    return eliminate(bands, bands.shape[1] * _EPSILON, np.empty(0))


@kernel
def eliminate(bands: np.ndarray, tolerance: float, x: np.ndarray) -> tuple[np.ndarray, int]:
    """`factorize` with this `tolerance` in place of Tε. Unless `x` is empty, x ← L⁻¹x as well."""
    factor = np.empty((bands.shape[1], len(bands)))
    if len(bands) == 2:
        return factor, tridiagonal.factorize(bands, factor, tolerance, x)
    failure = _factorize(bands, factor, tolerance)
    if x.size:
        forward_substitute(factor, x)
    return factor, failure


@kernel
def _factorize(bands: np.ndarray, factor: np.ndarray, tolerance: float) -> int:
    width, length = bands.shape
    for t in range(length):
        for k in range(width):
            factor[t, k] = bands[k, t] if t + k < length else 0.0

    if width > _WIDE:
        stopped = lapack.cholesky_banded(factor)
        for t in range(length):
            root = factor[t, 0]
            if t == stopped or not root * root > tolerance * abs(bands[0, t]):
                return t
            factor[t, 0] = root * root
            below, scale = factor[t, 1:], 1.0 / root
            for k in range(below.size):
                below[k] *= scale
        return POSITIVE_DEFINITE

    for t in range(length):
        pivot = factor[t, 0]
        if not pivot > tolerance * abs(bands[0, t]):
            return t
        reach = min(width, length - t)
        for k in range(1, reach):
            multiplier = factor[t, k] / pivot
            for i in range(k, reach):
                factor[t + k, i - k] -= multiplier * factor[t, i]
            factor[t, k] = multiplier
    return POSITIVE_DEFINITE


@kernel
def log_determinant(factor: np.ndarray) -> float:
    """log det Ω = Σ log dₜ, taking a log only when the running product is about to leave range."""
    total, product = 0.0, 1.0
    for t in range(factor.shape[0]):
        extended = product * factor[t, 0]
        if 1e-290 < extended < 1e290:
            product = extended
        else:
            total += np.log(product) + np.log(factor[t, 0])
            product = 1.0
    return total + np.log(product)


@kernel
def forward_substitute(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹x."""
    length, width = factor.shape
    if width == 2:
        tridiagonal.forward_substitute(factor, x)
        return
    for t in range(length):
        solved = x[t]
        for k in range(1, min(width, length - t)):
            x[t + k] -= factor[t, k] * solved


@kernel
def back_substitute(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← L′⁻¹D⁻¹x."""
    length, width = factor.shape
    if width == 2:
        tridiagonal.back_substitute(factor, x)
        return
    for t in range(length - 1, -1, -1):
        solved = x[t] / factor[t, 0]
        for k in range(min(width, length - t) - 1, 0, -1):  # the newest entry last: a shorter wait
            solved -= factor[t, k] * x[t + k]
        x[t] = solved


@kernel
def solve_in_place(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← Ω⁻¹x."""
    forward_substitute(factor, x)
    back_substitute(factor, x)


@kernel
def correlate(factor: np.ndarray, noise: np.ndarray) -> None:
    """Turn each row ε of standard normal `noise`, (n, T), into L′⁻¹D^(−½)ε ~ N(0, Ω⁻¹)."""
    scales = np.empty(factor.shape[0])
    for t in range(scales.size):
        scales[t] = np.sqrt(factor[t, 0])
    for i in range(noise.shape[0]):
        row = noise[i]
        for t in range(row.size):
            row[t] *= scales[t]
        back_substitute(factor, row)


@kernel
def matvec_into(bands: np.ndarray, x: np.ndarray, product: np.ndarray) -> None:
    """product ← Ωx."""
    width, length = bands.shape
    for t in range(length):
        product[t] = bands[0, t] * x[t]
    for k in range(1, min(width, length)):
        # Slices spare the checks for negative indices that would keep these loops scalar.
        band, later_x, later_product = bands[k], x[k:], product[k:]
        for t in range(length - k):
            product[t] += band[t] * later_x[t]
        for t in range(length - k):
            later_product[t] += band[t] * x[t]


@kernel
def quadratic(bands: np.ndarray, x: np.ndarray) -> float:
    """x′Ωx. Each row is summed first, since its terms nearly cancel where x is smooth."""
    width, length = bands.shape
    if width == 2:
        return tridiagonal.quadratic(bands, x)
    total = 0.0
    for t in range(length):
        below = 0.0
        for k in range(1, min(width, length - t)):
            below += bands[k, t] * x[t + k]
        total += x[t] * (bands[0, t] * x[t] + 2.0 * below)
    return total


@kernel
def inverse_bands(factor: np.ndarray) -> np.ndarray:
    """The bands of Σ = Ω⁻¹, in O(Tb²), with zeros in the corner.

    L′Σ = D⁻¹L⁻¹ is lower triangular, so from the last column back (Takahashi, Fagan and Chin 1973)
    Σᵢₜ = δᵢₜ/dₜ − Σₖ Σᵢₖ Lₖₜ over t < k ≤ t + b, which reads nothing outside the band.
    """
    length, width = factor.shape
    inverse = np.zeros((length, width))
    if width == 2:
        tridiagonal.inverse_bands(factor, inverse)
        return inverse.T
    for t in range(length - 1, -1, -1):
        reach = min(width, length - t)
        if reach > _WIDE:
            lapack.negated_product(inverse[t + 1 :], factor[t, 1:reach], inverse[t, 1:reach])
        else:
            for i in range(1, reach):
                covariance = 0.0
                for k in range(1, reach):
                    covariance -= inverse[t + min(i, k), abs(i - k)] * factor[t, k]
                inverse[t, i] = covariance
        variance = 1.0 / factor[t, 0]
        for k in range(1, reach):
            variance -= inverse[t, k] * factor[t, k]
        inverse[t, 0] = variance
    return inverse.T
