"""The log density along one element, at nodes that resolve its peaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

Along = Callable[[np.ndarray], np.ndarray]
"""From nodes to their log densities. Those of an integer lie in the middle of its values."""

DEEP = 100.0
"""How far below the highest a peak says nothing of what lies between the nodes."""

VISIBLE = 7.0
"""How far below the highest a peak may show in a run."""

_FOLLOWED = 8  # peaks that are resolved however low they seem
_VALLEY = 1.0  # between two peaks
_RESOLVED = 1e14  # the depth below which rounding makes such valleys
_MANY = 4  # peaks from which there may be many more between the nodes


class Profile(NamedTuple):
    """Sorted `nodes` and their `values`."""

    nodes: np.ndarray
    values: np.ndarray
    is_integer: bool

    @classmethod
    def of(cls, along: Along, nodes: np.ndarray, is_integer: bool) -> "Profile":
        """At these nodes."""
        return cls(nodes[:0], nodes[:0], is_integer).at(along, nodes)

    def at(self, along: Along, nodes: np.ndarray) -> "Profile":
        """With these nodes too."""
        new = np.setdiff1d(np.floor(nodes) + 0.5 if self.is_integer else nodes, self.nodes)
        order = np.argsort(nodes := np.concatenate([self.nodes, new]))
        return self._replace(nodes=nodes[order], values=np.append(self.values, along(new))[order])

    def peaks(self, depth: float = _RESOLVED) -> np.ndarray:
        """The places of those within this `depth` of the highest, which comes first."""
        # Tilted a little, since of two equal nodes at one peak each would have all its prominence.
        tilted = self.values.clip(-1e299) * (1 + 4e-16 * np.arange(self.values.size))
        padded = np.concatenate([[-1e300], tilted, [-1e300]])
        found = find_peaks(padded, prominence=_VALLEY)[0] - 1
        found = found[self.values[found] > self.values.max() - depth]
        return found[np.argsort(-self.values[found])]

    @property
    def is_rugged(self) -> bool:
        """Whether it is of a real element, and has several peaks that matter."""
        return not self.is_integer and self.peaks(VISIBLE).size > 1

    @np.errstate(invalid="ignore")
    def resolved(self, along: Along, depth: float, halvings: int = 24) -> "Profile":
        """With no step of over 1 around the highest peaks, nor anywhere within this `depth`."""
        for _ in range(halvings):
            nodes, values, _ = self
            is_steep = ~(np.abs(np.diff(values)) < 1.0)
            is_split = is_steep & (np.maximum(values[1:], values[:-1]) > values.max() - depth)
            for peak in self.peaks()[:_FOLLOWED]:
                sides = slice(max(peak - 1, 0), peak + 1)
                is_split[sides] |= is_steep[sides].any()
            self = self.at(along, (nodes[1:] + nodes[:-1])[is_split] / 2)
            if self.nodes.size == nodes.size:
                break
        return self

    def unfolded(self, along: Along, low: float, high: float, most: int) -> "Profile":
        """With ever more even nodes, up to the `most`, for as long as they show more peaks."""
        count, known = max(self.nodes.size // 2, 16), _MANY / 1.3
        while 1.3 * known <= (known := self.peaks(DEEP).size) and (count := 2 * count) <= most:
            self = self.at(along, np.linspace(low, high, count + 1))
        return self

    def cells(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        """The edges of a step function over it, and its masses under this `power`, summing to 1."""
        edges, heights = self.nodes, np.maximum(self.values[1:], self.values[:-1])
        if self.is_integer:
            heights = np.where(np.diff(edges) > 1, heights, self.values[:-1])
            edges, heights = (
                np.append(edges, edges[-1] + 1) - 0.5,
                np.append(heights, self.values[-1]),
            )
        masses = np.exp(power * (heights - heights.max())) * np.diff(edges)
        return edges, masses / masses.sum()

    def width(self, peak: int) -> float:
        """About the standard deviation of the peak at this place."""
        [lows] = np.nonzero(np.append(self.values, -np.inf) < self.values[peak] - 2.0)
        last, first = lows[lows > peak].min() - 1, lows[lows < peak].max(initial=-1) + 1
        ends = self.nodes[[max(first - 1, 0), first, last, min(last + 1, self.nodes.size - 1)]]
        return max((ends[2:].sum() - ends[:2].sum()) / 8, 0.4 * self.is_integer, 1e-300)
