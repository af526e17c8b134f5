"""The precision types hold the matrix that was meant, in as narrow a band as can be known."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import Mode

from pmx_samplers import Banded, Tridiagonal
from tests.dense import dense, lattice, random_bands

pytestmark = pytest.mark.filterwarnings("error")

FIVE_BANDS = random_bands(np.random.default_rng(0), 2, 6)
R, EYE, DIAG = dense(FIVE_BANDS), np.eye(6), np.arange(1.0, 7.0)
BELOW = np.eye(6, k=-1)
W = BELOW + BELOW.T
SPARSE_R, SPARSE_W = (pytensor.sparse.as_sparse(scipy.sparse.csr_matrix(m)) for m in (R, W))

tau, vector, unsized = pt.dscalar("tau"), pt.dvector("vector"), pt.dmatrix("unsized")


def evaluated(bands):
    mode = Mode(linker="py", optimizer=None)
    function = pytensor.function([tau, vector, unsized], bands, mode, on_unused_input="ignore")
    return function(2.0, DIAG, FIVE_BANDS)


@pytest.mark.parametrize(
    ("precision", "matrix", "bandwidth"),
    [
        (Tridiagonal(DIAG, -1), np.diag(DIAG) - W, 1),
        (Tridiagonal(3, np.ones(5, dtype=np.int8)), 3 * EYE + W, 1),
        (Tridiagonal([2], []), [[2]], 1),
        (Banded([[2, 2], [1, np.nan], [np.inf, 7]]), [[2, 1], [1, 2]], 1),
        (Banded.from_matrix(R), R, 2),
        (Banded.from_matrix(EYE.tolist()), EYE, 0),
        (Banded.from_matrix(scipy.sparse.dia_array(R)), R, 2),
        (Banded.from_matrix(2 * pt.as_tensor(R) + pt.eye(6)), 2 * R + EYE, 2),
        (Banded.from_matrix(pt.as_tensor(BELOW) + BELOW.T), W, 1),
        (np.float64(2) * Banded(FIVE_BANDS) + Tridiagonal(DIAG, 0), 2 * R + np.diag(DIAG), 2),
        (Tridiagonal(DIAG, 1) * 3 - Banded(FIVE_BANDS) / 4, 3 * (np.diag(DIAG) + W) - R / 4, 2),
        (EYE - Banded(FIVE_BANDS) + scipy.sparse.csr_array(W), EYE - R + W, 2),
    ],
)
def test_arrays_stay_arrays(precision, matrix, bandwidth):
    assert isinstance(precision.bands, np.ndarray)
    assert len(precision.bands) == bandwidth + 1
    np.testing.assert_allclose(dense(precision.bands), matrix)


@pytest.mark.parametrize(
    ("precision", "matrix", "bandwidth"),
    [
        (Tridiagonal(vector, -tau), np.diag(DIAG) - 2 * W, 1),
        (Tridiagonal(tau, vector[1:] ** 0), 2 * EYE + W, 1),
        (Banded([vector, np.ones(6)]), np.diag(DIAG) + W, 1),
        (tau * Banded(FIVE_BANDS) + Tridiagonal(tau * DIAG, 0), 2 * (R + np.diag(DIAG)), 2),
        (Tridiagonal(DIAG, 1) / tau + Banded(unsized), (np.diag(DIAG) + W) / 2 + R, 2),
        (tau * R + Tridiagonal(DIAG, 0), 2 * R + np.diag(DIAG), 2),
        (tau * R, 2 * R, 2),
        (-(R / tau**2), -R / 4, 2),
        (tau * (np.diag(DIAG) - tau * W), 2 * (np.diag(DIAG) - 2 * W), 1),
        (pt.diag(vector) + tau * pt.eye(6), np.diag(DIAG + 2), 0),
        (tau * (pt.as_tensor(W).T @ W), 2 * W @ W, 2),
        (tau * SPARSE_R + SPARSE_W, 2 * R + W, 2),
        # These look like the above, but are not banded or not made of symmetric parts.
        (R + tau, R + 2, 5),
        (tau / (R + 1), 2 / (R + 1), 5),
        (tau * pt.exp(tau * R), 2 * np.exp(2 * R), 5),
        (vector[:, None] * R * vector, DIAG[:, None] * R * DIAG, 5),
        (tau * BELOW + tau * BELOW.T, 2 * W, 5),
        (pt.outer(vector, vector), np.outer(DIAG, DIAG), 5),
    ],
)
def test_tensors_keep_what_band_their_graph_proves(precision, matrix, bandwidth):
    bands = evaluated(Banded.from_matrix(precision).bands)
    assert len(bands) == bandwidth + 1
    np.testing.assert_allclose(dense(bands), matrix)


def test_sparse_entries_add_up_and_stored_zeros_do_not_widen_the_band():
    matrix = scipy.sparse.coo_matrix(([1, 2, 0, 5], ([0, 0, 1, 1], [0, 0, 0, 1])))
    np.testing.assert_array_equal(Banded.from_matrix(matrix).bands, [[3, 5]])
    assert matrix.nnz == 4


def test_a_matrix_in_a_data_container_may_gain_entries():
    with pm.Model():
        bands = Banded.from_matrix(tau * pm.Data("matrix", EYE)).bands
        pm.set_data({"matrix": R + 1})
    np.testing.assert_allclose(dense(evaluated(bands)), 2 * (R + 1))


def test_a_precision_neither_changes_nor_follows_its_input():
    bands = FIVE_BANDS.copy()
    precision = Banded(bands)
    np.testing.assert_array_equal(bands, FIVE_BANDS)
    bands[:] = 0
    np.testing.assert_array_equal(dense(precision.bands), R)


def test_asymmetry_from_rounding_is_averaged_away():
    bands = Banded.from_matrix(R + 2e-10 * BELOW).bands
    np.testing.assert_allclose(dense(bands), R + 1e-10 * W, rtol=0, atol=1e-15)


def test_a_symbolic_matrix_is_checked_for_symmetry_when_it_runs():
    with pytest.raises(ParameterValueError, match="symmetric"):
        evaluated(Banded.from_matrix(R + tau * BELOW).bands)


def far_corners(length):
    return scipy.sparse.coo_array(([1, 1], ([0, length - 1], [length - 1, 0])))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Banded.from_matrix(np.tril(R)), r"not symmetric: entry \[1, 0\]"),
        (lambda: Banded.from_matrix(1e-20 * (EYE + np.eye(6, k=5))), r"entry \[5, 0\]"),
        (lambda: Banded.from_matrix(scipy.sparse.triu(lattice(3))), "not symmetric"),
        (lambda: Banded.from_matrix(tau * BELOW), "not symmetric"),
        (lambda: Banded.from_matrix(pytensor.shared(BELOW)), "not symmetric"),
        (lambda: Banded.from_matrix(FIVE_BANDS), r"square matrix, but has shape \(3, 6\)"),
        (lambda: Banded.from_matrix(np.ones((2, 3, 3))), "one square matrix"),
        (lambda: Banded.from_matrix(vector), "one square matrix"),
        (lambda: Banded.from_matrix([[1, np.nan], [0, 1]]), r"precision\[0, 1\] is nan"),
        (lambda: Banded.from_matrix(far_corners(10**6)).bands, "limit.*needs no bands"),
        (lambda: Banded.from_matrix(pytensor.sparse.csr_dmatrix()), "cannot be read"),
        (lambda: Banded(DIAG), r"shape \(b \+ 1, T\)"),
        (lambda: Banded(FIVE_BANDS.T), "transpose"),
        (lambda: Banded([[1, np.inf]]), r"bands\[0, 1\] is inf"),
        (lambda: Tridiagonal(DIAG, DIAG), r"not \(6,\) and \(6,\)"),
        (lambda: Tridiagonal(tau * DIAG, [1]), r"not \(6,\) and \(1,\)"),
        (lambda: Tridiagonal(2, 1), "One of the two"),
        (lambda: Tridiagonal(DIAG, np.nan), "off_diag is nan"),
        (lambda: Tridiagonal(DIAG, 0) + Tridiagonal([1], 0), "lengths 6 and 1"),
        (lambda: DIAG * Tridiagonal(DIAG, 0), "only by a scalar"),
        (lambda: vector * Tridiagonal(DIAG, 0), "only by a scalar"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
