"""Where to put the nodes of a step function: a thorough scan, and what a chain has visited."""

import numpy as np

from pmx_samplers.kernels.bin_transition import lane_density
from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.density import FADED, Density, horizon
from pmx_samplers.kernels.piecewise import Bins

MEMORY = 256
"""The number of recent states that the nodes for a changing density are fitted to."""

_QUANTILES = 32
_PEAKS = 8
_RUNGS = 40


def ladder(density: Density, start: np.ndarray, reach: float, count: int) -> np.ndarray:
    """For each lane, `count` nodes at growing distances from `start`, out to ±`reach`.

    They stop short of where the density, having faded, turns into rounding noise.
    """
    sides = []
    for sign in (-1.0, 1.0):
        ends = _sound_distance(density, start, sign * reach)
        sides.append(start[:, None] + np.sinh(np.linspace(0.0, np.arcsinh(ends), count // 2).T))
    return np.hstack(sides)


def _sound_distance(density: Density, start: np.ndarray, reach: float) -> np.ndarray:
    """How much of the signed `reach` is sound. Only a lane that fades and revives is tested."""
    offsets = np.sinh(np.linspace(0.0, np.arcsinh(reach), _RUNGS))
    values = _values(density, start[:, None] + offsets)
    faded = values < np.maximum.accumulate(values, axis=1) - FADED
    revives = (~faded & np.logical_or.accumulate(faded, axis=1)).any(axis=1)
    ends = np.full(start.size, reach)
    for lane in np.flatnonzero(revives).tolist():
        first = faded[lane].argmax()
        top = values[lane, :first].argmax()
        mode, step = start[[lane]] + offsets[top], np.diff(offsets[[top, first]])
        farthest = (reach - offsets[top]) / step[0]
        end = horizon(lane_density(density, lane), mode, step, values[lane, top], farthest)
        ends[lane] = offsets[top] + step[0] * min(end, farthest)
    return ends


def _values(density: Density, nodes: np.ndarray) -> np.ndarray:
    values = np.empty(nodes.shape)
    for column in range(nodes.shape[1]):
        density.point[:] = nodes[:, column]
        run(density.handle)
        values[:, column] = density.value
    return np.where(values < np.inf, values, -np.inf)


def shares(bins: Bins) -> np.ndarray:
    """Each bin's share of its lane's envelope."""
    widths = np.diff(bins.edges)
    widths[:, [0, -1]] = 0.5 * (bins.edges[:, [-2]] - bins.edges[:, [1]])
    masses = np.exp(bins.heights - bins.heights.max(axis=1, keepdims=True)) * widths
    return masses / masses.sum(axis=1, keepdims=True)


def typical_points(bins: Bins) -> np.ndarray:
    """For each lane, MEMORY quantiles of the envelope, in an order that spreads them evenly."""
    levels = (np.arange(1, MEMORY + 1) * 0.5 * (np.sqrt(5.0) - 1.0)) % 1.0
    pairs = zip(shares(bins).cumsum(axis=1)[:, :-1], bins.edges[:, 1:-1], strict=True)
    return np.array([np.interp(levels, cumulative, edges) for cumulative, edges in pairs])


def peaks(bins: Bins) -> np.ndarray:
    """For each lane, an edge of each of its highest hills; the highest stands in for any lack."""
    heights = bins.heights[:, 1:-1]
    around = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
    hills = (heights > around[:, :-2]) & (heights >= around[:, 2:])
    hills &= shares(bins)[:, 1:-1] > 0.01 / heights.shape[1]  # more than the least that all get
    order = np.argsort(np.where(hills, -heights, np.inf), axis=1, kind="stable")[:, :_PEAKS]
    order = np.where(np.take_along_axis(hills, order, 1), order, order[:, :1])
    return np.take_along_axis(bins.edges[:, 1:], order, 1)


def grid_for(history: np.ndarray, even: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Sorted nodes: the `landmarks`, quantiles of `history`, and `even` ones.

    Where a row of `even` is NaN, it is spread over the history's range and half as much again.
    """
    ordered = np.sort(history, axis=1)
    quantiles = ordered[:, np.linspace(0, history.shape[1] - 1, _QUANTILES).astype(int)]
    low, high = ordered[:, :1], ordered[:, -1:]
    span = np.maximum(high - low, 1e-9 * np.maximum(np.abs(high), 1e-100))
    spread = low + span * np.linspace(-0.25, 1.25, even.shape[1])
    return np.sort(np.hstack([np.where(np.isnan(even), spread, even), quantiles, landmarks]))
