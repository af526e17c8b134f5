"""A Gaussian whose precision is a band with a dense border: Ω = [[B, C′], [C, D]].

The border's marginal has the precision S = D − CB⁻¹C′. Given the border, the rest has B. With q
border elements all of it costs O(T(b + q)² + q³). `bands` is B and `corner` is D, both in lower
band form, and `coupling` is C.
"""

import numpy as np

from pmx_samplers.kernels import banded
from pmx_samplers.kernels.banded import POSITIVE_DEFINITE
from pmx_samplers.kernels.native import generator, kernel


@kernel
def _eliminate(
    factor: np.ndarray, coupling: np.ndarray, corner: np.ndarray, location: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bands of S, and the border's marginal location."""
    border, length = coupling.shape
    schur, pull = np.zeros((border, border)), np.empty(border)
    for i in range(border):
        solved = banded.solve(factor, coupling[i])
        pull[i] = location[length + i] - _dot(solved, location)
        for k in range(border - i):
            schur[k, i] = corner[k, i] - _dot(solved, coupling[i + k])
    return schur, pull


@kernel
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for t in range(one.size):
        total += one[t] * other[t]
    return total


@kernel
def _solve(
    bands: np.ndarray,
    coupling: np.ndarray,
    corner: np.ndarray,
    location: np.ndarray,
    noise: np.ndarray,
    x: np.ndarray,
) -> tuple[float, int]:
    """Write the draw for this noise to x, or the mean if it is empty.

    Returns log det Ω, and POSITIVE_DEFINITE or the row that fails.
    """
    border, length = coupling.shape
    factor, failure = banded.factorize(bands)
    if failure != POSITIVE_DEFINITE:
        return np.inf, failure
    log_determinant = banded.log_determinant(factor)
    for t in range(length):
        x[t] = location[t]
    if border:
        schur, pull = _eliminate(factor, coupling, corner, location)
        small, failure = banded.factorize(schur)
        for i in range(border):  # the subtraction leaves rounding where S is singular
            if failure == POSITIVE_DEFINITE and small[i, 0] < 4e-16 * x.size * corner[0, i]:
                failure = i
        if failure != POSITIVE_DEFINITE:
            return np.inf, length + failure
        log_determinant += banded.log_determinant(small)
        _finish(small, pull, noise[length:])
        for i in range(border):
            x[length + i] = pull[i]
            for t in range(length):
                x[t] -= coupling[i, t] * pull[i]
    _finish(factor, x[:length], noise[:length])
    return log_determinant, POSITIVE_DEFINITE


@kernel
def _finish(factor: np.ndarray, x: np.ndarray, noise: np.ndarray) -> None:
    if noise.size:
        for t, value in enumerate(banded.draw(factor, x, noise)):
            x[t] = value
    else:
        banded.solve_in_place(factor, x)


@kernel
def mean_and_log_determinant(
    bands: np.ndarray, coupling: np.ndarray, corner: np.ndarray, location: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ω⁻¹α and log det Ω; the latter is +inf unless Ω is positive definite."""
    mean = np.zeros(location.size)
    log_determinant, _ = _solve(bands, coupling, corner, location, np.empty(0), mean)
    return mean, np.array(log_determinant)


@kernel
def draw(
    bands: np.ndarray,
    coupling: np.ndarray,
    corner: np.ndarray,
    location: np.ndarray,
    order: np.ndarray,
    values: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Draw N(Ω⁻¹α, Ω⁻¹) into ``values[order]``. Return −1, or the element at which that fails."""
    rng = generator(stream)
    noise, x = np.empty(order.size), np.empty(order.size)
    for t in range(order.size):
        noise[t] = rng.standard_normal()
    _, failure = _solve(bands, coupling, corner, location, noise, x)
    if failure != POSITIVE_DEFINITE:
        return order[failure]
    for t in range(order.size):
        if not abs(x[t]) < np.inf:
            return order[t]
        values[order[t]] = x[t]
    return -1
