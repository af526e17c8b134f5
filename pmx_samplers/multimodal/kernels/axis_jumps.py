"""Jumps between the modes along an axis, which no trajectory crosses.

A search finds the modes, and a jump is a Metropolis move by the distance between two of them. Each
distance is as likely as its opposite, so the move is exact wherever the modes have gone since.

Tjelmeland and Hegstad (2001), Mode jumping proposals in MCMC, Scand. J. Statist. 28, 205–223.
"""

from collections.abc import Callable

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate, evaluate_along
from pmx_samplers.core.kernels.failure import NEGLIGIBLE, noise_onset, sought, sought_rows
from pmx_samplers.jit.native import kernel

MAX_AXES = 12
"""The most axes that a chain searches."""

_NODES, _LEAST_NODES = 600, 64  # of all grid searches together, and of each
_REACH = 1e7  # in the chain's own scale
_MOST_MODES, _ZOOMS = 8, 16
_TRIES, _MOST_TRIES = 3, 24  # in a sweep: for each jump, and in all

AxisJump = tuple[int, float]
"""A coordinate, and the distance by which it moves."""

Profile = Callable[[np.ndarray], np.ndarray]


def find_axis_jumps(
    density: Density,
    x: np.ndarray,
    scales: np.ndarray,
    rng: np.random.Generator,
    is_costly: bool = False,
) -> list[AxisJump]:
    """Those between modes that are not far below the density at `x`."""
    axes, found = rng.permutation(x.size)[:MAX_AXES].tolist(), []
    count = _LEAST_NODES if is_costly else max(_NODES // len(axes), _LEAST_NODES)
    for axis in axes:
        unit = np.where(np.arange(x.size) == axis, scales, 0.0)
        places = _modes(density, x, unit, count, rng)
        distances = scales[axis] * np.subtract.outer(places, places)
        found += [(axis, distance) for distance in distances[distances != 0].tolist()]
    return found


def jump_along_axes(
    density: Density, x: np.ndarray, jumps: list[AxisJump], rng: np.random.Generator
) -> np.ndarray:
    """The state after a few tries: `x` itself if none is accepted."""
    chosen = rng.integers(len(jumps), size=min(_TRIES * len(jumps), _MOST_TRIES)).tolist()
    moves, y = np.zeros((len(chosen), x.size)), x.copy()
    for move, index in zip(moves, chosen, strict=True):
        axis, distance = jumps[index]
        move[axis] = distance
    return y if _try_in_turn(density, y, moves, rng.standard_exponential(len(chosen))) else x


@kernel
def _try_in_turn(density: Density, x: np.ndarray, moves: np.ndarray, slacks: np.ndarray) -> bool:
    now, has_moved, once = sought(evaluate(density, x)[0]), False, np.ones(1)
    for i in range(slacks.size):
        new = sought(evaluate_along(density, x, moves[i], once)[0])
        if new > now - slacks[i]:
            now, has_moved = new, True
            for j in range(x.size):
                x[j] += moves[i, j]
    return has_moved


def _modes(
    density: Density, x: np.ndarray, unit: np.ndarray, count: int, rng: np.random.Generator
) -> list[float]:
    """The t of each mode on the line ``x + t * unit``, if there are several."""

    def profile(t: np.ndarray) -> np.ndarray:
        return sought_rows(density, x + t[:, None] * unit)[:, 0]

    levels = (np.arange(count) + rng.random()) / count
    nodes, level = np.sinh(np.arcsinh(_REACH) * (2 * levels - 1)), profile(np.zeros(1))
    if len(tops := _tops(profile, nodes, level[0])) > 1:  # then there may be more among them
        even = min(tops) + np.ptp(tops) * np.linspace(-0.5, 1.5, 8 * count)
        tops = _tops(profile, np.union1d(nodes, even), level[0])
    if len(tops) < 2:
        return []
    return [t for t in tops if noise_onset(density, x, t * unit, level)[0][0] == 1]


def _tops(profile: Profile, nodes: np.ndarray, level: float) -> list[float]:
    values = profile(nodes)
    [peaks] = np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    highest = peaks[np.argsort(-values[peaks + 1])[: _MOST_MODES if peaks.size > 1 else 0]]
    zoomed = [_zoomed(profile, nodes[i], nodes[i + 2]) for i in highest]
    return [t for t, value in zoomed if value > level - NEGLIGIBLE]


def _zoomed(profile: Profile, low: float, high: float) -> tuple[float, float]:
    for _ in range(_ZOOMS):
        nodes = np.linspace(low, high, 9)
        best = 1 + int(np.argmax((values := profile(nodes))[1:-1]))
        low, high = nodes[best - 1], nodes[best + 1]
        if min(values[best - 1], values[best + 1]) > values[best] - 0.1:
            break
    return nodes[best], values[best]
