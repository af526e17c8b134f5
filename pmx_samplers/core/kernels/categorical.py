"""Draws from unnormalised weights, by inverting their cumulative sum.

Devroye (1986), Non-Uniform Random Variate Generation, chapter III.
"""

import numpy as np

from pmx_samplers.jit.native import leaf_kernel

IMPOSSIBLE = -1
"""Returned in place of an index where every weight is zero."""
UNDEFINED = -2
"""Returned in place of an index where a weight is NaN or +inf."""

# Below this exp() gives exactly 0, and is slow in saying so.
_UNDERFLOW = -746.0


@leaf_kernel
def accumulate(log_weights: np.ndarray, cumulative: np.ndarray) -> int:
    """Write the cumulative weights, the largest scaled to 1. Return 0, IMPOSSIBLE or UNDEFINED.

    The two arrays may be the same one.
    """
    peak = -np.inf
    for weight in log_weights:
        if not weight < np.inf:
            return UNDEFINED
        peak = max(peak, weight)
    if peak == -np.inf:
        return IMPOSSIBLE
    total = 0.0
    for i in range(log_weights.size):
        shifted = log_weights[i] - peak
        if shifted > _UNDERFLOW:
            total += np.exp(shifted)
        cumulative[i] = total
    return 0


@leaf_kernel
def invert(cumulative: np.ndarray, uniform: float) -> int:
    """The first index whose cumulative weight exceeds `uniform` in [0, 1) times the total.

    The inequality is strict, so an index of zero weight is never returned.
    """
    target = uniform * cumulative[cumulative.size - 1]
    low, count = 0, cumulative.size
    while count > 1:
        half = count // 2
        low += half * (cumulative[low + half - 1] <= target)
        count -= half
    return low


@leaf_kernel
def draw_index(log_weights: np.ndarray, scratch: np.ndarray, uniform: float) -> int:
    """One index drawn by its log weight, or IMPOSSIBLE or UNDEFINED. Overwrites `scratch`."""
    status = accumulate(log_weights, scratch)
    return status if status else invert(scratch, uniform)
