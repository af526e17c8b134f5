"""Running sums over a chain's states, which give its scales and how well it mixes."""

import numpy as np

from pmx_samplers.jit.native import leaf_kernel

_ORIGIN, _LAST, _SUM, _SQUARES, _JUMPS = range(5)


def begun(state: np.ndarray) -> np.ndarray:
    """The sums of a chain whose only state so far is this."""
    sums = np.zeros((5, state.size))
    sums[_ORIGIN] = state
    return sums


@leaf_kernel
def record(sums: np.ndarray, count: int, state: np.ndarray) -> float:
    """Add the state that makes `count`. Returns the least effective draws per draw of any element.

    That is (1 − ρ)/(1 + ρ) for the correlation ρ of successive draws, and at most 1.
    """
    jumps, spread = 1.0, 2.0  # Σ Δ² and 4 Σ (x − mean)² of the slowest element
    share = 1.0 / count
    for i in range(state.size):
        x = state[i] - sums[_ORIGIN, i]
        sums[_JUMPS, i] += (x - sums[_LAST, i]) ** 2
        sums[_LAST, i] = x
        sums[_SUM, i] += x
        sums[_SQUARES, i] += x * x
        own = 4.0 * (sums[_SQUARES, i] - share * sums[_SUM, i] ** 2)
        if sums[_JUMPS, i] * spread <= jumps * own:
            jumps, spread = (sums[_JUMPS, i], own) if own > 0.0 else (0.0, 1.0)
    return jumps / (spread - jumps)


def mean_and_scale(sums: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each element."""
    mean = sums[_SUM] / count
    return sums[_ORIGIN] + mean, np.sqrt(np.maximum(sums[_SQUARES] / count - mean**2, 0))
