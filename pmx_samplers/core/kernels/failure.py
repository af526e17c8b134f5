"""What a failure of arithmetic means. Nothing else in the rejection kernels decides that.

They look much further out than a Markov chain ever walks. There a formula that is sound wherever
it has mass may overflow, raise, or lose all its digits to cancellation (a beta-binomial at a
concentration of 10¹⁷) and seem to rise again.

A search may pass over such a value: the envelope stays positive there, so no mass is lost. A move
that lands on one has it `vetted`. It counts as zero density if the density has faded on the way
to it, and is an error otherwise.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate, evaluate_along, evaluate_rows
from pmx_samplers.jit.interrupts import for_python
from pmx_samplers.jit.native import kernel, leaf_kernel

FADED = 12.0
"""How far below its peak a log density is taken to have faded: a factor of 6·10⁻⁶."""

_NOISY = 0.3  # a rounding error in the log density from which it means nothing
_ROUNDS = 64
_SPACING = 1e-9  # relative; no curvature shows over it


class UndefinedError(ArithmeticError):
    """The density failed where it has not faded. The arguments are the lane and the point."""


@kernel
def sought(value: float) -> float:
    """A log density as a search takes it."""
    return value if value < np.inf else -np.inf


def sought_rows(density: Density, points: np.ndarray) -> np.ndarray:
    """`evaluate_rows` as a search takes it."""
    values = evaluate_rows(density, np.ascontiguousarray(points))
    return np.where(values < np.inf, values, -np.inf)


@leaf_kernel
def defined_at(density: Density, x: np.ndarray, values: np.ndarray) -> None:
    """Write to `values` the log densities at a chain's own state, where no failure is excused."""
    for lane, value in enumerate(evaluate(density, x)):
        if not value < np.inf:
            _refuse(lane, x)
        values[lane] = value


@kernel
def _refuse(lane: int, x: np.ndarray) -> None:
    raise UndefinedError(lane, for_python(x.copy()))


@kernel
def vetted(
    density: Density,
    start: np.ndarray,
    peaks: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    doubted: np.ndarray,
) -> np.ndarray:
    """`values` at `y`, with −inf for each that failed beyond where the density faded.

    The way there begins at `start`, which is sound, and `peaks` are the heights to fade from. A
    finite value may be noise too, but that is costly to rule out: only the `doubted` ones are.
    """
    lanes, step = values.size, y - start
    sound, failed, noisy = values.copy(), np.empty(lanes, np.bool_), np.empty(lanes, np.bool_)
    for lane in range(lanes):
        failed[lane] = not values[lane] < np.inf
        noisy[lane] = doubted[lane] and not failed[lane]
    faded = _fades(density, start, step, peaks, failed)
    if noisy.any():
        onset, lowest = noise_onset(density, start, step, peaks)
        for lane in range(lanes):
            if noisy[lane] and onset[lane] < 1.0:
                failed[lane], faded[lane] = True, lowest[lane] < peaks[lane] - FADED
    for lane in range(lanes):
        if faded[lane]:
            sound[lane] = -np.inf
            density.failures[0] += 1
        elif failed[lane]:
            # A callback that raises takes all lanes with it, so each gets a chance on its own.
            alone = np.zeros(lanes)
            alone[lane] = 1.0
            sound[lane] = evaluate_along(density, start, step, alone)[lane]
            if noisy[lane] or not sound[lane] < np.inf:
                _refuse(lane, y)
    return sound


@kernel
def _fades(
    density: Density, start: np.ndarray, step: np.ndarray, peaks: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """For each lane that `failed` at ``start + step``, whether it fades before it fails."""
    lanes = failed.size
    defined, undefined, t = np.full(lanes, 1e-308), np.ones(lanes), np.zeros(lanes)
    faded = np.zeros(lanes, np.bool_)
    for round_ in range(2 * _ROUNDS):
        for lane in range(lanes):
            if round_ < _ROUNDS:  # bisect for where it begins to fail, which may be at any scale
                middle = np.sqrt(defined[lane]) * np.sqrt(undefined[lane])
                middle = max(middle, 0.5 * undefined[lane] / 8.0**round_)
            else:  # what comes just before that may be noise, so walk back from there
                middle = 0.85 * defined[lane]
            t[lane] = middle if failed[lane] and not faded[lane] else 0.0
        if not t.any():
            break
        for lane, value in enumerate(evaluate_along(density, start, step, t)):
            if t[lane]:
                faded[lane] = value < peaks[lane] - FADED
                (defined if value < np.inf or round_ >= _ROUNDS else undefined)[lane] = t[lane]
    return faded


@kernel
def noise_onset(
    density: Density, start: np.ndarray, step: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first t < 1 with rounding noise at ``start + t * step``, or 1; the least value before."""
    lanes = peaks.size
    onset, lowest = np.ones(lanes), np.full(lanes, np.inf)
    t = 1e-4
    while t < 0.99:
        values = evaluate_along(density, start, step, np.full(lanes, t)).copy()
        before = evaluate_along(density, start, step, np.full(lanes, t - t * _SPACING)).copy()
        after = evaluate_along(density, start, step, np.full(lanes, t + t * _SPACING))
        for lane in range(lanes):
            noise = abs(before[lane] + after[lane] - 2.0 * values[lane])
            if onset[lane] == 1.0 and values[lane] < np.inf:
                lowest[lane] = min(lowest[lane], values[lane])
                if _NOISY + 1e-6 * abs(values[lane] - peaks[lane]) < noise < np.inf:
                    onset[lane] = t
        t *= 1.06 if t > 0.01 else 1.2
    return onset, lowest
