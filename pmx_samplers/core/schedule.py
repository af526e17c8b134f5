"""When the moves of a chain adapt, search and freeze: the one schedule, scaled to `tune`.

Tuning falls into windows that grow, as in Stan, and ends with a stretch for step sizes alone. For
1,000 sweeps the windows end at 8, 20, 32, 51, 81, … 534 and 854, and the search is at 81.
"""

from bisect import bisect_left
from typing import Any

USUAL_TUNE = 1000
"""Assumed where a step is not told, as in a loop of the user's own."""

_GROWTH, _SHORTEST = 1.6, 12  # a window's end over its start; its least length
_LAST_SHARE, _LAST_SWEEPS = 0.146, 20  # of the final stretch, whichever is longer
_SEARCH_SHARE, _SEARCH_SWEEPS = 0.08, 80
_MEMORY = 8  # tuning, over the sweeps that a running average remembers


class Schedule:
    """Where a chain is: in its `sweep`, counted from 1, and whether tuning `is_over`.

    Until then it also has the point at which the sweep `began`.
    """

    began: dict[str, Any]

    def __init__(self, tune: int, sweep: int = 0, is_over: bool = False) -> None:
        self.tune, self.sweep, self.is_over = tune, sweep, is_over
        ends = [tune - max(_LAST_SHARE * tune, min(_LAST_SWEEPS, tune // 3))]
        while (start := min(ends[0] / _GROWTH, ends[0] - _SHORTEST)) >= _SHORTEST / 2:
            ends.insert(0, start)
        self._ends = [max(round(end), 1) for end in ends]
        self.search = self._end_from(max(_SEARCH_SHARE * tune, min(_SEARCH_SWEEPS, tune // 3)))

    @property
    def ends_window(self) -> bool:
        """Whether to renew what is estimated from a window's draws."""
        return self.sweep in self._ends

    @property
    def is_early(self) -> bool:
        """Whether the chain may still be on its way from the start."""
        return self.sweep < max(self.search, _SEARCH_SWEEPS)

    @property
    def is_search(self) -> bool:
        """Whether to look for other modes. That is at the end of a window."""
        return self.sweep == self.search

    def is_among(self, count: int) -> bool:
        """Whether this is one of about `count` sweeps, spread evenly up to the window's end."""
        if (i := bisect_left(self._ends, self.sweep)) == len(self._ends):
            return False
        length = self._ends[i] - (self._ends[i - 1] if i else 0)
        return (self._ends[i] - self.sweep) % max(length // count, 1) == 0

    def averaged(self, average: float, value: float) -> float:
        """A running average with one more value."""
        return average + (value - average) / max(self.tune / _MEMORY, 1.0)

    def _end_from(self, sweep: float) -> int:
        return next((end for end in self._ends if end >= sweep), 0)
