"""A tabulated density, joined by a cubic that neither goes negative nor overshoots."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.jit.arrays import real_array
from pmx_samplers.random.kernels.cubic import cubic_callback, log_cubic
from pmx_samplers.random.logf import Logf


class Table(Logf):
    """The log of the monotone cubic (Fritsch and Butland 1984) through `density` at `x`."""

    def __init__(self, x: ArrayLike, density: ArrayLike) -> None:
        from scipy.interpolate import PchipInterpolator

        self.knots, self._heights = _checked(x, density)
        with np.errstate(all="ignore"):  # the harmonic mean of slopes near zero overflows
            cubic = PchipInterpolator(self.knots, self._heights / self._heights.max())
        # The last knot gets a piece of its own, so that it keeps its exact value too.
        last = [0.0, 0.0, 0.0, self._heights[-1] / self._heights.max()]
        self._coefficients = np.ascontiguousarray(np.vstack([cubic.c.T, last]))
        super().__init__(functools.partial(log_cubic, self.knots, self._coefficients))

        arrays = (self.density.point, self.density.value, self.knots, self._coefficients)
        entries = [cubic_callback().address, self.knots.size, *(a.ctypes.data for a in arrays)]
        self.density = self.density._replace(handle=np.array(entries, dtype=np.intp))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.knots, self._heights)


def _checked(x: ArrayLike, density: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    knots, heights = real_array(x, "x").copy(), real_array(density, "density").copy()
    if knots.ndim != 1 or knots.shape != heights.shape or knots.size < 2:
        raise ValueError(
            "x and density must be vectors of one length, at least 2, "
            f"but have shapes {knots.shape} and {heights.shape}."
        )
    if (wrong := np.flatnonzero(~np.isfinite(knots))).size:
        raise ValueError(f"x[{wrong[0]}] is {knots[wrong[0]]}. Drop the rows that are not finite.")
    if (wrong := np.flatnonzero(np.diff(knots) <= 0)).size:
        i = wrong[0]
        raise ValueError(
            f"x must be strictly increasing, but x[{i}] = {knots[i]:g} and x[{i + 1}] = "
            f"{knots[i + 1]:g}. Sort the table by x, and merge repeated values."
        )
    if (wrong := np.flatnonzero(~((heights >= 0) & (heights < np.inf)))).size:
        raise ValueError(
            f"density[{wrong[0]}] is {heights[wrong[0]]:g}, but a density is finite and not "
            "negative. Clip noise at 0, and pass the density itself, not its log."
        )
    if not heights.any():
        raise ValueError("density is zero everywhere, so there is nothing to draw.")
    return knots, heights
