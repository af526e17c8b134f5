"""The map y = Ω⁻¹α + L′⁻¹D^(−½)u, which carries a standard normal u to N(Ω⁻¹α, Ω⁻¹)."""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg import banded, bordered
from pmx_samplers.linalg.vectors import dot


class Frame(NamedTuple):
    """The factor of Ω, L⁻¹α and √D. Where Ω has no factor, its `log_determinant` is NaN."""

    factor: bordered.Factor
    shift: np.ndarray
    roots: np.ndarray
    log_determinant: float


@kernel
def frame_of(
    bands: np.ndarray, coupling: np.ndarray, corner: np.ndarray, location: np.ndarray
) -> Frame:
    """From Ω as `bordered` takes it, and α."""
    shift, tolerance = location.copy(), bordered.pivot_tolerance(location.size, False)
    factor, log_determinant, _ = bordered.eliminate(bands, coupling, corner, shift, tolerance)
    if not abs(log_determinant) < np.inf:
        return Frame(factor, shift, shift, np.nan)
    return Frame(factor, shift, bordered.root_pivots(factor), log_determinant)


@kernel
def carried(frame: Frame, u: np.ndarray) -> np.ndarray:
    """y, given u."""
    y, (factor, shift, roots, _) = np.empty(u.size), frame
    for t in range(u.size):
        y[t] = shift[t] + roots[t] * u[t]
    bordered.back_substitute(factor, y)
    return y


@kernel
def standardised(frame: Frame, y: np.ndarray) -> np.ndarray:
    """u, given y."""
    (band, reduced, small), shift, roots, _ = frame
    length, u = len(band), np.empty(y.size)
    _times_upper(band, y[:length], u[:length])
    _times_upper(small, y[length:], u[length:])
    for i in range(len(small)):
        row, element = reduced[i], y[length + i]
        for t in range(length):
            u[t] += row[t] * element
    for t in range(u.size):
        u[t] = (u[t] - shift[t]) / roots[t]
    return u


@kernel
def _times_upper(factor: np.ndarray, x: np.ndarray, product: np.ndarray) -> None:
    """product ← DL′x."""
    length, width = factor.shape
    for t in range(length):
        total = x[t]
        for k in range(1, min(width, length - t)):
            total += factor[t, k] * x[np.uintp(t + k)]
        product[t] = factor[t, 0] * total


@kernel
def pull_back(frame: Frame, gradient: np.ndarray) -> None:
    """Turn a gradient in y into that in u."""
    (band, reduced, small), _, roots, _ = frame
    length = len(band)
    banded.forward_substitute(band, gradient[:length])
    if len(small):
        scaled = np.empty(length)
        for t in range(length):
            scaled[t] = gradient[t] / band[t, 0]
        for i in range(len(small)):
            gradient[length + i] -= dot(reduced[i], scaled)
        banded.forward_substitute(small, gradient[length:])
    for t in range(gradient.size):
        gradient[t] /= roots[t]
