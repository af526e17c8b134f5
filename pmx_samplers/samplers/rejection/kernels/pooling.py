"""A max-pooled envelope on a finite interval.

A *profile* holds the log density at enough nodes for it to be monotone from one to the next: the
knots of a shape-preserving table, or a fine grid search with every peak located. The maximum over a
bin is then the maximum over its nodes.
"""

from collections.abc import Callable

import numpy as np

from pmx_samplers.core.kernels.density import EnvelopeError

TARGET_ACCEPTANCE = 0.98
"""Refinement stops here."""

_HALVINGS = 10  # in each of the three stages of locating a peak
_ROUNDS = 200


class Profile:
    """The `values` of a vectorised log density at sorted `nodes`."""

    def __init__(self, logf: Callable[[np.ndarray], np.ndarray], nodes: np.ndarray) -> None:
        self._logf = logf
        self.nodes, self.values = nodes, logf(nodes)

    def add(self, nodes: np.ndarray) -> None:
        """Evaluate the density at more nodes."""
        self._merge(nodes, self._logf(nodes))

    def locate_peaks(self) -> None:
        """Add the top of each local maximum, by halving the cells beside it."""
        values = self.values
        tops = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        left, x, right = (self.nodes[tops + shift] for shift in (-1, 0, 1))
        height, stages = values[tops], []
        for _ in range(3):
            for _ in range(_HALVINGS):
                grid = np.array([left, 0.5 * (left + x), x, 0.5 * (x + right), right])
                heights = np.array([self._logf(grid[1]), height, self._logf(grid[3])])
                best, columns = heights.argmax(axis=0), np.arange(x.size)
                left, x, right = (grid[best + shift, columns] for shift in range(3))
                height = heights[best, columns]
            stages.append(height)
        # Towards a pole the log density gains as much in the last stage as in the one before.
        earlier, later = np.diff(stages, axis=0)
        if (poles := x[(later > 0.01) & (later > 0.5 * earlier) & (earlier > 0.01)]).size:
            raise EnvelopeError(
                f"The density is unbounded near {round(poles[0], 9):.6g}, so no step function "
                "covers it. Sample a transformed variable, or use RatioOfUniformsSampler with "
                'box_cox="auto".'
            )
        self._merge(x, height)

    def pool(self, edges: np.ndarray, reduce: np.ufunc = np.maximum) -> np.ndarray:
        """The highest log density in each bin, or the lowest. The `edges` must be nodes."""
        cells = reduce(self.values[:-1], self.values[1:])
        return reduce.reduceat(cells, np.searchsorted(self.nodes, edges[:-1]))

    def refine(self, edges: np.ndarray, most: int) -> np.ndarray:
        """Halve the bins that waste most, until TARGET_ACCEPTANCE or `most` bins are reached."""
        for _ in range(_ROUNDS):
            top = self.values.max()
            density = np.exp(self.values - top)
            cells = 0.5 * (density[:-1] + density[1:]) * np.diff(self.nodes)
            mass = np.add.reduceat(cells, np.searchsorted(self.nodes, edges[:-1]))
            envelope = np.exp(self.pool(edges) - top) * np.diff(edges)
            room = most - mass.size
            if room <= 0 or mass.sum() >= TARGET_ACCEPTANCE * envelope.sum():
                break
            waste = envelope - mass
            count = np.count_nonzero(waste >= min(waste.mean(), waste.max()))
            worst = np.argsort(-waste)[: min(room, count)]
            middles = 0.5 * (edges[worst] + edges[worst + 1])
            self.add(middles)
            edges = np.union1d(edges, middles)
        return edges

    def _merge(self, nodes: np.ndarray, values: np.ndarray) -> None:
        self.nodes, first = np.unique(np.append(self.nodes, nodes), return_index=True)
        self.values = np.append(self.values, values)[first]
