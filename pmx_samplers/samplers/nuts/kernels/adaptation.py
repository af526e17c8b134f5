"""What tuning learns: a step size by dual averaging, and a metric from draws and their gradients.

The metric is the Σ that brings both closest to a standard normal's (Seyboldt, Carlson and Carpenter
2026): Σ cov(gradients) Σ = cov(draws). For a normal that is exact from a few draws.

Hoffman and Gelman (2014), The No-U-Turn sampler, JMLR 15, 1593–1623. Seyboldt, Carlson and
Carpenter (2026), Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence.
"""

import math
from typing import NamedTuple

import numpy as np

from pmx_samplers.samplers.nuts.kernels.dynamics import Metric

MAX_DENSE = 64
"""The most coordinates whose correlations the metric holds."""

_SETTLED = 30  # draws from which their spread can be trusted
_LOG_STEPS = (-700.0, 700.0)


class StepSize(NamedTuple):
    """Dual averaging (Hoffman and Gelman 2014, algorithm 5), begun at `now`."""

    now: float
    settled: float = 0.0
    seen: int = 0
    shortfall: float = 0.0
    centre: float = 0.0

    def after(self, acceptance: float, wanted: float) -> "StepSize":
        """With the mean acceptance of one more trajectory."""
        now, settled, seen, shortfall, centre = self
        if not seen:
            settled, centre = now, math.log(2 * now)
        seen += 1
        shortfall += (wanted - acceptance - shortfall) / (seen + 10)
        log_step, weight = centre - 20 * math.sqrt(seen) * shortfall, seen**-0.75
        now = math.exp(min(max(log_step, _LOG_STEPS[0]), _LOG_STEPS[1]))
        return StepSize(now, now**weight * settled ** (1 - weight), seen, shortfall, centre)


def diagonal(scales: np.ndarray) -> Metric:
    """A metric without correlations."""
    return Metric(scales, np.zeros((0, 0)))


@np.errstate(all="ignore")
def first_metric(gradient: np.ndarray) -> Metric:
    """A guess that is right in its units, whatever those are."""
    scales = 1 / np.abs(gradient)
    return diagonal(np.where((scales > 0) & (scales < 1e100), scales, 1.0))


@np.errstate(all="ignore")
def fitted_metric(draws: np.ndarray, gradients: np.ndarray, old: Metric) -> Metric:
    """From a row for each draw. A coordinate that has not moved keeps its `old` scale."""
    count, size = draws.shape
    spread, steepness = (np.std(x - x[0], axis=0) for x in (draws, gradients))
    is_curved = steepness > 1e-8 * np.abs(gradients).mean(axis=0)
    scales = np.where(is_curved, np.sqrt(spread / steepness), spread)
    if count >= _SETTLED:  # walls hold the draws in, and no gradient shows them
        scales = np.minimum(scales, 1.5 * spread)
    is_known = (scales > 0) & (scales < np.inf)
    if not (is_known.all() and 1 < size <= MAX_DENSE and count >= 2 * size + 6):
        return diagonal(np.where(is_known, scales, old.scales))

    of_draws, of_gradients = np.cov((draws / scales).T), np.cov((gradients * scales).T)
    of_gradients += np.diag(np.maximum(of_draws.diagonal() - of_gradients.diagonal(), 0))
    ridge = 1e-4 * size / count * np.eye(size)
    half, inverse_half = _powers(of_gradients + ridge, 0.5, -0.5)
    [middle] = _powers(half @ (of_draws + ridge) @ half, 0.5)
    [root] = _powers(inverse_half @ middle @ inverse_half, 0.5)
    return Metric(scales, (root + root.T) / 2) if np.isfinite(root).all() else diagonal(scales)


def _powers(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    if not np.isfinite(matrix).all():
        return [matrix] * len(exponents)
    values, vectors = np.linalg.eigh(matrix)
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
