"""A step function over the whole real line, from few evaluations of a density.

The height of a bin is the higher of its ends, or more where the secants of both its neighbours
rise into it: for a log-concave density that is an upper bound. The bin that wastes most is then
halved, again and again. An infinite bin is split by doubling the span, so the search follows a
density that has moved far from the grid.

The secants are those of Gilks (1992), Derivative-free adaptive rejection sampling for Gibbs
sampling, Bayesian Statistics 4, 641–649.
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
    """Bins for each element, from the sorted nodes in its row of `grid`, of which two must differ.

    Splitting stops after `splits` rounds, or once at most the share `tolerance` may be wasted,
    and at most its cube is left in the infinite bins, whose heights are mere guesses.
    """
    batch, capacity = len(grid), grid.shape[1] + splits + 2
    edges, values = np.empty((batch, capacity)), np.empty((batch, capacity))
    heights, counts = np.empty((batch, capacity - 1)), np.empty(batch, np.int64)
    for b in range(batch):
        edges[b, 0], edges[b, 1], counts[b] = -np.inf, np.inf, 2
        values[b, 0] = values[b, 1] = -np.inf
    density, x = borrowed(density), np.empty(batch)
    for node in range(grid.shape[1]):
        for b in range(batch):
            x[b] = grid[b, node]
        for b, value in enumerate(evaluate(density, x)):
            counts[b] = _insert(edges[b], values[b], counts[b], x[b], value)

    unsettled = np.full(batch, True)
    for split in range(splits + 1):
        for b in range(batch):
            if unsettled[b]:
                own = edges[b, : counts[b]]
                _fit_heights(own, values[b], heights[b], grid[b])
                worst, wasted = _waste(own, values[b], heights[b], tolerance**-2)
                unsettled[b] = wasted > tolerance and split < splits
                x[b] = _middle(own, worst)
        if not unsettled.any():
            break
        for b, value in enumerate(evaluate(density, x)):
            if unsettled[b]:
                count = _insert(edges[b], values[b], counts[b], x[b], value)
                # A bin that floating point cannot halve ends the refinement.
                unsettled[b], counts[b] = count > counts[b], count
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
    """Pad the elements to one length with empty bins, and give each real bin some mass."""
    batch, size = len(edges), counts.max()
    all_edges, all_heights = np.empty((batch, size)), np.full((batch, size - 1), -np.inf)
    for b in range(batch):
        own, count = edges[b, : counts[b]], counts[b] - 1
        top, total = heights[b, :count].max(), 0.0
        for i in range(count):
            if heights[b, i] - top > _NEGLIGIBLE:
                total += np.exp(heights[b, i] - top) * width(own, i)
        for i in range(count):
            least = top + np.log(PATROL * total / (count * width(own, i)))
            all_heights[b, i if i < count - 1 else size - 2] = max(heights[b, i], least)
        for i in range(size - 1):
            all_edges[b, i] = own[min(i, count - 1)]
        all_edges[b, size - 1] = np.inf
    return make_bins(all_edges, all_heights, np.zeros(all_heights.shape))
