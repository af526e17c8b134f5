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

from pmx_samplers.core.kernels.categorical import UNDEFINED, accumulate, invert
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, inlined_leaf_kernel, kernel, leaf_kernel
from pmx_samplers.linalg.vectors import assign, dot

_ROOM = 32  # for further columns, before the basis is laid out anew
_SWAPPED = 3  # columns that are in, for each swap
_INFLATED = 1e6  # the variance inflation from which X′X has too few digits
_CANCELLED, _LOST = 1e-7, 1e-26  # shares of a column's square: too small for a difference; for all
_LOUD = 1e-18  # adds to the first of those, for each unit of the target's square
_STEEP = 1e4  # log odds beyond which columns are compared by their residuals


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
    """Of the `members`, each at its place.

    Row i of `vectors` is qᵢ and then its weight on each member; the `metric` has ones and then
    their precisions. Row i of `projections` is X′qᵢ and then y′qᵢ. What they leave of each column
    has the `squares`, and the `scores` with y. Below a share of `doubt` those have too few digits.
    """

    is_in: np.ndarray
    members: np.ndarray
    places: np.ndarray
    vectors: np.ndarray
    metric: np.ndarray
    projections: np.ndarray
    squares: np.ndarray
    scores: np.ndarray
    doubt: float
    shares: np.ndarray  # scratch, as is the next
    weights: np.ndarray


@kernel
def sweep(
    problem: Problem, is_in: np.ndarray, passes: int, most: int, stream: np.ndarray
) -> np.ndarray:
    """Draw each of `is_in`, swap, and try a pair, so many times. Return a draw of the coefficients.

    It is exact unless the `most` columns that it lets in are fewer than all.
    """
    rng, (m, p) = generator(stream), problem.gram.design.shape
    basis, k = _basis_of(problem, is_in)
    for _ in range(passes):
        k, done = _scan(problem, basis, k, (0, most), stream)
        while k + 2 >= basis.members.size:
            basis, k = _basis_of(problem, is_in)
            k, done = _scan(problem, basis, k, (done, most), stream)
        for _swap in range((k + _SWAPPED - 1) // _SWAPPED):
            j = basis.members[int(rng.random() * k)]
            if problem.odds[j] < np.inf:
                _weigh(problem, basis, _remove(basis, m, k, j))
                _add(problem, basis, k - 1, invert(basis.weights, rng.random()))
        k = _try_pair(problem, basis, k, stream)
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
        is_in,
        np.zeros(room, np.int64),
        np.empty(p, np.int64),
        np.empty((room, m + room)),
        np.ones(m + room),
        np.empty((room, p + 1)),
        problem.gram.norms.copy(),
        problem.scores.copy(),
        _CANCELLED + _LOUD * dot(problem.target, problem.target),
        np.empty(room),
        np.empty(p),
    )
    for j in range(p):
        if is_in[j]:
            k = _add(problem, basis, k, j)
    return basis, k


@leaf_kernel
def _scan(
    problem: Problem, basis: _Basis, k: int, limits: tuple[int, int], stream: np.ndarray
) -> tuple[int, int]:
    """Draw the columns in turn while the basis has room. Return k, and how many are done."""
    rng, odds, (m, p), (done, most) = (
        generator(stream),
        problem.odds,
        problem.gram.design.shape,
        limits,
    )
    for j in range(done, p):
        if k + 2 >= basis.members.size:
            return k, j
        if basis.is_in[j]:
            if rng.logistic() > odds[j] + _log_factor_in(basis, m, k, j):
                k = _remove(basis, m, k, j)
        elif k < most and rng.logistic() < odds[j] + _log_factor_out(problem, basis, k, j):
            k = _add(problem, basis, k, j)
    return k, p


@leaf_kernel
def _try_pair(problem: Problem, basis: _Basis, k: int, stream: np.ndarray) -> int:
    """Metropolis–Hastings for two columns that may fit only together, as by their difference.

    To come in, one is drawn uniformly and the other by its weight. To go, both are uniform.
    """
    rng, odds, (m, p) = generator(stream), problem.odds, problem.gram.design.shape
    is_birth = rng.random() < 0.5
    if is_birth:
        one = other = int(rng.random() * p)
        if basis.is_in[one] or odds[one] == -np.inf:
            return k
        k = _add(problem, basis, k, one)
    else:
        one, other = basis.members[int(rng.random() * k)], basis.members[int(rng.random() * k)]
        if k < 2 or one == other or max(odds[one], odds[other]) == np.inf:
            return k
        k = _remove(basis, m, k, other)
    gain = odds[one] + _log_factor_in(basis, m, k, one) + _weigh(problem, basis, k)
    gain += np.log(p / (k + 1) ** 2)
    is_accepted = (gain if is_birth else -gain) > -rng.standard_exponential()
    if is_accepted != is_birth:
        return _remove(basis, m, k, one)
    return _add(problem, basis, k, invert(basis.weights, rng.random()) if is_birth else other)


@leaf_kernel
def _weigh(problem: Problem, basis: _Basis, k: int) -> float:
    """Accumulate the posterior odds of the columns that are out. Return the log of their sum."""
    weights, peak = basis.weights, -np.inf
    for j in range(weights.size):
        is_in = basis.is_in[j]
        weights[j] = -np.inf if is_in else problem.odds[j] + _log_factor_out(problem, basis, k, j)
        peak = max(peak, weights[j])
    for j in range(weights.size if peak > _STEEP else 0):  # their differences are then rounding
        is_near = weights[j] > 0.99 * peak
        weights[j] = problem.odds[j] + _log_evidence(problem, basis, k, j) if is_near else -np.inf
    if accumulate(weights, weights) == UNDEFINED:
        raise FloatingPointError
    return peak + np.log(weights[-1]) if peak > -np.inf else peak


@leaf_kernel
def _log_evidence(problem: Problem, basis: _Basis, k: int, j: int) -> float:
    """With column j in, but for a constant: from what is left of y, not from what is fitted."""
    (pivot, score), m = _orthogonalise(problem, basis, k, j), problem.target.size
    left = basis.vectors[k, : m + k + 1]
    for i in range(left.size):
        left[i] = (problem.target[i] if i < m else 0.0) - score / pivot * left[i]
    for i in range(k):
        _subtract(left, basis.projections[i, -1], basis.vectors[i, : m + k])
    return 0.5 * (np.log(problem.precisions[j] / pivot) - _inner(left, left, basis.metric, m))


@inlined_leaf_kernel
def _log_factor_out(problem: Problem, basis: _Basis, k: int, j: int) -> float:
    """The log Bayes factor for a column that is out."""
    pivot, score = basis.squares[j] + problem.precisions[j], basis.scores[j]
    if not pivot > basis.doubt * problem.gram.norms[j]:
        pivot, score = _orthogonalise(problem, basis, k, j)
    return 0.5 * (np.log(problem.precisions[j] / pivot) + score * (score / pivot))


@leaf_kernel
def _log_factor_in(basis: _Basis, m: int, k: int, j: int) -> float:
    """The same for one that is in: the Savage–Dickey ratio of its coefficient."""
    mean, variance, place = 0.0, 0.0, basis.places[j]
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
    basis.is_in[j], basis.members[k], basis.places[j] = True, j, k
    basis.vectors[:k, m + k], inflation = 0.0, 0.0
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
def _remove(basis: _Basis, m: int, k: int, j: int) -> int:
    """Givens rotations leave the member in the last vector alone, and that is dropped."""
    vectors, projections, place, last = basis.vectors, basis.projections, basis.places[j], k - 1
    for i in range(last):
        own, other = vectors[i, m + place], vectors[last, m + place]
        if own != 0:
            cos, sin = other / np.hypot(own, other), own / np.hypot(own, other)
            _rotate(vectors[i, : m + k], vectors[last], cos, sin)
            _rotate(projections[i], projections[last], cos, sin)
        vectors[i, m + place] = vectors[i, m + last]
    basis.members[place], basis.metric[m + place] = basis.members[last], basis.metric[m + last]
    basis.is_in[j], basis.places[basis.members[last]] = False, place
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
