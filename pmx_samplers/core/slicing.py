"""The move that rests on no gradient, search or tuning: a slice update along a whole axis.

Neal (2003), Slice sampling, Annals of Statistics 31, 705–767.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate_rows
from pmx_samplers.core.kernels.failure import UndefinedError
from pmx_samplers.core.kernels.slicing import slice_update
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import entry

SLICE_EVERY = 32
"""Sweeps from one to the next, beside the moves of a gradient."""

TROUBLED = 0.02
"""The share of tuning's sweeps with trouble from which every sweep has one."""


class AxisSlices:
    """Slice updates of a density's `point` along whole axes."""

    def __init__(self, density: Density, stream: np.ndarray) -> None:
        self.density, self._stream, x = density, stream, np.zeros(density.point.size)
        entry(evaluate_rows, density, x[None])  # now, and not in sampling time
        self._update = entry(slice_update, density, (x, x), (x, x, x), stream)

    def __call__(self, axis: int, centre: float, scale: float) -> bool:
        """Make one. False if the logp failed where the density is not negligible."""
        density = self.density
        x, direction = density.point.copy(), np.zeros(density.point.size)
        direction[axis] = scale
        position = (x[axis : axis + 1] - centre) / scale
        run(density.handle)
        logp = density.value.copy()
        try:
            if np.isfinite(logp[0]):
                x = self._update(density, (x, logp), (direction, position, logp), self._stream)[0]
        except UndefinedError:
            return False
        finally:
            density.point[:] = x
        return True
