"""random.precision_normal against dense algebra."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse

from pmx_samplers import Banded, Tridiagonal
from pmx_samplers.random import precision_normal
from tests.dense import dense, lattice, random_bands, whitened_moment_errors

pytestmark = pytest.mark.filterwarnings("error")

CHAIN = Tridiagonal([2.0, 3.0, 2.5], -1)


@pytest.mark.parametrize("bandwidth", [0, 1, 2, 14])
def test_draws_have_the_mean_and_the_whole_covariance(bandwidth):
    rng = np.random.default_rng(bandwidth)
    bands, location = random_bands(rng, bandwidth, 15), rng.normal(size=15)
    draws = precision_normal(Banded(bands), location, size=50_000, rng=rng)
    matrix = dense(bands)
    assert whitened_moment_errors(draws, np.linalg.solve(matrix, location), matrix).max() < 4.5


@pytest.mark.parametrize("length", [1, 2, 50])
def test_every_form_turns_the_same_noise_into_the_same_draws(length):
    rng = np.random.default_rng(0)
    bands, mu = random_bands(rng, 1, length), rng.normal(size=(3, length))
    matrix, originals = dense(bands), (bands.copy(), mu.copy())
    noise = np.random.default_rng(1).standard_normal((2, 3, length))
    expected = mu + noise @ np.linalg.inv(np.linalg.cholesky(matrix))
    padded = [Banded(np.pad(bands, [(0, rows), (0, 0)])) for rows in (0, 2, max(length - 2, 0))]
    forms = [Tridiagonal(bands[0], bands[1, :-1]), matrix, scipy.sparse.csc_array(matrix), *padded]
    for precision in forms:
        for centre in ({"mu": mu}, {"location": mu @ matrix}):
            draws = precision_normal(precision, **centre, size=(2, 3), rng=1)
            np.testing.assert_allclose(draws, expected, atol=1e-12)
    np.testing.assert_equal((bands, mu), originals)


def test_a_sparse_lattice_has_the_energy_of_a_chi_square():
    matrix = lattice(80) + 0.1 * scipy.sparse.eye_array(6400)
    draws = precision_normal(matrix, size=20, rng=2)
    energy = np.sum(draws * (draws @ matrix))
    assert abs(energy - draws.size) < 4 * np.sqrt(2 * draws.size)


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ({}, (3,)),
        ({"size": 0}, (0, 3)),
        ({"mu": 2, "size": (4, 5)}, (4, 5, 3)),
        ({"location": 1}, (3,)),
        ({"location": np.ones((2, 3), dtype=np.int8)}, (2, 3)),
    ],
)
def test_shapes(arguments, shape):
    assert precision_normal(CHAIN, **arguments).shape == shape


@pytest.mark.parametrize(
    ("precision", "arguments", "error", "message"),
    [
        (Tridiagonal([4, 4, 1, 4], 2), {}, np.linalg.LinAlgError, "fails at row 2"),
        (0.37 * lattice(20), {}, np.linalg.LinAlgError, "row 399.*singular"),
        ([[2, 1], [0, 2]], {}, ValueError, "not symmetric"),
        (pt.dscalar() * CHAIN, {}, TypeError, "symbolic"),
        (CHAIN, {"mu": 0, "location": 0}, ValueError, "not both"),
        (CHAIN, {"location": [1, 2]}, ValueError, "length 3, but .* location has length 2"),
        (CHAIN, {"mu": [0, np.inf, 0]}, ValueError, r"mu\[1\] is inf"),
        (CHAIN, {"mu": np.ones((2, 3)), "size": 5}, ValueError, r"size=\(5, 2\)"),
    ],
)
def test_bad_input_is_named(precision, arguments, error, message):
    with pytest.raises(error, match=message):
        precision_normal(precision, **arguments)
