"""A Gaussian of which some terms weigh so much that summing its precision would lose the others.

Effects θ ~ N(μ, τ) add 1/τ² to Ω, and the data's share is rounded away once τ is 10⁻⁸ of their
noise. So such squares are kept as *rows*, beside the precision L and location of all the rest.

Rotations without square roots (Gentleman 1973) leave one row xⱼ + a′x, of weight D, for each
element. With l the part of L beside Lⱼⱼ, eliminating xⱼ has the pivot P = D + Lⱼⱼ, and adds

    c (Lⱼⱼ aa′ − al′ − la′) − ll′/P,    c = D/P,

to L. No large numbers cancel there. As D → ∞ it substitutes xⱼ = −a′x, which is the non-centred
form (Bates et al. 2015), and as D → 0 it is the ordinary step.

Offsets and the location are the entries for one more element, which is always 1. A matrix is held
by its upper rows: `width` cells for the band, then those of the border and of that element.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE


class Rows(NamedTuple):
    """The log density −½ Σ weights·(offsets + Σ coefficients·x[ranks])² − ½ x′Lx + location′x.

    `ranks` and `coefficients` are by slot, then by row; an unused slot has a coefficient of 0.
    `order` sorts the rows by their least rank. `rest` is L, stored flat like Ω.
    """

    order: np.ndarray
    ranks: np.ndarray
    coefficients: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    rest: np.ndarray
    location: np.ndarray


@kernel
def sum_of_squares(rows: Rows, x: np.ndarray) -> float:
    """The rows' weighted squares at `x`."""
    _, ranks, coefficients, offsets, weights, _, _ = rows
    total, residuals = 0.0, offsets.copy()
    for slot in range(len(ranks)):
        for i in range(residuals.size):
            residuals[i] += coefficients[slot, i] * x[np.uintp(ranks[slot, i])]
    for i in range(residuals.size):
        total += weights[i] * residuals[i] * residuals[i]
    return total


@kernel
def _cell(row: int, column: int, length: int, width: int) -> int:
    return column - row if column < length else width + column - length


@leaf_kernel
def _later(row: int, size: int, length: int, width: int, columns: np.ndarray) -> int:
    """Write the columns that `row` can touch after its own. Returns their number."""
    count = 0
    for first, last in ((row + 1, min(row + width, length)), (max(row + 1, length), size + 1)):
        for column in range(first, last):
            columns[count], count = column, count + 1
    return count


@kernel
def _rotated(rows: Rows, length: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The a and the weight D for each element. The last weight is the residual sum of squares."""
    size = rows.location.size
    cells = width + size - length + 1
    upper, weights = np.zeros((size + 1, cells)), np.zeros(size + 1)
    row, columns = np.zeros(size + 1), np.empty(cells, np.int64)
    reached = np.empty(cells, np.int64)
    for i in rows.order:
        row[size], first, weight = rows.offsets[i], size, rows.weights[i]
        for slot in range(len(rows.ranks)):
            rank = rows.ranks[slot, i]
            row[rank], first = row[rank] + rows.coefficients[slot, i], min(first, rank)
        for stop in range(_later(first - 1, size, length, width + 1, reached)):
            j = reached[stop]
            entry, row[j] = row[j], 0.0
            total = weights[j] + weight * entry * entry
            if total == 0.0 or entry == 0.0:
                continue
            kept, taken = weights[j] / total, weight * entry / total
            weights[j], weight = total, weight * kept
            for place in range(_later(j, size, length, width, columns)):
                k = columns[place]
                cell, own = _cell(j, k, length, width), row[k]
                row[k] = own - entry * upper[j, cell]
                upper[j, cell] = kept * upper[j, cell] + taken * own
    return upper, weights


@kernel
def _unpacked(rows: Rows, length: int, width: int) -> np.ndarray:
    """L, with minus the location as its last column."""
    size = rows.location.size
    border = size - length
    upper = np.zeros((size + 1, width + border + 1))
    for j in range(size):
        upper[j, -1] = -rows.location[j]
        if j < length:
            for k in range(width + border):
                upper[j, k] = rows.rest[k * length + j]
        else:
            for k in range(size - j):
                cell = (width + border) * length + k * border + j - length
                upper[j, width + j - length + k] = rows.rest[cell]
    return upper


@kernel
def solve(
    rows: Rows, width: int, border: int, noise: np.ndarray
) -> tuple[np.ndarray, float, float, int]:
    """The draw for this noise, or the mean if it is empty; log det Ω; the rows' weighted squares
    at the mean; and POSITIVE_DEFINITE or the element that fails."""
    size = rows.location.size
    length, x = size - border, np.ones(size + 1)
    (stiff, weights), rest = _rotated(rows, length, width), _unpacked(rows, length, width)
    columns, pivots = np.empty(rest.shape[1], np.int64), np.empty(size)
    for j in range(size):
        pivots[j] = 4e-16 * size * rest[j, _cell(j, j, length, width)]  # what rounding leaves of 0
    log_determinant, squares = 0.0, weights[size]
    for j in range(size):
        own = rest[j, _cell(j, j, length, width)]
        if not pivots[j] < weights[j] + own < np.inf:
            return x[:size], np.nan, np.nan, j
        pivots[j] = weights[j] + own
        log_determinant += np.log(pivots[j])
        share, count = weights[j] / pivots[j], _later(j, size, length, width, columns)
        for place in range(count):
            i = columns[place]
            a_i, l_i = stiff[j, _cell(j, i, length, width)], rest[j, _cell(j, i, length, width)]
            for other in range(place, count):
                k = columns[other]
                a_k, l_k = stiff[j, _cell(j, k, length, width)], rest[j, _cell(j, k, length, width)]
                rest[i, _cell(i, k, length, width)] += (
                    share * (own * a_i * a_k - a_i * l_k - l_i * a_k) - l_i * l_k / pivots[j]
                )
    for j in range(size - 1, -1, -1):
        a_x, l_x = 0.0, 0.0
        for place in range(_later(j, size, length, width, columns)):
            k = columns[place]
            a_x += stiff[j, _cell(j, k, length, width)] * x[k]
            l_x += rest[j, _cell(j, k, length, width)] * x[k]
        residual = (rest[j, _cell(j, j, length, width)] * a_x - l_x) / pivots[j]
        squares += weights[j] * residual * residual
        x[j] = -weights[j] / pivots[j] * a_x - l_x / pivots[j]
        x[j] += noise[j] / np.sqrt(pivots[j]) if noise.size else 0.0
    return x[:size], log_determinant, squares, POSITIVE_DEFINITE
