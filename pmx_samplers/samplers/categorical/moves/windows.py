"""The windows of a discrete update: where they lie in each pass, and what tuning learns of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.categorical.kernels import windows
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements

_DESCENTS = 5
_FIRST_EPOCH = 16  # sweeps; each later one is as long as all before it


class Windows:
    """Writes the bounds and strides of `elements`. The anchors and strides of `tiles` are learned.

    A step that sums the variable out reads those two as well, and sums over the same tile.
    """

    def __init__(self, elements: Elements, tiles: windows.Tiles, stream: np.ndarray) -> None:
        self._elements, self._tiles, self._stream = elements, tiles, stream
        self.place_tiles = bind(windows.place_tiles, elements, tiles)
        self._place_at_random = entry(windows.place_at_random, elements, tiles, 0, stream)
        self.restore(None)

    def passes(self, tune: bool) -> Iterator[None]:
        """Place the windows for each draw of one sweep, in turn."""
        state = self._elements.state
        self.place_tiles()
        yield
        if not self._sweeps:
            yield from self._explore(state)
        self.place_at_random()
        yield
        self._sweeps += 1
        if shift := _shift(self._sweeps) - _shift(self._sweeps - 1):
            self._tiles.anchors[:] += shift * self._tiles.strides
        if tune:
            self._learn(state)

    def _explore(self, state: np.ndarray) -> Iterator[None]:
        """Close in on the mass from every distance, and do so again to see how wide it is."""
        reach, seen = int(np.max(self._tiles.highest - self._tiles.lowest)), []
        for _ in range(_DESCENTS):
            for octave in range(min(reach.bit_length(), windows.FARTHEST), -1, -1):
                self.place_at_random(octave)
                yield
            seen.append(state.copy())
            reach = min(reach, int(np.max(np.abs(state))) + 1)
        self._seen = np.array([np.min(seen[1:], axis=0), np.max(seen[1:], axis=0)])
        windows.fit_tiles(self._tiles, *self._seen)

    def place_at_random(self, octave: int = -1) -> None:
        """Give each element a random window, by default of a random stride."""
        self._place_at_random(self._elements, self._tiles, octave, self._stream)

    def _learn(self, state: np.ndarray) -> None:
        low, high = self._seen
        np.minimum(low, state, out=low)
        np.maximum(high, state, out=high)
        if self._sweeps >= _FIRST_EPOCH and self._sweeps.bit_count() == 1:
            windows.fit_tiles(self._tiles, low, high)
            self._seen[:] = state

    @property
    def learned(self) -> dict[str, Any]:
        """A copy of all that the chain has learned."""
        anchors, strides, seen = (x.copy() for x in (*self._tiles[2:], self._seen))
        return {"anchors": anchors, "strides": strides, "seen": seen, "sweeps": self._sweeps}

    def restore(self, learned: dict[str, Any] | None) -> None:
        """Take up a saved `learned`, or start a chain."""
        size = self._elements.state.size
        if learned is None or learned["anchors"].size != size:
            anchors = np.clip(-windows.TILE // 2, self._tiles.lowest, self._tiles.highest)
            learned = {"anchors": anchors, "strides": 1, "seen": np.zeros((2, size)), "sweeps": 0}
        self._tiles.anchors[:], self._tiles.strides[:] = learned["anchors"], learned["strides"]
        self._seen, self._sweeps = np.array(learned["seen"], np.int64), learned["sweeps"]


def _shift(sweep: int) -> int:
    """In strides. Every fourth sweep has its tiles elsewhere, so that no edge holds a sum back."""
    return (13 * (sweep // 4) + 7) % windows.TILE if sweep % 4 == 3 else 0
