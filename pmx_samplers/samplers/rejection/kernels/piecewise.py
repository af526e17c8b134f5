"""Rejection under a step function, given its bins.

Choose a bin with probability ∝ height × width, a uniform point x in it, and accept with
probability f(x)/height. An outer bin may be infinite: there the envelope falls like
(1 + distance/scale)⁻², from the bin's height at its finite edge.

Several independent scalars, the *lanes*, are drawn in lockstep, so that one run of a callback
that maps ``point[lane]`` to ``value[lane]`` serves them all. Each array has a row per lane.
"""

from numbers import Integral
from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.alias import alias_table, draw_alias
from pmx_samplers.core.kernels.density import Density, Evaluated, borrowed, evaluate, unowned
from pmx_samplers.core.kernels.failure import vetted
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.samplers.rejection.kernels.correction import Report, accepts

MAX_BINS = 1_000_000
"""The most bins in one envelope."""
PATROL = 0.002
"""The share of proposals that may go where no density was seen, in case there is some."""

_ATTEMPTS = 500  # in a chain
_SUSPICIOUS = 2.0  # a log excess beyond which rounding noise is ruled out first


class Bins(NamedTuple):
    """An envelope of log `heights` between `edges`, and the alias table of its masses.

    f is known to exceed the share `squeezes` of a bin's height, so is not evaluated below that.
    """

    edges: np.ndarray
    heights: np.ndarray
    squeezes: np.ndarray
    thresholds: np.ndarray
    aliases: np.ndarray


def checked_bins(bins: int) -> int:
    """A user's `bins` as an int."""
    if not (isinstance(bins, Integral) and 1 <= int(bins) <= MAX_BINS):
        raise ValueError(f"bins must be an integer from 1 to {MAX_BINS:,}, not {bins!r}.")
    return int(bins)


@kernel
def tail_scale(edges: np.ndarray) -> float:
    """The scale of the infinite bins: half the span of the others."""
    return 0.5 * (edges[edges.size - 2] - edges[1])


@kernel
def width(edges: np.ndarray, i: int) -> float:
    """The mass of bin `i` for each unit of its height."""
    span = edges[i + 1] - edges[i]
    return span if span < np.inf else tail_scale(edges)


@kernel
def make_bins(edges: np.ndarray, heights: np.ndarray, squeezes: np.ndarray) -> Bins:
    """Join an alias table to an envelope, of which each lane has some height above −inf."""
    thresholds, aliases = np.empty(heights.shape), np.empty(heights.shape, np.int64)
    masses = np.empty(heights.shape[1])
    for lane in range(len(heights)):
        top = heights[lane].max()
        for i in range(masses.size):
            masses[i] = np.exp(heights[lane, i] - top) * width(edges[lane], i)
        own, other = alias_table(masses)
        for i in range(masses.size):
            thresholds[lane, i], aliases[lane, i] = own[i], other[i]
    return Bins(edges, heights, squeezes, thresholds, aliases)


@kernel
def _log_height(edges: np.ndarray, heights: np.ndarray, i: int, x: float) -> float:
    """The log of the envelope at `x`, which lies in bin `i`."""
    if edges[i + 1] - edges[i] < np.inf:
        return heights[i]
    distance = edges[1] - x if i == 0 else x - edges[i]
    return heights[i] - 2.0 * np.log1p(distance / tail_scale(edges))


@kernel
def _point_in(edges: np.ndarray, i: int, uniform: float) -> float:
    span = edges[i + 1] - edges[i]
    if span < np.inf:
        return edges[i] + uniform * span
    distance = tail_scale(edges) * uniform / (1.0 - uniform)
    return edges[1] - distance if i == 0 else edges[i] + distance


@kernel
def log_envelope(bins: Bins, x: np.ndarray) -> np.ndarray:
    """The log of each lane's envelope at `x`."""
    heights = np.empty(x.size)
    for lane, edges in enumerate(bins.edges):
        i = min(np.searchsorted(edges, x[lane], side="right"), edges.size - 1) - 1
        heights[lane] = _log_height(edges, bins.heights[lane], i, x[lane])
    return heights


@kernel
def tops(density: Density, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The height of each lane's weightiest bin, and whether that lies short of overflow."""
    peaks, bounded = np.empty(len(bins.edges)), np.empty(len(bins.edges), np.bool_)
    for lane, edges in enumerate(bins.edges):
        most = -np.inf
        for i, height in enumerate(bins.heights[lane]):
            if height + np.log(width(edges, i)) > most:
                most, peaks[lane] = height + np.log(width(edges, i)), height
                bounded[lane] = abs(edges[max(i, 1)]) < density.axes[lane]["limit"]
    return peaks, bounded


@kernel
def draw_points(
    density: Density, bins: Bins, points: np.ndarray, attempts: int, budget: int, stream: np.ndarray
) -> tuple[int, int, np.ndarray, np.ndarray]:
    """Fill the rows of `points` with draws from min(f, h), until one is not covered in every lane.

    A row gets `attempts` rounds, and none starts once `budget` is spent. Returns the numbers of
    covered rows and of proposals; and for the last row tried, which lanes got a point, and log f
    there unless it was squeezed. That may be a failure, which is the caller's to vet.
    """
    rng = generator(stream)
    edges, heights, squeezes = unowned(bins.edges), unowned(bins.heights), unowned(bins.squeezes)
    thresholds, aliases = unowned(bins.thresholds), unowned(bins.aliases)
    density, points, lanes, proposals = borrowed(density), unowned(points), len(edges), 0
    ceiling, level = np.empty(lanes), np.empty(lanes)
    drawn, values = np.zeros(lanes, np.bool_), np.full(lanes, -np.inf)
    for row in range(len(points)):
        drawn[:], covered, waiting = False, True, lanes
        for _ in range(min(attempts, budget - proposals)):
            proposals += waiting
            for lane in range(lanes):
                if not drawn[lane]:
                    i = draw_alias(thresholds[lane], aliases[lane], rng.random())
                    x = points[row, lane] = _point_in(edges[lane], i, rng.random())
                    level[lane] = rng.random()
                    ceiling[lane] = _log_height(edges[lane], heights[lane], i, x)
                    if level[lane] < squeezes[lane, i]:
                        drawn[lane], waiting = True, waiting - 1
            if waiting:
                for lane, value in enumerate(evaluate(density, points[row])):
                    if not (drawn[lane] or np.exp(value - ceiling[lane]) <= level[lane]):
                        drawn[lane], values[lane], waiting = True, value, waiting - 1
                        covered &= value <= ceiling[lane]
            if not waiting:
                break
        if waiting or not covered:
            return row, proposals, drawn, values
    return len(points), proposals, drawn, values


@kernel
def transition(
    density: Density, bins: Bins, state: Evaluated, moved: Evaluated, stream: np.ndarray
) -> Report:
    """Write to `moved` an exact move from `state`: a draw in each lane, and its correction."""
    (x, values), y = state, np.empty((1, state[0].size))
    _, proposals, drawn, found = draw_points(density, bins, y, _ATTEMPTS, _ATTEMPTS, stream)
    (peaks, bounded), heights = tops(density, bins), log_envelope(bins, y[0])
    doubted = np.empty(x.size, np.bool_)
    for lane in range(x.size):
        drawn[lane] &= bounded[lane]
        found[lane] = found[lane] if drawn[lane] else -np.inf
        doubted[lane] = found[lane] > heights[lane] + _SUSPICIOUS
    found, own = vetted(density, x, peaks, y[0], found, doubted), log_envelope(bins, x)
    rng, worst, exceeded = generator(stream), 0.0, 0
    for lane in range(x.size):
        moved[0][lane], moved[1][lane] = x[lane], values[lane]
        if found[lane] > -np.inf:
            current = max(0.0, values[lane] - own[lane])
            proposed = max(0.0, found[lane] - heights[lane])
            worst, exceeded = max(worst, current), exceeded + (current + proposed > 0.0)
            if accepts(rng, current, proposed):
                moved[0][lane], moved[1][lane] = y[0, lane], found[lane]
    return worst, proposals, exceeded, x.size - drawn.sum()
