"""A global look at a density: its modes, and a record of its values around the highest."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pmx_samplers.kernels.density import (
    Density,
    EnvelopeError,
    horizon,
    log_densities,
    log_density,
    restore,
)
from pmx_samplers.kernels.mode import approach_mode

FARTHEST = 1e12
"""How far the rays go, in standard deviations of the mode that they start from."""

_RAYS_PER_DIMENSION = 8
_HILLS_CLIMBED = 24
_RECENTERINGS = 5


class Mode(NamedTuple):
    """A local maximum, its log density, and the rows that `approach_mode` fitted to it."""

    center: np.ndarray
    columns: np.ndarray
    peak: float


class Survey:
    """The log densities seen at ``center + z @ columns``, along rays and at every mode found."""

    def __init__(self, density: Density, mode: Mode, starts: Sequence[np.ndarray]) -> None:
        self.density = density
        self.center, self.columns, self.peak = mode
        self._inverse = np.linalg.inv(self.columns)
        self._z: list[np.ndarray] = [np.zeros(self.center.size)]
        self._values = [np.array(self.peak)]
        self.highest = mode
        self.other_modes: list[int] = []  # their places in `seen`

        hills = self._cast_rays()
        self._count = len(self.seen()[1])
        for start in starts:
            self.look(self._standardize(start))
        for start in [*starts, *hills]:
            self._climb_from(start)

    @classmethod
    def around_highest_mode(
        cls, density: Density, starts: Sequence[np.ndarray], rotate: bool
    ) -> Self:
        """Survey from the first of `starts`, and again from any higher mode that turns up."""
        mode = Mode(starts[0], np.eye(starts[0].size), -np.inf)
        for _ in range(_RECENTERINGS):
            mode = _polished(density, mode)
            if not rotate:
                mode = mode._replace(columns=np.diag(np.linalg.norm(mode.columns, axis=0)))
            survey = cls(density, mode, starts)
            if survey.highest.peak < mode.peak + 1e-3:
                break
            starts, mode = [*starts, mode.center], survey.highest
        return survey

    def look(self, z: np.ndarray) -> float:
        """The log density at `z`, which is recorded; −inf where it is undefined."""
        value = log_density(self.density, self.center + z @ self.columns)
        if not -np.inf < value < np.inf:
            return -np.inf
        self._z.append(z.copy())
        self._values.append(np.array(value))
        self._count += 1
        return value

    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """All points of positive density so far, a row each, and their log densities."""
        self._z, self._values = [np.vstack(self._z)], [np.hstack(self._values)]
        return self._z[0], self._values[0]

    def _standardize(self, w: np.ndarray) -> np.ndarray:
        return (w - self.center) @ self._inverse

    def _directions(self) -> np.ndarray:
        """Both ways along the rotated axes, the original axes, and fixed random lines."""
        d = self.center.size
        scattered = np.random.default_rng(0).normal(size=(_RAYS_PER_DIMENSION * d // 2, d))
        lines = np.vstack([np.eye(d), self._inverse, scattered])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        return np.unique(np.vstack([lines, -lines]), axis=0)

    def _cast_rays(self) -> list[np.ndarray]:
        """Record the density along the rays. Returns the highest local maxima on them."""
        # Modes are looked for closely; beyond them a few points tell the weight of the tails.
        near = np.geomspace(0.05, 1e4, 1000 if self.center.size == 1 else 90, endpoint=False)
        radii = np.append(near, np.geomspace(1e4, FARTHEST, 25))
        hills = []
        for direction in self._directions():
            step = direction @ self.columns
            values = _trace(self.density, self.center, step, radii)
            tops = _local_maxima(values)
            if tops.size:
                end = horizon(self.density, self.center, step, self.peak, radii[tops[-1]] * 1.5)
                values[radii > end] = -np.inf
                hills += [(values[i], self.center + radii[i] * step) for i in _local_maxima(values)]
            positive = values > -np.inf
            self._z.append(np.outer(radii[positive], direction))
            self._values.append(values[positive])
        hills.sort(key=lambda hill: -hill[0])
        return [point for _, point in hills[:_HILLS_CLIMBED]]

    def _climb_from(self, start: np.ndarray) -> None:
        """Record the mode above `start`, and its shoulders, unless it is known or only noise."""
        center, columns = start.copy(), self.columns.copy()
        peak = approach_mode(self.density, center, columns)
        if np.isnan(peak):  # no mode: a pole or an endless rise, if it matters at all
            peak = log_density(self.density, center)
        z = self._standardize(center)
        known = self.seen()[0][[0, *self.other_modes]]
        if not np.isfinite(peak) or np.abs(known - z).max(axis=1).min() < 0.01:
            return
        radius = max(np.abs(z).max(), 1.0)
        step = (center - self.center) / radius
        if horizon(self.density, self.center, step, self.peak, radius) < np.inf:
            return
        if peak > self.highest.peak:
            self.highest = Mode(center, columns, peak)
        place = self._count
        if self.look(z) > -np.inf and radius > 1.0:
            self.other_modes.append(place)
            for shoulder in np.vstack([columns, -columns]):
                self.look(self._standardize(center + shoulder))


def minimize(
    function: Callable[..., float], start: np.ndarray, precision: float, *arguments: Any
) -> np.ndarray:
    """Nelder–Mead, started afresh while that still helps, since a simplex can jam at a wall."""
    from scipy import optimize

    best, d = function(start, *arguments), start.size
    for _ in range(4):
        size = max(1.0, 0.1 * np.abs(start).max())
        options = {
            "initial_simplex": start + 0.3 * size * np.eye(d + 1, d, -1),
            "xatol": precision * size,
            "fatol": 1e-8 + 1e-15 * abs(best),
            "maxfev": 300 * d,
        }
        result = optimize.minimize(function, start, arguments, "Nelder-Mead", options=options)
        start, gain, best = result.x, best - result.fun, result.fun
        if not gain > 1e-6:
            break
    return start


def _trace(density: Density, start: np.ndarray, step: np.ndarray, radii: np.ndarray) -> np.ndarray:
    values = log_densities(density, start + np.outer(radii, step))
    return np.where(values < np.inf, values, -np.inf)


def _local_maxima(values: np.ndarray) -> np.ndarray:
    following = np.append(values[2:], -np.inf)
    return 1 + np.flatnonzero((values[1:] > values[:-1]) & (values[1:] >= following))


def _depth(z: np.ndarray, density: Density, center: np.ndarray, columns: np.ndarray) -> float:
    value = log_density(density, center + z @ columns)
    return -value if value < np.inf else np.inf


def _polished(density: Density, start: Mode) -> Mode:
    """The mode above `start`, to full precision. Raises where the density has none."""
    center, columns = start.center.copy(), start.columns.copy()
    for _ in range(2):  # the second pass measures the shape at the mode itself
        settled = np.isfinite(approach_mode(density, center, columns))
        center += minimize(_depth, np.zeros(center.size), 1e-11, density, center, columns) @ columns
        where = [float(f"{x:.4g}") for x in restore(density.axes, np.array([center]))[0]]
        if _is_pole(density, center, columns):
            raise EnvelopeError(
                f"The density is unbounded near {where}, so no finite box exists. "
                'Remove the pole with box_cox="auto" or a transform.'
            )
        if not settled:
            raise EnvelopeError(
                f"The density looks improper: a climb reached {where} and found no mode. "
                "Give it bounds, or a proper prior."
            )
    return Mode(center, columns, log_density(density, center))


def _is_pole(density: Density, center: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the log density rises towards `center` by equal amounts as the distance shrinks."""
    nearest = np.maximum(1e-10 * np.linalg.norm(columns, axis=0), 10 * np.abs(np.spacing(center)))
    for step in np.vstack([np.diag(nearest), -np.diag(nearest)]):
        near, middle, far = _trace(density, center, step, np.array([1.0, 1e3, 1e6]))
        if far > -np.inf and near - middle > max(1e-3, 0.7 * (middle - far)):
            return True
    return False
