"""Which coordinates a density keeps positive, where its bounds do not say."""

import numpy as np

from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.kernels.failure import sought_rows

_ROUNDS = 40
_TRIALS = 50  # in a round, for each dimension


def positive_coordinates(density: Density, start: np.ndarray) -> np.ndarray:
    """Where no point of the support is found with the coordinate below 0.

    One line would not do: x₁ may be negative only once x₀ is. So a cloud of points grows from
    `start` through the support, whatever their density, by steps of every size.
    """
    rng, cloud = np.random.default_rng(0), start[None]
    shape = (_TRIALS * start.size, start.size)
    for _ in range(_ROUNDS):
        base, one, other = rng.choice(cloud, (3, shape[0]))
        some = rng.random(shape) < 0.5
        # Steps to or past the origin, along axes and diagonals, and along the cloud's own extent.
        steps = [base, base * some, np.abs(base).max(axis=1, keepdims=True) * some, one - other]
        lengths = np.sinh(rng.standard_cauchy((shape[0], 1)).clip(-20, 20))
        trials = base + lengths * np.choose(rng.integers(len(steps), size=(shape[0], 1)), steps)
        cloud = np.vstack([cloud, trials[sought_rows(density, trials)[:, 0] > -np.inf]])
    return (cloud >= 0).all(axis=0) & (start > 0)
