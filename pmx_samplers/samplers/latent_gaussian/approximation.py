"""Fit the approximation: W = E[−ℓ″] without its negative part, and a = E[ℓ′] + W·E[s].

Opper and Archambeau (2009), The variational Gaussian approximation revisited, Neural Computation
21, 786–792.
"""

from operator import add
from typing import NamedTuple

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.jit.callback import attempt
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.latent_gaussian.analysis import LatentConditional

Settings = tuple[np.ndarray, np.ndarray, np.ndarray]
"""`linear`, `diagonal` and `crossed` of `Predictors`."""

Spread = tuple[np.ndarray, np.ndarray]

_SECANT = 0.3  # in standard deviations: so long a difference sees the curvature of a kink
_NARROWEST = 5.0  # the most that W may be, over the precision of the draws of its predictor


class Measurements(NamedTuple):
    """The `predictors` and `hyper` of some states, and the sums over those of what was measured.

    That is ℓ′; the columns of −ℓ″, by colour; and how s and ℓ′ change with each hyperparameter.
    """

    predictors: list[np.ndarray]
    hyper: list[np.ndarray]
    slopes: np.ndarray
    curvatures: np.ndarray
    changes: np.ndarray

    def joined(self, other: "Measurements") -> "Measurements":
        """With the states of both."""
        return Measurements(*map(add, self, other))

    @property
    def spread(self) -> Spread:
        """The standard deviations of the predictors and of `hyper`."""
        return np.std(self.predictors, axis=0), np.std(self.hyper, axis=0)


class Approximation:
    """Measures the likelihood at the `state` that it shares, and makes settings from that."""

    def __init__(self, graph: ModelGraph, conditional: LatentConditional, state: np.ndarray):
        self._predictors, self._nudges = conditional.block.predictors, conditional.nudges
        rvs = [*conditional.hyperparameters, *conditional.block.rvs]
        self.program = Program(
            graph, [self._predictors.arrays, conditional.slopes], rvs, state, True
        )
        self._evaluate = bind(attempt, self.program.handle)
        self.is_shifting = bool(self._predictors.shifting.size)
        colours = self._predictors.colours
        self._palette = colours == np.arange(colours.max(initial=0) + 1)[:, None]

    def fits(self, settings: Settings) -> bool:
        """Whether these are for predictors like ours, which new data may have changed."""
        return (settings[0].shape, settings[2].size) == (
            self._predictors.linear.shape,
            self._predictors.crossed.size,
        )

    def use(self, settings: Settings) -> None:
        """Let the Gaussian's program find these, when it is next loaded."""
        self._predictors.linear[:], self._predictors.diagonal[:], self._predictors.crossed[:] = (
            settings
        )

    def measure(self, rng: np.random.Generator, spread: Spread | None = None) -> Measurements:
        """Of the present state. Without a `spread`, the hyperparameters are taken as fixed."""
        state, shifting = self.program.state, self._predictors.shifting
        here = predictors, slopes = self._measured(0.0)
        sizes = np.abs(predictors)
        steps = 1e-5 * (sizes + (1e-3 * sizes.mean() if sizes.any() else 1.0))
        # Under random signs, what a predictor has from others of its colour averages out.
        steps = _signed(np.maximum(steps, _SECANT * spread[0]) if spread else steps, rng)
        curvatures = np.array([slopes - self._measured(steps * x)[1] for x in self._palette])
        divisors = np.tile(steps, (len(curvatures), 1))
        for group in self._predictors.groups:
            divisors[: group.shape[1], group] = steps[group].T[:, :, None]

        hyper, changes = state[shifting], np.zeros((shifting.size, 2, predictors.size))
        for i, step in enumerate(_signed(_SECANT * spread[1], rng) if spread else ()):
            state[shifting[i]] += step
            if step and (moved := self._measured(0.0)).any():
                changes[i] = (moved - here) / step
            state[shifting] = hyper
        return Measurements([predictors], [hyper], slopes, curvatures / divisors, changes)

    def fitted(self, measured: Measurements, floor: np.ndarray | None = None) -> Settings:
        """The settings for a measured's averages.

        With a `floor` they are for a Newton step: curvatures lose their sign, and that is added.
        """
        count, colours = len(measured.predictors), self._predictors.colours
        curvatures, changes = measured.curvatures / count, measured.changes / count
        predictors = np.vstack([np.mean(measured.predictors, axis=0), changes[:, 0]])

        def positive(x: np.ndarray) -> np.ndarray:
            return np.maximum(x, 0.0) if floor is None else np.abs(x)

        diagonal = positive(curvatures[colours, np.arange(colours.size)])
        # A predictor gets a variance of 1/W at most, so one draw at a steep wall could pin it down.
        shares = 1.0 / np.maximum(diagonal * measured.spread[0] ** 2 / _NARROWEST, 1.0)
        diagonal *= shares
        linear, crossed = diagonal * predictors, [np.zeros(0)]
        for group in self._predictors.groups:
            size = group.shape[1]
            matrices = np.moveaxis(curvatures[:size, group], 0, -1)
            matrices *= np.sqrt(shares[group][:, None] * shares[group][:, :, None])
            values, vectors = np.linalg.eigh(0.5 * (matrices + matrices.swapaxes(1, 2)))
            matrices = (vectors * positive(values)[:, None]) @ vectors.swapaxes(1, 2)
            diagonal[group] = matrices.diagonal(axis1=1, axis2=2)
            linear[:, group] = (matrices @ predictors[:, group, None])[..., 0]
            crossed.append(matrices[:, *np.tril_indices(size, -1)].ravel())
        added = 0.0 if floor is None else floor
        linear += added * predictors + shares * np.vstack([measured.slopes / count, changes[:, 1]])
        linear[0] -= np.mean(measured.hyper, axis=0) @ linear[1:]
        return linear, diagonal + added, np.hstack(crossed)

    def _measured(self, nudges: np.ndarray | float) -> np.ndarray:
        """The predictors and the slopes. Where one is not a number, the likelihood ignores it."""
        self._nudges[:] = nudges
        has_run, both = self._evaluate(), np.array(self.program.outputs)
        return np.where(np.isfinite(both) & has_run, both, 0.0)


def _signed(steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.copysign(steps, rng.random(steps.size) - 0.5)
