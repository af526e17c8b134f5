"""What a chain learns about its ratio-of-uniforms box while it is tuning."""

import numpy as np

from pmx_samplers.kernels.box_search import images
from pmx_samplers.kernels.density import Density, log_densities
from pmx_samplers.kernels.mode import approach_mode
from pmx_samplers.kernels.ratio_of_uniforms import Envelope, standardize

MEMORY = 256
"""The number of recent sweeps that a box for a changing density is fitted to."""

_ROOM = 1.1  # for what has not been seen yet
_HEADROOM = 0.05  # the same, for the log density above an approximate mode
_HIGHEST = 3.0  # headroom costs a factor of e³ in proposals at most
_COVERED = 0.99  # one freak conditional must not set the cost of all the others


def standard_envelope(center: np.ndarray, r: float) -> Envelope:
    """The box of a standard normal at `center`, with some room."""
    d = center.size
    side = _ROOM * np.sqrt((d + 1.0 / r) / np.e)
    return Envelope(center, np.eye(d), _HEADROOM, np.outer([-side, side], np.ones(d)), r)


def fitted_to(envelope: Envelope, history: np.ndarray) -> Envelope:
    """`envelope` with the box that nearly all rows of `history` needed, and at least a normal's.

    A row holds the coordinates z of a state, and its log density relative to that sweep's mode.
    """
    z, values = history[:, :-1], np.minimum(history[:, -1], _HIGHEST)
    needed = images(z, values, 0.0, envelope.r)
    rank = int(_COVERED * len(history))
    lower, upper = -np.sort(-needed, axis=0)[rank], np.sort(needed, axis=0)[rank]
    peak = _HEADROOM + max(float(np.sort(values)[rank]), 0.0)
    # Under a higher peak the same sides hold more.
    scale = _ROOM * np.exp((_HEADROOM - peak) / (z.shape[1] + 1.0 / envelope.r))
    least = standard_envelope(envelope.center, envelope.r).sides
    sides = np.array([np.minimum(scale * lower, least[0]), np.maximum(scale * upper, least[1])])
    return envelope._replace(peak=peak, sides=sides)


def enlarged_by_mode(density: Density, envelope: Envelope, start: np.ndarray) -> Envelope:
    """`envelope`, enlarged where it does not cover the mode above `start` and its shoulders."""
    center, columns = start.copy(), envelope.columns.copy()
    if not np.isfinite(approach_mode(density, center, columns)):
        return envelope
    return enlarged(density, envelope, np.vstack([center, center + columns, center - columns]))


def enlarged(density: Density, envelope: Envelope, points: np.ndarray) -> Envelope:
    """`envelope`, enlarged with some room where it does not cover the rows of `points`."""
    values = log_densities(density, points)
    values[~(values < np.inf)] = -np.inf
    peak = envelope.peak if values.max() <= envelope.peak else float(values.max()) + _HEADROOM
    needed = images(np.array([standardize(envelope, w) for w in points]), values, peak, envelope.r)
    needed = np.array([needed.min(axis=0), needed.max(axis=0)])
    sides = np.where(needed / envelope.sides > 1.0, _ROOM * needed, envelope.sides)
    return envelope._replace(peak=peak, sides=sides)
