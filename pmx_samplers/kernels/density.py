"""A log density as the rejection kernels see it, and the limits of its arithmetic.

Rejection samplers look much further out than a Markov chain ever walks. There a formula that is
sound wherever it has mass may overflow to NaN, or lose all its digits to cancellation (a
beta-binomial at a concentration of 10¹⁷) and seem to rise again. Such a value counts as zero
density only if the density has faded on the way to it.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.native import kernel, pointer_to

# What became of a draw by rejection. Only the first two yield a point.
COVERED, EXCEEDED, EXHAUSTED, UNDEFINED = range(4)

MAX_ATTEMPTS = 1_000_000
"""Proposals for one independent draw, after which a kernel gives up."""

FADED = 15.0
"""How far below its peak a log density is taken to have faded: a factor of 3·10⁻⁷."""

AXIS = np.dtype([("lower", float), ("upper", float), ("power", float), ("origin", float)])
"""How a coordinate w of the kernels becomes the coordinate x of the callback.

The density is zero outside ``lower < x < upper``. With a `power` of NaN, x = w. With a power k,
w = yᵏ/k, or log y at k = 0: the Box–Cox transform less its constant. Here y = x − `origin`, or
y = eˣ where the origin is NaN, for a callback that takes logs.
"""


class Density(NamedTuple):
    """The callback behind `handle` reads `point` and writes the log density to ``value[0]``."""

    handle: np.ndarray
    point: np.ndarray
    value: np.ndarray
    axes: np.ndarray


class EnvelopeError(ValueError):
    """No envelope covers the density. The message names the cause."""


def checked_bounds(bounds: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends in a user's pair, or `count` pairs. None is no limit."""
    try:
        ends = np.array(bounds, dtype=object)
        ends = np.where(np.equal(ends, None), [-np.inf, np.inf], ends)  # type: ignore[call-overload]
        lower, upper = np.broadcast_to(ends.astype(float), (count, 2)).T
    except (TypeError, ValueError):
        pairs = "" if count == 1 else f", or {count} such pairs"
        raise ValueError(f"bounds must be (lower, upper){pairs}, not {bounds!r}.") from None
    if not np.all(lower < upper):
        raise ValueError(f"Each pair in bounds needs lower < upper, unlike {bounds!r}.")
    return lower, upper


def plain_axes(count: int) -> np.ndarray:
    """Axes without bounds or powers."""
    return np.full(count, np.array((-np.inf, np.inf, np.nan, np.nan), AXIS))


@kernel
def unowned(array: np.ndarray) -> np.ndarray:
    """A contiguous argument of the calling kernel, as a view without a reference count.

    Counting references around calls that may raise takes half the time of a cheap proposal.
    """
    return numba.carray(pointer_to(array.ctypes.data), array.shape, array.dtype)


@kernel
def borrowed(density: Density) -> Density:
    """`density` with every array `unowned`."""
    handle, point, value, axes = density
    return Density(unowned(handle), unowned(point), unowned(value), unowned(axes))


@kernel
def to_original(axis: np.void, w: float) -> tuple[float, float]:
    """x(w) and log |dx/dw|. Where w is the image of no x, they are NaN."""
    power, origin = axis["power"], axis["origin"]
    if np.isnan(power):
        return w, 0.0
    log_y = w if power == 0.0 else np.log(power * w) / power
    if np.isnan(origin):
        return log_y, -power * log_y
    return origin + np.exp(log_y), (1.0 - power) * log_y


@kernel
def restore(axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Replace each row w of `points` by x(w), and return them."""
    for i in range(axes.size):
        if not np.isnan(axes[i]["power"]):
            for row in range(len(points)):
                points[row, i] = to_original(axes[i], points[row, i])[0]
    return points


@kernel
def from_original(axes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The point w that `to_original` maps to `x`."""
    w = x.copy()
    for i in range(x.size):
        power, origin = axes[i]["power"], axes[i]["origin"]
        if not np.isnan(power):
            log_y = x[i] if np.isnan(origin) else np.log(x[i] - origin)
            w[i] = log_y if power == 0.0 else np.exp(power * log_y) / power
    return w


@kernel
def log_density(density: Density, w: np.ndarray) -> float:
    """The log density of `w`, Jacobian included. The callback is never run out of bounds."""
    log_jacobian = 0.0
    for i in range(w.size):
        axis, x = density.axes[i], w[i]
        if not np.isnan(axis["power"]):
            x, stretch = to_original(axis, x)
            log_jacobian += stretch
        if not axis["lower"] < x < axis["upper"]:
            return -np.inf
        density.point[i] = x
    run(density.handle)
    return density.value[0] + log_jacobian


@kernel
def log_densities(density: Density, points: np.ndarray) -> np.ndarray:
    """The log density of each row of `points`."""
    values = np.empty(len(points))
    for row in range(len(points)):
        values[row] = log_density(density, points[row])
    return values


@kernel
def log_density_along(density: Density, start: np.ndarray, step: np.ndarray, t: float) -> float:
    """The log density at ``start + t * step``."""
    w = np.empty(start.size)
    for i in range(w.size):
        w[i] = start[i] + t * step[i]
    return log_density(density, w)


@kernel
def fades_before(density: Density, mode: np.ndarray, step: np.ndarray, peak: float) -> bool:
    """Whether the density fades between `mode` and ``mode + step``, where it is undefined."""
    defined, undefined = 0.0, 1.0
    for _ in range(100):
        middle = 0.5 * (defined + undefined)
        value = log_density_along(density, mode, step, middle)
        if value < peak - FADED:
            return True
        if value < np.inf:
            defined = middle
        else:
            undefined = middle
    return False


@kernel
def horizon(density: Density, mode: np.ndarray, step: np.ndarray, peak: float, end: float) -> float:
    """The first t in (1, `end`) at which a density that has faded turns into rounding noise.

    The path is ``mode + t * step``; the answer is +inf if it stays sound. Noise shows as a second
    difference, over a spacing of 10⁻⁹ t, that no curvature could explain.
    """
    t, faded = 1.0, False
    while t < end:
        value = log_density_along(density, mode, step, t)
        faded |= -np.inf < value < peak - FADED
        if faded and np.isfinite(value):
            before = log_density_along(density, mode, step, t * (1.0 - 1e-9))
            after = log_density_along(density, mode, step, t * (1.0 + 1e-9))
            # A jump, or a value that float32 rounds in steps, has only one flank.
            jitter = min(abs(before - value), abs(after - value))
            noise = min(jitter, abs(before + after - 2.0 * value))
            if 1e-3 + 1e-6 * abs(value - peak) < noise < np.inf:
                return t
        t *= 1.07
    return np.inf
