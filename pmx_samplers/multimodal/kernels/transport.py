"""The map from one Gaussian approximation to another, and the mass under each.

Among hundreds of effects, small departures from a normal add up until no such map is accepted. So
elements that are independent given the others can be mapped by their own quantiles instead
(Rosenblatt 1952). One gradient serves them all, and is integrated over a grid.
"""

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.multimodal.kernels.laplace import Fit, Model, back_substitute, fit_from, height

_MIDDLE = 16
_NODES = np.sinh(0.26 * np.arange(-_MIDDLE, _MIDDLE + 1))  # in standard deviations
_LOG_NORMAL = 0.5 * np.log(2 * np.pi)


@kernel
def climb(model: Model, x: np.ndarray, scales: np.ndarray) -> tuple[float, bool]:
    """Move both to the fit. Returns its log mass, up to a constant, and whether it is at a mode."""
    fit = fit_from(model, x, scales)
    for i in range(x.size):
        x[i], scales[i] = fit.centre[i], fit.scales[i]
    mass = fit.peak + fit.log_volume
    if model.by_quantiles[0] and mass > -np.inf:
        units = _units(model, fit)
        for excess in _tabulated(model, fit, units, np.zeros(x.size))[1]:
            mass += excess
    return mass, fit.is_mode


@kernel
def transported(model: Model, x: np.ndarray, old: Fit, new: Fit) -> tuple[np.ndarray, float]:
    """The point that is to the `new` fit what `x` is to the `old` one, and the log Jacobian."""
    u, log_jacobian = np.zeros(x.size), new.log_volume - old.log_volume
    for i in old.lone:
        u[i] = (x[i] - old.centre[i]) / old.scales[i]
    for i, element in enumerate(old.coupled):
        for j in range(old.firsts[i], i + 1):
            u[old.coupled[j]] += old.factor[old.rows[i] + j] * (x[element] - old.centre[element])
    if model.by_quantiles[0]:
        before, after = _units(model, old), _units(model, new)
        for i in range(u.size):
            before[i], after[i] = before[i] * (after[i] > 0), after[i] * (before[i] > 0)
        one, other = _tabulated(model, old, before, u)[0], _tabulated(model, new, after, u)[0]
        for i in range(u.size):
            if before[i]:
                level, there = _interpolated(u[i], _NODES, one[i])
                u[i], back = _interpolated(level, other[i], _NODES)
                log_jacobian += np.log(there * back)
    return _unwhitened(new, u), log_jacobian


@kernel
def _unwhitened(fit: Fit, u: np.ndarray) -> np.ndarray:
    y = u.copy()
    for i in fit.lone:
        y[i] *= fit.scales[i]
    back_substitute(fit, y)
    for i in range(y.size):
        y[i] += fit.centre[i]
    return y


@kernel
def _units(model: Model, fit: Fit) -> np.ndarray:
    """The standard deviations of the elements that are independent given the others; else 0."""
    units = np.zeros(fit.centre.size)
    for i in fit.lone:
        units[i] = fit.scales[i]
    count = 0  # the coupled ones keep the order, in which the band comes first
    for element in model.order[: model.length * (model.bandwidth == 0)]:
        if count < fit.coupled.size and fit.coupled[count] == element:
            units[element], count = 1.0 / fit.factor[fit.rows[count] + count], count + 1
    return units


@kernel
def _tabulated(
    model: Model, fit: Fit, units: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each element with a unit: the logit of its distribution function at the nodes, and the
    log of its mass over a normal's. The others are held where they are `given`, whitened."""
    u, size, count = given.copy(), _NODES.size, np.count_nonzero(units)
    table, excesses, heights = np.empty((u.size, size)), np.zeros(u.size), np.empty(size)
    for k in range(size):
        for i in range(u.size):
            u[i] = _NODES[k] if units[i] else given[i]
        heights[k] = height(model, _unwhitened(fit, u))
        for i in range(model.gradient.size):
            slope = model.gradient[i] * units[i]
            table[i, k] = slope if heights[k] > -np.inf and abs(slope) < np.inf else -_NODES[k]
    # At a kink all integrals err alike. Their sum is known, and says by how much.
    integrals, errors, cells = np.empty((u.size, size)), np.zeros(size), np.empty(size + 1)
    for i in range(u.size):
        if units[i]:
            _integrate(table[i], integrals[i])
            for k in range(size):
                errors[k] += integrals[i, k]
    for k in range(size):
        error = (errors[k] - heights[k] + heights[_MIDDLE]) / count
        errors[k] = error if abs(error) < 0.5 else 0.0
    for i in range(u.size):
        if not units[i]:
            continue
        row, logs = table[i], integrals[i]
        for k in range(size):
            logs[k] -= errors[k]
        total = _accumulate(logs, row, cells)
        excesses[i] = np.log(total) - _LOG_NORMAL
    model.work[0] += 4 * table.size
    return table, excesses


@kernel
def _accumulate(logs: np.ndarray, row: np.ndarray, cells: np.ndarray) -> float:
    """From a log density and its slopes in `row`, to logits in `row`. Returns its integral."""
    cells[0] = cells[row.size] = total = 1e-30  # so that the tails are never empty
    for k in range(1, row.size):
        step = _NODES[k] - _NODES[k - 1]
        middle = 0.5 * (logs[k - 1] + logs[k]) + step * (row[k - 1] - row[k]) / 12
        rise = min(max(0.5 * abs(logs[k] - logs[k - 1]), 1e-6), 30.0)
        middle = min(middle, max(logs[k - 1], logs[k]) + 1.0 - rise, 30.0)
        cells[k] = step * np.exp(middle) * np.sinh(rise) / rise + 1e-30
        total += cells[k]
    below = above = 0.0
    for k in range(row.size):
        row[k] = below = below + cells[k]
    for k in range(row.size - 1, -1, -1):
        above += cells[k + 1]
        row[k] = np.log(row[k] / above) + 1e-9 * k  # strictly rising
    return total


@kernel
def _integrate(slopes: np.ndarray, integrals: np.ndarray) -> None:
    """From the middle node outwards, by trapezoids with the end corrections of Euler–Maclaurin."""
    integrals[_MIDDLE], last = 0.0, _NODES.size - 1
    for way in (-1, 1):
        before = (slopes[_MIDDLE + 1] - slopes[_MIDDLE - 1]) / (2 * _NODES[_MIDDLE + 1])
        for k in range(_MIDDLE + way, _MIDDLE + way * (_MIDDLE + 1), way):
            low, high, step = max(k - 1, 0), min(k + 1, last), _NODES[k] - _NODES[k - way]
            bend = (slopes[high] - slopes[low]) / (_NODES[high] - _NODES[low])
            mean = 0.5 * (slopes[k] + slopes[k - way])
            correction = min(max(step * (before - bend) / 12, -0.2 * abs(mean)), 0.2 * abs(mean))
            integrals[k], before = integrals[k - way] + step * (mean + correction), bend


@kernel
def _interpolated(x: float, xs: np.ndarray, ys: np.ndarray) -> tuple[float, float]:
    """By lines, which go on beyond the ends; and the slope."""
    k = 1
    while k < xs.size - 1 and xs[k] <= x:
        k += 1
    slope = (ys[k] - ys[k - 1]) / (xs[k] - xs[k - 1])
    return ys[k - 1] + slope * (x - xs[k - 1]), slope
