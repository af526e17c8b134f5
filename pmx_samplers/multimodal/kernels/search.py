"""The search for modes, where each value of a few *choices* may want its own parameters.

Given the parameters of one mode, a change point or a model's index cannot leave for another. So the
search draws choices from their prior, and from there improves parameters and choices in turn.

Tjelmeland and Hegstad (2001), Mode jumping proposals in MCMC, Scandinavian Journal of Statistics
28, 205–223.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.kernels.failure import sought_rows
from pmx_samplers.multimodal.kernels.jumps import Fit, log_masses
from pmx_samplers.multimodal.kernels.newton import SMOOTH, approach_mode

_TRIES, _MOST_TRIES = 16, 64  # for each choice; in all
_ROUNDS = 6
_FLATTENED = 0.25  # the power of the prior from which a try starts
_EVEN, _NEAR = np.linspace(0, 1, 33), np.geomspace(1e-5, 1, 15)  # nodes, in shares of a range
_FAR = 2.0 ** np.arange(-20, 50)
_PLAUSIBLE = 8.0  # how far a log prior falls within its range


class ModeSearch:
    """Both densities are of one point: so many `parameters`, and then the choices."""

    def __init__(
        self, density: Density, prior: Density, parameters: int, is_integer: np.ndarray
    ) -> None:
        self._density, self._prior, self._is_integer = density, prior, is_integer
        self._size, self._choices = parameters, range(parameters, density.point.size)

    def __call__(self, start: np.ndarray, rng: np.random.Generator) -> list[Fit]:
        """Each try draws a run of choices anew, and has the others as in the best fit so far."""
        fits, seen, best, highest = [], set[bytes](), start, -np.inf
        count = len(self._choices)
        for level in np.linspace(0, 1, min(_TRIES * count, _MOST_TRIES)):
            length = rng.integers(1, count + 1)
            x, first = best.copy(), rng.integers(count - length + 1)
            x[: self._size], run = start[: self._size], self._choices[first : first + length]
            for i in rng.permutation(list(run) * min(len(run), 3)):
                x[i] = self._quantile(x, i, level if count == 1 else rng.random())
            if fit := self.climb(x, seen):
                fits.append(fit)
                if (mass := log_masses(self._density, [fit])[0]) > highest:
                    best, highest = fit[0], mass
        return fits

    def climb(self, start: np.ndarray, seen: set[bytes]) -> Fit | None:
        """The fit of the mode above. None if there is none, or the way to it has been `seen`."""
        x, columns, size = start.copy(), np.eye(start.size), self._size
        x[self._is_integer] = np.floor(x[self._is_integer]) + 0.5
        for _ in range(_ROUNDS):
            if (key := x[size:].tobytes()) in seen:
                return None
            seen.add(key)
            given = self._part(self._density, x, slice(size))
            x[:size], columns[:size, :size], _, ending = approach_mode(
                given, x[:size].copy(), columns[:size, :size].copy()
            )
            before = x.copy()
            for i in self._choices:
                nodes, masses = self._profile(self._density, x, i, 1.0)
                if not nodes.size:
                    return None
                x[i] = nodes[masses.searchsorted(0.5 * masses[-1])]
                columns[i, i] = masses[-1] / np.sqrt(2 * np.pi)
            if np.all(np.abs(x - before) < 0.5 * columns.diagonal()):
                break
        return (x, columns) if ending == SMOOTH else None

    def _quantile(self, x: np.ndarray, i: int, level: float) -> float:
        nodes, masses = self._profile(self._prior, x, i, _FLATTENED)
        middles = masses - 0.5 * np.diff(masses, prepend=0)
        return np.interp(level * masses[-1], middles, nodes) if nodes.size else x[i]

    def _profile(
        self, density: Density, x: np.ndarray, i: int, power: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The possible nodes along one choice, and the cumulative mass under a peak of 1."""
        low, high = self._range(x, i)
        near = (high - low) * _NEAR
        nodes = np.r_[low + (high - low) * _EVEN, x[i], x[i] - near, x[i] + near].clip(low, high)
        nodes = np.unique(np.floor(nodes) + 0.5 if self._is_integer[i] else nodes)
        values = self._along(density, x, i, nodes)
        [kept], widths = np.nonzero(values > -np.inf), np.gradient(nodes) if nodes[1:].size else [1]
        heights = np.exp(power * (values[kept] - values.max()))
        return nodes[kept], np.cumsum(heights * np.take(widths, kept))

    def _range(self, x: np.ndarray, i: int) -> tuple[float, float]:
        """Out to the first nodes beyond all that the prior finds plausible."""
        nodes = x[i] + np.r_[-_FAR[::-1], 0, _FAR]
        values = self._along(self._prior, x, i, nodes)
        first, last = np.flatnonzero(values >= values.max() - _PLAUSIBLE)[[0, -1]]
        low, high = nodes[max(first - 1, 0)], nodes[min(last + 1, nodes.size - 1)]
        axis, margin = self._prior.axes[i], 0.5 * self._is_integer[i]
        return max(low, axis["lower"] + margin), min(high, axis["upper"] - margin)

    def _along(self, density: Density, x: np.ndarray, i: int, nodes: np.ndarray) -> np.ndarray:
        return sought_rows(self._part(density, x, slice(i, i + 1)), nodes[:, None])[:, 0]

    @staticmethod
    def _part(density: Density, x: np.ndarray, part: slice) -> Density:
        """That of some coordinates, with the others held at `x`."""
        density.point[:] = x
        return density._replace(point=density.point[part], axes=density.axes[part])
