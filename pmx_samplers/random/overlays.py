"""Draws beside the density that they came from. Matplotlib is imported on first use."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

LogDensity = Callable[[np.ndarray], float]

_DRAWS, _DENSITY, _ENVELOPE = "C0", "black", "C1"
_CONTOURS = (0.99, 0.9, 0.5)  # the probability inside each


def pyplot() -> Any:
    """``matplotlib.pyplot``, or an error that says how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need Matplotlib, from the plot extra: pip install "pmx-samplers[plot]".'
        ) from error
    return pyplot


def draws_and_density(
    draws: np.ndarray, logf: LogDensity, log_total: float, names: Sequence[str], ax: Any
) -> Any:
    """A histogram, contours or pairs, to suit the rows of `draws`. f integrates to e^log_total."""
    d = draws.shape[1]
    if len(names) != d:
        raise ValueError(f"names must have one entry for each of {d} coordinates, not {names!r}.")
    if d > 2:
        return _pairs(draws, names, ax)
    ax = _axes(ax)
    if d == 2:
        _contours(ax, draws, logf)
        ax.set(xlabel=names[0], ylabel=names[1])
        return ax
    window = _window(draws[:, 0])
    tallest = _histogram(ax, draws[:, 0], np.linspace(*window, 61))
    grid = np.linspace(*window, 1001)
    density = np.exp([logf(x) - log_total for x in grid[:, None]])
    ax.plot(grid, density, color=_DENSITY, linewidth=1.2, label="density")
    ax.set(xlabel=names[0], ylabel="density", ylim=(0, min(ax.get_ylim()[1], 2 * tallest)))
    ax.legend(frameon=False)
    return ax


def envelope_and_draws(
    edges: np.ndarray,
    heights: np.ndarray,
    nodes: np.ndarray,
    density: np.ndarray,
    draws: np.ndarray,
    ax: Any,
) -> Any:
    """A step function of `heights`, the `density` at `nodes`, and a histogram of `draws`."""
    ax = _axes(ax)
    # Bars of equal counts, since equal widths would smear a narrow line.
    levels = np.linspace(0.0, 1.0, int(0.5 * np.sqrt(draws.size)) + 2)
    _histogram(ax, draws, np.unique(np.quantile(draws, levels)))
    ax.stairs(heights, edges, color=_ENVELOPE, linewidth=1.6, label="envelope")
    ax.plot(nodes, density, color=_DENSITY, linewidth=0.7, label="density")
    ax.set(xlabel="x", ylabel="density")
    ax.legend(frameon=False)
    return ax


def _axes(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _window(draws: np.ndarray) -> tuple[float, float]:
    """The range of the draws, less any tail that would squeeze the body into a sliver."""
    low, high = np.quantile(draws, [0.05, 0.95])
    return max(draws.min(), 2 * low - high), min(draws.max(), 2 * high - low)


def _histogram(ax: Any, draws: np.ndarray, edges: np.ndarray) -> float:
    """Normalised by all the draws, those out of view too. Returns the tallest bar."""
    heights = np.histogram(draws, edges)[0] / (draws.size * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=_DRAWS, alpha=0.4, label="draws")
    return float(heights.max())


def _scatter(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    ax.plot(x, y, ".", color=_DRAWS, alpha=0.3, markersize=3, markeredgewidth=0)
    ax.set(xlim=_window(x), ylim=_window(y))


def _contours(ax: Any, draws: np.ndarray, logf: LogDensity) -> None:
    _scatter(ax, *draws.T)
    xs, ys = (np.linspace(*_window(column), 151) for column in draws.T)
    values = np.array([[logf(np.array([x, y])) for x in xs] for y in ys])
    levels = np.quantile([logf(point) for point in draws], 1 - np.array(_CONTOURS))
    labels = {level: f"{share:.0%}" for level, share in zip(levels, _CONTOURS, strict=True)}
    style = {"colors": _DENSITY, "linewidths": 0.9, "linestyles": "solid"}
    lines = ax.contour(xs, ys, np.ma.masked_invalid(values), sorted(labels), **style)
    ax.clabel(lines, fmt=labels, fontsize=8)


def _pairs(draws: np.ndarray, names: Sequence[str], axes: Any) -> Any:
    d = len(names)
    if axes is None:
        axes = pyplot().subplots(d, d, figsize=(1.9 * d, 1.9 * d), layout="constrained")[1]
    elif np.shape(axes) != (d, d):
        raise ValueError(f"ax must be a {d}×{d} array of axes for {d} coordinates.")
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
        elif column == row:
            window = _window(draws[:, row])
            _histogram(ax, draws[:, row], np.linspace(*window, 41))
            ax.set(xlim=window, yticks=[])
        else:
            _scatter(ax, draws[:, column], draws[:, row])
        ax.set_xlabel(names[column] if row == d - 1 else "")
        ax.set_ylabel(names[row] if column == 0 else "")
        ax.tick_params(labelbottom=row == d - 1, labelleft=column == 0)
    return axes
