"""Collapsed Gibbs sampling of which columns are in a regression with unit noise.

A coefficient's prior is one more row under its column. The k columns that are in, so extended, are
kept as an orthonormal basis, with the projections of all p columns on it. The odds of a column then
cost O(1), or O(k) if it is in, and a change costs O(kp).

George and McCulloch (1997), Approaches for Bayesian variable selection, Statistica Sinica 7,
339–373. Daniel, Gragg, Kaufman and Stewart (1976), Reorthogonalization and stable algorithms for
updating the Gram–Schmidt QR factorization, Mathematics of Computation 30, 772–795.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, inlined_leaf_kernel, kernel, leaf_kernel
from pmx_samplers.linalg.vectors import assign, dot

_ROOM = 32  # for further columns, before the basis is laid out anew
_INFLATED = 1e6  # the variance inflation from which X′X has too few digits
_CANCELLED, _LOST = 1e-7, 1e-26  # shares of a column's square: too small for a difference; for all
_LOUD = 1e-18  # the same as the first, for each unit of the target's square


class Gram(NamedTuple):
    """X, the diagonal of X′X, and a ring of its `rows`: those of the `held` columns."""

    design: np.ndarray
    norms: np.ndarray
    rows: np.ndarray
    held: np.ndarray
    turn: np.ndarray


class Problem(NamedTuple):
    """y and X′y; and for each column its prior precision, and its log prior odds."""

    gram: Gram
    target: np.ndarray
    scores: np.ndarray
    precisions: np.ndarray
    odds: np.ndarray


class _Basis(NamedTuple):
    """Row i of `vectors` is qᵢ and then its weight on each of the `members`; the `metric` has
    ones and then their precisions. Row i of `projections` is X′qᵢ and then y′qᵢ. What they leave
    of each column has the square `squares`, and the product `scores` with y."""

    members: np.ndarray
    vectors: np.ndarray
    metric: np.ndarray
    projections: np.ndarray
    squares: np.ndarray
    scores: np.ndarray
    doubt: float
    shares: np.ndarray


@kernel
def sweep(
    problem: Problem, is_in: np.ndarray, passes: int, most: int, stream: np.ndarray
) -> np.ndarray:
    """Draw each of `is_in` and then swap, so many times, and return a draw of the coefficients.

    It is exact unless the `most` columns that it lets in are fewer than all.
    """
    rng, odds, (m, p) = generator(stream), problem.odds, problem.gram.design.shape
    basis, k = _basis_of(problem, is_in)
    weights = np.empty(p)
    for _ in range(passes):
        for j in range(p):
            if is_in[j]:
                place = _place_of(basis.members, j)
                if rng.logistic() > odds[j] + _log_factor_in(basis, m, k, place):
                    is_in[j], k = False, _remove(basis, m, k, place)
            elif k < most and rng.logistic() < odds[j] + _log_factor_out(problem, basis, k, j):
                is_in[j], k = True, _add(problem, basis, k, j)
                if k == basis.members.size:
                    basis, k = _basis_of(problem, is_in)
        # The number in stays the same, so each of them can be given a place drawn from all.
        order = basis.members[:k].copy()
        for i in range(k):
            other = i + int(rng.random() * (k - i))
            j, order[other] = order[other], order[i]
            if odds[j] < np.inf:
                is_in[j], k = False, _remove(basis, m, k, _place_of(basis.members, j))
                _weigh(problem, basis, k, is_in, weights)
                j = draw_index(weights, weights, rng.random())
                if j < 0:
                    raise FloatingPointError
                is_in[j], k = True, _add(problem, basis, k, j)
    coefficients = np.zeros(p)
    for i in range(k):
        along = basis.projections[i, p] + rng.standard_normal()
        for place in range(k):
            coefficients[basis.members[place]] += along * basis.vectors[i, m + place]
    return coefficients


@kernel
def _basis_of(problem: Problem, is_in: np.ndarray) -> tuple[_Basis, int]:
    (m, p), k, room = problem.gram.design.shape, 0, 2 * is_in.sum() + _ROOM
    basis = _Basis(
        np.empty(room, np.int64),
        np.empty((room, m + room)),
        np.ones(m + room),
        np.empty((room, p + 1)),
        problem.gram.norms.copy(),
        problem.scores.copy(),
        _CANCELLED + _LOUD * dot(problem.target, problem.target),
        np.empty(room),
    )
    for j in range(p):
        if is_in[j]:
            k = _add(problem, basis, k, j)
    return basis, k


@leaf_kernel
def _place_of(members: np.ndarray, j: int) -> int:
    place = 0
    while members[place] != j:
        place += 1
    return place


@leaf_kernel
def _weigh(problem: Problem, basis: _Basis, k: int, is_in: np.ndarray, out: np.ndarray) -> None:
    for j in range(out.size):
        out[j] = -np.inf if is_in[j] else problem.odds[j] + _log_factor_out(problem, basis, k, j)


@inlined_leaf_kernel
def _log_factor_out(problem: Problem, basis: _Basis, k: int, j: int) -> float:
    """The log Bayes factor for a column that is out."""
    pivot, score = basis.squares[j] + problem.precisions[j], basis.scores[j]
    if not pivot > basis.doubt * problem.gram.norms[j]:
        pivot, score = _orthogonalise(problem, basis, k, j)
    return 0.5 * (np.log(problem.precisions[j] / pivot) + score * (score / pivot))


@leaf_kernel
def _log_factor_in(basis: _Basis, m: int, k: int, place: int) -> float:
    """The same for one that is in: the Savage–Dickey ratio of its coefficient."""
    mean = variance = 0.0
    for i in range(k):
        mean += basis.vectors[i, m + place] * basis.projections[i, -1]
        variance += basis.vectors[i, m + place] ** 2
    return 0.5 * (np.log(basis.metric[m + place] * variance) + mean * (mean / variance))


@leaf_kernel
def _orthogonalise(problem: Problem, basis: _Basis, k: int, j: int) -> tuple[float, float]:
    """Write what the basis leaves of column j as vector k. Return its square, and its score."""
    m, metric = problem.target.size, basis.metric
    new, metric[m + k] = basis.vectors[k, : m + k + 1], problem.precisions[j]
    assign(new[:m], problem.gram.design[:, j])
    new[m:], new[m + k], basis.shares[:k] = 0.0, 1.0, 0.0
    for _ in range(2):  # the second pass takes out the rounding of the first
        for i in range(k):
            share = _inner(basis.vectors[i, : m + k], new, metric, m)
            _subtract(new, share, basis.vectors[i, : m + k])
            basis.shares[i] += share
    pivot = _inner(new, new, metric, m)
    if not pivot > _LOST * problem.gram.norms[j]:
        raise FloatingPointError
    return pivot, dot(new[:m], problem.target)


@leaf_kernel
def _add(problem: Problem, basis: _Basis, k: int, j: int) -> int:
    check_interrupt()
    gram, (m, p) = problem.gram, problem.gram.design.shape
    pivot, score = _orthogonalise(problem, basis, k, j)
    new, row, scale = basis.vectors[k, : m + k + 1], basis.projections[k], 1 / np.sqrt(pivot)
    basis.members[k], basis.vectors[:k, m + k], inflation = j, 0.0, 0.0
    for place in range(k + 1):
        inflation += new[m + place] ** 2 / pivot * gram.norms[basis.members[place]]
    if inflation < _INFLATED:
        assign(row[:p], gram.rows[_slot_of(gram, j)])
        for i in range(k):
            _subtract(row, basis.shares[i], basis.projections[i, :p])
    else:
        _project(gram.design, new, row[:p])
    row[p] = score
    for vector in (new, row):
        for i in range(vector.size):
            vector[i] *= scale
    _account(basis, row, -1.0)
    return k + 1


@leaf_kernel
def _remove(basis: _Basis, m: int, k: int, place: int) -> int:
    """Givens rotations leave the member in the last vector alone, and that is dropped."""
    vectors, projections, last = basis.vectors, basis.projections, k - 1
    for i in range(last):
        own, other = vectors[i, m + place], vectors[last, m + place]
        if own != 0:
            cos, sin = other / np.hypot(own, other), own / np.hypot(own, other)
            _rotate(vectors[i, : m + k], vectors[last], cos, sin)
            _rotate(projections[i], projections[last], cos, sin)
        vectors[i, m + place] = vectors[i, m + last]
    basis.members[place], basis.metric[m + place] = basis.members[last], basis.metric[m + last]
    _account(basis, projections[last], 1.0)
    return last


@leaf_kernel
def _account(basis: _Basis, row: np.ndarray, sign: float) -> None:
    squares, scores, along = basis.squares, basis.scores, row[-1]
    for j in range(squares.size):
        squares[j] += sign * row[j] ** 2
        scores[j] += sign * row[j] * along


@leaf_kernel
def _slot_of(gram: Gram, j: int) -> int:
    for slot in range(gram.held.size):
        if gram.held[slot] == j:
            return slot
    slot = gram.turn[0] = (gram.turn[0] + 1) % gram.held.size
    gram.held[slot] = j
    _project(gram.design, gram.design[:, j], gram.rows[slot])
    return slot


@leaf_kernel
def _project(design: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for i in range(len(design)):
        _subtract(out, -vector[i], design[i])


@leaf_kernel
def _inner(x: np.ndarray, y: np.ndarray, metric: np.ndarray, m: int) -> float:
    total = dot(x[:m], y)
    for i in range(m, x.size):
        total += metric[i] * x[i] * y[i]
    return total


@leaf_kernel
def _subtract(target: np.ndarray, share: float, x: np.ndarray) -> None:
    for i in range(x.size):
        target[i] -= share * x[i]


@leaf_kernel
def _rotate(x: np.ndarray, y: np.ndarray, cos: float, sin: float) -> None:
    for i in range(x.size):
        x[i], y[i] = cos * x[i] - sin * y[i], sin * x[i] + cos * y[i]
