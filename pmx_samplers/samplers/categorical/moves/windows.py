"""The windows of a discrete move: where they lie in each pass, and what tuning learns of them."""

from collections.abc import Iterator

import numpy as np

from pmx_samplers.core.move import State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.categorical.kernels import windows
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements

_DESCENTS = 5


class Windows:
    """Writes the bounds and strides of `elements`. The anchors and strides of `tiles` are learned.

    A step that sums the variable out reads those two as well, and sums over the same tile.
    """

    def __init__(self, elements: Elements, tiles: windows.Tiles, stream: np.ndarray) -> None:
        self._elements, self._tiles, self._stream = elements, tiles, stream
        self.place_tiles = bind(windows.place_tiles, elements, tiles)
        self._place_at_random = entry(windows.place_at_random, elements, tiles, 0, stream)
        self._seen = np.zeros((2, elements.state.size), np.int64)
        self.state = {"anchors": tiles.anchors, "strides": tiles.strides, "seen": self._seen}
        self._reset()

    def explore(self) -> Iterator[None]:
        """Place the windows for each draw of a chain's start, in turn.

        They close in on the mass from every distance, and do so again to see how wide it is.
        """
        self._reset()
        self.place_tiles()
        yield
        values, seen = self._elements.state, []
        reach = int(np.max(self._tiles.highest - self._tiles.lowest))
        for _ in range(_DESCENTS):
            for octave in range(min(reach.bit_length(), windows.FARTHEST), -1, -1):
                self._place_at_random(self._elements, self._tiles, octave, self._stream)
                yield
            seen.append(values.copy())
            reach = min(reach, int(np.max(np.abs(values))) + 1)
        self._seen[:] = np.min(seen[1:], axis=0), np.max(seen[1:], axis=0)
        windows.fit_tiles(self._tiles, *self._seen)

    def passes(self, sweep: int) -> Iterator[None]:
        """Place the windows for each draw of one sweep, in turn."""
        self.place_tiles()
        yield
        self._place_at_random(self._elements, self._tiles, -1, self._stream)
        yield
        if shift := _shift(sweep) - _shift(sweep - 1):
            self._tiles.anchors[:] += shift * self._tiles.strides

    def adapt(self, schedule: Schedule) -> None:
        """Lay the tiles over the range of a window's draws."""
        (low, high), values = self._seen, self._elements.state
        np.minimum(low, values, out=low)
        np.maximum(high, values, out=high)
        if schedule.ends_window:
            windows.fit_tiles(self._tiles, low, high)
            self._tiles.anchors[:] += _shift(schedule.sweep) * self._tiles.strides
            self._seen[:] = values

    def resume(self, saved: State) -> State | None:
        """The `state` with these values, if they fit. Its arrays are those that programs read."""
        if saved["seen"].shape != self._seen.shape:
            return None
        for name, array in self.state.items():
            array[:] = saved[name]
        return self.state

    def _reset(self) -> None:
        tiles = self._tiles
        tiles.anchors[:] = np.clip(-windows.TILE // 2, tiles.lowest, tiles.highest)
        tiles.strides[:] = 1


def _shift(sweep: int) -> int:
    """In strides. Every fourth sweep has its tiles elsewhere, so that no edge holds a sum back."""
    return (13 * (sweep // 4) + 7) % windows.TILE if sweep % 4 == 3 else 0
