"""The generalized ratio of uniforms (Wakefield, Gelfand and Smith 1991), given its box.

For a density f on ℝᵈ with its peak scaled to 1, draw u uniformly in (0, 1) and v in the box, set
z = v/uʳ, and accept if uʳᵈ⁺¹ ≤ f(z). That is rejection under the envelope

    h(z) = min(1, minᵢ (bᵢ/zᵢ)^(1/r))ʳᵈ⁺¹,    bᵢ the side of the box that zᵢ faces.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.kernels.density import (
    COVERED,
    EXCEEDED,
    EXHAUSTED,
    MAX_ATTEMPTS,
    UNDEFINED,
    Density,
    borrowed,
    fades_before,
    horizon,
    log_density,
    unowned,
)
from pmx_samplers.kernels.native import generator, kernel

MAX_DIMENSION = 10
"""A normal accepts one proposal in 1,000 here, and less than half as many with each further one."""

_NEAR = 8.0  # standard deviations within which rounding noise is not looked for


class Envelope(NamedTuple):
    """A box, ``sides[0] < v < sides[1]``, for the coordinates z of ``center + z @ columns``."""

    center: np.ndarray
    columns: np.ndarray
    peak: float
    sides: np.ndarray
    r: float

    @property
    def log_volume(self) -> float:
        """The log of the envelope's integral."""
        widths = (self.sides[1] - self.sides[0]) * np.abs(np.diag(self.columns))
        return float(self.peak + np.log1p(self.r * widths.size) + np.log(widths).sum())


@kernel
def standardize(envelope: Envelope, w: np.ndarray) -> np.ndarray:
    """The coordinates z of the point `w`. `columns` is lower triangular."""
    z = np.empty(w.size)
    for i in range(w.size - 1, -1, -1):
        rest = w[i] - envelope.center[i]
        for j in range(i + 1, w.size):
            rest -= z[j] * envelope.columns[j, i]
        z[i] = rest / envelope.columns[i, i]
    return z


@kernel
def log_envelope(sides: np.ndarray, r: float, z: np.ndarray) -> float:
    """log h(z)."""
    overhang = 1.0
    for i in range(z.size):
        overhang = max(overhang, z[i] / sides[int(z[i] > 0.0), i])
    return -(z.size + 1.0 / r) * np.log(overhang)


@kernel
def _is_artifact(
    density: Density, envelope: Envelope, z: np.ndarray, w: np.ndarray, value: float
) -> bool:
    """Whether `value`, undefined or above the envelope, is only a failure of arithmetic."""
    radius = 1.0
    for coordinate in z:
        radius = max(radius, abs(coordinate))
    step = np.empty(w.size)
    for i in range(w.size):
        step[i] = (w[i] - envelope.center[i]) / (radius if value < np.inf else 1.0)
    if not value < np.inf:
        return fades_before(density, envelope.center, step, envelope.peak)
    if radius < _NEAR:
        return False
    return horizon(density, envelope.center, step, envelope.peak, radius) < np.inf


@kernel
def draw_points(
    density: Density,
    envelope: Envelope,
    points: np.ndarray,
    z: np.ndarray,
    budget: int,
    stream: np.ndarray,
) -> tuple[int, int, int, float]:
    """Fill the rows of `points` with draws of w from min(f, h), until one is not COVERED.

    Returns the last outcome, the number of covered rows, the number of proposals, which is at
    most `budget`, and the log density of the last point. That point is left in the row after the
    covered ones if it is at fault, and its coordinates in `z`.
    """
    rng = generator(stream)
    center, columns, peak, sides, r = envelope
    density, points, z, sides = borrowed(density), unowned(points), unowned(z), unowned(sides)
    d, proposals, value = z.size, 0, -np.inf
    for row in range(len(points)):
        w = points[row]
        for _ in range(min(MAX_ATTEMPTS, budget - proposals)):
            proposals += 1
            minus_log_u = rng.standard_exponential()
            stretch = np.exp(r * minus_log_u)
            for i in range(d - 1, -1, -1):
                z[i] = stretch * (sides[0, i] + (sides[1, i] - sides[0, i]) * rng.random())
                w[i] = center[i]
                for j in range(i, d):
                    w[i] += z[j] * columns[j, i]
            value = log_density(density, w)
            if value - peak < -(r * d + 1.0) * minus_log_u:
                continue
            if value - peak <= log_envelope(sides, r, z):
                break
            if not _is_artifact(density, envelope, z, w, value):
                return (EXCEEDED if value < np.inf else UNDEFINED), row, proposals, value
        else:
            return EXHAUSTED, row, proposals, value
    return COVERED, len(points), proposals, value
