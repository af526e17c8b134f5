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

from pmx_samplers.kernels.alias import alias_table, draw_alias
from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.density import (
    COVERED,
    EXCEEDED,
    EXHAUSTED,
    UNDEFINED,
    Density,
    borrowed,
    unowned,
)
from pmx_samplers.kernels.native import generator, kernel

MAX_BINS = 1_000_000
"""The most bins in one envelope."""
PATROL = 0.002
"""The share of proposals that may go where no density was seen, in case there is some."""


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
def log_height(edges: np.ndarray, heights: np.ndarray, i: int, x: float) -> float:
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
def draw_points(
    density: Density,
    bins: Bins,
    points: np.ndarray,
    excess: np.ndarray,
    attempts: int,
    budget: int,
    stream: np.ndarray,
) -> tuple[int, int, int]:
    """Fill the rows of `points` with draws from min(f, h), until one is not COVERED in every lane.

    Returns the last outcome, the number of covered rows and the number of proposals. A row gets
    `attempts` rounds, and none starts once `budget` is spent. For the last row, `excess` holds
    log max(1, f/h): NaN where f is undefined, and −inf where nothing was accepted.
    """
    rng = generator(stream)
    edges, heights, squeezes = unowned(bins.edges), unowned(bins.heights), unowned(bins.squeezes)
    thresholds, aliases = unowned(bins.thresholds), unowned(bins.aliases)
    handle, point, value, _ = borrowed(density)
    lanes, proposals = excess.size, 0
    ceiling, level = np.empty(lanes), np.empty(lanes)
    for row in range(len(points)):
        excess[:] = -np.inf
        outcome, waiting = COVERED, lanes
        for _ in range(min(attempts, budget - proposals)):
            proposals += waiting
            for lane in range(lanes):
                if excess[lane] == -np.inf:
                    i = draw_alias(thresholds[lane], aliases[lane], rng.random())
                    x = points[row, lane] = point[lane] = _point_in(edges[lane], i, rng.random())
                    level[lane] = rng.random()
                    ceiling[lane] = log_height(edges[lane], heights[lane], i, x)
                    if level[lane] < squeezes[lane, i]:
                        excess[lane], waiting = 0.0, waiting - 1
            if waiting:
                run(handle)
                for lane in range(lanes):
                    ratio = value[lane] - ceiling[lane]
                    if excess[lane] != -np.inf or np.exp(ratio) <= level[lane]:
                        continue
                    excess[lane], waiting = 0.0, waiting - 1
                    if not ratio < np.inf:
                        outcome, excess[lane] = UNDEFINED, np.nan
                    elif ratio > 0.0:
                        outcome, excess[lane] = max(outcome, EXCEEDED), ratio
            if not waiting:
                break
        if waiting or outcome != COVERED:
            return (max(outcome, EXHAUSTED) if waiting else outcome), row, proposals
    return COVERED, len(points), proposals
