"""What a normal density and its gradient need of one banded Ω, for vectors of shape (..., T).

These take arrays of any real type and layout, check their lengths, and change none of them.
"""

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg import banded, singular

FIRMER = 1.0 + 1e-8
"""A factor on the diagonal that mends a matrix which only rounding has made singular."""


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """Raised with the failing row, because formatting a message is slow to compile."""

    def __str__(self) -> str:
        row = self.args[0]
        if isinstance(row, str):  # PyTensor raises it anew, with a longer message
            return row
        return (
            f"The precision is not symmetric positive definite: its factorisation fails at row "
            f"{row}, counting from 0. If it is singular, as an intrinsic prior's is, give "
            "PrecisionMvNormal its `nullity`, or add a positive diagonal."
        )


@kernel
def plain(array: np.ndarray) -> np.ndarray:
    """`array` in float64 and C order, copied only if need be."""
    return np.ascontiguousarray(np.asarray(array, np.float64))


@kernel
def as_rows(vectors: np.ndarray, length: int) -> np.ndarray:
    """`plain` vectors, in the shape (n, T)."""
    if vectors.shape[-1] != length or length == 0:
        raise ValueError(
            "The value, mu and location must have the precision's length on their last axis."
        )
    return plain(vectors).reshape((vectors.size // length, length))


@kernel
def _factorize(bands: np.ndarray) -> tuple[np.ndarray, int]:
    if bands.size == 0:
        raise ValueError("The precision is empty: its bands must hold at least the diagonal.")
    return banded.factorize(plain(bands))


@kernel
def checked_factor(bands: np.ndarray) -> np.ndarray:
    """The factor of Ω, or a NotPositiveDefiniteError."""
    factor, failing_row = _factorize(bands)
    if failing_row != banded.POSITIVE_DEFINITE:
        raise NotPositiveDefiniteError(failing_row)
    return factor


@kernel
def log_determinant(bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log det Ω and the factor. If there is none, −inf and a stand-in with a finite gradient."""
    factor, failing_row = _factorize(bands)
    if failing_row == banded.POSITIVE_DEFINITE:
        return np.array(banded.log_determinant(factor)), factor
    factor = np.zeros(factor.shape)
    for t in range(len(factor)):
        factor[t, 0] = np.inf
    return np.array(-np.inf), factor


@kernel
def intrinsic_log_determinant(
    bands: np.ndarray, nullity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same with the product of the nonzero eigenvalues, of which ``nullity[0]`` are 0."""
    (solver, values), factor = singular.from_bands(plain(bands)), np.zeros(bands.shape[::-1])
    value = singular.log_determinant(solver, values, int(nullity[0]))
    for t in range(len(factor)):
        for p in range(solver.starts[t], solver.starts[t + 1]):
            factor[t, p - solver.starts[t]] = values[p]
    return np.array(value), factor


@kernel
def strict_log_determinant(bands: np.ndarray) -> np.ndarray:
    """log det Ω. If there is none, NaN where a slightly larger diagonal gives one, else −inf."""
    value = log_determinant(bands)[0]
    if value.item() > -np.inf:
        return value
    firmer = bands.astype(np.float64)
    for t in range(firmer.shape[1]):
        firmer[0, t] *= FIRMER
    return np.array(np.nan if _factorize(firmer)[1] == banded.POSITIVE_DEFINITE else -np.inf)


@kernel
def log_determinant_gradient(factor: np.ndarray) -> np.ndarray:
    """∂ log det Ω / ∂ bands: the bands of Ω⁻¹, doubled where an entry stands for two."""
    gradient = banded.inverse_bands(plain(factor))
    for t in range(gradient.shape[1]):
        for k in range(1, gradient.shape[0]):
            gradient[k, t] *= 2.0
    return gradient


@kernel
def solve_factored(factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Ω⁻¹ rhs, given the factor."""
    rows = as_rows(rhs, factor.shape[0]).copy()
    for i in range(rows.shape[0]):
        banded.solve_in_place(factor, rows[i])
    return rows.reshape(rhs.shape)


@kernel
def solve(bands: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Ω⁻¹ rhs. Zeros if Ω is not positive definite, so that the density is −inf and not NaN."""
    factor, failing_row = _factorize(bands)
    if failing_row != banded.POSITIVE_DEFINITE:
        return np.zeros(rhs.shape)
    return solve_factored(factor, rhs)


@kernel
def matvec(bands: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Ωx."""
    matrix, rows = plain(bands), as_rows(x, bands.shape[1])
    products = np.empty(rows.shape)
    for i in range(rows.shape[0]):
        banded.matvec_into(matrix, rows[i], products[i])
    return products.reshape(x.shape)


@kernel
def quadratic(bands: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x′Ωx, of shape (...)."""
    matrix, rows = plain(bands), as_rows(x, bands.shape[1])
    forms = np.empty(rows.shape[0])
    for i in range(rows.shape[0]):
        forms[i] = banded.quadratic(matrix, rows[i])
    return forms.reshape(x.shape[:-1])


@kernel
def bilinear_gradient(bands: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """∂ Σ u′Ωv / ∂ bands, the sum running over the batch. Only the shape of `bands` is read."""
    width, length = bands.shape
    if u.size != v.size:
        raise ValueError("The two batches of vectors differ in size.")
    lefts, rights = as_rows(u, length), as_rows(v, length)
    gradient = np.zeros((width, length))
    for i in range(lefts.shape[0]):
        left, right = lefts[i], rights[i]
        for t in range(length):
            gradient[0, t] += left[t] * right[t]
        for k in range(1, min(width, length)):
            band, later_left, later_right = gradient[k], left[k:], right[k:]
            for t in range(length - k):
                band[t] += later_left[t] * right[t] + left[t] * later_right[t]
    return gradient


@kernel
def correlate(bands: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Standard normal `noise` turned into draws of N(0, Ω⁻¹)."""
    rows = as_rows(noise, bands.shape[1]).copy()
    banded.correlate(checked_factor(bands), rows)
    return rows.reshape(noise.shape)


@kernel
def refuse_draw(bands: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Raises, since an improper density has no draws."""
    if noise.size:
        raise NotImplementedError(
            "A PrecisionMvNormal with a nullity is improper, and has no draws. Leave it out of "
            "the prior predictive with `var_names`, or add a positive diagonal."
        )
    return np.zeros(noise.shape)
