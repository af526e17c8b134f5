"""The functions that `families.log_normaliser` takes, for numbers."""

import math

import numpy as np

from pmx_samplers.jit.native import leaf_kernel

log = np.log


@leaf_kernel
def gammaln(x: float) -> float:
    """By Stirling's series where that is within 10⁻¹¹, in a third of the time."""
    if x < 16.0:
        return math.lgamma(x) if x > 0.0 else np.nan
    r = 1.0 / (x * x)
    tail = (1 / 12 - r * (1 / 360 - r / 1260)) / x
    return (x - 0.5) * np.log(x) - x + 0.9189385332046727 + tail
