"""Piecewise rejection as an exact Markov transition, for every lane at once."""

import numpy as np

from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.correction import accepts
from pmx_samplers.kernels.density import (
    COVERED,
    EXCEEDED,
    EXHAUSTED,
    UNDEFINED,
    Density,
    fades_before,
    horizon,
)
from pmx_samplers.kernels.native import generator, kernel
from pmx_samplers.kernels.piecewise import Bins, draw_points, log_height

_ATTEMPTS = 500
_SUSPICIOUS = 2.0  # a log excess beyond which rounding noise is ruled out first
_STRIDES = 64.0


@kernel
def lane_density(density: Density, lane: int) -> Density:
    """One lane as a density of its own."""
    handle, point, value, axes = density
    return Density(handle, point[lane : lane + 1], value[lane : lane + 1], axes)


@kernel
def log_excesses(density: Density, bins: Bins, x: np.ndarray) -> np.ndarray:
    """log f(x)/h(x) in each lane."""
    for lane in range(x.size):
        density.point[lane] = x[lane]
    run(density.handle)
    excess = np.empty(x.size)
    for lane in range(x.size):
        edges, heights = bins.edges[lane], bins.heights[lane]
        low, high = 0, heights.size
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if edges[middle] <= x[lane] else (low, middle)
        excess[lane] = density.value[lane] - log_height(edges, heights, low, x[lane])
    return excess


@kernel
def transition(
    density: Density, bins: Bins, limit: float, x: np.ndarray, starting: bool, stream: np.ndarray
) -> tuple[int, int, int]:
    """Move each entry of `x` by a draw under its envelope, and the correction.

    Returns the worst outcome, the number of lanes that were not COVERED at both ends of the move,
    and the number of proposals. For UNDEFINED, the second is the lane, and `x` holds its point.
    A lane stays put if its envelope peaks beyond ±`limit`, where a density has no mode but
    overflow.
    """
    rng = generator(stream)
    current = log_excesses(density, bins, x)
    points, proposed = np.empty((1, x.size)), np.empty(x.size)
    proposals = draw_points(density, bins, points, proposed, _ATTEMPTS, _ATTEMPTS, stream)[2]
    worst, troubled = COVERED, 0
    for lane in range(x.size):
        if not current[lane] < np.inf:
            return UNDEFINED, lane, proposals
        y, excess = points[0, lane], proposed[lane]
        if not excess <= _SUSPICIOUS or max(abs(y), abs(x[lane])) > limit:
            mode, peak = _top(bins, lane)
            if abs(mode) > limit:
                excess = -np.inf
            elif _is_artifact(lane_density(density, lane), mode, peak, y, excess):
                continue  # the true density is zero there, so the move is refused
        if np.isnan(excess):
            x[lane] = y
            return UNDEFINED, lane, proposals
        if excess == -np.inf:
            outcome = EXHAUSTED
        else:
            outcome = EXCEEDED if max(current[lane], excess) > 0.0 else COVERED
            if accepts(rng, current[lane], excess, starting):
                x[lane] = y
        worst, troubled = max(worst, outcome), troubled + (outcome != COVERED)
    return worst, troubled, proposals


@kernel
def _top(bins: Bins, lane: int) -> tuple[float, float]:
    """A finite edge of the highest bin, and its height."""
    highest = bins.heights[lane].argmax()
    return bins.edges[lane, max(highest, 1)], bins.heights[lane, highest]


@kernel
def _is_artifact(density: Density, mode: float, peak: float, y: float, excess: float) -> bool:
    """Whether the value at `y`, undefined or far above the envelope, is a failure of arithmetic."""
    start, step = np.full(1, mode), np.full(1, y - mode)
    if np.isnan(excess):
        return fades_before(density, start, step, peak)
    step[0] /= _STRIDES
    return excess > _SUSPICIOUS and horizon(density, start, step, peak, _STRIDES) < np.inf
