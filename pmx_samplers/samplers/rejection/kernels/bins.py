"""A step function over the whole real line, from few evaluations of a density.

The height of a bin is the higher of its ends, or more where the secants of both its neighbours
rise into it: for a log-concave density that is an upper bound. The bin that wastes most is then
halved, again and again. An infinite bin is split by doubling the span, so the search follows a
density that has moved far from the grid.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, borrowed, evaluate
from pmx_samplers.core.kernels.failure import sought
from pmx_samplers.jit.native import kernel
from pmx_samplers.samplers.rejection.kernels.piecewise import (
    PATROL,
    Bins,
    make_bins,
    tail_scale,
    width,
)

_MARGIN = 0.01
_NEGLIGIBLE = -60.0


@kernel
def fit_bins(density: Density, grid: np.ndarray, splits: int, tolerance: float) -> Bins:
    """Bins for each lane, from the sorted nodes in its row of `grid`, of which two must differ.

    Splitting stops after `splits` rounds, or once at most the share `tolerance` may be wasted,
    and at most its cube is left in the infinite bins, whose heights are mere guesses.
    """
    lanes, capacity = len(grid), grid.shape[1] + splits + 2
    edges, values = np.empty((lanes, capacity)), np.empty((lanes, capacity))
    heights, counts = np.empty((lanes, capacity - 1)), np.empty(lanes, np.int64)
    for lane in range(lanes):
        edges[lane, 0], edges[lane, 1], counts[lane] = -np.inf, np.inf, 2
        values[lane, 0] = values[lane, 1] = -np.inf
    density, x = borrowed(density), np.empty(lanes)
    for node in range(grid.shape[1]):
        for lane in range(lanes):
            x[lane] = grid[lane, node]
        for lane, value in enumerate(evaluate(density, x)):
            counts[lane] = _insert(edges[lane], values[lane], counts[lane], x[lane], value)

    unsettled = np.full(lanes, True)
    for split in range(splits + 1):
        for lane in range(lanes):
            if unsettled[lane]:
                own = edges[lane, : counts[lane]]
                _fit_heights(own, values[lane], heights[lane], grid[lane])
                worst, wasted = _waste(own, values[lane], heights[lane], tolerance**-2)
                unsettled[lane] = wasted > tolerance and split < splits
                x[lane] = _middle(own, worst)
        if not unsettled.any():
            break
        for lane, value in enumerate(evaluate(density, x)):
            if unsettled[lane]:
                count = _insert(edges[lane], values[lane], counts[lane], x[lane], value)
                # A bin that floating point cannot halve ends the refinement.
                unsettled[lane], counts[lane] = count > counts[lane], count
    return _packed(edges, heights, counts)


@kernel
def _insert(edges: np.ndarray, values: np.ndarray, count: int, x: float, value: float) -> int:
    """Add a node in its place, unless it is there. Returns the new count."""
    place = count - 1
    while place > 1 and edges[place - 1] > x:
        place -= 1
    if not edges[place - 1] < x < edges[place]:
        return count
    for i in range(count, place, -1):
        edges[i], values[i] = edges[i - 1], values[i - 1]
    edges[place], values[place] = x, sought(value)
    return count + 1


@kernel
def _extension(near: float, far: float, stretch: float) -> float:
    """The most that a concave function can reach, `stretch` times as far again beyond `near`."""
    return near + max(near - far, 0.0) * stretch if min(near, far) > -np.inf else np.inf


@kernel
def _fit_heights(
    edges: np.ndarray, values: np.ndarray, heights: np.ndarray, grid: np.ndarray
) -> None:
    count, top = edges.size - 1, -np.inf
    for i in range(count):
        bound, span = np.inf, width(edges, i)
        if i > 1:
            bound = _extension(values[i], values[i - 1], span / (edges[i] - edges[i - 1]))
        if i < count - 2:
            stretch = span / (edges[i + 2] - edges[i + 1])
            bound = min(bound, _extension(values[i + 1], values[i + 2], stretch))
        ends = max(values[i], values[i + 1])
        heights[i] = _MARGIN + (max(ends, bound) if bound < np.inf else ends + 1.0)
        top = max(top, heights[i])
    if top == -np.inf:  # the support is still to be found, and is likelier near the grid
        low, high = grid[0], grid[grid.size - 1]
        for i in range(count):
            distance = max(edges[i] - high, low - edges[i + 1], 0.0)
            heights[i] = -3.0 * np.log1p(distance / (high - low))


@kernel
def _waste(
    edges: np.ndarray, values: np.ndarray, heights: np.ndarray, tail_weight: float
) -> tuple[int, float]:
    """The bin that may waste most, and the share of the envelope that all may waste."""
    count = edges.size - 1
    top, worst, most, waste, total = heights[:count].max(), 0, -1.0, 0.0, 0.0
    for i in range(count):
        if heights[i] - top > _NEGLIGIBLE:
            mass = np.exp(heights[i] - top) * width(edges, i)
            wasted = mass * (1.0 - np.exp(min(values[i], values[i + 1]) - heights[i]))
            wasted *= 1.0 if 0 < i < count - 1 else tail_weight
            total, waste = total + mass, waste + wasted
            if wasted > most:
                worst, most = i, wasted
    return worst, waste / total


@kernel
def _middle(edges: np.ndarray, i: int) -> float:
    if i == 0:
        return edges[1] - 2.0 * tail_scale(edges)
    if i == edges.size - 2:
        return edges[i] + 2.0 * tail_scale(edges)
    return 0.5 * (edges[i] + edges[i + 1])


@kernel
def _packed(edges: np.ndarray, heights: np.ndarray, counts: np.ndarray) -> Bins:
    """Pad the lanes to one length with empty bins, and give each real bin some mass."""
    lanes, size = len(edges), counts.max()
    all_edges, all_heights = np.empty((lanes, size)), np.full((lanes, size - 1), -np.inf)
    for lane in range(lanes):
        own, count = edges[lane, : counts[lane]], counts[lane] - 1
        top, total = heights[lane, :count].max(), 0.0
        for i in range(count):
            if heights[lane, i] - top > _NEGLIGIBLE:
                total += np.exp(heights[lane, i] - top) * width(own, i)
        for i in range(count):
            least = top + np.log(PATROL * total / (count * width(own, i)))
            all_heights[lane, i if i < count - 1 else size - 2] = max(heights[lane, i], least)
        for i in range(size - 1):
            all_edges[lane, i] = own[min(i, count - 1)]
        all_edges[lane, size - 1] = np.inf
    return make_bins(all_edges, all_heights, np.zeros(all_heights.shape))
