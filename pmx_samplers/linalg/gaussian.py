"""Draws and marginals of N(Ω⁻¹α, Ω⁻¹), by any solver.

A *solver* is a named tuple of arrays that say how Ω lies in a flat *storage*. Its methods are

- ``eliminate(storage, x, tolerance)``: the factor of Ω = LDL′, log det Ω, and POSITIVE_DEFINITE or
  the first row whose pivot is at most `tolerance` times its diagonal entry. x ← L⁻¹x as well;
- ``dense_rows(storage)``: A and w of a part A diag(w) A′ that is kept apart, or None.

A factor has ``pivots()``, a copy of D; ``forward_substitute(x)``, x ← L⁻¹x; ``back_substitute(x)``,
x ← L′⁻¹D⁻¹x; and ``times_upper(x)``, which returns DL′x.

Where that loses too many digits, `stiff` does the work from the `Rows` that Ω was summed from.
"""

from typing import Any

import numpy as np

from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.linalg import stiff
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.batched import Batch, BatchFactor
from pmx_samplers.linalg.bordered import Bordered, BorderedFactor
from pmx_samplers.linalg.sparse import Sparse, SparseFactor
from pmx_samplers.linalg.stiff import Rows

Solver = Bordered | Batch | Sparse
Factor = BorderedFactor | BatchFactor | SparseFactor

_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDING = 1e-6  # what the log density may lose, if there is a better way
_FIELDS = len(Rows._fields)


@kernel
def pivot_tolerance(size: int, has_rows: bool) -> float:
    """Summing leaves an error of about `size`·ε times its diagonal entry in a pivot.

    If there are rows to take over from, a factor fails before many digits are lost.
    """
    return size * _EPSILON * (1.0 / _ROUNDING if has_rows else 2.0)


@kernel
def root_pivots(factor: Factor) -> np.ndarray:
    """√D."""
    roots = factor.pivots()
    for t in range(roots.size):
        roots[t] = np.sqrt(roots[t])
    return roots


@kernel
def _solve(
    solver: Solver, storage: np.ndarray, location: np.ndarray, noise: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, int]:
    """The draw for this noise, or the mean if it is empty; log det Ω; the row that fails."""
    x = location.copy()
    factor, log_determinant, failure = solver.eliminate(storage, x, tolerance)
    if failure != POSITIVE_DEFINITE:
        return x, np.nan, failure
    if noise.size:
        roots = root_pivots(factor)
        for t in range(noise.size):
            x[t] += roots[t] * noise[t]
    factor.back_substitute(x)
    return x, log_determinant, failure


@kernel
def marginal(
    solver: Solver, storage: np.ndarray, location: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The mean Ω⁻¹α, and log det Ω plus the rows' weighted squares there; NaN if that fails."""
    none, has_rows = np.empty(0), rows.weights.size > 0
    tolerance = pivot_tolerance(location.size, has_rows)
    mean, log_determinant, failure = _solve(solver, storage, location, none, tolerance)
    squares, is_coarse = stiff.sum_of_squares(rows, mean), False
    for t in range(rows.location.size):  # whether the mean's last digit shows in its spread
        diagonal = storage[np.uintp(rows.cells[np.uintp(rows.starts[t])])]
        is_coarse |= diagonal * mean[t] * mean[t] > (_ROUNDING / _EPSILON) ** 2
    if has_rows and (failure != POSITIVE_DEFINITE or is_coarse):
        mean, log_determinant, squares, _ = stiff.solve(rows, solver.dense_rows(rows.rest), none)
    return mean, np.array(log_determinant + squares)


@kernel
def bordered_marginal(storage: np.ndarray, location: np.ndarray, *fields: Any) -> Any:
    """`marginal` from arrays alone, as an Op has them: the rows' fields, then the solver's."""
    return marginal(Bordered(*fields[_FIELDS:]), storage, location, Rows(*fields[:_FIELDS]))


@kernel
def batch_marginal(storage: np.ndarray, location: np.ndarray, *fields: Any) -> Any:
    """The same for a batch."""
    return marginal(Batch(*fields[_FIELDS:]), storage, location, Rows(*fields[:_FIELDS]))


@kernel
def sparse_marginal(storage: np.ndarray, location: np.ndarray, *fields: Any) -> Any:
    """The same for any pattern."""
    return marginal(Sparse(*fields[_FIELDS:]), storage, location, Rows(*fields[:_FIELDS]))


@kernel
def draw(
    solver: Solver,
    storage: np.ndarray,
    location: np.ndarray,
    tolerance: float,
    order: np.ndarray,
    values: np.ndarray,
    stream: np.ndarray,
) -> tuple[int, float]:
    """Draw into ``values[order]``, or write the mean if `stream` is empty.

    Return −1 or the element at which that fails, and log det Ω.
    """
    noise = normals(order.size, stream) if stream.size else np.empty(0)
    x, log_determinant, failure = _solve(solver, storage, location, noise, tolerance)
    return _stored(x, failure, order, values), log_determinant


@kernel
def draw_stiff(
    solver: Solver, rows: Rows, order: np.ndarray, values: np.ndarray, stream: np.ndarray
) -> int:
    """The same from the rows."""
    noise = normals(order.size, stream)
    x, _, _, failure = stiff.solve(rows, solver.dense_rows(rows.rest), noise)
    return _stored(x, failure, order, values)


@kernel
def normals(size: int, stream: np.ndarray) -> np.ndarray:
    """Independent standard normal draws."""
    rng, noise = generator(stream), np.empty(size)
    for t in range(size):
        noise[t] = rng.standard_normal()
    return noise


@kernel
def _stored(x: np.ndarray, failure: int, order: np.ndarray, values: np.ndarray) -> int:
    if failure != POSITIVE_DEFINITE:
        return order[failure]
    for t in range(order.size):
        if not abs(x[t]) < np.inf:
            return order[t]
        values[order[t]] = x[t]
    return -1
