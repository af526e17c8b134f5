"""The Gaussian approximation of the *inner* elements of a point, given the *outer* ones.

It is found by Newton's method. The Hessian comes from differences of the gradient, of which a
band with a border takes only a few (Curtis, Powell and Reid 1974), and is factored within its
envelope (Jennings 1966). An element that meets no other, as a coefficient that is switched off,
stays out of that. So a fit costs what the present choices use, however many values there are.

Tierney and Kadane (1986), Accurate approximations for posterior moments and marginal densities,
JASA 81, 82–86.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate
from pmx_samplers.core.kernels.failure import sought
from pmx_samplers.jit.native import kernel

_ITERATIONS = 40
_SETTLED = 0.2  # Newton's decrement: the squared distance from the mode, in standard deviations
_NUDGE = 1e-3  # in standard deviations
_FLOP, _MOST_FLOPS = 0.1, 2e9


class Model(NamedTuple):
    """A log density with its gradient in the first elements, of which those `is_inner` are fitted.

    Attributes
    ----------
    own
        The gradient of those addends that read one element alone.
    order, length, bandwidth
        The `BandLayout` of the Hessian.
    work
        The arithmetic so far, and that of one evaluation.
    by_quantiles
        Whether a normal is too rough for the elements that are independent given the others.
    """

    density: Density
    gradient: np.ndarray
    own: np.ndarray
    is_inner: np.ndarray
    order: np.ndarray
    length: int
    bandwidth: int
    work: np.ndarray
    by_quantiles: np.ndarray


class Fit(NamedTuple):
    """A normal about the `centre`, with `scales` for its `lone` elements.

    The `coupled` ones have the precision LL′. Row i of L begins at column ``firsts[i]``, and has
    its entry j at ``factor[rows[i] + j]``. Without a fit, the `peak` is −inf.
    """

    centre: np.ndarray
    scales: np.ndarray
    lone: np.ndarray
    coupled: np.ndarray
    firsts: np.ndarray
    rows: np.ndarray
    factor: np.ndarray
    log_volume: float
    peak: float
    is_mode: bool


@kernel
def height(model: Model, x: np.ndarray) -> float:
    """The log density, or −inf. The gradient is then that at `x`."""
    model.work[0] += model.work[1]
    return sought(evaluate(model.density, x)[0])


@kernel
def fit_from(model: Model, start: np.ndarray, guesses: np.ndarray) -> Fit:
    """That of the mode above `start`, given `guesses` of the scales. It depends on nothing else."""
    x, scales, peak = start.copy(), guesses.copy(), height(model, start)
    lone, coupled, length = _parted(model)
    firsts, rows, size, flops = _envelope(coupled.size, length, model.bandwidth)
    if peak == -np.inf or flops > _MOST_FLOPS:
        return Fit(x, scales, lone, coupled, firsts, rows, x, 0.0, -np.inf, False)
    hessian, factor = np.empty(size), np.empty(size)
    fit = Fit(x, scales, lone, coupled, firsts, rows, factor, 0.0, peak, False)
    step, is_mode = np.zeros(x.size), lone.size + coupled.size == 0
    for iteration in range(0 if is_mode else _ITERATIONS):
        slope, own = model.gradient.copy(), model.own.copy()
        sides = _own_at_sides(model, fit)
        is_settled = _step_lone(fit, slope, sides, step, iteration > 1)
        _differences(model, fit, length, slope, own, sides, hessian)
        is_concave = _factor_damped(fit, hessian)
        model.work[0] += _FLOP * flops + x.size
        _solve(fit, slope, step)
        decrement = 0.0
        for i in range(slope.size):
            decrement += slope[i] * step[i]
        if decrement < _SETTLED and is_settled:
            for i in range(slope.size):
                x[i] += step[i]
            peak, is_mode = peak + 0.5 * decrement, is_concave
            break
        before, peak = peak, _search_line(model, x, step, peak)
        is_quadratic = abs(peak - before - 0.5 * decrement) < 1e-5 * decrement
        if (is_quadratic or peak < before + 1e-3) and is_settled:  # or else at a kink or a wall
            is_mode = is_concave
            break
    log_volume = 0.0
    for i in lone:
        log_volume += np.log(scales[i])
    for i in range(coupled.size):
        log_volume -= np.log(factor[rows[i] + i])
    peak = peak if abs(log_volume) < np.inf else -np.inf
    return Fit(x, scales, lone, coupled, firsts, rows, factor, log_volume, peak, is_mode)


@kernel
def _parted(model: Model) -> tuple[np.ndarray, np.ndarray, int]:
    """The lone elements; the coupled ones in their order, and how many of those are in the band."""
    lone, coupled = np.empty_like(model.order), np.empty_like(model.order)
    lones = couples = length = 0
    for place, i in enumerate(model.order):
        if model.is_inner[i]:
            if abs(model.gradient[i] - model.own[i]) <= 1e-10 * abs(model.own[i]):
                lone[lones], lones = i, lones + 1
            else:
                coupled[couples], couples = i, couples + 1
                length += place < model.length
    return lone[:lones], coupled[:couples], length


@kernel
def _envelope(count: int, length: int, bandwidth: int) -> tuple[np.ndarray, np.ndarray, int, float]:
    """The `firsts` and `rows` of a factor, its size, and the multiplications that it takes."""
    firsts, rows, size, flops = np.zeros(count, np.int64), np.empty(count, np.int64), 0, 0.0
    for i in range(count):
        firsts[i] = max(i - bandwidth, 0) if i < length else 0
        rows[i], size = size - firsts[i], size + i - firsts[i] + 1
        flops += (i - firsts[i] + 1.0) * (min(bandwidth, i) + max(i - length, 0) + 1.0) / 2
    return firsts, rows, size, flops


@kernel
def _own_at_sides(model: Model, fit: Fit) -> np.ndarray:
    """`own` a standard deviation to either side, or NaN. Such secants see a prior past its kink."""
    x, sides = fit.centre.copy(), np.full((2, model.own.size), np.nan)
    for side in range(0 if np.isnan(model.own[0]) else 2):
        for i in model.order:
            x[i] = fit.centre[i] + (2 * side - 1) * fit.scales[i] * model.is_inner[i]
        if height(model, x) > -np.inf:
            for i in model.order:
                sides[side, i] = model.own[i]
    return sides


@kernel
def _lesser(one: float, other: float) -> float:
    """Of a slope and that of a secant, so that no step leaves a kink or crosses it."""
    return 0.0 if one * other <= 0 else other if abs(other) < abs(one) else one


@kernel
def _step_lone(
    fit: Fit, slope: np.ndarray, sides: np.ndarray, step: np.ndarray, is_late: bool
) -> bool:
    """Newton's step for the lone elements, and whether their scales have settled."""
    scales = fit.scales
    is_settled = True
    for i in fit.lone:
        fall, mean = (sides[0, i] - sides[1, i]) * scales[i], 0.5 * (sides[0, i] + sides[1, i])
        growth = max(np.sqrt(2.0 / fall), 0.01) if fall > 0 else 2.0 if fall <= 0 else 0.25
        scales[i] *= np.sqrt(growth) if is_late else growth
        is_settled &= 0.8 < growth < 1.25
        step[i] = _lesser(slope[i], mean) * scales[i] ** 2
    return is_settled


@kernel
def _differences(
    model: Model,
    fit: Fit,
    length: int,
    slope: np.ndarray,
    own: np.ndarray,
    sides: np.ndarray,
    found: np.ndarray,
) -> None:
    """Minus the Hessian of the coupled elements, whose `slope` is then smoothed.

    Those of the band take turns by colour.
    """
    coupled, rows, x = fit.coupled, fit.rows, fit.centre.copy()
    colours = min(2 * model.bandwidth + 1, length)
    for turn in range(colours + coupled.size - length):
        first = turn if turn < colours else length + turn - colours
        columns = range(first, length, colours) if turn < colours else range(first, first + 1)
        for j in columns:
            x[coupled[j]] += _NUDGE * fit.scales[coupled[j]]
        is_defined = height(model, x) > -np.inf
        for j in columns:
            nudge, x[coupled[j]] = _NUDGE * fit.scales[coupled[j]], fit.centre[coupled[j]]
            low, high = (j, min(j + model.bandwidth + 1, length)) if j < length else (0, j + 1)
            for i in range(low, high):
                entry = (slope[coupled[i]] - model.gradient[coupled[i]]) / nudge
                fall = sides[0, coupled[i]] - sides[1, coupled[i]]
                if i == j and abs(fall) < np.inf:
                    entry += (0.5 * _NUDGE * fall - own[coupled[i]] + model.own[coupled[i]]) / nudge
                is_sound = is_defined and abs(entry) < np.inf
                found[rows[max(i, j)] + min(i, j)] = entry if is_sound else 0.0
    for i, element in enumerate(coupled):
        secant = 0.5 * (sides[0, element] + sides[1, element]) - own[element]
        if abs(secant) < np.inf:
            slope[element] = _lesser(slope[element], slope[element] + secant)
        if found[rows[i] + i]:
            fit.scales[element] = abs(found[rows[i] + i]) ** -0.5


@kernel
def _factor_damped(fit: Fit, hessian: np.ndarray) -> bool:
    """Factor it with a diagonal that is raised as far as needed. False if that was needed."""
    firsts, rows, factor, damping = fit.firsts, fit.rows, fit.factor, 0.0
    i, is_concave = 0, True
    while i < firsts.size:
        diagonal = fit.scales[fit.coupled[i]] ** -2
        is_concave &= hessian[rows[i] + i] > 0
        entry = 0.0
        for j in range(firsts[i], i + 1):
            entry = hessian[rows[i] + j] if j < i else (1.0 + damping) * diagonal
            for k in range(max(firsts[i], firsts[j]), j):
                entry -= factor[np.uintp(rows[i] + k)] * factor[np.uintp(rows[j] + k)]
            factor[rows[i] + j] = entry / factor[rows[j] + j] if j < i else np.sqrt(entry)
        if entry > 1e-12 * diagonal or damping > 1e6:
            i += 1
        else:
            i, damping = 0, max(10.0 * damping, 1e-4)
    return is_concave and damping < 1e-3


@kernel
def _solve(fit: Fit, slope: np.ndarray, step: np.ndarray) -> None:
    for i, element in enumerate(fit.coupled):
        entry = slope[element]
        for j in range(fit.firsts[i], i):
            entry -= fit.factor[fit.rows[i] + j] * step[fit.coupled[j]]
        step[element] = entry / fit.factor[fit.rows[i] + i]
    back_substitute(fit, step)


@kernel
def back_substitute(fit: Fit, u: np.ndarray) -> None:
    for i in range(fit.coupled.size - 1, -1, -1):
        solved = u[fit.coupled[i]] = u[fit.coupled[i]] / fit.factor[fit.rows[i] + i]
        for j in range(fit.firsts[i], i):
            u[fit.coupled[j]] -= fit.factor[fit.rows[i] + j] * solved


@kernel
def _search_line(model: Model, x: np.ndarray, step: np.ndarray, level: float) -> float:
    """Move `x` uphill by a multiple of the `step`, if any helps, and return its height."""
    start, t, best, taken = x.copy(), 1.0, level, 0.0
    while 1e-9 < t < 1e3:
        for i in range(x.size):
            x[i] = start[i] + t * step[i]
        value = height(model, x)
        if value >= best:
            # Newton's method crawls down an exponential wall, where it ends still on a slope.
            ahead, best, taken = 0.0, value, t
            for i in range(model.gradient.size):
                ahead += model.gradient[i] * step[i]
            if t < 1.0 or not ahead * t > 0.3 * (value - level) + 1.0:
                return value
        elif taken:
            break
        t *= 2.0 if taken else 0.3
    for i in range(x.size):
        x[i] = start[i] + taken * step[i] if taken else start[i]
    return height(model, x)
