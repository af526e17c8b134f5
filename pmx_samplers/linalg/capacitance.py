"""A square root of a diagonal plus many dense rows, through their own small system.

With U = D^(−½) V diag(w)^½ and R′R = I + U′U, the matrix is D^½ GG′ D^½ for G = I + U(R′ + I)⁻¹U′
(Andrews 1968). So D^½ G D^(−½) serves as the L̃ of `low_rank`, at a quarter of its arithmetic. It
needs pivots that are not small beside the rows.

Bhattacharya, Chakraborty and Mallick (2016), Fast sampling with Gaussian scale mixture priors in
high-dimensional regression, Biometrika 103, 985–991.
"""

import numpy as np

from pmx_samplers.jit.native import kernel, leaf_kernel
from pmx_samplers.linalg import lapack
from pmx_samplers.linalg.vectors import add_multiple, dot

_FEWEST, _LARGEST = 16, 1e8  # rows for which BLAS pays; a diagonal entry of U′U that keeps digits


@kernel
def factorize(
    pivots: np.ndarray, vectors: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """U and R; an empty R if this form does not suit."""
    if weights.size < _FEWEST:
        return vectors, np.empty((0, 0))
    u, roots, squares = np.empty(vectors.shape), np.sqrt(weights), np.zeros(weights.size)
    for j in range(pivots.size):
        scale, row, vector = 1.0 / np.sqrt(pivots[j]), u[j], vectors[j]
        for a in range(row.size):
            row[a] = scale * roots[a] * vector[a]
            squares[a] += row[a] * row[a]
    return u, lapack.root_of_capacitance(u) if squares.sum() < _LARGEST else np.empty((0, 0))


@kernel
def forward_substitute(u: np.ndarray, root: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃⁻¹x."""
    sums = np.dot(x / np.sqrt(pivots), u)
    _solve_lower(root, 0.0, sums)
    _solve_upper(root, 1.0, sums)
    x -= np.sqrt(pivots) * np.dot(u, sums)


@kernel
def back_substitute(u: np.ndarray, root: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃′⁻¹x."""
    sums = np.dot(x * np.sqrt(pivots), u)
    _solve_lower(root, 1.0, sums)
    _solve_upper(root, 0.0, sums)
    x -= np.dot(u, sums) / np.sqrt(pivots)


@kernel
def times_upper(u: np.ndarray, root: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """x ← L̃′x."""
    sums = np.dot(x * np.sqrt(pivots), u)
    _solve_upper(root, 1.0, sums)
    x += np.dot(u, sums) / np.sqrt(pivots)


@leaf_kernel
def _solve_lower(root: np.ndarray, added: float, x: np.ndarray) -> None:
    for i in range(x.size):
        x[i] /= root[i, i] + added
        add_multiple(x[i + 1 :], -x[i], root[i, i + 1 :])


@leaf_kernel
def _solve_upper(root: np.ndarray, added: float, x: np.ndarray) -> None:
    for i in range(x.size - 1, -1, -1):
        x[i] = (x[i] - dot(root[i, i + 1 :], x[i + 1 :])) / (root[i, i] + added)
