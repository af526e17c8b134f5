"""The banded kernels against dense algebra, on the tridiagonal, narrow and LAPACK paths."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pmx_samplers.linalg import banded
from tests.dense import dense, random_bands

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
bandwidths = st.sampled_from([0, 1, 1, 2, 4, 11, 12, 13, 39])
seeds = st.integers(0, 2**32)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@seeded
@given(bandwidths, st.integers(1, 40), st.sampled_from([1e-200, 1.0, 1e200]), seeds)
@example(1, 1, 1.0, 0)
@example(1, 2, 1.0, 0)
@example(39, 40, 1.0, 0)
def test_every_kernel_matches_dense_algebra(bandwidth, length, scale, seed):
    rng = np.random.default_rng(seed)
    bands = scale * random_bands(rng, bandwidth, length)
    matrix = dense(bands)
    outside = np.add.outer(np.arange(bandwidth + 1), np.arange(length)) >= length
    bands[outside] = np.nan
    x, noise = rng.normal(size=length), rng.normal(size=(2, length))
    originals = bands.copy(), x.copy()

    factor, failing_row = banded.factorize(bands)
    assert failing_row == banded.POSITIVE_DEFINITE
    assert banded.log_determinant(factor) == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-11)
    banded.matvec_into(bands, x, product := np.empty_like(x))
    assert_close(product, matrix @ x)
    assert_close(banded.quadratic(bands, x), x @ matrix @ x)
    banded.solve_in_place(factor, solved := x.copy())
    assert_close(solved, np.linalg.solve(matrix, x))
    banded.eliminate(bands, 0.0, reduced := x.copy())
    lower = np.linalg.cholesky(matrix)
    assert_close(reduced, np.linalg.solve(lower / np.diag(lower), x))

    inverse = banded.inverse_bands(factor)
    assert_close(dense(inverse), np.where(matrix != 0, np.linalg.inv(matrix), 0))
    assert not inverse[outside].any()

    centred = np.linalg.solve(lower.T, noise.T).T
    banded.correlate(factor, noise)
    assert_close(noise, centred)
    np.testing.assert_equal((bands, x), originals)


@seeded
@given(bandwidths, st.integers(0, 39), st.sampled_from([0.0, -1.0, np.nan, np.inf]), seeds)
def test_the_first_failing_row_is_reported(bandwidth, row, entry, seed):
    bands = random_bands(np.random.default_rng(seed), bandwidth, 40)
    bands[0, [row, -1]] = entry
    assert banded.factorize(bands)[1] == row


@pytest.mark.parametrize("bandwidth", [1, 3, 20])
@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_fails_whichever_way_its_last_pivot_rounds(bandwidth, seed):
    bands = -np.random.default_rng(seed).uniform(1, 2, size=(bandwidth + 1, 300))
    bands[0] = 0
    bands[0] = -dense(bands).sum(axis=0)
    assert banded.factorize(bands)[1] == 299
    bands[0] += 1e-10
    assert banded.factorize(bands)[1] == banded.POSITIVE_DEFINITE


def test_the_log_determinant_survives_pivots_of_any_size():
    pivots = 10.0 ** np.random.default_rng(0).uniform(-307, 307, size=(1, 5000))
    factor, _ = banded.factorize(pivots)
    assert banded.log_determinant(factor) == pytest.approx(np.log(pivots).sum(), abs=1e-7)
