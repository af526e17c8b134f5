"""The recursions of `banded` for one sub-diagonal, which it calls when it meets one.

Each row waits for the row before, so speed is the latency of that chain. The LDL′ form keeps square
roots out of it, and the value that the next row needs is carried in a register.
"""

import numpy as np

from pmx_samplers.jit.native import kernel


@kernel
def factorize(bands: np.ndarray, factor: np.ndarray, tolerance: float, x: np.ndarray) -> int:
    """lₜ = Ωₜ₊₁,ₜ / dₜ and dₜ₊₁ = Ωₜ₊₁,ₜ₊₁ − lₜ Ωₜ₊₁,ₜ. Return the failing row, or −1.

    Unless `x` is empty, x ← L⁻¹x as well: that is free while each row waits for its division.
    """
    length = bands.shape[1]
    explained, carried = 0.0, 0.0
    for t in range(length):
        pivot = bands[0, t] - explained
        if not pivot > tolerance * abs(bands[0, t]):
            return t
        below = bands[1, t] if t + 1 < length else 0.0
        multiplier = below / pivot
        explained = multiplier * below
        factor[t, 0], factor[t, 1] = pivot, multiplier
        if x.size:
            x[t] = solved = x[t] - carried
            carried = multiplier * solved
    return -1


@kernel
def forward_substitute(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹x."""
    carried = 0.0
    for t in range(x.size):
        x[t] = solved = x[t] - carried
        carried = factor[t, 1] * solved


@kernel
def back_substitute(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← L′⁻¹D⁻¹x. No row waits for a division."""
    solved = 0.0
    for t in range(x.size - 1, -1, -1):
        x[t] = solved = x[t] / factor[t, 0] - factor[t, 1] * solved


@kernel
def quadratic(bands: np.ndarray, x: np.ndarray) -> float:
    """x′Ωx."""
    total, last = 0.0, x.size - 1
    for t in range(last):
        total += x[t] * (bands[0, t] * x[t] + 2.0 * (bands[1, t] * x[t + 1]))
    return total + x[last] * (bands[0, last] * x[last])


@kernel
def inverse_bands(factor: np.ndarray, inverse: np.ndarray) -> None:
    """Σₜ₊₁,ₜ = −lₜ Σₜ₊₁,ₜ₊₁ and Σₜₜ = 1/dₜ − lₜ Σₜ₊₁,ₜ, written to ``inverse[t]``."""
    variance = 0.0
    for t in range(factor.shape[0] - 1, -1, -1):
        covariance = -factor[t, 1] * variance
        variance = 1.0 / factor[t, 0] - factor[t, 1] * covariance
        inverse[t, 0], inverse[t, 1] = variance, covariance
