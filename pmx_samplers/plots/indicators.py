"""The figure of an unknown number of changes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pmx_samplers.plots.times import log_fit
from pmx_samplers.random.overlays import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _VALUES = 1000, 10_000_000  # the most draws of the level, and the most numbers in them
_BAND = 0.9
_CLOSE = 1.5  # times the squared error of the segments' own means


def are_indicators(draws: np.ndarray) -> bool:
    """Whether the draws are those of a vector of zeros and ones."""
    is_long = draws.ndim == 2 and draws.shape[1] > 2
    return is_long and bool(draws.min() >= 0 and draws.max() <= 1 and draws.dtype.kind in "biu")


def indicator_figure(
    draws: np.ndarray,
    values: np.ndarray,
    times: np.ndarray,
    levels: dict[str, np.ndarray],
    is_chosen: bool,
) -> "Figure":
    """`levels` are draws of variables that may be the level, or of the one that `is_chosen`."""
    steps, ranks = _steps(draws, values, times)
    kept = np.unique(
        np.linspace(0, len(draws) - 1, min(_DRAWS, _VALUES // values.size + 2)).astype(int)
    )
    segments = _labels(draws[kept], steps.size)[:, ranks]
    name, level = _level({name: x[kept] for name, x in levels.items()}, segments, values, is_chosen)

    figure, (top, middle, bottom) = pyplot().subplots(
        3, height_ratios=(2.2, 1, 0.9), figsize=(8, 6.5), layout="constrained"
    )
    middle.sharex(top)
    top.tick_params(labelbottom=False)
    order = np.argsort(times, kind="stable")
    low, high = np.quantile(level[:, order], [(1 - _BAND) / 2, (1 + _BAND) / 2], axis=0)
    size = 3 if values.size < 2000 else 0.5
    top.plot(times, values, "o", color="0.55", markersize=size, markeredgewidth=0, zorder=1)
    top.fill_between(
        times[order], low, high, step="mid", alpha=0.35, linewidth=0, label=f"{_BAND:.0%} band"
    )
    top.plot(times[order], level.mean(axis=0)[order], drawstyle="steps-mid", label=name)
    top.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))

    chances = draws.mean(axis=0)
    middle.vlines(
        steps[-chances.size :][chances > 0], 0, chances[chances > 0], color="0.3", linewidth=1.5
    )
    middle.set(ylabel="P(a segment starts)", ylim=(0, None))
    counts, shares = np.unique(draws.sum(axis=1), return_counts=True)
    bottom.bar(counts, shares / len(draws), color="0.3")
    bottom.set(
        xlabel="number of changes", ylabel="probability", xlim=(counts[0] - 2, counts[-1] + 2)
    )
    bottom.xaxis.get_major_locator().set_params(integer=True)
    return figure


def fit_along(draws: np.ndarray, values: np.ndarray, times: np.ndarray) -> float:
    """How well the last draw's segments fit, if the indicators follow these times."""
    try:
        steps, ranks = _steps(draws, values, times)
    except ValueError:
        return -np.inf
    return log_fit(values, _labels(draws[-1:], steps.size)[0, ranks])


def _steps(
    draws: np.ndarray, values: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times in the order of the indicators, and the rank of each row among them."""
    steps, ranks = np.unique(times, return_inverse=True)
    if steps.size - draws.shape[1] not in (0, 1):
        steps, ranks = np.sort(times), np.argsort(np.argsort(times, kind="stable"))
    if steps.size - draws.shape[1] not in (0, 1):
        raise ValueError(
            f"there are {draws.shape[1]} indicators for {steps.size} times; pass times as `x=` "
            "that have one indicator each, or one for each gap"
        )
    # In a series that has its newest row first, the indicators may follow the rows.
    labels = _labels(draws[-1:], steps.size)[0]
    if np.all(np.diff(ranks) <= 0) and log_fit(values, labels[::-1][ranks]) > log_fit(
        values, labels[ranks]
    ):
        return steps[::-1], steps.size - 1 - ranks
    return steps, ranks


def _labels(draws: np.ndarray, size: int) -> np.ndarray:
    return np.pad(draws.cumsum(axis=1), [(0, 0), (size - draws.shape[1], 0)])


def _level(
    levels: dict[str, np.ndarray], segments: np.ndarray, values: np.ndarray, is_chosen: bool
) -> tuple[str, np.ndarray]:
    """The variable that fits the series best, or else the means of each draw's segments."""

    def error(found: tuple[str, np.ndarray]) -> float:
        return float(np.nanmean((found[1] - values) ** 2))

    best = min(_readings(levels, segments), key=error, default=None)
    if best is None and is_chosen:
        raise ValueError(
            "`level` has to name a vector with a value for each segment, or for each row"
        )
    means = "segment mean", _means(segments, values)
    return best if best and (is_chosen or error(best) <= _CLOSE * error(means)) else means


def _readings(
    levels: dict[str, np.ndarray], segments: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    for name, draws in levels.items():
        if draws.shape == segments.shape:
            yield name, draws
        if draws.ndim == 2 and draws.shape[1] > segments.max():
            yield name, np.take_along_axis(draws, segments, axis=1)


def _means(segments: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the Bayesian bootstrap, so that the band has the uncertainty of each mean too."""
    rng, is_seen, means = np.random.default_rng(0), np.isfinite(values), np.empty(segments.shape)
    for labels, row in zip(segments, means, strict=True):
        weights = rng.exponential(size=values.size) * is_seen + 1e-300
        filled = np.where(is_seen, values, np.nanmean(values))
        row[:] = (
            np.bincount(labels, weights * filled)[labels] / np.bincount(labels, weights)[labels]
        )
    return means
