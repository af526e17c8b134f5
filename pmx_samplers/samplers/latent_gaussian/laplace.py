"""Bring a chain from its start to where an approximation can be learned.

Newton steps take the block to its mode, and θ follows the Laplace approximation uphill, an axis at
a time. This is a part of tuning: no draw that is kept comes from here.

Tierney and Kadane (1986), Accurate approximations for posterior moments and marginal densities,
JASA 81, 82–86.
"""

from collections.abc import Callable

import numpy as np

from pmx_samplers.samplers.latent_gaussian.approximation import Settings
from pmx_samplers.samplers.latent_gaussian.transport import Transport

_ROUNDS = 30
_NEWTON_STEPS, _SHORTENINGS = 100, 30
_NEGLIGIBLE = 0.5  # a gain in logp
_GROWTHS, _HALVINGS, _BISECTIONS = 5, 60, 2  # in the search for one edge


class Laplace:
    """The log density of θ by Laplace's approximation, from the approximation of these `settings`.

    Where the likelihood reads θ, as it does a dispersion, that is fitted anew each time.
    """

    def __init__(self, target: Transport, settings: Settings, rng: np.random.Generator) -> None:
        self.target, self.settings, self._rng = target, settings, rng
        self._zeros, self._last = np.zeros(target.block.size), settings
        target.use(settings)

    def __call__(self) -> float:
        """At the present θ. The block is left at its mode."""
        target = self.target
        if target.approximation.is_shifting:
            target.use(self.settings)
            if np.isfinite(target.carry(self._zeros).weight):
                self._last = _climb(target, self._rng) or self.settings
                target.use(self._last)
        return target.carry(self._zeros).weight

    def settle(self) -> float:
        """The same, and later fits begin from this one."""
        level = self()
        self.settings = self._last
        return level


@np.errstate(all="ignore")
def warm_up(target: Transport, rng: np.random.Generator) -> tuple[Settings, np.ndarray] | None:
    """Move to the nearest mode: its approximation and the scales of θ, if Ω has a factor."""
    settings, hyper = _climb(target, rng), target.hyper
    scales = 0.1 * (1.0 + np.abs(hyper))
    for _ in range(_ROUNDS if hyper.size else 0):
        if not (settings and target.hold()):
            break
        start, laplace = hyper.copy(), Laplace(target, settings, rng)
        for axis in range(hyper.size):
            level = laplace.settle()
            low, high = _span(laplace, hyper, axis, scales[axis])
            scales[axis], hyper[axis] = (high - low) / 3, start[axis] + (low + high) / 2
            if not laplace() > level - 1.0:
                hyper[axis] = start[axis]
        laplace()
        target.use(settings := _climb(target, rng) or settings)
        if np.all(np.abs(hyper - start) < 0.5 * scales):
            break
    return settings and (settings, scales)


def widths(target: Transport, guesses: np.ndarray) -> np.ndarray:
    """Of the density of θ at the present u: about 3 standard deviations, and more in a tail."""
    state, found = target.state.copy(), np.zeros(guesses.size)
    for axis in range(guesses.size if target.hold() else 0):
        found[axis] = np.ptp(
            _span(lambda: target.carry().weight, target.hyper, axis, guesses[axis])
        )
    target.state[:] = state
    return found


def _span(
    weigh: Callable[[], float], hyper: np.ndarray, axis: int, guess: float
) -> tuple[float, float]:
    """How far θ can go each way before its log density has fallen by 1."""
    start, level = hyper[axis], weigh() - 1.0

    def is_inside(shift: float) -> bool:
        hyper[axis] = start + shift
        return bool(level < weigh() < np.inf)

    def edge(outer: float) -> float:
        inner = 0.0
        for _ in range(_GROWTHS):
            if not is_inside(outer):
                break
            inner, outer = outer, 2 * outer
        else:
            return inner
        for halving in range(_HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if is_inside(middle) else (inner, middle)
            if inner and halving + 1 >= _BISECTIONS:
                break
        return (inner + outer) / 2

    low, high = edge(-2 * guess), edge(2 * guess)
    hyper[axis] = start
    return low, high


def _climb(target: Transport, rng: np.random.Generator) -> Settings | None:
    """Damped Newton steps. The damping is the squared slope, whose mean is the curvature's."""
    block, damping, found = target.block, 1e-6, None
    for _ in range(_NEWTON_STEPS):
        start, level, measured = (
            block.copy(),
            target.log_density(),
            target.approximation.measure(rng),
        )
        for floor in (
            damping * measured.slopes**2,
            measured.slopes**2,
            np.ones(measured.slopes.size),
        ):
            target.use(settings := target.approximation.fitted(measured, floor))
            if np.isfinite(target.carry(np.zeros(block.size)).frame.log_determinant):
                break
        else:
            break
        found, step = settings, block - start
        for shortenings in range(_SHORTENINGS):
            block[:] = start + 0.25**shortenings * step
            if (gain := target.log_density() - level) > -1e-9 and gain < np.inf:
                break
        else:
            block[:] = start
            break
        if gain < _NEGLIGIBLE and (not shortenings or damping == 1.0):
            break
        damping = min(1.0, damping * (100.0 if shortenings else 0.1))
    if found:
        target.use(found)
    return found
