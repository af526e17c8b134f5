"""A Gaussian whose precision is a band with a dense border: Ω = [[B, C′], [C, D]].

The border's marginal has the precision S = D − CB⁻¹C′. Given the border, the rest has B. With q
border elements all of it costs O(T(b + q)² + q³). `bands` is B and `corner` is D, both in lower
band form, and `coupling` is C.

Where that loses too many digits, `stiff` does the work from the `Rows` that Ω was summed from.

Rue and Held (2005), Gaussian Markov Random Fields, chapter 2.
"""

from typing import Any

import numpy as np

from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.linalg import banded, stiff
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.stiff import Rows
from pmx_samplers.linalg.vectors import dot

_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDING = 1e-6  # what the log density may lose, if there is a better way

Factor = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Ω = LDL′, as the factor of B, the rows of C times the inverse of its L′, and the factor of S."""


@kernel
def _border(
    factor: np.ndarray, coupling: np.ndarray, corner: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With B = LDL′, the rows of CL′⁻¹ and the bands of S. The band is eliminated from `x` too."""
    border, length = coupling.shape
    reduced, schur, scaled = coupling.copy(), np.zeros((border, border)), np.empty(length)
    for i in range(border - 1, -1, -1):
        banded.forward_substitute(factor, reduced[i])
        for t in range(length):
            scaled[t] = reduced[i, t] / factor[t, 0]
        x[length + i] -= dot(scaled, x)
        for k in range(border - i):
            schur[k, i] = corner[k, i] - dot(scaled, reduced[i + k])
    return reduced, schur


@kernel
def eliminate(
    bands: np.ndarray, coupling: np.ndarray, corner: np.ndarray, x: np.ndarray, tolerance: float
) -> tuple[Factor, float, int]:
    """The factor, log det Ω, and the row that fails, if any. x ← L⁻¹x as well.

    A row fails if its pivot is at most `tolerance` times its diagonal entry.
    """
    border, length = coupling.shape
    band, failure = banded.eliminate(bands, tolerance, x[:length])
    if failure != POSITIVE_DEFINITE:
        return (band, band, band), np.nan, failure
    if not border:
        return (band, band[:0], band[:0]), banded.log_determinant(band), failure
    reduced, schur = _border(band, coupling, corner, x)
    small, failure = banded.eliminate(schur, tolerance, x[length:])
    for i in range(border if failure == POSITIVE_DEFINITE else 0):
        if small[i, 0] <= tolerance * corner[0, i]:
            return (band, reduced, small), np.nan, length + i
    if failure != POSITIVE_DEFINITE:
        return (band, reduced, small), np.nan, length + failure
    log_determinant = banded.log_determinant(band) + banded.log_determinant(small)
    return (band, reduced, small), log_determinant, failure


@kernel
def back_substitute(factor: Factor, x: np.ndarray) -> None:
    """x ← L′⁻¹D⁻¹x."""
    band, reduced, small = factor
    length = len(band)
    banded.back_substitute(small, x[length:])
    for i in range(len(small)):
        row, solved = reduced[i], x[length + i]
        for t in range(length):
            x[t] -= row[t] * solved
    banded.back_substitute(band, x[:length])


@kernel
def root_pivots(factor: Factor) -> np.ndarray:
    """√D."""
    band, _, small = factor
    roots = np.empty(len(band) + len(small))
    for t in range(len(band)):
        roots[t] = band[t, 0]
    for i in range(len(small)):
        roots[len(band) + i] = small[i, 0]
    for t in range(roots.size):  # on its own, so that it takes vectors
        roots[t] = np.sqrt(roots[t])
    return roots


@kernel
def _solve(
    bands: np.ndarray,
    coupling: np.ndarray,
    corner: np.ndarray,
    location: np.ndarray,
    noise: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, float, int]:
    """The draw for this noise, or the mean if it is empty; log det Ω; the row that fails."""
    x = location.copy()
    factor, log_determinant, failure = eliminate(bands, coupling, corner, x, tolerance)
    if failure == POSITIVE_DEFINITE:
        if noise.size:
            roots = root_pivots(factor)
            for t in range(noise.size):
                x[t] += roots[t] * noise[t]
        back_substitute(factor, x)
    return x, log_determinant, failure


@kernel
def pivot_tolerance(size: int, has_rows: bool) -> float:
    """Summing leaves an error of about `size`·ε times its diagonal entry in a pivot."""
    return size * _EPSILON * (1.0 / _ROUNDING if has_rows else 2.0)


@kernel
def marginal(
    bands: np.ndarray, coupling: np.ndarray, corner: np.ndarray, location: np.ndarray, *parts: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The mean Ω⁻¹α, and log det Ω plus the rows' weighted squares there; NaN if that fails.

    `parts` are the fields of `Rows`.
    """
    rows, none = Rows(*parts), np.empty(0)
    tolerance = pivot_tolerance(location.size, rows.weights.size > 0)
    mean, log_determinant, failure = _solve(bands, coupling, corner, location, none, tolerance)
    squares, is_coarse = stiff.sum_of_squares(rows, mean), False
    for t in range(bands.shape[1]):  # whether the mean's last digit shows in standard deviations
        is_coarse |= bands[0, t] * mean[t] * mean[t] > (_ROUNDING / _EPSILON) ** 2
    if rows.weights.size and (failure != POSITIVE_DEFINITE or is_coarse):
        mean, log_determinant, squares, _ = stiff.solve(rows, len(bands), len(corner), none)
    return mean, np.array(log_determinant + squares)


@kernel
def draw(
    bands: np.ndarray,
    coupling: np.ndarray,
    corner: np.ndarray,
    location: np.ndarray,
    has_rows: bool,
    order: np.ndarray,
    values: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Draw N(Ω⁻¹α, Ω⁻¹) into ``values[order]``. Return −1, or the element at which that fails.

    If it `has_rows` for `draw_stiff` to take over from, it fails before many digits are lost.
    """
    noise, tolerance = normals(order.size, stream), pivot_tolerance(order.size, has_rows)
    x, _, failure = _solve(bands, coupling, corner, location, noise, tolerance)
    return _stored(x, failure, order, values)


@kernel
def draw_stiff(
    rows: Rows, width: int, border: int, order: np.ndarray, values: np.ndarray, stream: np.ndarray
) -> int:
    """The same from the rows, for a band of this `width`."""
    x, _, _, failure = stiff.solve(rows, width, border, normals(order.size, stream))
    return _stored(x, failure, order, values)


@kernel
def normals(size: int, stream: np.ndarray) -> np.ndarray:
    """Independent standard normal draws."""
    rng, noise = generator(stream), np.empty(size)
    for t in range(size):
        noise[t] = rng.standard_normal()
    return noise


@kernel
def _stored(x: np.ndarray, failure: int, order: np.ndarray, values: np.ndarray) -> int:
    if failure != POSITIVE_DEFINITE:
        return order[failure]
    for t in range(order.size):
        if not abs(x[t]) < np.inf:
            return order[t]
        values[order[t]] = x[t]
    return -1
