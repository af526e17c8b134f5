"""Σ = Ω⁻¹ on the pattern of a sparse factor: `banded.inverse_bands` for any pattern.

Takahashi, Fagan and Chin (1973), Formation of a sparse bus impedance matrix, 8th PICA Conference.
"""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel


@kernel
def selected_inverse(starts: np.ndarray, rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Held as the factor is. A column's rows are a clique, so the recurrence needs no more."""
    longest, inverse = 0, np.zeros(rows.size)
    for j in range(starts.size - 1):
        longest = max(longest, starts[j + 1] - starts[j])
    _recur(starts, rows, factor, inverse, np.empty((longest, longest)))
    return inverse


@leaf_kernel
def _recur(
    starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, inverse: np.ndarray, block: np.ndarray
) -> None:
    """Σ among a column's rows is dense in the last corner of `block`, and grows in a supernode."""
    for j in range(starts.size - 2, -1, -1):
        first, end = starts[j] + 1, starts[j + 1]
        own, lower, column = rows[first:end], factor[first:end], inverse[first:end]
        corner = len(block) - own.size
        if own.size and (own[0] != j + 1 or own.size != starts[j + 2] - end):
            for a in range(own.size):
                p = starts[own[a]]
                for b in range(a, own.size):
                    while rows[p] != own[b]:
                        p += 1
                    block[corner + a, corner + b] = block[corner + b, corner + a] = inverse[p]
        for a in range(own.size):
            line, multiplier = block[corner + a, corner:], lower[a]
            for b in range(own.size):
                column[b] -= multiplier * line[b]
        variance = 1.0 / factor[first - 1]
        for a in range(own.size):
            variance -= column[a] * lower[a]
            block[corner - 1, corner + a] = block[corner + a, corner - 1] = column[a]
        inverse[first - 1] = block[corner - 1, corner - 1] = variance
