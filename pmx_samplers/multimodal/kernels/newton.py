"""The mode of a density and its shape there, without derivatives.

Newton's method on central differences. The differences are taken along the columns of a *factor*
F that is refined on the way, until F F′ is the inverse of minus the Hessian. So they always span
about half a standard deviation, whatever the scales and correlations, and see past kinks.

Nocedal and Wright (2006), Numerical Optimization, chapters 3 and 8.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, borrowed, evaluate, to_original
from pmx_samplers.core.kernels.failure import sought
from pmx_samplers.jit.native import kernel

# How a climb ended: on a peak; at a wall, a jump or nothing; or out where numbers overflow.
SMOOTH, ROUGH, ENDLESS = range(3)

_SPACING = 0.5
_IDEAL_FALL = 0.5 * _SPACING**2  # of a standard normal's log density, over that spacing
_TOLERATED = 8.0  # a fall may be this many times more or less than ideal
_RESIZES = 200
_ENDLESS = 1e40  # the growth of a column over which a proper density would have fallen
_NEWTON_STEPS = 60
_SETTLED = 0.1  # a gain in log density that is not worth another step


@kernel
def _height(density: Density, start: np.ndarray, step: np.ndarray, t: float) -> float:
    w = start.copy()
    _advance(w, step, t)
    return sought(evaluate(density, w)[0])


@kernel
def _advance(point: np.ndarray, step: np.ndarray, t: float) -> None:
    for i in range(point.size):
        point[i] += t * step[i]


@kernel
def _fit_column(
    density: Density, center: np.ndarray, column: np.ndarray, peak: float
) -> tuple[float, float, float]:
    """Resize `column` until the density falls measurably over it, walking uphill meanwhile.

    Returns the log density at `center` and on either side. A side beyond a cliff is −inf.
    """
    trend, last_fall, cliff = 0, np.inf, np.inf
    for _ in range(_RESIZES):
        ahead = _height(density, center, column, _SPACING)
        behind = _height(density, center, column, -_SPACING)
        best, fall = max(ahead, behind), peak - 0.5 * (ahead + behind)
        ideal = max(_IDEAL_FALL, 1e-12 * abs(peak))  # a smaller fall would drown in rounding
        if fall > max(0.7 * last_fall, ideal * _TOLERATED) and peak - best < ideal:
            cliff, trend = min(cliff, fall), 0  # one side falls as far, however near it comes
        if min(ahead, behind) <= peak - cliff:
            ahead, behind = (ahead, -np.inf) if ahead > behind else (-np.inf, behind)
            fall = peak - best
        if ideal / _TOLERATED <= fall <= ideal * _TOLERATED:
            return peak, ahead, behind
        wanted = 1 if fall < ideal else -1
        if best > peak:
            _advance(center, column, _SPACING if ahead > behind else -_SPACING)
            peak, trend = best, 0
        elif wanted == -trend:  # a flat top that ends in a cliff
            break
        else:
            trend = wanted
        last_fall = fall if wanted < 0 and fall < np.inf else np.inf
        _advance(column, column, 1.0 if wanted > 0 else max(np.sqrt(ideal / fall), 0.25) - 1.0)
    return peak, -np.inf, -np.inf


@kernel
def _cholesky(matrix: np.ndarray, damping: float, lower: np.ndarray) -> bool:
    """Factor `matrix` with its off-diagonal times `damping`; False if that is not positive."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j] * (1.0 if i == j else damping)
            for k in range(j):
                entry -= lower[i, k] * lower[j, k]
            if i == j and not entry > 1e-9 * matrix[i, i]:
                return False
            lower[i, j] = np.sqrt(entry) if i == j else entry / lower[j, j]
    return True


@kernel
def _whiten(columns: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> None:
    """Change `columns` and `slope` to the basis in which `curvature` is the identity."""
    lower = np.empty_like(curvature)
    for damping in (1.0, 0.7, 0.3, 0.0):
        if _cholesky(curvature, damping, lower):
            break
    for i in range(slope.size):
        for j in range(i):
            _advance(columns[i], columns[j], -lower[i, j])
            slope[i] -= lower[i, j] * slope[j]
        _advance(columns[i], columns[i], 1.0 / lower[i, i] - 1.0)
        slope[i] /= lower[i, i]


@kernel
def _search_line(density: Density, center: np.ndarray, step: np.ndarray, peak: float) -> float:
    """Move `center` uphill by `step` times a power of 2, if any helps. Returns the new peak."""
    t = 1.0
    value = _height(density, center, step, t)
    while value < peak and t > 0.01:
        t *= 0.5
        value = _height(density, center, step, t)
    if value < peak:
        return peak
    while t >= 1.0 and value > peak + 2.0:  # Newton crawls down an exponential wall
        further = _height(density, center, step, 2.0 * t)
        if not further > value:
            break
        t, value = 2.0 * t, further
    _advance(center, step, t)
    return value


@kernel
def approach_mode(
    density: Density, start: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """A point near the mode above `start`, the rows of F′ there, its log density, and the ending.

    `guess` is lower triangular, and so are the rows. A `start` without density is not moved.
    """
    density, d, center, columns = borrowed(density), start.size, start.copy(), guess.copy()
    slope, falls, curvature = np.empty(d), np.empty(d), np.empty((d, d))
    peak, step = _height(density, center, center, 0.0), np.empty(d)
    for _ in range(_NEWTON_STEPS if peak > -np.inf else 0):
        before, ending = peak, SMOOTH
        for i in range(d):
            peak, ahead, behind = _fit_column(density, center, columns[i], peak)
            if not 0 < columns[i, i] < _ENDLESS * max(guess[i, i], 1.0) or _overflows(
                density, center
            ):
                return center, guess.copy(), peak, ENDLESS
            falls[i] = 2.0 * peak - ahead - behind
            if 0.0 < falls[i] < np.inf:
                slope[i], curvature[i, i] = (
                    (ahead - behind) / (2 * _SPACING),
                    falls[i] / _SPACING**2,
                )
            else:
                slope[i], curvature[i, i], ending = 0.0, 1.0, ROUGH
        if peak > before + _SETTLED:
            continue  # the center has moved from under the earlier differences

        for i in range(d):
            for j in range(i):
                for k in range(d):
                    step[k] = columns[i, k] + columns[j, k]
                ahead = _height(density, center, step, _SPACING)
                behind = _height(density, center, step, -_SPACING)
                mixed = 2.0 * peak - ahead - behind - falls[i] - falls[j]
                curvature[i, j] = mixed / (2.0 * _SPACING**2) if np.isfinite(mixed) else 0.0
        _whiten(columns, slope, curvature)
        step[:] = 0.0
        for i in range(d):
            _advance(step, columns[i], slope[i])
        promised = 0.5 * np.sum(slope * slope)
        peak = _search_line(density, center, step, peak)
        if promised > _SETTLED and peak <= before + _SETTLED:
            # The quadratic has misled us, as on a curved ridge: go on by single columns.
            for i in range(d):
                for t in (_SPACING, -_SPACING):
                    for k in range(d):
                        step[k] = t * columns[i, k]
                    peak = _search_line(density, center, step, peak)
        if peak <= before + _SETTLED:
            return center, columns, peak, ending
    return center, guess.copy(), peak, ROUGH


@kernel
def _overflows(density: Density, w: np.ndarray) -> bool:
    for i in range(w.size):
        if not abs(to_original(density.axes[i], w[i])[0]) < density.axes[i]["limit"]:
            return True
    return False
