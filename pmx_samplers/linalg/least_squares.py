"""Least squares that falls apart into small blocks, as a regression for each segment does.

Which coefficients meet in a row is found anew at each call, since change points and labels move it.
"""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel

MAX_BLOCK = 4000
"""The most coefficients that are factored together. A larger block counts as singular."""


@kernel
def solve_blocks(
    positions: np.ndarray, weights: np.ndarray, residuals: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With row i as ``residuals[i] − Σ_j weights[i, j] x[positions[i, j]]``, and LL′ = W′W:
    the best x plus L′⁻¹ `noise`, and log det L. That is NaN if a block is singular.
    """
    blocks, ranks, sizes = _blocks(positions, weights, noise.size)
    x, log_det = np.zeros(noise.size), np.full((), np.nan)
    if sizes.max() > MAX_BLOCK:
        return x, log_det
    starts = np.cumsum(sizes * (sizes + 3) // 2) - sizes * (sizes + 3) // 2
    sums = np.zeros(starts[-1] + sizes[-1] * (sizes[-1] + 3) // 2)
    for i in range(len(positions)):
        for j in range(positions.shape[1]):
            if positions[i, j] >= 0 and weights[i, j] != 0:
                block, rank = blocks[positions[i, j]], ranks[positions[i, j]]
                sums[starts[block] + rank] += weights[i, j] * residuals[i]
                row = starts[block] + sizes[block] + rank * (rank + 1) // 2
                for k in range(positions.shape[1]):
                    if (
                        positions[i, k] >= 0
                        and weights[i, k] != 0
                        and ranks[positions[i, k]] <= rank
                    ):
                        sums[row + ranks[positions[i, k]]] += weights[i, j] * weights[i, k]

    total = 0.0
    for block in range(sizes.size):
        total += whiten(sums, starts[block], sizes[block])
    for i in range(x.size):
        sums[starts[blocks[i]] + ranks[i]] += noise[i]
    for block in range(sizes.size):
        _solve_backward(sums, starts[block], sizes[block])
    for i in range(x.size):
        x[i] = sums[starts[blocks[i]] + ranks[i]]
    log_det[()] = total
    return x, log_det


@leaf_kernel
def whiten(sums: np.ndarray, start: int, size: int) -> float:
    """From `start`, turn α and the lower rows of Ω into L⁻¹α and L. Return log det L, or NaN."""
    log_det = 0.0
    for i in range(size):
        row = start + size + i * (i + 1) // 2
        for j in range(i + 1):
            other, value = start + size + j * (j + 1) // 2, sums[row + j]
            for k in range(j):
                value -= sums[row + k] * sums[other + k]
            if j < i:
                sums[row + j] = value / sums[other + j]
                sums[start + i] -= sums[row + j] * sums[start + j]
            else:
                sums[row + i] = np.sqrt(value) if value > 1e-14 * sums[row + i] else np.nan
        sums[start + i] /= sums[row + i]
        log_det += np.log(sums[row + i])
    return log_det


@leaf_kernel
def _solve_backward(sums: np.ndarray, start: int, size: int) -> None:
    for i in range(size - 1, -1, -1):
        row = start + size + i * (i + 1) // 2
        sums[start + i] /= sums[row + i]
        for j in range(i):
            sums[start + j] -= sums[row + j] * sums[start + i]


@kernel
def _blocks(
    positions: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coefficient's block, named by one member; its rank there; and the blocks' sizes."""
    blocks, ranks, sizes = np.arange(count), np.empty(count, np.int64), np.zeros(count, np.int64)
    for i in range(len(positions)):
        first = -1
        for j in range(positions.shape[1]):
            if positions[i, j] >= 0 and weights[i, j] != 0:
                root = _root(blocks, positions[i, j])
                first = blocks[root] = root if first < 0 else first
    for i in range(count):
        blocks[i] = _root(blocks, i)
        ranks[i] = sizes[blocks[i]]
        sizes[blocks[i]] += 1
    return blocks, ranks, sizes


@leaf_kernel
def _root(parents: np.ndarray, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i
