"""The figure of a change point's posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.plots.indicators import are_indicators, fit_along, indicator_figure
from pmx_samplers.plots.results import draws_of, known_arrays, series_of, with_zone
from pmx_samplers.plots.times import Side, Timeline, find_dates, find_timeline, is_numeric
from pmx_samplers.random.overlays import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 150


def plot_changepoint(
    idata: Any,
    var_name: str | list[str],
    *,
    y: ArrayLike | str | None = None,
    x: ArrayLike | None = None,
    coords: dict[str, Any] | None = None,
    inclusive: bool = True,
    level: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> "Figure":
    """Plot a series by segment, above the posterior of its change points.

    Parameters
    ----------
    idata
        The result of `pm.sample`.
    var_name
        The change point, whole or real; a vector of them in one series; or a list of such names.
        Or a vector of indicators, one for each time or for each gap between times.
    y
        The series, or the name of an observed variable. By default the only observed variable.
    x
        The times, on the scale of the change point and in any order. By default the series'
        coordinate, a `pm.Data` of the same length, or 0, 1, 2, …, whichever covers the draws; the
        axis is named after it. If none does, the series is drawn whole, on an axis of its own.
        Dates, periods and strings of dates are shown as dates. The change point then counts them
        in order, unless a `pm.Data`, the days since the first or the year fits clearly better.
    coords
        Selects one series from the posterior and the observations, as in ``{"site": "A"}``.
    inclusive
        Whether the time of a change belongs to the segment before it, as with ``t <= k``.
    level
        With indicators: the variable to show as the level, with a value for each segment or each
        row. By default the one that fits the series, or else the means of the segments.
    xlabel, ylabel
        Labels for the time and the series.

    Returns
    -------
    matplotlib.figure.Figure
        Segments are cut at the posterior medians, and each is shown with its sample mean. For
        indicators there is the level with a band, the probability that a segment starts at each
        time, and the posterior of the number of changes.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     k, rate = pm.DiscreteUniform("k", 1, 5), pm.Gamma("rate", 1, 0.1, shape=2)
    ...     y = pm.Poisson("y", rate[1 * (np.arange(6) >= k)], observed=[1, 0, 2, 1, 19, 23])
    ...     idata = pm.sample(step=auto_steps(), chains=1, progressbar=False)
    >>> len(plot_changepoint(idata, "k").axes)
    2
    """
    pyplot()  # first, so that its absence is the error
    coords, names = coords or {}, [var_name] if isinstance(var_name, str) else var_name
    draws = {name: draws_of(idata, name, coords) for name in names}
    series, x = series_of(idata, y, coords), with_zone(x)
    values, known = np.asarray(series, dtype=float), known_arrays(idata, series, coords)
    shape = np.shape(values if x is None else x)
    if values.ndim != 1 or shape != values.shape:
        raise ValueError(
            f"the series has shape {values.shape} and the times {shape}; both must be vectors of "
            "one length. Choose one series with `coords=`, or pass `y=` and `x=`"
        )

    if len(names) == 1 and are_indicators(draws[names[0]]):
        times, name = find_dates(x, known, values.size) or _numbers(
            x, known, values, draws[names[0]]
        )
        taken = [*names, getattr(series, "name", None)]  # an imputed series is in the posterior
        others = [level] if level else [v for v in idata.posterior.data_vars if v not in taken]
        levels = {v: draws_of(idata, v, coords) for v in others}
        figure = indicator_figure(draws[names[0]], values, times, levels, bool(level))
    else:
        changes = {
            f"{name}{list(index) or ''}": array[:, *index]
            for name, array in draws.items()
            for index in np.ndindex(array.shape[1:])
        }
        figure, name = _times_figure(changes, values, x, known, "left" if inclusive else "right")
    figure.axes[0].set_ylabel(ylabel or getattr(series, "name", None) or "value")
    figure.axes[1].set_xlabel(xlabel or name)
    _shorten_dates(figure.axes[1])
    return figure


def _shorten_dates(axes: "Axes") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _numbers(
    x: Any, known: dict[str, Any], values: np.ndarray, draws: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times of indicators: the array along which their segments fit best, or else the rows."""
    if x is not None:
        return np.asarray(x), "time"
    options = [(np.asarray(array), name) for name, array in known.items()]
    options = [(t, name) for t, name in options if is_numeric(t, values)]
    return max(
        [*options, (np.arange(values.size), "time")], key=lambda t: fit_along(draws, values, t[0])
    )


def _times_figure(
    changes: dict[str, np.ndarray], values: np.ndarray, x: Any, known: dict[str, Any], side: Side
) -> tuple["Figure", str]:
    # By rank, since change points without an order swap places.
    medians = np.quantile(np.sort(list(changes.values()), axis=0), 0.5, axis=1, method="nearest")
    found = find_timeline(x, known, values, medians, side)
    line = found or Timeline(np.arange(values.size), ", ".join(changes))
    figure, (top, bottom) = pyplot().subplots(
        2, 1, sharex=bool(found), height_ratios=(2, 1), figsize=(8, 5), layout="constrained"
    )
    if not found:
        top.set_xlabel("observation (to see the segments, pass times on the change's scale as x=)")
    _draw_segments(top, values, line, medians if found else medians[:0], side)

    is_real = any(np.any(draws % 1) for draws in changes.values())
    for number, (name, draws) in enumerate(changes.items()):
        colour = "0.3" if len(changes) == 1 else f"C{(number + 1) % 10}"
        (_draw_density if is_real else _draw_masses)(bottom, draws, line, color=colour, label=name)
    unit = " a day" if line.dates is not None else " density"
    bottom.set_ylabel("posterior probability" if not is_real else "probability" + unit)
    bottom.legend(frameon=False, ncols=min(len(changes), 6))
    return figure, line.name


def _draw_segments(
    axes: "Axes", values: np.ndarray, line: Timeline, medians: np.ndarray, side: Side
) -> None:
    segments = np.searchsorted(medians, line.numbers, side)
    for segment in np.unique(segments):
        t, v, colour = (
            line.shown[segments == segment],
            values[segments == segment],
            f"C{segment % 10}",
        )
        axes.plot(t, v, "o", color=colour, markersize=3.5, alpha=0.7)
        if not np.isnan(v).all():
            mean = np.nanmean(v)
            axes.hlines(mean, t.min(), t.max(), color=colour, label=f"mean {mean:.3g}")
    for median in line.show(medians):
        axes.axvline(median, color="0.4", linestyle=":")
    axes.legend(
        frameon=False, ncols=min(medians.size + 1, 6), loc="lower center", bbox_to_anchor=(0.5, 1)
    )


def _draw_masses(axes: "Axes", draws: np.ndarray, line: Timeline, **style: Any) -> None:
    at, counts = np.unique(draws, return_counts=True)
    widths = abs(line.show(at + 0.4) - line.show(at - 0.4))
    axes.bar(
        line.show(at), counts / draws.size, widths, edgecolor=style["color"], linewidth=0.5, **style
    )


def _draw_density(axes: "Axes", draws: np.ndarray, line: Timeline, **style: Any) -> None:
    """The density jumps at the times of the series, so the bins end there if they are few."""
    low, high = np.quantile(draws, [0.002, 0.998])
    edges = np.unique(np.r_[low, line.numbers[(line.numbers > low) & (line.numbers < high)], high])
    if not 8 <= edges.size <= _BINS:
        even = np.linspace(low, high + (high == low), 8 if edges.size < 8 else _BINS)
        edges = np.union1d(even, edges) if edges.size < 8 else even
    shown = line.show(edges)
    widths = abs(np.diff(shown) / (1 if line.dates is None else np.timedelta64(1, "D")))
    density = np.histogram(draws, edges)[0] / draws.size / np.maximum(widths, 1e-300)
    axes.fill_between(shown, np.r_[density, 0], step="post", alpha=0.8, linewidth=0.5, **style)
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * density.max()))
