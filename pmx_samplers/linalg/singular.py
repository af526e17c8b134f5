"""A banded Ω that is positive definite but for a null space.

Elimination meets a pivot of 0 for each of its dimensions, and leaves out that row. What remains
differs from the product of the nonzero eigenvalues by det N′N, where N spans the null space and is
the identity in those rows.

Rue and Held (2005), Gaussian Markov Random Fields, chapter 3.
"""

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg import banded
from pmx_samplers.linalg.vectors import dot

_ZERO = 1e-10  # of its diagonal entry, a pivot that counts as 0
_LAST_ZERO = 1e-3  # the same where no other row is left to be one; rounding grows along the band


@kernel
def _eliminate(bands: np.ndarray, nullity: int) -> tuple[np.ndarray, int]:
    """The factor, with a pivot of ∞ for each 0; and their number, or −1 if Ω is indefinite."""
    width, length = bands.shape
    factor, zeros = np.zeros((length, width)), 0
    for t in range(length):
        for k in range(min(width, length - t)):
            factor[t, k] = bands[k, t]
    for t in range(length):
        pivot, reach = factor[t, 0], min(width, length - t)
        small = (_LAST_ZERO if length - t <= nullity - zeros else _ZERO) * bands[0, t]
        if abs(pivot) <= small:
            for k in range(1, reach):
                if not factor[t, k] ** 2 <= small * bands[0, t + k]:
                    return factor, -1
            pivot, zeros = np.inf, zeros + 1
        elif not 0.0 < pivot < np.inf:
            return factor, -1
        factor[t, 0] = pivot
        for k in range(1, reach):
            multiplier = factor[t, k] / pivot
            for i in range(k, reach):
                factor[t + k, i - k] -= multiplier * factor[t, i]
            factor[t, k] = multiplier
    return factor, zeros


@kernel
def log_determinant(bands: np.ndarray, nullity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log product of the nonzero eigenvalues, and the factor; as `banded_batches` has them."""
    count = int(nullity[0])
    factor, zeros = _eliminate(np.ascontiguousarray(np.asarray(bands, np.float64)), count)
    if zeros != count:
        for t in range(len(factor)):
            for k in range(factor.shape[1]):
                factor[t, k] = 0.0 if k else np.inf
        return np.array(-np.inf), factor
    unit, null, found = factor.copy(), np.zeros((count, len(factor))), 0
    for t in range(len(factor)):
        if factor[t, 0] == np.inf:
            unit[t, 0], null[found, t], found = 1.0, 1.0, found + 1
    total = banded.log_determinant(unit)
    for i in range(count):  # Gram–Schmidt
        banded.back_substitute(unit, null[i])
        for j in range(i):
            share = dot(null[i], null[j]) / dot(null[j], null[j])
            for t in range(len(factor)):
                null[i, t] -= share * null[j, t]
        total += np.log(dot(null[i], null[i]))
    return np.array(total), factor


def require_nullity(bands: np.ndarray, nullity: int) -> None:
    """Refuse an Ω whose null space has another dimension."""
    _, zeros = _eliminate(np.array(bands, np.float64, order="C"), nullity)
    if zeros < 0:
        raise ValueError(
            "The precision has a negative eigenvalue, or more zero ones than its nullity of "
            f"{nullity}. It must be positive definite but for its null space, to working precision."
        )
    if zeros != nullity:
        raise ValueError(
            f"The precision has a null space of dimension {zeros}, so `nullity` is not {nullity}."
        )


@kernel
def refuse_draw(bands: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Raises, since an improper density has no draws."""
    if noise.size:
        raise NotImplementedError(
            "A PrecisionMvNormal with a nullity is improper, and has no draws. Leave it out of "
            "the prior predictive with `var_names`, or add a positive diagonal."
        )
    return np.zeros(noise.shape)
