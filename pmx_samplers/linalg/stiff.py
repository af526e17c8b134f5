"""A Gaussian of which some terms weigh so much that summing its precision would lose the others.

Effects θ ~ N(μ, τ) add 1/τ² to Ω, and the data's share is rounded away once τ is 10⁻⁸ of their
noise. So such squares are kept as *rows*, beside the precision L and location of all the rest.

Rotations without square roots (Gentleman 1973) leave one row xⱼ + a′x, of weight D, for each
element. With l the part of L beside Lⱼⱼ, eliminating xⱼ has the pivot P = D + Lⱼⱼ, and adds

    c (Lⱼⱼ aa′ − al′ − la′) − ll′/P,    c = D/P,

to L. No large numbers cancel there. As D → ∞ it substitutes xⱼ = −a′x, which is the non-centred
form (Bates et al. 2015), and as D → 0 it is the ordinary step.

Offsets and the location are the entries for one more element, which is always 1. Matrices are held
by columns as in `sparse`, whatever the solver, and each column ends with that element.
"""

from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel
from pmx_samplers.linalg import low_rank, sparse
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.vectors import add_multiple, dot

_ROUNDING = 4e-16  # what is left of 0, for each element


class Rows(NamedTuple):
    """The log density −½ Σ weights·(offsets + Σ coefficients·x[ranks])² − ½ x′Lx + location′x.

    `ranks` and `coefficients` are by slot, then by row; an unused slot has a coefficient of 0.
    `order` sorts the rows by their least rank. `rest` is L, stored like Ω. `starts` and `rows` are
    the pattern of the factor, and `cells` has the place of each entry in that storage, or −1.
    """

    starts: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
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
    ranks, coefficients, weights = rows.ranks, rows.coefficients, rows.weights
    total, residuals = 0.0, rows.offsets.copy()
    for slot in range(len(ranks)):
        for i in range(residuals.size):
            residuals[i] += coefficients[slot, i] * x[np.uintp(ranks[slot, i])]
    for i in range(residuals.size):
        total += weights[i] * residuals[i] * residuals[i]
    return total


@kernel
def solve(rows: Rows, dense: Any, noise: np.ndarray) -> tuple[np.ndarray, float, float, int]:
    """The draw for this noise, or the mean if it is empty; log det Ω; the rows' weighted squares
    at the mean; and POSITIVE_DEFINITE or the element that fails.

    `dense` has the solver's dense rows, which are a part of L.
    """
    starts, size = rows.starts, rows.location.size
    (stiff, weights), rest = _rotated(rows), np.empty(rows.cells.size)
    x, pivots, least = np.ones(size + 1), np.empty(size), np.empty(size)
    for p in range(rest.size):
        rest[p] = rows.rest[rows.cells[p]] if rows.cells[p] >= 0 else 0.0
    for j in range(size):
        rest[starts[j + 1] - 1], least[j] = -rows.location[j], _ROUNDING * size * rest[starts[j]]
    failure = _eliminate(starts, rows.rows, stiff, weights, rest, pivots, least, dense is not None)
    if failure != POSITIVE_DEFINITE:
        return x[:size], np.nan, np.nan, failure

    # The factor's rows less the stiff offsets are z, with the precision D and this location.
    z, values, centre = np.empty(size), np.empty(rest.size), np.empty(size)
    for j in range(size):
        scale, last = 1.0 / pivots[j] if pivots[j] else 0.0, starts[j + 1] - 1
        for p in range(starts[j], last):
            values[p] = weights[j] * scale * stiff[p] + rest[p] * scale
        z[j], values[last], centre[j] = -rest[last], 0.0, -weights[j] * scale * stiff[last]
    own = pivots.copy()
    failure = _solve_pivots(rows, values, dense, centre, pivots, least, z, noise)
    log_determinant, squares = 0.0, weights[size]
    for j in range(size - 1, -1, -1):
        x[j] = z[j] + centre[j] - sparse.below(starts, rows.rows, values, j, x)
        log_determinant += np.log(pivots[j])
        if weights[j]:
            a_x = sparse.below(starts, rows.rows, stiff, j, x)
            rest[starts[j + 1] - 1] = 0.0
            l_x = sparse.below(starts, rows.rows, rest, j, x)
            residual = z[j] + (rest[starts[j]] * a_x - l_x) / own[j]
            squares += weights[j] * residual * residual
    if failure != POSITIVE_DEFINITE:
        return x[:size], np.nan, np.nan, failure
    return x[:size], log_determinant, squares, failure


@kernel
def _rotated(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The a and the weight D for each element. The last weight is the residual sum of squares."""
    size, starts, columns = rows.location.size, rows.starts, rows.rows
    upper, weights, row = np.zeros(columns.size), np.zeros(size + 1), np.zeros(size + 1)
    for i in rows.order:
        row[size], j, weight = rows.offsets[i], size, rows.weights[i]
        for slot in range(len(rows.ranks)):
            rank = rows.ranks[slot, i]
            row[rank], j = row[rank] + rows.coefficients[slot, i], min(j, rank)
        while j < size:
            entry, row[j], following = row[j], 0.0, size
            total, kept, taken = weights[j] + weight * entry * entry, 1.0, 0.0
            if total:
                kept, taken = weights[j] / total, weight * entry / total
                weights[j], weight = total, weight * kept
            for p in range(starts[j + 1] - 1, starts[j], -1):
                k: Any = np.int64(columns[p])
                row[k], upper[p] = row[k] - entry * upper[p], kept * upper[p] + taken * row[k]
                row[k] = row[k] if weight else 0.0  # else the row has been taken up whole
                following = k if row[k] else following
            j = following
        weights[size] += weight * row[size] * row[size]
    return upper, weights


@leaf_kernel
def _eliminate(
    starts: np.ndarray,
    rows: np.ndarray,
    stiff: np.ndarray,
    weights: np.ndarray,
    rest: np.ndarray,
    pivots: np.ndarray,
    least: np.ndarray,
    may_vanish: bool,
) -> int:
    for j in range(pivots.size):
        own = rest[starts[j]]
        pivots[j] = weights[j] + own
        if may_vanish and -8.0 * least[j] <= pivots[j] <= least[j] < np.inf:
            pivots[j] = least[j]
        elif not least[j] < pivots[j] < np.inf:
            return j
        share = weights[j] / pivots[j]
        for p in range(starts[j] + 1, starts[j + 1] - 1 if pivots[j] else 0):
            a_i, l_i, target = stiff[p], rest[p], starts[rows[p]]
            for other in range(p, starts[j + 1]):
                while rows[target] != rows[other]:
                    target += 1
                a_k, l_k = stiff[other], rest[other]
                rest[target] += (
                    share * (own * a_i * a_k - a_i * l_k - l_i * a_k) - l_i * l_k / pivots[j]
                )
    return POSITIVE_DEFINITE


@kernel
def _solve_pivots(
    rows: Rows,
    values: np.ndarray,
    dense: Any,
    centre: np.ndarray,
    pivots: np.ndarray,
    least: np.ndarray,
    z: np.ndarray,
    noise: np.ndarray,
) -> int:
    """Turn the location of z into its draw, with the `dense` rows added to its precision."""
    if dense is not None:
        (matrix, weights), sums = dense, np.zeros(dense[1].size)
        padded = np.vstack((matrix, np.zeros((1, weights.size))))
        vectors = sparse.solved_rows(rows.starts, rows.rows, values, padded)[:-1]
        gains, failure = low_rank.factorize(pivots, vectors, weights, least, _ROUNDING * z.size)
        if failure != POSITIVE_DEFINITE:
            return failure
        for j in range(z.size):
            add_multiple(sums, centre[j], vectors[j])
        sums *= weights
        for j in range(z.size):
            z[j] -= dot(vectors[j], sums)
        low_rank.forward_substitute(vectors, gains, z)
    for j in range(z.size):
        z[j] = z[j] / pivots[j] + (noise[j] / np.sqrt(pivots[j]) if noise.size else 0.0)
    if dense is not None:
        low_rank.back_substitute(vectors, gains, z)
    return POSITIVE_DEFINITE
