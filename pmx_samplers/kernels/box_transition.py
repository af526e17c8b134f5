"""The ratio of uniforms as an exact Markov transition, on the point in ``density.point``.

Both transitions return the outcome of the draw, which is EXCEEDED if either end of the move lies
above the envelope, and the number of proposals. A point that is UNDEFINED is left in place.
"""

import numpy as np

from pmx_samplers.kernels.correction import accepts
from pmx_samplers.kernels.density import (
    EXCEEDED,
    EXHAUSTED,
    UNDEFINED,
    Density,
    from_original,
    log_density,
    log_density_along,
    restore,
    to_original,
)
from pmx_samplers.kernels.mode import approach_mode
from pmx_samplers.kernels.native import generator, kernel
from pmx_samplers.kernels.ratio_of_uniforms import Envelope, draw_points, log_envelope, standardize

_ATTEMPTS = 1000  # times 2ᵈ, which is about how the acceptance falls


@kernel
def transition(
    density: Density, envelope: Envelope, last: np.ndarray, starting: bool, stream: np.ndarray
) -> tuple[int, int]:
    """Move the point by a draw under `envelope`, and its correction.

    `last` keeps the resulting point, its coordinates z and its log density, end to end. While
    the density stays the same, that saves an evaluation; fill it with NaN when it changes.
    """
    d = density.point.size
    x, z = last[:d], last[d : 2 * d]
    if not _equal(x, density.point):
        _copy(density.point, x)
        w = from_original(density.axes, x)
        _copy(standardize(envelope, w), z)
        last[2 * d] = log_density(density, w)
        if not last[2 * d] < np.inf:
            x[0] = np.nan
            return UNDEFINED, 0
    current = last[2 * d] - envelope.peak - log_envelope(envelope.sides, envelope.r, z)

    points, new_z = np.empty((1, d)), np.empty(d)
    outcome, _, proposals, value = draw_points(
        density, envelope, points, new_z, _ATTEMPTS << d, stream
    )
    if outcome == UNDEFINED:
        _copy(restore(density.axes, points)[0], density.point)
        return outcome, proposals
    if outcome != EXHAUSTED:
        proposed = value - envelope.peak - log_envelope(envelope.sides, envelope.r, new_z)
        if accepts(generator(stream), current, proposed, starting):
            _copy(restore(density.axes, points)[0], x)
            _copy(new_z, z)
            last[2 * d] = value
        outcome = EXCEEDED if current > 0.0 else outcome
    _copy(x, density.point)
    return outcome, proposals


@kernel
def follow(
    density: Density,
    frozen: Envelope,
    rotate: bool,
    limits: np.ndarray,
    frame: np.ndarray,
    last: np.ndarray,
    starting: bool,
    stream: np.ndarray,
) -> tuple[int, int]:
    """A `transition` for a density that has changed: find its mode, and carry the box there.

    The search starts from `frozen`, whose `peak` is the headroom above the mode, so it knows
    nothing of the current point. `frame` receives the columns and, in its last row, the center.
    The log density in `last` becomes relative to the mode. If there is no mode within ±`limits`,
    that is NaN, the move is a random walk, and the outcome is EXHAUSTED.
    """
    d = density.point.size
    x, center, columns = density.point.copy(), frame[d], frame[:d]
    _copy(frozen.center, center)
    for i in range(d):
        _copy(frozen.columns[i], columns[i])
    peak = approach_mode(density, center, columns)
    if peak == -np.inf and _enter_support(density, center, columns):
        peak = approach_mode(density, center, columns)
    for i in range(d):
        if not abs(to_original(density.axes[i], center[i])[0]) < limits[i]:
            peak = np.nan
    last[:] = np.nan
    if not np.isfinite(peak):
        return _walk(density, x, frozen.columns, stream), 1
    if not rotate:
        _unrotate(columns)

    _copy(x, density.point)
    envelope = Envelope(center, columns, peak + frozen.peak, frozen.sides, frozen.r)
    result = transition(density, envelope, last, starting, stream)
    last[2 * d] -= peak
    return result


@kernel
def _enter_support(density: Density, center: np.ndarray, columns: np.ndarray) -> bool:
    """Move `center` along a column, or along all, to a point of positive density."""
    d = center.size
    distance = 0.5
    while distance < 1e6:
        for axis in range(d + 1):
            step = np.zeros(d)
            for i in range(d):
                for j in range(d):
                    step[j] += columns[i, j] * (axis in (i, d))
            for t in (distance, -distance):
                if np.isfinite(log_density_along(density, center, step, t)):
                    for j in range(d):
                        center[j] += t * step[j]
                    return True
        distance *= 1.3
    return False


@kernel
def _walk(density: Density, x: np.ndarray, columns: np.ndarray, stream: np.ndarray) -> int:
    """A random-walk Metropolis step from `x`, so that a chain without an envelope still moves."""
    rng = generator(stream)
    w, step = from_original(density.axes, x), np.zeros(x.size)
    for i in range(x.size):
        length = rng.standard_normal()
        for j in range(x.size):
            step[j] += length * columns[i, j]
    current = log_density(density, w)
    if not current < np.inf:
        return UNDEFINED
    proposed = log_density_along(density, w, step, 1.0)
    if not current - rng.standard_exponential() < proposed < np.inf:
        _copy(x, density.point)
    return EXHAUSTED


@kernel
def _unrotate(columns: np.ndarray) -> None:
    """Keep the marginal scales only."""
    for j in range(len(columns)):
        for i in range(j + 1, len(columns)):
            columns[j, j], columns[i, j] = np.hypot(columns[j, j], columns[i, j]), 0.0


@kernel
def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    same = True
    for i in range(one.size):
        same &= one[i] == other[i]
    return same


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.size):  # a slice assignment takes Numba seconds to compile
        target[i] = source[i]
