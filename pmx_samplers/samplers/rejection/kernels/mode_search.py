"""A global look at a density: its modes, and a record of its values around the highest."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pmx_samplers.core.kernels.density import Density, EnvelopeError, evaluate, restored
from pmx_samplers.core.kernels.failure import noise_onset, sought, sought_rows
from pmx_samplers.multimodal.kernels.newton import ENDLESS, approach_mode

FARTHEST = 1e12
"""How far the rays go, in standard deviations of the mode that they start from."""

_RAYS_PER_DIMENSION = 8
_PEAKS_CLIMBED = 48
_RECENTERINGS = 5


class Mode(NamedTuple):
    """What `approach_mode` returns."""

    center: np.ndarray
    columns: np.ndarray
    peak: float
    ending: int


class ModeSearch:
    """The log densities seen at ``center + z @ columns``, along rays and at all `modes` found."""

    def __init__(self, density: Density, mode: Mode, starts: Sequence[np.ndarray]) -> None:
        self.density, self.modes = density, [mode]
        self.center, self.columns, self.peak, _ = mode
        self._inverse = np.linalg.inv(self.columns)
        self._z: list[np.ndarray] = [np.zeros(self.center.size)]
        self._values = [np.array(self.peak)]
        peaks = self._cast_rays()
        for start in starts:
            self.look(self.standardize(start))
        for start in [*starts, *peaks]:
            self._climb_from(start)

    @classmethod
    def around_highest_mode(
        cls, density: Density, starts: Sequence[np.ndarray], rotate: bool
    ) -> Self:
        """Search from the first of `starts`, and again from any higher mode that turns up."""
        center, columns = starts[0], np.eye(starts[0].size)
        for _ in range(_RECENTERINGS):
            mode = _polished(density, center, columns)
            if not rotate:
                mode = mode._replace(columns=np.diag(np.linalg.norm(mode.columns, axis=0)))
            search = cls(density, mode, starts)
            center, columns, peak, _ = max(search.modes, key=lambda mode: mode.peak)
            if peak < mode.peak + 1e-3:
                break
            starts = [*starts, mode.center]
        return search

    def look(self, z: np.ndarray) -> float:
        """The log density at `z`, which is recorded."""
        value = _height(z, self.density, self.center, self.columns)
        if value > -np.inf:
            self._z.append(z.copy())
            self._values.append(np.array(value))
        return value

    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """All points of positive density so far, a row each, and their log densities."""
        self._z, self._values = [np.vstack(self._z)], [np.hstack(self._values)]
        return self._z[0], self._values[0]

    def standardize(self, w: np.ndarray) -> np.ndarray:
        """The coordinates z of a point."""
        return (w - self.center) @ self._inverse

    def _directions(self) -> np.ndarray:
        """Both ways along the rotated axes, the original axes, and fixed random lines."""
        d = self.center.size
        scattered = np.random.default_rng(0).normal(size=(_RAYS_PER_DIMENSION * d // 2, d))
        lines = np.vstack([np.eye(d), self._inverse, scattered])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        return np.unique(np.vstack([lines, -lines]), axis=0)

    def _cast_rays(self) -> np.ndarray:
        """Record the density along the rays. Returns the highest local maxima on them."""
        # Modes are looked for closely; beyond them a few points tell the weight of the tails.
        near = np.geomspace(0.05, 1e4, 1000 if self.center.size == 1 else 90, endpoint=False)
        radii = np.append(near, np.geomspace(1e4, FARTHEST, 25))
        z = self._directions()[:, None] * radii[:, None]
        steps = z @ self.columns
        values = sought_rows(self.density, self.center + np.concatenate(steps)).reshape(z.shape[:2])
        for ray in np.flatnonzero(_local_maxima(values).any(axis=1)):
            last = np.flatnonzero(_local_maxima(values[ray]))[-1]
            if (share := self._sound_share(1.5 * steps[ray, last])) < 1.0:
                values[ray, radii > 1.5 * share * radii[last]] = -np.inf
        self._z.append(z[values > -np.inf])
        self._values.append(values[values > -np.inf])
        tops = _local_maxima(values)
        return self.center + steps[tops][np.argsort(-values[tops])[:_PEAKS_CLIMBED]]

    def _sound_share(self, step: np.ndarray) -> float:
        return noise_onset(self.density, self.center, step, np.array([self.peak]))[0][0]

    def _climb_from(self, start: np.ndarray) -> None:
        """Record the mode above `start`, and its shoulders, unless it is known or only noise."""
        mode = Mode(*approach_mode(self.density, start, self.columns))
        gaps = self.standardize(mode.center) - [self.standardize(x.center) for x in self.modes]
        is_new = mode.peak > -np.inf and np.abs(gaps).max(axis=1).min() > 0.01
        if is_new and self._sound_share(mode.center - self.center) == 1.0:
            self.modes.append(mode)
            for offset in np.vstack([0.0 * start, mode.columns, -mode.columns]):
                self.look(self.standardize(mode.center + offset))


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


def _local_maxima(values: np.ndarray) -> np.ndarray:
    """Where a ray's values stop rising, along the last axis."""
    rises = np.diff(values, prepend=np.inf, append=-np.inf) > 0
    return rises[..., :-1] & ~rises[..., 1:]


def _height(z: np.ndarray, density: Density, center: np.ndarray, columns: np.ndarray) -> float:
    return sought(evaluate(density, center + z @ columns)[0])


def _polished(density: Density, center: np.ndarray, columns: np.ndarray) -> Mode:
    """The mode above `center`, to full precision. Raises where the density has none."""
    origin = np.zeros(center.size)
    for _ in range(2):  # the second pass measures the shape at the mode itself
        center, columns, _, ending = approach_mode(density, center, columns)
        frame = (density, center, columns)
        center = center + minimize(lambda z, *f: -_height(z, *f), origin, 1e-11, *frame) @ columns
        where = [float(f"{x:.4g}") for x in restored(density.axes, center[None])[0]]
        if _is_pole(density, center, columns):
            raise EnvelopeError(
                f"The density is unbounded near {where}, so no finite box exists. "
                'Remove the pole with box_cox="auto" or a transform.'
            )
        if ending == ENDLESS:
            raise EnvelopeError(
                f"The density looks improper: a climb reached {where} and found no mode. "
                "Give it bounds, or a proper prior."
            )
    return Mode(center, columns, _height(origin, density, center, columns), ending)


def _is_pole(density: Density, center: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the log density gains alike in each decade towards `center`, as no noise does."""
    nearest = np.maximum(1e-10 * np.linalg.norm(columns, axis=0), 10 * np.abs(np.spacing(center)))
    for step in np.vstack([np.diag(nearest), -np.diag(nearest)]):
        gains = -np.diff(sought_rows(density, center + np.outer(10.0 ** np.arange(7), step))[:, 0])
        if gains.min() > max(3e-4, 0.6 * gains.max()):
            return True
    return False
