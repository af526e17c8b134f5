"""Other modes of θ, as where a pattern is signal to one of them and noise to another.

Such modes differ in several scales at once, so no line along an axis meets them. The search leads
each element of θ away in turn, and lets the others follow the ridge of the Laplace approximation.
"""

from collections.abc import Iterator

import numpy as np

from pmx_samplers.kernels.hamiltonian.hops import MAX_AXES
from pmx_samplers.updates.latent.start import Mode, warm_up
from pmx_samplers.updates.latent.target import Target

_NODES = 10  # each way
_FARTHEST = 20.0  # on a log scale; beyond that a precision loses its digits
_NEGLIGIBLE = 8.0  # in log mass


def find_modes(target: Target, rng: np.random.Generator) -> list[Mode]:
    """Those that matter, from the present state. There are none if Ω is singular."""
    if not (first := warm_up(target, rng)):
        return []
    modes = [first]
    for axis in rng.permutation(target.hyper.size)[:MAX_AXES]:
        for sign in (-1, 1):
            first.enter(target)
            for state in list(_tops(target, first.scales, axis, sign)):
                target.state[:] = state
                found = warm_up(target, rng)
                if found and np.isfinite(found.mass) and not any(map(found.is_at, modes)):
                    modes.append(found)
    highest = max(mode.mass for mode in modes)
    return [mode for mode in modes if not mode.mass < highest - _NEGLIGIBLE]


def _tops(target: Target, scales: np.ndarray, axis: int, sign: int) -> Iterator[np.ndarray]:
    """The states at which the ridge has risen again, and then falls."""
    hyper, scale, zeros = target.hyper, scales[axis], np.zeros(target.block.size)
    start, first = hyper[axis], target.carry(zeros).weight
    last, top = first, None
    farthest = max(30 * scale, min(_FARTHEST, 1000 * scale))
    for distance in np.geomspace(3 * scale, farthest, _NODES):
        hyper[axis] = start + sign * distance
        level = target.carry(zeros).weight
        for other in range(hyper.size):
            if other != axis and np.isfinite(level):
                level = _newton_step(target, other, scales[other], level)
        if top is not None and not level > last:
            yield top
        if not first - 100 - target.block.size < level < np.inf:
            return
        top = target.carry(zeros).state if level > last else None
        last = level


def _newton_step(target: Target, axis: int, scale: float, level: float) -> float:
    """Uphill along one axis. Returns the new level."""
    start, zeros = target.hyper[axis], np.zeros(target.block.size)

    def at(steps: float) -> tuple[float, float]:
        target.hyper[axis] = start + steps * scale
        weight = target.carry(zeros).weight
        return weight if weight < np.inf else -np.inf, steps

    left, right = at(-2.0), at(2.0)
    tried = [(level, 0.0), left, right]
    if np.isfinite(rise := right[0] - left[0]):
        bend = max(2 * level - left[0] - right[0], abs(rise) / 16, 1e-9)
        tried.append(at(rise / bend))
    level, steps = max(tried)
    target.hyper[axis] = start + steps * scale
    return level
