"""The times of a series: on the scale of its change points, and as they are shown."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import numpy as np
import pandas as pd

from pmx_samplers.backend.settings import filtered

Side = Literal["left", "right"]

_DECISIVE = 5.0  # in log likelihood
_SHORT_YEARS = ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%b-%y", "%b %y")
_SPELLINGS: list[Any] = [{}, {"dayfirst": True}, *({"format": x} for x in _SHORT_YEARS)]


@dataclass(frozen=True)
class Timeline:
    """`numbers` are on the scale of the change points. Any `dates` are shown in their place."""

    numbers: np.ndarray
    name: str
    dates: np.ndarray | None = None

    @property
    def shown(self) -> np.ndarray:
        """The rows' places on the axis."""
        return self.numbers if self.dates is None else self.dates

    def show(self, numbers: Any) -> np.ndarray:
        """Any numbers' places on the axis; beyond the series, dates go on at their mean pace."""
        if self.dates is None:
            return np.asarray(numbers)
        known, rows = np.unique(self.numbers, return_index=True)
        elapsed = (self.dates[rows] - self.dates[0]).astype(float)
        beyond = (
            (numbers - np.clip(numbers, known[0], known[-1]))
            * (elapsed[-1] - elapsed[0])
            / (np.ptp(known) or 1)
        )
        return self.dates[0] + np.round(np.interp(numbers, known, elapsed) + beyond).astype(
            "m8[us]"
        )


def as_dates(times: Any) -> np.ndarray | None:
    """Dates, periods or strings that spell dates, by their own clock; None for anything else."""
    if np.ndim(times) != 1 or np.asarray(times).dtype.kind in "biuf":
        return None
    index = pd.Index(times.to_index() if hasattr(times, "to_index") else times)
    with suppress(ValueError, TypeError):
        if isinstance(index[0], pd.Period):
            index = pd.PeriodIndex(index).to_timestamp()
        elif not isinstance(index, pd.DatetimeIndex):
            index = _parsed([str(x) for x in index])
        return index.tz_localize(None).to_numpy("M8[us]")
    return None


def _parsed(texts: list[str]) -> pd.DatetimeIndex:
    """All in one format. Of those that fit, the one under which the steps are most even."""
    with suppress(ValueError):
        return pd.DatetimeIndex([datetime.fromisoformat(x).replace(tzinfo=None) for x in texts])
    readings = []
    for spelling in _SPELLINGS:
        guesses, reorders = (
            filtered("error", "Could not infer"),
            filtered("ignore", "Parsing dates"),
        )
        with suppress(ValueError, UserWarning), guesses, reorders:
            readings.append(pd.to_datetime(texts, **spelling))
    readings = readings or [pd.PeriodIndex([pd.Period(x) for x in texts]).to_timestamp()]
    return min(readings, key=lambda dates: np.std(np.log(np.diff(np.unique(dates.asi8)))))


def find_dates(x: Any, known: dict[str, Any], size: int) -> tuple[np.ndarray, str] | None:
    """Those in `x`, or if that is None the first among the known arrays; and their name."""
    for name, times in known.items() if x is None else [(getattr(x, "name", None) or "date", x)]:
        if np.shape(times) == (size,) and (dates := as_dates(times)) is not None:
            return dates, str(name)
    if x is not None and np.asarray(x).dtype.kind not in "biuf" and np.shape(x) == (size,):
        raise ValueError(f"`x` has to hold numbers or dates, and starts with {np.asarray(x)[0]!r}")
    return None


def find_timeline(
    x: Any, known: dict[str, Any], values: np.ndarray, medians: np.ndarray, side: Side
) -> Timeline | None:
    """None if no times cover the change points, which have these `medians`."""
    arrays = {name: np.asarray(array) for name, array in known.items()}
    if not (found := find_dates(x, known, values.size)):
        if x is not None:
            return Timeline(np.asarray(x), "time") if _covers(np.asarray(x), medians) else None
        numbers = _times(arrays, values, medians, side)
        return numbers and Timeline(*numbers)
    # The change points count rows, unless the series clearly breaks on another scale.
    dates, name = found
    order, index = np.argsort(dates, kind="stable"), pd.DatetimeIndex(dates)
    scales = [
        *(array for array in arrays.values() if is_numeric(array, values)),
        np.unique(dates, return_inverse=True)[1],
        np.asarray((index - index.min()) / pd.Timedelta(days=1)),
        np.asarray(index.year + (index.day_of_year - 1) / 366),
        np.arange(values.size),
        np.linspace(0, 1, values.size, endpoint=False),
    ]
    best, numbers_fit = None, -np.inf
    for scale in (x for x in scales if _covers(x, medians) and _is_monotone(x[order])):
        fit = log_fit(values, np.searchsorted(medians, scale, side))
        if fit > numbers_fit + _DECISIVE:
            best, numbers_fit = Timeline(scale, name, dates), fit
    return best


def log_fit(values: np.ndarray, segments: np.ndarray) -> float:
    """How well a normal for each segment fits, each with one more point like all the series."""
    values, segments = values[np.isfinite(values)], segments[np.isfinite(values)]
    counts = np.bincount(segments)
    means = np.bincount(segments, values) / np.maximum(counts, 1)
    squares = np.bincount(segments, (values - means[segments]) ** 2) + (values.var() or 1.0)
    return float(-0.5 * counts @ np.log(squares / (counts + 1)))


def is_numeric(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether the array has a number for each row, and is not the series itself."""
    return (
        times.shape == values.shape
        and times.dtype.kind in "iuf"
        and not np.array_equal(times, values)
    )


def _is_monotone(times: np.ndarray) -> bool:
    return bool(np.all(np.diff(times) >= 0) or np.all(np.diff(times) <= 0))


def _covers(times: np.ndarray, medians: np.ndarray) -> bool:
    return bool(times.min() <= medians[0] + 1 and medians[-1] - 1 <= times.max())


def _times(
    known: dict[str, np.ndarray], values: np.ndarray, medians: np.ndarray, side: Side
) -> tuple[np.ndarray, str] | None:
    """The array that the change points most plausibly refer to, and its name."""
    rows = np.arange(values.shape[-1])
    if medians.dtype.kind == "f" and 0 <= medians[0] <= medians[-1] <= 1:
        known = known | {"share of the series": rows / rows.size}
    candidates = [
        (times, name)
        for name, times in [*known.items(), ("time", rows)]
        if is_numeric(times, values) and _covers(times, medians)
    ]
    # Row numbers are times only for want of better. A covariate is seldom sorted or evenly spaced.
    regular = [(t, name) for t, name in candidates if _is_regular(t) and np.any(t != rows)]
    return max(
        regular or candidates,
        key=lambda found: _break_in(values, found[0], np.searchsorted(medians, found[0], side)),
        default=None,
    )


def _is_regular(times: np.ndarray) -> bool:
    ordered = np.sort(times)
    gaps = np.diff(ordered)
    return np.array_equal(times, ordered) or np.allclose(gaps, gaps[0])


def _break_in(values: np.ndarray, times: np.ndarray, segments: np.ndarray) -> float:
    """How much better a line for each segment fits the series than one line, as in Chow's test."""
    seen = np.isfinite(values)
    y, line = values[seen], np.c_[np.ones(times.size), times - times.mean()][seen]
    broken = np.hstack([line * (segments[seen] == s)[:, None] for s in np.unique(segments)])
    one, each = (x @ np.linalg.lstsq(x, y)[0] for x in (line, broken))
    return float(np.sum((each - one) ** 2))
