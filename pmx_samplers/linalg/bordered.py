"""The solver for a band with a dense border: Ω = [[B, C′], [C, D]].

The border's marginal has the precision S = D − CB⁻¹C′. Given the border, the rest has B. With q
border elements all of it costs O(T(b + q)² + q³).

Rue and Held (2005), Gaussian Markov Random Fields, chapter 2.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import kernel, with_methods
from pmx_samplers.linalg import banded
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.vectors import dot


@with_methods
class BorderedFactor(NamedTuple):
    """The factor of B, the rows of C times the inverse of its L′, and the factor of S."""

    band: np.ndarray
    reduced: np.ndarray
    small: np.ndarray

    @kernel
    def pivots(self) -> np.ndarray:
        band, _, small = self
        pivots = np.empty(len(band) + len(small))
        for t in range(len(band)):
            pivots[t] = band[t, 0]
        for i in range(len(small)):
            pivots[len(band) + i] = small[i, 0]
        return pivots

    @kernel
    def forward_substitute(self, x: np.ndarray) -> None:
        band, reduced, small = self
        length = len(band)
        banded.forward_substitute(band, x[:length])
        if len(small):
            scaled = np.empty(length)
            for t in range(length):
                scaled[t] = x[t] / band[t, 0]
            for i in range(len(small)):
                x[length + i] -= dot(reduced[i], scaled)
            banded.forward_substitute(small, x[length:])

    @kernel
    def back_substitute(self, x: np.ndarray) -> None:
        band, reduced, small = self
        length = len(band)
        banded.back_substitute(small, x[length:])
        for i in range(len(small)):
            row, solved = reduced[i], x[length + i]
            for t in range(length):
                x[t] -= row[t] * solved
        banded.back_substitute(band, x[:length])

    @kernel
    def times_upper(self, x: np.ndarray) -> np.ndarray:
        band, reduced, small = self
        length, product = len(band), np.empty(x.size)
        _times_upper(band, x[:length], product[:length])
        _times_upper(small, x[length:], product[length:])
        for i in range(len(small)):
            row, element = reduced[i], x[length + i]
            for t in range(length):
                product[t] += row[t] * element
        return product


@with_methods
class Bordered(NamedTuple):
    """`shape` is b + 1, T and q. The storage has B in lower band form, C, and D as B is."""

    shape: np.ndarray

    @kernel
    def dense_rows(self, storage: np.ndarray) -> None:
        return None

    @kernel
    def eliminate(
        self, storage: np.ndarray, x: np.ndarray, tolerance: float
    ) -> tuple[BorderedFactor, float, int]:
        width, length, border = self.shape[0], self.shape[1], self.shape[2]
        rows = storage[: (width + border) * length].reshape((width + border, length))
        band, failure = banded.eliminate(rows[:width], tolerance, x[:length])
        if failure != POSITIVE_DEFINITE or not border:
            return BorderedFactor(band, band[:0], band[:0]), banded.log_determinant(band), failure
        corner = storage[rows.size : rows.size + border * border].reshape((border, border))
        reduced, schur = _border(band, rows[width:], corner, x)
        small, failure = banded.eliminate(schur, tolerance, x[length:])
        for i in range(border - 1 if failure == POSITIVE_DEFINITE else -1, -1, -1):
            failure = i if small[i, 0] <= tolerance * corner[0, i] else failure
        log_determinant = banded.log_determinant(band) + banded.log_determinant(small)
        failure += 0 if failure == POSITIVE_DEFINITE else length
        return BorderedFactor(band, reduced, small), log_determinant, failure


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
def _times_upper(factor: np.ndarray, x: np.ndarray, product: np.ndarray) -> None:
    length, width = factor.shape
    for t in range(length):
        total = x[t]
        for k in range(1, min(width, length - t)):
            total += factor[t, k] * x[np.uintp(t + k)]
        product[t] = factor[t, 0] * total
