"""The move of the gradient steps that rests on no gradient and no tuning, and when it is made."""

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate_rows
from pmx_samplers.core.kernels.failure import UndefinedError
from pmx_samplers.core.kernels.slicing import slide
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import entry

SLIDE_EVERY = 32
SCAN_AT, REVIEW_AT = 82, 534
"""The sweeps that look for hops, and drop them if none was made."""


class Slider:
    """Slice moves of a density's `point` along whole axes."""

    def __init__(self, density: Density, stream: np.ndarray) -> None:
        self.density, self._stream, x = density, stream, np.zeros(density.point.size)
        entry(evaluate_rows, density, x[None])  # now, and not in sampling time
        self._slide = entry(slide, density, (x, x), (x, x, x), stream)

    def __call__(self, axis: int, centre: float, scale: float) -> bool:
        """Make one. False if the logp failed where the density has not faded."""
        density = self.density
        x, direction = density.point.copy(), np.zeros(density.point.size)
        direction[axis] = scale
        position = (x[axis : axis + 1] - centre) / scale
        run(density.handle)
        logp = density.value.copy()
        try:
            if np.isfinite(logp[0]):
                x = self._slide(density, (x, logp), (direction, position, logp), self._stream)[0]
        except UndefinedError:
            return False
        finally:
            density.point[:] = x
        return True
