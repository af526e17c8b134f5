"""The generalized ratio of uniforms (Wakefield, Gelfand and Smith 1991), given its boxes.

For a density f on ℝᵈ with its peak scaled to 1, draw u uniformly in (0, 1) and v in the box, set
z = v/uʳ, and accept if uʳᵈ⁺¹ ≤ f(z). That is rejection under the envelope

    h(z) = min(1, minᵢ (bᵢ/zᵢ)^(1/r))ʳᵈ⁺¹,    bᵢ the side of the box that zᵢ faces.

Modes that lie far apart get a box each, and the envelope is the sum of theirs.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.density import (
    COVERED,
    EXCEEDED,
    EXHAUSTED,
    MAX_ATTEMPTS,
    Density,
    Evaluated,
    borrowed,
    evaluate,
    unowned,
)
from pmx_samplers.core.kernels.failure import vetted
from pmx_samplers.jit.native import generator, kernel, leaf_kernel
from pmx_samplers.linalg.vectors import standardize
from pmx_samplers.samplers.rejection.kernels.correction import Report, accepts

MAX_DIMENSION = 10
"""A normal accepts one proposal in 1,000 here, and less than half as many with each further one."""

_ATTEMPTS = 1000  # in a chain; times 2ᵈ, which is about how the acceptance falls
_NEAR = 8.0  # standard deviations within which rounding noise is not looked for


class Boxes(NamedTuple):
    """Boxes of the same `sides`: box k is for z in ``centers[k] + z @ columns[k]``, up to peaks[k].

    The columns are lower triangular. A box whose peak is −inf is empty.
    """

    centers: np.ndarray
    columns: np.ndarray
    peaks: np.ndarray
    sides: np.ndarray
    r: float


class Envelope(NamedTuple):
    """One box, ``sides[0] < v < sides[1]``."""

    center: np.ndarray
    columns: np.ndarray
    peak: float
    sides: np.ndarray
    r: float

    @property
    def boxes(self) -> Boxes:
        """The same, as the kernels take it."""
        return Boxes(self.center[None], self.columns[None], np.array([self.peak]), *self[3:])

    @property
    def log_volume(self) -> float:
        """The log of the envelope's integral."""
        widths = (self.sides[1] - self.sides[0]) * np.abs(np.diag(self.columns))
        return float(self.peak + np.log1p(self.r * widths.size) + np.log(widths).sum())


@leaf_kernel
def _log_shape(sides: np.ndarray, r: float, z: np.ndarray) -> float:
    """log h(z)."""
    overhang = 1.0
    for i in range(z.size):
        overhang = max(overhang, z[i] / sides[int(z[i] > 0.0), i])
    return -(z.size + 1.0 / r) * np.log(overhang) if overhang > 1.0 else 0.0


@kernel
def log_envelope(boxes: Boxes, w: np.ndarray) -> tuple[float, int]:
    """The log of the envelope at `w`, and the box that adds most to it."""
    total, most, main = -np.inf, -np.inf, 0
    for k, peak in enumerate(boxes.peaks):
        z = standardize(boxes.centers[k], boxes.columns[k], w)
        own = peak + _log_shape(boxes.sides, boxes.r, z)
        if own > most:
            most, main = own, k
        total = own if k == 0 else np.logaddexp(total, own)
    return total, main


@kernel
def log_masses(boxes: Boxes) -> np.ndarray:
    """The log of each box's integral, but for a constant."""
    masses = boxes.peaks.copy()
    for k in range(masses.size):
        for i in range(boxes.sides.shape[1]):
            masses[k] += np.log(boxes.columns[k, i, i])
    return masses


@kernel
def draw_points(
    density: Density, boxes: Boxes, points: np.ndarray, budget: int, stream: np.ndarray
) -> tuple[int, int, int, float]:
    """Fill the rows of `points` with draws from min(f, h), until one is not COVERED.

    Returns the last outcome, the number of covered rows, the number of proposals, which is at
    most `budget`, and the log density of the last point. If that EXCEEDED h, it is in the next row.
    """
    rng, shares = generator(stream), log_masses(boxes)
    top = shares.max()
    for k in range(shares.size):
        shares[k] = np.exp(shares[k] - top) + (shares[k - 1] if k else 0.0)
    centers, columns, peaks = unowned(boxes.centers), unowned(boxes.columns), unowned(boxes.peaks)
    sides, r = unowned(boxes.sides), boxes.r
    density, points = borrowed(density), unowned(points)
    d, proposals, value, z = points.shape[1], 0, -np.inf, np.empty(points.shape[1])
    for row in range(len(points)):
        w = points[row]
        for _ in range(min(MAX_ATTEMPTS, budget - proposals)):
            proposals += 1
            k, pick = 0, shares[-1] * rng.random() if peaks.size > 1 else 0.0
            while shares[k] <= pick:
                k += 1
            minus_log_u, radius = rng.standard_exponential(), 0.0
            stretch = np.exp(r * minus_log_u)
            for i in range(d - 1, -1, -1):
                z[i] = stretch * (sides[0, i] + (sides[1, i] - sides[0, i]) * rng.random())
                w[i], radius = centers[k, i], max(radius, abs(z[i]))
                for j in range(i, d):
                    w[i] += z[j] * columns[k, j, i]
            value, level = evaluate(density, w)[0], peaks[k] - (r * d + 1.0) * minus_log_u
            if value < level:
                continue
            own = peaks[k] + _log_shape(sides, r, z)
            height = own if peaks.size == 1 else log_envelope(boxes, w)[0]
            if not value <= height:
                found, doubted = np.full(1, value), np.full(1, radius > _NEAR)
                value = vetted(density, centers[k], peaks[k : k + 1], w, found, doubted)[0]
            if value > height:
                return EXCEEDED, row, proposals, value
            if value >= level + height - own:
                break
        else:
            return EXHAUSTED, row, proposals, value
    return COVERED, len(points), proposals, value


@leaf_kernel
def transition(
    density: Density, boxes: Boxes, state: Evaluated, moved: Evaluated, stream: np.ndarray
) -> Report:
    """Write to `moved` an exact move from `state`: a draw, and its correction."""
    x, y = state[0], moved[0]
    height = log_envelope(boxes, x)[0]
    budget = _ATTEMPTS << x.size if height > -np.inf else 0
    outcome, _, proposals, value = draw_points(
        density, boxes, y.reshape((1, y.size)), budget, stream
    )
    current = max(0.0, state[1][0] - height) if outcome != EXHAUSTED else 0.0
    proposed = value - log_envelope(boxes, y)[0] if outcome == EXCEEDED else 0.0
    if outcome == EXHAUSTED or not accepts(generator(stream), current, proposed):
        value = state[1][0]
        for i in range(x.size):
            y[i] = x[i]
    moved[1][0] = value
    return current, proposals, int(current + proposed > 0.0), int(outcome == EXHAUSTED)
