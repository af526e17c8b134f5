"""The chance of each place to be a candidate, which is learned in tuning above a floor."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from pmx_samplers.core.move import State
from pmx_samplers.samplers.changepoint.kernels.evidence import Series, log_evidences

_SCATTERED = 32  # candidates that fall anywhere
_PER_CHANGE = 12  # candidates where a change has been
_HINTS, _HINTS_PER_CHANGE = 24, 4


def is_complete(width: int) -> bool:
    """Whether so few places are all candidates."""
    return width <= 2 * _SCATTERED


def unlearned(width: int) -> State:
    """The part of a move's state that `learn` keeps."""
    return {"chances": None, "seen": 0, "visits": np.zeros(width), "hints": np.zeros(0, int)}


def learn(state: State, series: Series, changes: np.ndarray, has_new_hints: bool) -> None:
    """Let the ``chances`` favour the places that changes have visited, and where the data break."""
    if is_complete(width := state["visits"].size):
        return
    state["seen"] += 1
    share = 2 / (state["seen"] + 1)  # so that the way from the start is soon forgotten
    state["visits"] = visits = (1 - share) * state["visits"]
    visits[changes] += share
    if has_new_hints:
        state["hints"] = _breaks(series, _HINTS + _HINTS_PER_CHANGE * changes.size)
    scale = _PER_CHANGE * min(1.0, (changes.size + 4) / max(visits.sum(), 1.0))
    state["chances"] = scale * visits + _SCATTERED / width
    state["chances"][state["hints"]] += 0.5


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
