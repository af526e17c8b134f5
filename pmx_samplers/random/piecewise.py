"""Independent draws from a density of any shape on an interval, by rejection under bins."""

import functools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.core.kernels.density import (
    COVERED,
    EXCEEDED,
    EXHAUSTED,
    MAX_ATTEMPTS,
    checked_bounds,
    evaluate_rows,
)
from pmx_samplers.core.kernels.failure import UndefinedError
from pmx_samplers.random import overlays
from pmx_samplers.random.logf import Function, Logf
from pmx_samplers.random.rejection import RejectionSampler
from pmx_samplers.random.table import Table
from pmx_samplers.samplers.rejection.kernels.piecewise import (
    MAX_BINS,
    PATROL,
    checked_bins,
    draw_points,
    make_bins,
)
from pmx_samplers.samplers.rejection.kernels.pooling import Profile

_SCAN_CELLS = 10_000


class PiecewiseRejectionSampler(RejectionSampler):
    """Independent draws from an unnormalised density f on a finite interval.

    The envelope is a step function, with the maximum Mᵢ of f over each bin. A draw picks a bin
    with probability ∝ Mᵢ·widthᵢ and a uniform x in it, and accepts with probability f(x)/Mᵢ [1]_.
    The maxima come from a scan of 10,000 points, with every peak then located.

    Parameters
    ----------
    logf : callable
        The log density at one float, up to a constant; −inf where there is none. A Numba function
        keeps the loop compiled.
    bounds : (float, float)
        The interval.
    bins : int, default 100
        The number of equal bins to start from.
    refine : bool, default True
        Whether to halve the bins that waste most, until 98% of proposals are accepted or there
        are ``bins**2`` of them.

    See Also
    --------
    from_table : The same for a tabulated density.
    RatioOfUniformsSampler : For an infinite interval, a pole, or more dimensions.

    References
    ----------
    .. [1] Devroye (1986), Non-Uniform Random Variate Generation, chapter VIII.

    Examples
    --------
    >>> sampler = PiecewiseRejectionSampler(lambda x: np.sin(9 * x), (0, 10))
    >>> sampler.rvs(3, rng=0).shape
    (3,)
    """

    _advice = "Raise bins, or narrow the bounds to where the density lies."

    def __init__(
        self, logf: Function, bounds: tuple[float, float], *, bins: int = 100, refine: bool = True
    ) -> None:
        (lower,), (upper,) = checked_bounds(bounds, 1)
        if not np.isfinite(upper - lower):
            raise ValueError(
                f"bounds must be finite, not {bounds!r}. "
                "RatioOfUniformsSampler draws from an infinite interval."
            )
        bins = checked_bins(bins)
        self._logf = Logf(logf)
        self._logf.density.axes[["lower", "upper"]] = (lower, upper)
        cells_per_bin = max(math.ceil(_SCAN_CELLS / bins), 2)
        nodes = np.linspace(lower, upper, bins * cells_per_bin + 1)
        self._set_up(nodes, nodes[::cells_per_bin], refine)

    @classmethod
    def from_table(
        cls, x: ArrayLike, density: ArrayLike, *, bins: int = 100, refine: bool = True
    ) -> Self:
        """A sampler for the density that a shape-preserving cubic (PCHIP) draws through a table.

        The cubic is monotone between neighbouring points, so the envelope is exact however narrow
        a peak is, and a stretch of zeros gets no draws.

        Parameters
        ----------
        x : array_like of shape (n,)
            Strictly increasing points, at any spacing. The first and last bound the draws.
        density : array_like of shape (n,)
            The density there, in any unit.
        bins, refine
            As for the class.
        """
        bins, table = checked_bins(bins), Table(x, density)
        sampler = cls.__new__(cls)
        sampler._logf = table
        edges = np.linspace(table.knots[0], table.knots[-1], bins + 1)
        sampler._set_up(np.union1d(table.knots, edges), edges, refine)
        return sampler

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins, after refinement."""
        return self._edges.copy()

    def plot(
        self, size: int = 20_000, rng: np.random.Generator | int | None = None, *, ax: Any = None
    ) -> Any:
        """Plot the envelope, the density and a histogram of `size` new draws. Returns the axes."""
        overlays.pyplot()
        draws = self.rvs(size, rng)
        with self._lock, self._logf.running():
            grid = np.linspace(self._edges[0], self._edges[-1], 2001)
            nodes = np.union1d(self._profile.nodes, grid)[1:-1]
            values = _checked_values(self._logf, nodes)
        top = values.max()
        density, heights = np.exp(values - top), np.exp(self._bins.heights[0] - top)
        total = np.trapezoid(density, nodes)
        return overlays.envelope_and_draws(
            self._edges, heights / total, nodes, density / total, draws, ax
        )

    def __repr__(self) -> str:
        interval = f"[{self._edges[0]:g}, {self._edges[-1]:g}]"
        return self._summary({"interval": interval, "bins": self._edges.size - 1})

    def _set_up(self, nodes: np.ndarray, edges: np.ndarray, refine: bool) -> None:
        self._edges = np.unique(edges)
        self._most_bins = min((edges.size - 1) ** 2, MAX_BINS) if refine else 0
        with self._logf.running():
            self._profile = Profile(
                functools.partial(_checked_values, self._logf), np.unique(nodes)
            )
            if self._profile.values.max() == -np.inf:
                raise ValueError(
                    f"logf is -inf at all {nodes.size:,} points scanned in [{nodes[0]:g}, "
                    f"{nodes[-1]:g}]. Narrow the bounds to the support, and compute in logs."
                )
            self._cover(None)
        self._run_pilot()

    def _cover(self, point: np.ndarray | None) -> None:
        profile, tabulated = self._profile, isinstance(self._logf, Table)
        if point is not None:
            profile.add(point)
        if not tabulated:
            profile.locate_peaks()
        edges = self._edges = profile.refine(self._edges, self._most_bins)
        top = profile.values.max()
        heights = profile.pool(edges) + self._margin + 1e-14 * abs(top)
        squeezes = np.zeros(heights.size)
        if tabulated:
            squeezes = np.nan_to_num(np.exp(profile.pool(edges, np.minimum) - heights))
        else:  # a bin that gets no proposals could never be found too low
            mean = np.average(np.exp(heights - top), weights=np.diff(edges))
            heights = np.maximum(heights, top + np.log(PATROL * mean))
        self._bins = make_bins(edges[None], heights[None], squeezes[None])

    def _fill(self, draws: np.ndarray, budget: int, stream: np.ndarray) -> tuple[int, int, int]:
        density = self._logf.density
        good, proposals, [drawn], _ = draw_points(
            density, self._bins, draws, MAX_ATTEMPTS, budget, stream
        )
        return COVERED if good == len(draws) else EXCEEDED if drawn else EXHAUSTED, good, proposals

    def _finish(self, draws: np.ndarray, shape: tuple[int, ...]) -> Any:
        return draws.reshape(shape)[()]


def _checked_values(logf: Logf, nodes: np.ndarray) -> np.ndarray:
    """A finite interval has no far tails, so no failure is excused."""
    points = np.ascontiguousarray(nodes).reshape(-1, 1)
    values = evaluate_rows(logf.density, points)[:, 0]
    if (failed := points[~(values < np.inf)]).size:
        raise UndefinedError(0, failed[0])
    return values
