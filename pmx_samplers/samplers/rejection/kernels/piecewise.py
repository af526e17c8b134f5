"""Rejection under a step function, given its bins.

Choose a bin with probability ∝ height × width, a uniform point x in it, and accept with
probability f(x)/height. An outer bin may be infinite: there the envelope falls like
(1 + distance/scale)⁻², from the bin's height at its finite edge.

Several independent scalars, a *batch*, are drawn in lockstep, so that one run of a callback
that maps ``point[b]`` to ``value[b]`` serves them all. Each array has a row per element.

Devroye (1986), Non-Uniform Random Variate Generation, chapter VIII.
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
    """Join an alias table to an envelope, of which each element has some height above −inf."""
    thresholds, aliases = np.empty(heights.shape), np.empty(heights.shape, np.int64)
    masses = np.empty(heights.shape[1])
    for b in range(len(heights)):
        top = heights[b].max()
        for i in range(masses.size):
            masses[i] = np.exp(heights[b, i] - top) * width(edges[b], i)
        own, other = alias_table(masses)
        for i in range(masses.size):
            thresholds[b, i], aliases[b, i] = own[i], other[i]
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
    """The log of each element's envelope at `x`."""
    heights = np.empty(x.size)
    for b, edges in enumerate(bins.edges):
        i = min(np.searchsorted(edges, x[b], side="right"), edges.size - 1) - 1
        heights[b] = _log_height(edges, bins.heights[b], i, x[b])
    return heights


@kernel
def tops(density: Density, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The height of each element's weightiest bin, and whether that lies short of overflow."""
    peaks, bounded = np.empty(len(bins.edges)), np.empty(len(bins.edges), np.bool_)
    for b, edges in enumerate(bins.edges):
        most = -np.inf
        for i, height in enumerate(bins.heights[b]):
            if height + np.log(width(edges, i)) > most:
                most, peaks[b] = height + np.log(width(edges, i)), height
                bounded[b] = abs(edges[max(i, 1)]) < density.axes[b]["limit"]
    return peaks, bounded


@kernel
def draw_points(
    density: Density, bins: Bins, points: np.ndarray, attempts: int, budget: int, stream: np.ndarray
) -> tuple[int, int, np.ndarray, np.ndarray]:
    """Fill the rows of `points` with draws from min(f, h), until one is not covered throughout.

    A row gets `attempts` rounds, and none starts once `budget` is spent. Returns the numbers of
    covered rows and of proposals; and for the last row tried, which elements got a point, and log f
    there unless it was squeezed. That may be a failure, which is the caller's to vet.
    """
    rng = generator(stream)
    edges, heights, squeezes = unowned(bins.edges), unowned(bins.heights), unowned(bins.squeezes)
    thresholds, aliases = unowned(bins.thresholds), unowned(bins.aliases)
    density, points, batch, proposals = borrowed(density), unowned(points), len(edges), 0
    ceiling, level = np.empty(batch), np.empty(batch)
    drawn, values = np.zeros(batch, np.bool_), np.full(batch, -np.inf)
    for row in range(len(points)):
        drawn[:], covered, waiting = False, True, batch
        for _ in range(min(attempts, budget - proposals)):
            proposals += waiting
            for b in range(batch):
                if not drawn[b]:
                    i = draw_alias(thresholds[b], aliases[b], rng.random())
                    x = points[row, b] = _point_in(edges[b], i, rng.random())
                    level[b] = rng.random()
                    ceiling[b] = _log_height(edges[b], heights[b], i, x)
                    if level[b] < squeezes[b, i]:
                        drawn[b], waiting = True, waiting - 1
            if waiting:
                for b, value in enumerate(evaluate(density, points[row])):
                    if not (drawn[b] or np.exp(value - ceiling[b]) <= level[b]):
                        drawn[b], values[b], waiting = True, value, waiting - 1
                        covered &= value <= ceiling[b]
            if not waiting:
                break
        if waiting or not covered:
            return row, proposals, drawn, values
    return len(points), proposals, drawn, values


@kernel
def transition(
    density: Density, bins: Bins, state: Evaluated, moved: Evaluated, stream: np.ndarray
) -> Report:
    """Write to `moved` an exact move from `state`: a draw in each element, and its correction."""
    (x, values), y = state, np.empty((1, state[0].size))
    _, proposals, drawn, found = draw_points(density, bins, y, _ATTEMPTS, _ATTEMPTS, stream)
    (peaks, bounded), heights = tops(density, bins), log_envelope(bins, y[0])
    doubted = np.empty(x.size, np.bool_)
    for b in range(x.size):
        drawn[b] &= bounded[b]
        found[b] = found[b] if drawn[b] else -np.inf
        doubted[b] = found[b] > heights[b] + _SUSPICIOUS
    found, own = vetted(density, x, peaks, y[0], found, doubted), log_envelope(bins, x)
    rng, worst, exceeded = generator(stream), 0.0, 0
    for b in range(x.size):
        moved[0][b], moved[1][b] = x[b], values[b]
        if found[b] > -np.inf:
            current = max(0.0, values[b] - own[b])
            proposed = max(0.0, found[b] - heights[b])
            worst, exceeded = max(worst, current), exceeded + (current + proposed > 0.0)
            if accepts(rng, current, proposed):
                moved[0][b], moved[1][b] = y[0, b], found[b]
    return worst, proposals, exceeded, x.size - drawn.sum()
