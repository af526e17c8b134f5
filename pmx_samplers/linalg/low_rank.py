"""The factor of a diagonal plus a few dense rows: D + V diag(w) V′ = L̃D̃L̃′, in O(nr²).

Below its diagonal L̃ is VG′, and G comes from Kalman's recursion for the covariance Σ of the r
sums. D may have zeros, as an intrinsic prior's has before its sum is held.

Goldfarb and Scheinberg (2004), A product-form Cholesky factorization method for handling dense
columns in interior point methods for linear programming, Mathematical Programming 99, 1–34.
"""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.vectors import add_multiple, dot

_PANEL = 16  # elements for one product of matrices; with fewer rows than this, BLAS does not pay


@kernel
def factorize(
    pivots: np.ndarray,
    vectors: np.ndarray,
    weights: np.ndarray,
    least: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """Turn the `pivots` into D̃. Return G, and the first pivot that fails, if any.

    One fails unless it is above its `least`, which gains `tolerance` times the rows' diagonal.
    """
    size, rank = vectors.shape
    for j in range(size):
        for a in range(rank):
            least[j] += tolerance * abs(weights[a]) * vectors[j, a] * vectors[j, a]
    covariance, gains = np.zeros((rank, rank)), np.zeros((size, rank))
    for a in range(rank):
        covariance[a, a] = weights[a]
    panel = _PANEL if rank >= _PANEL else 1
    products, change = np.zeros((panel, rank)), np.empty((rank, rank))
    for start in range(0, size, panel):
        count = min(panel, size - start)
        if panel > 1:
            np.dot(vectors[start : start + count], covariance, products[:count])
        else:
            for a in range(rank):
                products[0, a] = dot(covariance[a], vectors[start])
        failure = _gains(pivots, vectors, products[:count], gains, least, start)
        if failure != POSITIVE_DEFINITE:
            return gains, failure
        if panel > 1:
            np.dot(products[:count].T, gains[start : start + count], change)
            add_multiple(covariance.reshape(rank * rank), -1.0, change.reshape(rank * rank))
        else:
            for a in range(rank):
                add_multiple(covariance[a], -products[0, a], gains[start])
    return gains, POSITIVE_DEFINITE


@leaf_kernel
def _gains(
    pivots: np.ndarray,
    vectors: np.ndarray,
    products: np.ndarray,
    gains: np.ndarray,
    least: np.ndarray,
    start: int,
) -> int:
    """For one panel, whose `products` Σv are those of the Σ before it."""
    for i in range(len(products)):
        j, product = start + i, products[i]
        for k in range(i):
            add_multiple(product, -dot(gains[start + k], vectors[j]), products[k])
        pivots[j] += dot(vectors[j], product)
        if not least[j] < pivots[j] < np.inf:
            return j
        add_multiple(gains[j], 1.0 / pivots[j], product)
    return POSITIVE_DEFINITE


@kernel
def forward_substitute(vectors: np.ndarray, gains: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃⁻¹x."""
    _substitute(vectors, gains, x, range(x.size), True)


@kernel
def back_substitute(vectors: np.ndarray, gains: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃′⁻¹x."""
    _substitute(gains, vectors, x, range(x.size - 1, -1, -1), True)


@kernel
def times_upper(vectors: np.ndarray, gains: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃′x."""
    _substitute(gains, vectors, x, range(x.size - 1, -1, -1), False)


@kernel
def _substitute(
    left: np.ndarray, right: np.ndarray, x: np.ndarray, order: range, is_inverse: bool
) -> None:
    if left.shape[1]:
        _accumulate(left, right, x, order, is_inverse, np.zeros(left.shape[1]))


@leaf_kernel
def _accumulate(
    left: np.ndarray,
    right: np.ndarray,
    x: np.ndarray,
    order: range,
    is_inverse: bool,
    sums: np.ndarray,
) -> None:
    for j in order:
        old, earlier = x[j], dot(left[j], sums)
        x[j] = old - earlier if is_inverse else old + earlier
        add_multiple(sums, x[j] if is_inverse else old, right[j])
