"""The functions of `banded_batches` for a sparse Ω, with a `pattern` and `entries` for its bands.

The entries are those of one triangle, the diagonal first. The pattern is all that is found once for
their places, in one array, so that it passes through a graph as one constant.
"""

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg import banded_batches, singular
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.banded_batches import FIRMER, NotPositiveDefiniteError, as_rows, plain
from pmx_samplers.linalg.selected_inverse import selected_inverse
from pmx_samplers.linalg.sparse import Sparse, below, forward_substitute


def packed(order: np.ndarray, rows: np.ndarray, columns: np.ndarray, solver: Sparse) -> np.ndarray:
    """The pattern of entries in these rows and columns, for a solver that works in this order."""
    parts = [x.ravel() for x in (order, rows, columns, *solver)]
    bounds = np.cumsum([len(parts) + 1, *map(len, parts)])
    return np.concatenate([bounds, *parts], dtype=np.int32)


@kernel
def _part(pattern: np.ndarray, i: int) -> np.ndarray:
    return np.ascontiguousarray(pattern[pattern[i] : pattern[i + 1]])


@kernel
def indices(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order of elimination, and the row and the column of each entry."""
    order, rows, columns = _part(pattern, 0), _part(pattern, 1), _part(pattern, 2)
    return order.view(np.uint32), rows.view(np.uint32), columns.view(np.uint32)


@kernel
def _solver(pattern: np.ndarray) -> Sparse:
    starts, rows, places = _part(pattern, 3), _part(pattern, 4).view(np.uint32), _part(pattern, 5)
    return Sparse(starts, rows, places, _part(pattern, 6), _part(pattern, 7).reshape((-1, 3)))


@kernel
def unpacked(pattern: np.ndarray, entries: np.ndarray) -> tuple[Sparse, np.ndarray]:
    """The solver, and Ω's values for it. They have the pattern's length, which an Op can know."""
    solver, values = _solver(pattern), np.zeros(pattern.size)
    for i in range(entries.size):
        values[solver.places[i]] = entries[i]
    return solver, values


@kernel
def log_determinant(pattern: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return intrinsic_log_determinant(pattern, entries, np.zeros(1, np.int64))


@kernel
def intrinsic_log_determinant(
    pattern: np.ndarray, entries: np.ndarray, nullity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    solver, factor = unpacked(pattern, plain(entries))
    return np.array(singular.log_determinant(solver, factor, int(nullity[0]))), factor


@kernel
def strict_log_determinant(pattern: np.ndarray, entries: np.ndarray) -> np.ndarray:
    value = log_determinant(pattern, entries)[0]
    if value.item() > -np.inf:
        return value
    firmer = entries.astype(np.float64)
    for t in range(indices(pattern)[0].size):
        firmer[t] *= FIRMER
    return np.array(np.nan if log_determinant(pattern, firmer)[0].item() > -np.inf else -np.inf)


@kernel
def log_determinant_gradient(
    pattern: np.ndarray, entries: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """Only the shape of `entries` is read."""
    solver, gradient = _solver(pattern), np.empty(entries.size)
    inverse = selected_inverse(solver.starts, solver.rows, plain(factor))
    for i in range(gradient.size):
        gradient[i] = inverse[solver.places[i]] * (1.0 if i < solver.starts.size - 1 else 2.0)
    return gradient


@kernel
def _substitute(
    pattern: np.ndarray, entries: np.ndarray, x: np.ndarray, is_noise: bool
) -> tuple[np.ndarray, int]:
    """Ω⁻¹x, or L′⁻¹D^(−½)x if it `is_noise`; and the failing row, with zeros if there is one."""
    (solver, factor), order = unpacked(pattern, plain(entries)), indices(pattern)[0]
    starts, vectors, work = solver.starts, as_rows(x, order.size), np.empty(order.size)
    results, failure = np.zeros(vectors.shape), singular.factorize(solver, factor, 0)[1]
    if failure != POSITIVE_DEFINITE:
        return results.reshape(x.shape), int(order[failure])
    for i in range(len(vectors)):
        for j in range(order.size):
            work[j] = vectors[i, order[j]] * (np.sqrt(factor[starts[j]]) if is_noise else 1.0)
        if not is_noise:
            forward_substitute(starts, solver.rows, factor, work)
        for j in range(order.size - 1, -1, -1):
            work[j] = work[j] / factor[starts[j]] - below(starts, solver.rows, factor, j, work)
            results[i, order[j]] = work[j]
    return results.reshape(x.shape), failure


@kernel
def solve(pattern: np.ndarray, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return _substitute(pattern, entries, rhs, False)[0]


@kernel
def correlate(pattern: np.ndarray, entries: np.ndarray, noise: np.ndarray) -> np.ndarray:
    draws, failing_row = _substitute(pattern, entries, noise, True)
    if failing_row != POSITIVE_DEFINITE:
        raise NotPositiveDefiniteError(failing_row)
    return draws


@kernel
def refuse_draw(pattern: np.ndarray, entries: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return banded_batches.refuse_draw(entries, noise)


@kernel
def matvec(pattern: np.ndarray, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
    order, rows, columns = indices(pattern)
    vectors = as_rows(x, order.size)
    products = np.empty(vectors.shape)
    for i in range(len(vectors)):
        vector, product = vectors[i], products[i]
        for t in range(order.size):
            product[t] = entries[t] * vector[t]
        for p in range(np.uintp(order.size), np.uintp(entries.size)):
            product[rows[p]] += entries[p] * vector[columns[p]]
            product[columns[p]] += entries[p] * vector[rows[p]]
    return products.reshape(x.shape)


@kernel
def quadratic(pattern: np.ndarray, entries: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Through Ωx, whose terms nearly cancel where x is smooth."""
    vectors = as_rows(x, indices(pattern)[0].size)
    products, forms = matvec(pattern, entries, vectors), np.zeros(len(vectors))
    for i in range(len(vectors)):
        for t in range(vectors.shape[1]):
            forms[i] += vectors[i, t] * products[i, t]
    return forms.reshape(x.shape[:-1])


@kernel
def bilinear_gradient(
    pattern: np.ndarray, entries: np.ndarray, u: np.ndarray, v: np.ndarray
) -> np.ndarray:
    (order, rows, columns), gradient = indices(pattern), np.zeros(entries.size)
    if u.size != v.size:
        raise ValueError("The two batches of vectors differ in size.")
    lefts, rights = as_rows(u, order.size), as_rows(v, order.size)
    for i in range(len(lefts)):
        left, right = lefts[i], rights[i]
        for t in range(order.size):
            gradient[t] += left[t] * right[t]
        for p in range(np.uintp(order.size), np.uintp(entries.size)):
            gradient[p] += left[rows[p]] * right[columns[p]] + left[columns[p]] * right[rows[p]]
    return gradient
