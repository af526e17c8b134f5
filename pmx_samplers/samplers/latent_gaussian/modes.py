"""Other modes of θ, as where a pattern is signal to one of them and noise to another.

Such modes differ in several scales at once, so no line along an axis meets them. The search leads
each element of θ away in turn, and lets the others follow the ridge of the Laplace approximation.

Tjelmeland and Hegstad (2001), Mode jumping proposals in MCMC, Scandinavian Journal of Statistics
28, 205–223.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from pmx_samplers.multimodal.kernels.axis_jumps import MAX_AXES
from pmx_samplers.samplers.latent_gaussian.laplace import Laplace, Mode, warm_up
from pmx_samplers.samplers.latent_gaussian.transport import Transport

_NODES = 10  # each way
_FARTHEST = 20.0  # on a log scale; beyond that a precision loses its digits
_NEGLIGIBLE = 8.0  # in log mass


@np.errstate(all="ignore")
def find_modes(
    target: Transport, rng: np.random.Generator, known: Sequence[Mode] = ()
) -> list[Mode]:
    """Those that matter, from the present state and the `known` ones. None if Ω is singular."""
    if not (first := warm_up(target, rng)):
        return []
    modes = [first, *(mode for mode in known if not mode.is_at(first))]
    axes = rng.permutation(target.hyper.size)[: MAX_AXES * (len(modes) > len(known))]
    for axis, sign in product(axes, (-1, 1)):
        first.enter(target)
        for state in list(_tops(Laplace(target, first.settings, rng), first.scales, axis, sign)):
            target.state[:] = state
            found = warm_up(target, rng)
            if found and np.isfinite(found.mass) and not any(map(found.is_at, modes)):
                modes.append(found)
    highest = max(mode.mass for mode in modes)
    return [mode for mode in modes if not mode.mass < highest - _NEGLIGIBLE]


def jump_between_modes(target: Transport, modes: Sequence[Mode], rng: np.random.Generator) -> bool:
    """A Metropolis move from the nearest mode to another, which keeps u.

    Returns whether it was made. The approximation is left changed.
    """

    def nearest() -> int:
        return int(np.argmin([np.hypot.reduce((target.hyper - x.hyper) / x.scales) for x in modes]))

    start, here = target.state.copy(), nearest()
    there = (here + 1 + int(rng.integers(len(modes) - 1))) % len(modes)
    old, new = modes[here], modes[there]
    target.use(old.settings)
    place, stretch = target.locate(), new.scales / old.scales
    target.hyper[:] = new.hyper + stretch * (target.hyper - old.hyper)
    if nearest() == there and np.isfinite(place.weight) and target.is_inside():
        target.use(new.settings)
        gain = target.carry(place.u).weight - place.weight + np.log(stretch).sum()
        if -rng.standard_exponential() < gain < np.inf:
            return True
    target.state[:] = start
    return False


def _tops(laplace: Laplace, scales: np.ndarray, axis: int, sign: int) -> Iterator[np.ndarray]:
    """The states at which the ridge has risen again, and then falls."""
    target, scale = laplace.target, scales[axis]
    start, first = target.hyper[axis], laplace.settle()
    last, top = first, None
    farthest = max(30 * scale, min(_FARTHEST, 1000 * scale))
    for distance in np.geomspace(3 * scale, farthest, _NODES):
        target.hyper[axis] = start + sign * distance
        level = laplace.settle()
        for other in range(scales.size):
            if other != axis and np.isfinite(level):
                level = _newton_step(laplace, other, scales[other], level)
        if top is not None and not level > last:
            yield top
        if not first - 100 - target.block.size < level < np.inf:
            return
        laplace()
        top, last = target.state.copy() if level > last else None, level


def _newton_step(laplace: Laplace, axis: int, scale: float, level: float) -> float:
    """Uphill along one axis. Returns the new level."""
    hyper, start = laplace.target.hyper, laplace.target.hyper[axis]

    def at(steps: float) -> tuple[float, float]:
        hyper[axis] = start + steps * scale
        weight = laplace()
        return weight if weight < np.inf else -np.inf, steps

    left, right = at(-2.0), at(2.0)
    tried = [(level, 0.0), left, right]
    if np.isfinite(rise := right[0] - left[0]):
        bend = max(2 * level - left[0] - right[0], abs(rise) / 16, 1e-9)
        tried.append(at(rise / bend))
    level, steps = max(tried)
    hyper[axis] = start + steps * scale
    return level
