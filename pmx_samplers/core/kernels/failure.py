"""What a failure of arithmetic means. Nothing else in the rejection kernels decides that.

They look much further out than a Markov chain ever walks. There a formula that is sound wherever
it has mass may overflow, raise, or lose all its digits to cancellation (a beta-binomial at a
concentration of 10¹⁷) and seem to rise again.

A search may pass over such a value: the envelope stays positive there, so no mass is lost. A move
that lands on one has it `vetted`. It counts as zero density if the density is negligible on the way
to it, and is an error otherwise.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate, evaluate_along, evaluate_rows
from pmx_samplers.jit.interrupts import for_python
from pmx_samplers.jit.native import kernel, leaf_kernel

NEGLIGIBLE = 12.0
"""How far below its peak a log density is taken to be negligible: a factor of 6·10⁻⁶."""

_NOISY = 0.3  # a rounding error in the log density from which it means nothing
_ROUNDS = 64
_SPACING = 1e-9  # relative; no curvature shows over it


class UndefinedError(ArithmeticError):
    """The density failed where it is not negligible. It has the batch element and the point."""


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
    for b, value in enumerate(evaluate(density, x)):
        if not value < np.inf:
            _refuse(b, x)
        values[b] = value


@kernel
def _refuse(b: int, x: np.ndarray) -> None:
    raise UndefinedError(b, for_python(x.copy()))


@kernel
def vetted(
    density: Density,
    start: np.ndarray,
    peaks: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    doubted: np.ndarray,
) -> np.ndarray:
    """`values` at `y`, with −inf for each that failed beyond where the density became negligible.

    The way there begins at `start`, which is sound, and `peaks` are the heights to compare with. A
    finite value may be noise too, but that is costly to rule out: only the `doubted` ones are.
    """
    batch, step = values.size, y - start
    sound, failed, noisy = values.copy(), np.empty(batch, np.bool_), np.empty(batch, np.bool_)
    for b in range(batch):
        failed[b] = not values[b] < np.inf
        noisy[b] = doubted[b] and not failed[b]
    negligible = _becomes_negligible(density, start, step, peaks, failed)
    if noisy.any():
        onset, lowest = noise_onset(density, start, step, peaks)
        for b in range(batch):
            if noisy[b] and onset[b] < 1.0:
                failed[b], negligible[b] = True, lowest[b] < peaks[b] - NEGLIGIBLE
    for b in range(batch):
        if negligible[b]:
            sound[b] = -np.inf
            density.failures[0] += 1
        elif failed[b]:
            # A callback that raises takes all elements with it, so each gets a chance on its own.
            alone = np.zeros(batch)
            alone[b] = 1.0
            sound[b] = evaluate_along(density, start, step, alone)[b]
            if noisy[b] or not sound[b] < np.inf:
                _refuse(b, y)
    return sound


@kernel
def _becomes_negligible(
    density: Density, start: np.ndarray, step: np.ndarray, peaks: np.ndarray, failed: np.ndarray
) -> np.ndarray:
    """For each element that `failed` at ``start + step``, whether it is negligible before that."""
    batch = failed.size
    defined, undefined, t = np.full(batch, 1e-308), np.ones(batch), np.zeros(batch)
    negligible = np.zeros(batch, np.bool_)
    for round_ in range(2 * _ROUNDS):
        for b in range(batch):
            if round_ < _ROUNDS:  # bisect for where it begins to fail, which may be at any scale
                middle = np.sqrt(defined[b]) * np.sqrt(undefined[b])
                middle = max(middle, 0.5 * undefined[b] / 8.0**round_)
            else:  # what comes just before that may be noise, so walk back from there
                middle = 0.85 * defined[b]
            t[b] = middle if failed[b] and not negligible[b] else 0.0
        if not t.any():
            break
        for b, value in enumerate(evaluate_along(density, start, step, t)):
            if t[b]:
                negligible[b] = value < peaks[b] - NEGLIGIBLE
                (defined if value < np.inf or round_ >= _ROUNDS else undefined)[b] = t[b]
    return negligible


@kernel
def noise_onset(
    density: Density, start: np.ndarray, step: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first t < 1 with rounding noise at ``start + t * step``, or 1; the least value before."""
    batch = peaks.size
    onset, lowest = np.ones(batch), np.full(batch, np.inf)
    t = 1e-4
    while t < 0.99:
        values = evaluate_along(density, start, step, np.full(batch, t)).copy()
        before = evaluate_along(density, start, step, np.full(batch, t - t * _SPACING)).copy()
        after = evaluate_along(density, start, step, np.full(batch, t + t * _SPACING))
        for b in range(batch):
            noise = abs(before[b] + after[b] - 2.0 * values[b])
            if onset[b] == 1.0 and values[b] < np.inf:
                lowest[b] = min(lowest[b], values[b])
                if _NOISY + 1e-6 * abs(values[b] - peaks[b]) < noise < np.inf:
                    onset[b] = t
        t *= 1.06 if t > 0.01 else 1.2
    return onset, lowest
