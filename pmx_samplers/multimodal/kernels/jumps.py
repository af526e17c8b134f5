"""Jumps between modes of any place and shape, each of which has a rough normal fit.

A jump keeps the point's standard coordinates z from one fit to another (Green 2003). The first is
drawn by its density at the point, so the Metropolis ratio is that of f over the fits' mixture.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.core.kernels.density import Density, evaluate
from pmx_samplers.core.kernels.failure import sought, sought_rows
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.linalg.vectors import standardize

_NEGLIGIBLE = 9.0  # in log mass
_MOST = 12
_APART, _UNLIKE = 4.0, 4.0  # in standard deviations; as a ratio of them
_FREEDOM = 6.0  # of the fits, as Student ts
_TRIES, _MOST_TRIES = 4, 16  # for each mode; in all


Fit = tuple[np.ndarray, np.ndarray]
"""The center and the lower triangular columns of ``center + z @ columns``."""


class Modes(NamedTuple):
    """Several fits."""

    centers: np.ndarray
    columns: np.ndarray


def log_masses(density: Density, fits: Sequence[Fit]) -> np.ndarray:
    """Rough ones, up to a constant."""
    centers, columns = map(np.array, zip(*fits, strict=True))
    return sought_rows(density, centers)[:, 0] + np.linalg.slogdet(columns)[1]


def weighty_modes(density: Density, fits: Sequence[Fit], own: Fit | None) -> Modes | None:
    """Those that matter and differ, if they are several. A chain needs its `own` to leave it."""
    masses, kept = log_masses(density, fits) if fits else np.zeros(1), list[Fit]()
    for k in np.argsort(-masses[: len(fits)]):
        if len(kept) < _MOST and masses[k] > masses.max() - _NEGLIGIBLE:
            kept += [fits[k]] * _is_new(fits[k], kept)
    kept += [own] if own and _is_new(own, kept) else []
    return Modes(*map(np.array, zip(*kept, strict=True))) if kept[1:] else None


def _is_new(fit: Fit, others: Sequence[Fit]) -> bool:
    for center, columns in others:
        inverse = np.linalg.inv(columns)
        ratios = np.linalg.svdvals(fit[1] @ inverse)
        is_alike = 1 / _UNLIKE < ratios[-1] and ratios[0] < _UNLIKE
        if is_alike and np.linalg.norm((fit[0] - center) @ inverse) < _APART:
            return False
    return True


@kernel
def jump(density: Density, modes: Modes, x: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """The state after a few tries."""
    rng, (centers, columns) = generator(stream), modes
    now, weights = sought(evaluate(density, x)[0]), np.empty(len(centers))
    for _ in range(min(_TRIES * weights.size, _MOST_TRIES)):
        before = now - _log_mixture(modes, x, weights)
        old = max(draw_index(weights, weights, rng.random()), 0)
        new = int(rng.random() * weights.size)
        if new == old:  # or two equal modes would take turns, and end where they began
            continue
        z, y = standardize(centers[old], columns[old], x), centers[new].copy()
        for i in range(y.size):
            for j in range(i + 1):
                y[j] += z[i] * columns[new, i, j]
        then = sought(evaluate(density, y)[0])
        if then - _log_mixture(modes, y, weights) > before - rng.standard_exponential():
            x, now = y, then
    return x


@kernel
def _log_mixture(modes: Modes, x: np.ndarray, each: np.ndarray) -> float:
    total = -np.inf
    for k in range(each.size):
        z, squares, each[k] = standardize(modes.centers[k], modes.columns[k], x), 0.0, 0.0
        for i in range(z.size):
            squares += z[i] * z[i]
            each[k] -= np.log(modes.columns[k, i, i])
        each[k] -= 0.5 * (_FREEDOM + z.size) * np.log1p(squares / _FREEDOM)
        total = np.logaddexp(total, each[k])
    return total
