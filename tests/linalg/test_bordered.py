"""A band with a border on generated inputs, against dense algebra."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pmx_samplers.linalg import bordered

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)
NO_ROWS = np.zeros(0, int), np.zeros((0, 0), int), np.zeros((0, 0)), *[np.zeros(0)] * 4


def lower_bands(matrix, bandwidth):
    bands = [np.pad(np.diagonal(matrix, -k), (0, k)) for k in range(bandwidth + 1)]
    return np.array(bands).reshape(bandwidth + 1, len(matrix))


@seeded
@given(st.integers(0, 2**32), st.integers(3, 20), st.integers(0, 2), st.integers(0, 3))
def test_a_bordered_band_matches_dense_algebra(seed, length, bandwidth, border):
    rng, size = np.random.default_rng(seed), length + border
    matrix = np.tril(rng.uniform(-1, 1, (size, size)))
    matrix[:length] = np.triu(matrix[:length], -bandwidth)
    matrix = matrix + matrix.T + 2 * size * np.eye(size)
    location = rng.normal(size=size)
    mean, log_determinant = bordered.marginal(
        lower_bands(matrix[:length, :length], bandwidth),
        matrix[length:, :length].copy(),
        lower_bands(matrix[length:, length:], border - 1),
        location,
        *NO_ROWS,
    )
    np.testing.assert_allclose(mean, np.linalg.solve(matrix, location))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])
