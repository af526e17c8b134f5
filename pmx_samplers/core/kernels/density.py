"""A log density as the rejection kernels see it.

It is either one function of several coordinates, or several functions of one coordinate each, the
*batch elements*, which one run of the callback evaluates together. There is a value for each.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from pmx_samplers.jit.callback import attempt
from pmx_samplers.jit.native import inlined_kernel, kernel, pointer_to

# What became of a draw by rejection.
COVERED, EXCEEDED, EXHAUSTED = range(3)

MAX_ATTEMPTS = 1_000_000
"""Proposals for one independent draw, after which a kernel gives up."""

# How a coordinate w of the kernels stands for the coordinate x of the callback. It is x itself; or
# x in (−π, π); or yᵏ/k, the Box–Cox transform less its constant, of y = x − origin or of y = eˣ.
PLAIN, ANGLE, POWER, POWER_OF_EXP = range(4)

_NUMBERS = ("power", "origin", "lower", "upper", "limit")
AXIS = np.dtype([("kind", int), *((name, float) for name in _NUMBERS)])
"""The density is zero outside ``lower < x < upper``. Beyond ±`limit` its arithmetic overflows."""


Evaluated = tuple[np.ndarray, np.ndarray]
"""A point, and its log density in each element."""


class Density(NamedTuple):
    """The callback behind `handle` maps `point` to `value`, both scratch. `failures` counts."""

    handle: np.ndarray
    point: np.ndarray
    value: np.ndarray
    axes: np.ndarray
    failures: np.ndarray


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
    return np.full(count, np.array((PLAIN, 0.0, 0.0, -np.inf, np.inf, np.inf), AXIS))


@kernel
def unowned(array: np.ndarray) -> np.ndarray:
    """A contiguous argument of the calling kernel, as a view without a reference count.

    Counting references around calls that may raise takes half the time of a cheap proposal.
    """
    return numba.carray(pointer_to(array.ctypes.data), array.shape, array.dtype)


@kernel
def borrowed(density: Density) -> Density:
    """`density` with every array `unowned`."""
    handle, point, value, axes, failures = density
    return Density(
        unowned(handle), unowned(point), unowned(value), unowned(axes), unowned(failures)
    )


@kernel
def to_original(axis: np.void, w: float) -> tuple[float, float]:
    """x(w) and log |dx/dw|. Where w is the image of no x, x is −inf."""
    kind, power = axis["kind"], axis["power"]
    if kind < POWER:
        return w, 0.0
    if power != 0.0 and not power * w > 0.0:
        return -np.inf, 0.0
    log_y = w if power == 0.0 else np.log(power * w) / power
    if kind == POWER_OF_EXP:
        return log_y, -power * log_y
    return axis["origin"] + np.exp(log_y), (1.0 - power) * log_y


def restored(axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """x(w) for each row w of `points`."""
    return _restored(axes, points) if np.count_nonzero(axes["kind"]) else points.copy()


def from_original(axes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The point w that stands for `x`."""
    return _from_original(axes, x) if np.count_nonzero(axes["kind"]) else x.copy()


@kernel
def _restored(axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    original = np.empty(points.shape)
    for row in range(len(points)):
        for i in range(axes.size):
            original[row, i] = to_original(axes[i], points[row, i])[0]
    return original


@kernel
def _from_original(axes: np.ndarray, x: np.ndarray) -> np.ndarray:
    w = x.copy()
    for i in range(x.size):
        kind, power = axes[i]["kind"], axes[i]["power"]
        if kind == ANGLE and not abs(x[i]) < np.pi:
            w[i] = (1.0 - 1e-15) * ((x[i] + np.pi) % (2.0 * np.pi) - np.pi)
        elif kind >= POWER:
            log_y = x[i] if kind == POWER_OF_EXP else np.log(x[i] - axes[i]["origin"])
            w[i] = log_y if power == 0.0 else np.exp(power * log_y) / power
    return w


@inlined_kernel
def evaluate(density: Density, w: np.ndarray) -> np.ndarray:
    """The log densities at `w`, Jacobians included, until the next evaluation overwrites them.

    One that could not be computed is NaN or +inf, and `failure` says what that means. A lone
    callback is never run out of bounds.
    """
    point, value, axes = density.point, density.value, density.axes
    log_jacobian, lone = 0.0, value.size == 1
    for i in range(w.size):
        point[i], stretch = to_original(axes[i], w[i])
        log_jacobian += stretch
        if lone and not axes[i]["lower"] < point[i] < axes[i]["upper"]:
            value[0] = -np.inf
            return value
    succeeded = attempt(density.handle)
    for i in range(w.size):
        b = 0 if lone else i
        if not (lone or axes[i]["lower"] < point[i] < axes[i]["upper"]):
            value[b] = -np.inf
        elif not succeeded or (value[b] == -np.inf and abs(point[i]) > axes[i]["limit"]):
            value[b] = np.nan
    value[0] += log_jacobian
    return value


@kernel
def evaluate_along(density: Density, start: np.ndarray, step: np.ndarray, t: np.ndarray) -> Any:
    """`evaluate` at ``start + t * step``, with a t for each element."""
    w = np.empty(start.size)
    for i in range(w.size):
        w[i] = start[i] + t[min(i, t.size - 1)] * step[i]
    return evaluate(density, w)


@kernel
def evaluate_rows(density: Density, points: np.ndarray) -> np.ndarray:
    """A row of log densities for each row of `points`."""
    density, points = borrowed(density), unowned(points)
    values = np.empty((len(points), density.value.size))
    for row in range(len(points)):
        for b, value in enumerate(evaluate(density, points[row])):
            values[row, b] = value
    return values
