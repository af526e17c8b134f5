"""Jumps between rival modes of any place and shape, each of which has a rough normal fit.

A jump keeps the point's standard coordinates z from one fit to another (Green 2003). The first is
drawn by its density at the point, so the Metropolis ratio is that of f over the fits' mixture.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmx_samplers.kernels.bridge.native import generator, kernel
from pmx_samplers.kernels.discrete.categorical import draw_index
from pmx_samplers.kernels.rejection.density import Density, evaluate
from pmx_samplers.kernels.rejection.failure import sought, sought_rows
from pmx_samplers.kernels.rejection.ratio_of_uniforms import standardize

_NEGLIGIBLE = 9.0  # in log mass
_MOST = 8
_APART, _UNLIKE = 4.0, 4.0  # in standard deviations; as a ratio of them
_FREEDOM = 6.0  # of the fits, as Student ts
_TRIES = 2


class Rivals(NamedTuple):
    """Fit k is of ``centers[k] + z @ columns[k]``, with lower triangular columns."""

    centers: np.ndarray
    columns: np.ndarray


def weighty_rivals(
    density: Density, fits: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Rivals | None:
    """Those of the fits that matter and differ, if they are several."""
    if not (fits := list(fits)):
        return None
    centers, columns = map(np.array, zip(*fits, strict=True))
    masses, kept = sought_rows(density, centers)[:, 0] + np.linalg.slogdet(columns)[1], list[int]()
    for k in np.argsort(-masses):
        inverses = np.linalg.inv(columns[kept])
        distances = np.linalg.norm((centers[k] - centers[kept])[:, None] @ inverses, axis=(1, 2))
        ratios = np.abs(np.log(np.linalg.svdvals(columns[k] @ inverses))).max(axis=1, initial=0)
        is_new = np.all((distances > _APART) | (ratios > np.log(_UNLIKE)))
        kept += [k] * bool(is_new and masses[k] > masses.max() - _NEGLIGIBLE)
    return Rivals(centers[kept[:_MOST]], columns[kept[:_MOST]]) if kept[1:] else None


@kernel
def jump(density: Density, rivals: Rivals, x: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """The state after a few tries."""
    rng, (centers, columns) = generator(stream), rivals
    now, weights = sought(evaluate(density, x)[0]), np.empty(len(centers))
    for _ in range(_TRIES):
        before = now - _log_mixture(rivals, x, weights)
        old = max(draw_index(weights, weights, rng.random()), 0)
        new = (old + 1 + int(rng.random() * (weights.size - 1))) % weights.size
        z, y = standardize(centers[old], columns[old], x), centers[new].copy()
        for i in range(y.size):
            for j in range(i + 1):
                y[j] += z[i] * columns[new, i, j]
        then = sought(evaluate(density, y)[0])
        if then - _log_mixture(rivals, y, weights) > before - rng.standard_exponential():
            x, now = y, then
    return x


@kernel
def _log_mixture(rivals: Rivals, x: np.ndarray, each: np.ndarray) -> float:
    total = -np.inf
    for k in range(each.size):
        z, squares, each[k] = standardize(rivals.centers[k], rivals.columns[k], x), 0.0, 0.0
        for i in range(z.size):
            squares += z[i] * z[i]
            each[k] -= np.log(rivals.columns[k, i, i])
        each[k] -= 0.5 * (_FREEDOM + z.size) * np.log1p(squares / _FREEDOM)
        total = np.logaddexp(total, each[k])
    return total
