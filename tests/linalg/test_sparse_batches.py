"""The kernels for a sparse precision, on generated patterns, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from pmx_samplers.distributions.ordering import pattern_of
from pmx_samplers.jit.arrays import read_only
from pmx_samplers.linalg import banded_batches, sparse_batches, symbolic

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
seeds = st.integers(0, 2**32)


def operands(matrix):
    """The pattern and the entries, and the row and the column of each."""
    rows, columns = (np.r_[: len(matrix), x] for x in np.nonzero(np.tril(matrix, -1)))
    graph = sparse.csr_array((matrix != 0) | np.eye(len(matrix), dtype=bool))
    pattern = pattern_of(rows, columns, graph, *symbolic.fill_reducing_order(graph))
    return (pattern, read_only(matrix[rows, columns])), rows, columns


def definite(rng):
    size = rng.integers(1, 40)
    half = rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < rng.uniform(0, 0.3))
    return half + half.T + np.diag(abs(half + half.T).sum(axis=0) + rng.uniform(0.1, 2, size))


def semidefinite(rng):
    """Interleaved islands, each with a null space of up to two dimensions; and the nullity."""
    orders = rng.integers(3, size=rng.integers(1, 5))
    roots = [np.diff(np.eye(k + rng.integers(k == 0, 7)), k, axis=0) for k in orders]
    root = linalg.block_diag(*roots, np.zeros((0, 1)))  # the last element is tied to nothing
    root = rng.uniform(0.5, 2, (len(root), 1)) * rng.permutation(root, axis=1)
    return root.T @ root, int(orders.sum()) + 1


@seeded
@given(seeds)
def test_every_kernel_of_a_definite_matrix(seed):
    matrix = definite(rng := np.random.default_rng(seed))
    (ours, i, j), inverse = operands(matrix), np.linalg.inv(matrix)
    (u, v), twice = map(read_only, rng.normal(size=(2, 3, len(matrix)))), 1 + (i != j)
    log_det, factor = sparse_batches.log_determinant(*ours)
    root = sparse_batches.correlate(*ours, read_only(np.eye(len(matrix))))
    for actual, expected in [
        (log_det, np.linalg.slogdet(matrix)[1]),
        (sparse_batches.log_determinant_gradient(*ours, read_only(factor)), twice * inverse[i, j]),
        (root.T @ root, inverse),
        (sparse_batches.solve(*ours, u), u @ inverse),
        (sparse_batches.matvec(*ours, u), u @ matrix),
        (sparse_batches.quadratic(*ours, u), np.diag(u @ matrix @ u.T)),
        (sparse_batches.bilinear_gradient(*ours, u, v), twice * (u.T @ v + v.T @ u)[i, j] / 2),
    ]:
        np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@seeded
@given(seeds)
def test_a_null_space_in_either_storage(seed):
    matrix, nullity = semidefinite(np.random.default_rng(seed))
    ours = operands(matrix)[0]
    bands = read_only([np.pad(matrix.diagonal(k), (0, k)) for k in range(len(matrix))])
    truth = np.log(np.linalg.eigvalsh(matrix)[nullity:]).sum()
    for kernels, stored in ((sparse_batches, ours), (banded_batches, [bands])):
        log_det, factor = kernels.intrinsic_log_determinant(*stored, read_only([nullity]))
        assert log_det == pytest.approx(truth, abs=1e-9)
        slopes = kernels.log_determinant_gradient(*stored * (stored is ours), read_only(factor))
        assert np.sum(slopes * stored[-1]) == pytest.approx(len(matrix) - nullity)  # by scaling
        for wrong in (nullity - 1, nullity + 1):
            assert kernels.intrinsic_log_determinant(*stored, read_only([wrong]))[0] == -np.inf


@seeded
@given(seeds, st.sampled_from([-1.0, np.nan, np.inf]))
def test_a_matrix_without_a_factor(seed, junk):
    matrix = definite(rng := np.random.default_rng(seed))
    row, x = rng.integers(len(matrix)), read_only(np.ones((1, len(matrix))))
    matrix[row, row] = junk
    ours = operands(matrix)[0]
    log_det, factor = sparse_batches.log_determinant(*ours)
    assert log_det == sparse_batches.strict_log_determinant(*ours) == -np.inf
    assert not sparse_batches.log_determinant_gradient(*ours, read_only(factor)).any()
    assert not sparse_batches.solve(*ours, x).any()
    with pytest.raises(np.linalg.LinAlgError, match=f"fails at row {row},"):
        sparse_batches.correlate(*ours, x)
