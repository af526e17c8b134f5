"""Modes of a variable selection that differ in many columns at once, and jumps between them.

A large noise absorbs several effects of like size, of which none pays for its slab alone. So a
chain follows the path of subsets as the noise shrinks, like forward selection, and keeps each peak.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.graph.model import Point
from pmx_samplers.samplers.categorical.selection.regression import Regression
from pmx_samplers.samplers.categorical.selection.rows import Rows

Jump = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The indicators in which two modes differ, their values in one, and the way from its scales."""

_SHRINKING, _LEVELS, _MOST_COLUMNS = 2**0.5, 40, 100  # along the path
_PEAKS, _SETTLING, _KEPT = 3, 4, 6  # that are looked at; their sweeps
_FITTING, _WIDTH = 12, 6.0  # of the slices that take the scales to a new subset
_CLEAR = 0.8  # a difference in the share of sweeps in which an indicator is on


class Modes:
    """Of the indicators and the `scales` of a regression. `draw` sweeps over its columns."""

    def __init__(self, regression: Regression, draw: Callable[[Rows, np.ndarray, int], object]):
        self._regression, self._draw = regression, draw
        self._indicators: Block = regression.indicators

    def search(self, point: Point, rng: np.random.Generator) -> list[Jump]:
        """Between the chain's mode, the one nearest to the empty subset, and those on the path."""
        regression, empty = self._regression, dict(point)
        regression.load(empty)
        regression.store(empty, regression.numbers.odds == np.inf)
        peaks = self._peaks(self._fitted(dict(empty), rng, _FITTING))
        modes = [self._settled(start, rng) for start in (dict(point), empty, *peaks)]
        jumps: dict[bytes, Jump] = {}
        for (one, start), (other, end) in combinations(modes, 2):
            [places] = np.nonzero(abs(one - other) > 0.5)
            if np.sum(abs(one - other) > _CLEAR) > 1:
                jumps.setdefault(places.tobytes(), (places, one[places] > 0.5, end - start))
        return list(jumps.values())

    def jump(self, point: Point, jump: Jump, rng: np.random.Generator) -> None:
        """Metropolis–Hastings for a map that is its own inverse."""
        regression, scales, (places, values, way) = self._regression, self._regression.scales, jump
        gain, new = -regression.log_marginal(point), dict(point)
        if not (
            side := np.sign(np.sum(self._indicators.buffer[places] == values) - places.size / 2)
        ):
            return
        scales.load(point)
        scales.buffer += side * way
        scales.store(new)
        if (gain := gain + regression.log_marginal(new)) > -np.inf:
            gain -= regression.log_weight(regression.load(new))
            self._indicators.buffer[places] ^= 1
            self._indicators.store(new)
            if gain + regression.log_weight(regression.load(new)) > -rng.exponential():
                point.update(new)

    def _peaks(self, point: Point) -> Iterator[Point]:
        regression, path = self._regression, []
        is_in, numbers = regression.load(point), regression.numbers
        most = min(is_in.size, numbers.noises.size - 1, is_in.sum() + _MOST_COLUMNS)
        for level in range(_LEVELS):
            rows = regression.rows().loaded(
                numbers._replace(noises=numbers.noises / _SHRINKING**level)
            )
            try:
                self._draw(rows, is_in, most)
            except FloatingPointError:
                break
            odds = numbers.odds[is_in & np.isfinite(numbers.odds)].sum()
            path.append((rows.log_evidence(is_in) + odds, is_in.copy()))
            if is_in.sum() >= most and level and path[-1][0] < path[-2][0]:
                break
        rises = [False, *(x[0] < y[0] for x, y in pairwise(path)), False]
        peaks = [x for x, (up, on) in zip(path, pairwise(rises), strict=False) if up and not on]
        for _, is_in in sorted(peaks, key=lambda peak: -peak[0])[:_PEAKS]:
            regression.load(start := dict(point))
            regression.store(start, is_in)
            yield start

    def _fitted(self, point: Point, rng: np.random.Generator, times: int) -> Point:
        for axis in [*range(self._regression.scales.buffer.size)] * times:
            self._regression.slice(point, axis, _WIDTH, rng)
        return point

    def _settled(self, point: Point, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The means of the indicators and of the scales, over a few sweeps from here."""
        regression, indicators, scales = self._regression, [], []
        for sweep in range(_SETTLING + _KEPT):
            is_in = regression.load(self._fitted(point, rng, 1 if sweep else _FITTING))
            self._draw(regression.rows(), is_in, is_in.sum() + _MOST_COLUMNS)
            regression.store(point, is_in)
            regression.scales.load(point)
            indicators.append(self._indicators.buffer.copy())
            scales.append(regression.scales.buffer.copy())
        return np.mean(indicators[_SETTLING:], axis=0), np.mean(scales[_SETTLING:], axis=0)
