"""The chance of each place to be a candidate, which is learned in tuning above a floor."""

from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from pmx_samplers.samplers.changepoint.kernels.evidence import Series, log_evidences

_SCATTERED = 32  # candidates that fall anywhere
_PER_CHANGE = 12  # candidates where a change has been
_HINTS, _HINTS_PER_CHANGE = 24, 4


class Chances:
    """`values` favours the places that changes have visited, and those where the data break."""

    _sweeps: int
    _visits: np.ndarray

    def __init__(self, width: int) -> None:
        self._width = width
        self.is_complete = width <= 2 * _SCATTERED
        self.restore(None)

    def learn(self, series: Series, changes: np.ndarray, tune: bool) -> None:
        """Before each sweep. Without tuning, only the first one counts."""
        if self.is_complete or (self._sweeps and not tune):
            return
        self._sweeps, self._count = self._sweeps + 1, changes.size
        share = 2 / (self._sweeps + 1)  # so that the way from the start is soon forgotten
        self._visits = (1 - share) * self._visits
        self._visits[changes] += share
        if self._sweeps.bit_count() == 1:
            self._hints = _breaks(series, _HINTS + _HINTS_PER_CHANGE * changes.size)
        self._combine()

    @property
    def learned(self) -> dict[str, Any]:
        """All that it has learned. Its arrays are replaced, and never written to."""
        return {
            "sweeps": self._sweeps,
            "count": self._count,
            "visits": self._visits,
            "hints": self._hints,
        }

    def restore(self, learned: dict[str, Any] | None) -> None:
        """Take up a saved `learned`, or start a chain."""
        if learned is None or learned["visits"].size != self._width:
            learned = {
                "sweeps": 0,
                "count": 0,
                "visits": np.zeros(self._width),
                "hints": np.zeros(0, int),
            }
        self._sweeps, self._count = learned["sweeps"], learned["count"]
        self._visits, self._hints = learned["visits"], learned["hints"]
        self._combine()

    def _combine(self) -> None:
        scale = _PER_CHANGE * min(1.0, (self._count + 4) / max(self._visits.sum(), 1.0))
        floor = 1.0 if self.is_complete else _SCATTERED / self._width
        self.values = scale * self._visits + floor
        self.values[self._hints] += 0.5


def hinted(series: Series) -> np.ndarray:
    """Chances that need no tuning, for a series that is weighed once."""
    width = series.own.shape[1]
    values = np.full(width, 1.0 if width <= 2 * _SCATTERED else _SCATTERED / width)
    if values[0] < 1:
        values[_breaks(series, _HINTS)] = 1.0
    return values


def _breaks(series: Series, count: int) -> np.ndarray:
    """The places that best split a window around them, among windows of 2, 4, 8, … cells."""
    label, is_allowed = len(series.tables) // 2, series.own.max(axis=0) > -np.inf
    sums, prior, groups = series.tables[label, :-1], series.tables[label, -1], series.groups[label]
    best, halves, half = np.full(is_allowed.size, -np.inf), log_evidences(sums + prior, groups), 1
    while half < len(sums):
        sums = sums[:-half] + sums[half:]
        wholes = log_evidences(sums + prior, groups)
        places = slice(half - 1, half - 1 + len(sums))
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(halves[:-half] + halves[half:] - wholes, nan=-1e300)
        peaks = is_allowed[places] & (gains == maximum_filter1d(gains, half))
        best[places] = np.maximum(best[places], np.where(peaks, gains, -np.inf))
        halves, half = wholes, 2 * half
    return np.argsort(-best, kind="stable")[:count]
