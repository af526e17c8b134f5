"""Piecewise rejection for a chain: where to put the nodes of its step functions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.core.kernels.density import Density, EnvelopeError, from_original
from pmx_samplers.core.kernels.failure import NEGLIGIBLE, noise_onset, sought_rows
from pmx_samplers.core.kernels.slicing import Line
from pmx_samplers.multimodal.kernels.newton import ENDLESS, SMOOTH
from pmx_samplers.samplers.rejection.kernels import piecewise
from pmx_samplers.samplers.rejection.kernels.bins import fit_bins
from pmx_samplers.samplers.rejection.kernels.piecewise import PATROL, Bins, log_envelope, tops

# Splits and tolerated waste: for an envelope that serves a whole run, and for one sweep's.
_THOROUGH = (200, 0.1)
_QUICK = (64, 0.4)
_MOST_BINS_ADDED = 2000  # by repairs
_STATES = 24
_LANDMARKS = 8
_RUNGS = 40
_NEIGHBOURHOOD = 1e4  # in widths of a mode
_SPACING = 3.0  # of nodes that cannot miss a mode, likewise


class Nodes(NamedTuple):
    """What moving bins start from: a sorted `grid`, made of recent `states`, of `landmarks`, and
    of so many `extra` nodes over both that the narrowest mode is seen wherever it goes."""

    grid: np.ndarray
    states: np.ndarray
    landmarks: np.ndarray
    extra: int = 0


@dataclass(frozen=True)
class BinMethod:
    """A `Method` whose envelope is `Bins`, or if they move, the `Nodes` to fit them from.

    Elements that are `bounded` have a row of `even` nodes. A grid search takes `count` nodes at
    growing distances from its start, out to ±`reach`; more around and between its modes, and among
    the even ones.
    """

    density: Density
    moving: bool
    even: np.ndarray
    bounded: np.ndarray
    reach: float
    count: int

    transition = staticmethod(piecewise.transition)

    def search(self, x: np.ndarray) -> Any:
        x = from_original(self.density.axes, x)
        fine, lost = self._grid_search(x)
        if not self.moving:
            if lost.any():
                raise EnvelopeError(
                    "The density looks improper, or is zero wherever it was searched. "
                    "Give the variable a proper prior, and an initval inside its support."
                )
            return fine
        # An initial point is often degenerate, as when all effects start at their mean.
        levels = (np.arange(1, _STATES + 1) * 0.5 * (np.sqrt(5.0) - 1.0)) % 1.0  # evenly spread
        states = np.where(lost[:, None], x[:, None] + 4 * levels - 2, _quantiles(fine, levels))
        return self._nodes(Nodes(x, states, np.where(lost[:, None], x[:, None], _modes(fine)[0])))

    def place(self, nodes: Nodes) -> tuple[Bins, int]:
        bins = fit_bins(self.density, nodes.grid, *_QUICK)
        return bins, SMOOTH if tops(self.density, bins)[1].all() else ENDLESS

    @np.errstate(all="ignore")
    def searched(self, nodes: Nodes, x: np.ndarray) -> Nodes:
        fine, lost = self._grid_search(x)
        places, widths = _modes(fine)
        needed = (np.ptp(places, axis=1) / (_SPACING * widths.min(axis=1)))[~lost].max(initial=0)
        extra = int(min(self.count, needed)) if needed > self.even.shape[1] / 2 else 0
        landmarks = np.where(lost[:, None], nodes.landmarks, places)
        return self._nodes(nodes._replace(landmarks=landmarks, extra=extra))

    def repaired(self, envelope: Any, placed: Bins, x: np.ndarray, values: np.ndarray) -> Any:
        if self.moving:
            missed = values > log_envelope(placed, x) + 1.0
            landmarks = envelope.landmarks.copy()
            landmarks[missed, -1] = x[missed]
            return self._nodes(envelope._replace(landmarks=landmarks)) if missed.any() else envelope
        if placed.heights.shape[1] > 5 * self.count + _MOST_BINS_ADDED:
            return placed
        nodes = np.column_stack([placed.edges[:, 1:-1], x])
        return fit_bins(self._short_of_noise(x), np.sort(nodes), *_THOROUGH)

    def followed(self, nodes: Nodes, placed: Bins, x: np.ndarray) -> Nodes:
        return self._nodes(nodes._replace(states=np.column_stack([nodes.states[:, 1:], x])))

    def line(self, envelope: Any, placed: Bins, x: np.ndarray, stream: np.ndarray) -> Line:
        low, middle, high = _quantiles(placed, np.array([0.16, 0.5, 0.84])).T
        unit = np.maximum(0.5 * (high - low), np.abs(np.spacing(middle)))
        return unit, (x - middle) / unit, tops(self.density, placed)[0]

    def _nodes(self, nodes: Nodes) -> Nodes:
        """With a new grid. The even nodes of an unbounded element lie around its states."""
        seen = np.hstack([nodes.states, nodes.landmarks])
        even = np.where(self.bounded[:, None], self.even, _around(nodes.states, self.even.shape[1]))
        return nodes._replace(grid=np.sort(np.hstack([even, seen, _around(seen, nodes.extra)])))

    def _grid_search(self, x: np.ndarray) -> tuple[Bins, np.ndarray]:
        """Thorough bins, and for each element whether its mass runs off into the tails."""
        density, nodes = self._short_of_noise(x), x[:, None] + _ladder(self.reach, self.count | 1)
        # Whatever the units are, the first modes tell where to look, and how closely.
        places, units = _modes(fit_bins(density, nodes, *_THOROUGH))
        around = places[..., None] + units[..., None] * _ladder(_NEIGHBOURHOOD, self.count // 4)
        between = _around(np.hstack([places - 8 * units, places + 8 * units]), self.count)
        nodes = np.hstack([nodes, around.reshape(x.size, -1), between])
        if self.bounded.any():
            parts = -(-self.count // (self.even.shape[1] - 1))
            grid = np.hstack([*np.linspace(self.even[:, :-1], self.even[:, 1:], parts + 1)])
            nodes = np.hstack([nodes, np.where(self.bounded[:, None], grid, x[:, None])])
        fine = fit_bins(density, np.sort(nodes), *_THOROUGH)
        in_tails = shares(fine)[:, [0, -1]].sum(axis=1)
        return fine, ~(tops(self.density, fine)[1] & (in_tails < 2 * _THOROUGH[1] ** 3))

    def _short_of_noise(self, x: np.ndarray) -> Density:
        """The density to search. Where it vanishes and revives, it ends where noise begins."""
        axes, rungs = self.density.axes.copy(), _ladder(self.reach, 2 * _RUNGS)[_RUNGS:]
        for end, offsets in (("lower", -rungs), ("upper", rungs)):
            values = sought_rows(self.density, x + offsets[:, None])
            negligible = values < np.maximum.accumulate(values) - NEGLIGIBLE
            if (revived := ~negligible & np.logical_or.accumulate(negligible)).any():
                step = 1.5 * offsets[revived.argmax(axis=0)]
                onset, _ = noise_onset(self.density, x, step, values[0])
                axes[end] = np.where(onset < 1.0, x + onset * step, axes[end])
        return self.density._replace(axes=axes)


def _around(points: np.ndarray, count: int) -> np.ndarray:
    """For each row, even nodes over its span and nearly as much again."""
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    span = np.maximum(high - low, 1e-9 * np.maximum(np.abs(high), 1e-100))
    return low + span * np.linspace(-0.4, 1.4, count)


def _ladder(reach: float, count: int) -> np.ndarray:
    """Offsets at growing distances from 0, both ways."""
    return np.sinh(np.linspace(-1.0, 1.0, count) * np.arcsinh(reach))


def shares(bins: Bins) -> np.ndarray:
    """Each bin's share of its element's envelope."""
    widths = np.diff(bins.edges)
    widths[:, [0, -1]] = 0.5 * (bins.edges[:, [-2]] - bins.edges[:, [1]])
    masses = np.exp(bins.heights - bins.heights.max(axis=1, keepdims=True)) * widths
    return masses / masses.sum(axis=1, keepdims=True)


def _quantiles(bins: Bins, levels: np.ndarray) -> np.ndarray:
    pairs = zip(shares(bins).cumsum(axis=1)[:, :-1], bins.edges[:, 1:-1], strict=True)
    return np.array([np.interp(levels, cumulative, edges) for cumulative, edges in pairs])


def _modes(bins: Bins) -> np.ndarray:
    """The places and widths of each element's weightiest modes. They repeat if there are few."""
    peaks, all_shares = np.empty((2, len(bins.edges), _LANDMARKS)), shares(bins)[:, 1:-1]
    for b, own in enumerate(all_shares):
        # A mode is a run of bins with more than the least share, which all get.
        runs = np.flatnonzero(np.diff(own > 2 * PATROL / own.size, prepend=False, append=False))
        first, last = runs.reshape(-1, 2).T if runs.size else ([0], [own.size])
        cumulative, edges = np.append(0.0, own.cumsum()), bins.edges[b, 1:-1]
        masses = cumulative[last] - cumulative[first]
        levels = cumulative[first] + np.outer([0.3, 0.5, 0.7], masses)
        low, middle, high = np.interp(levels, cumulative, edges)
        peaks[:, b] = np.array([middle, high - low])[:, np.resize(np.argsort(-masses), _LANDMARKS)]
    return peaks
