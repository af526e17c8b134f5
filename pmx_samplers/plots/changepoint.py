"""The figure of a change point's posterior."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.random.overlays import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Side = Literal["left", "right"]


def plot_changepoint(
    idata: Any,
    var_name: str | list[str],
    *,
    y: ArrayLike | str | None = None,
    x: ArrayLike | None = None,
    coords: dict[str, Any] | None = None,
    inclusive: bool = True,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> "Figure":
    """Plot a series by segment, above the posterior of its change points.

    Parameters
    ----------
    idata
        The result of `pm.sample`.
    var_name
        The change point, a vector of change points in one series, or a list of such names.
    y
        The series, or the name of an observed variable. By default the only observed variable.
    x
        The times, on the scale of the change point and in any order. By default the series'
        coordinate, a `pm.Data` of the same length, or 0, 1, 2, …, whichever covers the draws; the
        axis is named after it. If none does, the series is drawn whole, on an axis of its own.
    coords
        Selects one series from the posterior and the observations, as in ``{"site": "A"}``.
    inclusive
        Whether the time of a change belongs to the segment before it, as with ``t <= k``.
    xlabel, ylabel
        Labels for the time and the series.

    Returns
    -------
    matplotlib.figure.Figure
        Segments are cut at the posterior medians, and each is shown with its sample mean.
    """
    plt = pyplot()
    changes = _changes(idata, [var_name] if isinstance(var_name, str) else var_name, coords or {})
    series = _series(idata, y, coords or {})
    values = np.asarray(series, dtype=float)
    medians = np.sort([np.quantile(draws, 0.5, method="nearest") for draws in changes.values()])
    side: Side = "left" if inclusive else "right"
    known = _known_arrays(idata, series, coords or {})
    found = (np.asarray(x), "time") if x is not None else _times(known, values, medians, side)
    times, time_name = found or (np.arange(values.shape[-1]), ", ".join(changes))
    if values.ndim != 1 or times.shape != values.shape:
        raise ValueError(
            f"the series has shape {values.shape} and the times {times.shape}; both must be "
            "vectors of one length. Choose one series with `coords=`, or pass `y=` and `x=`"
        )

    figure, (top, bottom) = plt.subplots(
        2, 1, sharex=bool(found), height_ratios=(2, 1), figsize=(8, 5), layout="constrained"
    )
    if not found:
        top.set_xlabel("observation (pass its times as x= to see the segments)")
        medians = medians[:0]
    segments = np.searchsorted(medians, times, side)
    for segment in np.unique(segments):
        t, v, colour = times[segments == segment], values[segments == segment], f"C{segment % 10}"
        top.plot(t, v, "o", color=colour, markersize=3.5, alpha=0.7)
        if not np.isnan(v).all():
            mean = np.nanmean(v)
            top.hlines(mean, t.min(), t.max(), color=colour, label=f"mean {mean:.3g}")
    for median in medians:
        top.axvline(median, color="0.4", linestyle=":")
    top.set_ylabel(ylabel or getattr(series, "name", None) or "value")
    top.legend(
        frameon=False, ncols=min(medians.size + 1, 6), loc="lower center", bbox_to_anchor=(0.5, 1)
    )

    for number, (name, draws) in enumerate(changes.items()):
        at, counts = np.unique(draws, return_counts=True)
        colour = "0.3" if len(changes) == 1 else f"C{(number + 1) % 10}"
        bottom.bar(
            at, counts / draws.size, color=colour, edgecolor=colour, linewidth=0.5, label=name
        )
    bottom.set(xlabel=xlabel or time_name, ylabel="posterior probability")
    bottom.legend(frameon=False, ncols=min(len(changes), 6))
    return figure


def _select(array: Any, coords: dict[str, Any]) -> Any:
    return array.sel({dim: value for dim, value in coords.items() if dim in array.dims})


def _changes(idata: Any, names: list[str], coords: dict[str, Any]) -> dict[str, np.ndarray]:
    """The draws of each change point, by its label."""
    changes = {}
    for name in names:
        if name not in idata.posterior.data_vars:
            known = ", ".join(idata.posterior.data_vars)
            raise ValueError(f"the posterior has no variable '{name}'; it has {known}")
        draws = _select(idata.posterior[name], coords).transpose("chain", "draw", ...).values
        for index in np.ndindex(draws.shape[2:]):
            changes[f"{name}{list(index) or ''}"] = draws[:, :, *index].ravel()
    return changes


def _series(idata: Any, y: Any, coords: dict[str, Any]) -> Any:
    if y is not None and not isinstance(y, str):
        return y
    observed = getattr(getattr(idata, "observed_data", None), "data_vars", {})
    names = [name.removesuffix("_observed") for name in observed]
    if y not in names and (y is not None or len(names) != 1):
        raise ValueError(f"pass the series, or the name of one of {names}, as `y=`")
    name = y or names[0]
    if name in observed:
        return _select(observed[name], coords)
    # With imputation the whole series is in the posterior. What varies there was missing.
    draws = _select(idata.posterior[name], coords)
    return draws.mean(("chain", "draw")).where(draws.std(("chain", "draw")) < 1e-12)


def _known_arrays(idata: Any, series: Any, coords: dict[str, Any]) -> dict[str, np.ndarray]:
    """The series' coordinates and the model's data, by name."""
    data = getattr(getattr(idata, "constant_data", None), "data_vars", {})
    own = {dim: series[dim] for dim in getattr(series, "dims", ()) if "_dim_" not in dim}
    return {name: _select(array, coords).values for name, array in {**own, **data}.items()}


def _times(
    known: dict[str, np.ndarray], values: np.ndarray, medians: np.ndarray, side: Side
) -> tuple[np.ndarray, str] | None:
    """The array that the change points most plausibly refer to, and its name."""
    rows = np.arange(values.shape[-1])
    candidates = [
        (times, name)
        for name, times in [*known.items(), ("time", rows)]
        if times.shape == values.shape
        and times.dtype.kind in "iuf"
        and not np.array_equal(times, values)
        and times.min() <= medians[0] + 1
        and medians[-1] - 1 <= times.max()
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
