"""Rows of any weight, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pmx_samplers.linalg import stiff


def exact(matrix, location):
    """The solution and the log determinant, by Gauss–Jordan elimination."""
    table, log_determinant = np.column_stack([matrix, location]), 0.0
    for j in range(len(table)):
        log_determinant += np.log(float(table[j, j]))
        table[j] /= table[j, j]
        table -= np.outer(table[:, j] * (np.arange(len(table)) != j), table[j])
    return table[:, -1], log_determinant


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 2**32), st.integers(3, 7), st.integers(0, 2), st.sampled_from([0, 20, 200]))
def test_effects_about_their_parents(seed, length, border, decades):
    """Each element of the band has a row that ties it to the next one, or to the border."""
    rng, size, count = np.random.default_rng(seed), length + border, length - 1
    parents = np.where(rng.random(count) < 0.5 * (border > 0), size - 1, np.arange(1, length))
    ranks, shuffle = np.array([np.arange(count), parents]), rng.permutation(count)
    ranks, coefficients = ranks[:, shuffle].copy(), rng.uniform(0.5, 2, (2, count))
    offsets, weights = rng.normal(size=count), 10 ** rng.uniform(-2, decades, count)
    diagonal, location = rng.uniform(0.5, 2, size), rng.normal(size=size)
    corner = np.pad(diagonal[length:], (0, border * (border - 1)))
    rest = np.hstack([diagonal[:length], np.zeros((1 + border) * length), corner, 0.0])
    rows = stiff.Rows(np.argsort(shuffle), ranks, coefficients, offsets, weights, rest, location)

    design = np.zeros((count, size))
    design[np.arange(count), ranks] = coefficients
    a, w, c, d, h = map(np.vectorize(Fraction), (design, weights, offsets, diagonal, location))
    precision = (a.T * w) @ a + np.diag(d)
    truth, log_determinant = exact(precision, h - (a.T * w) @ c)
    mean, *numbers, failure = stiff.solve(rows, 2, border, np.empty(0))
    assert failure == -1
    np.testing.assert_allclose(mean, truth.astype(float), atol=1e-9)
    squares = float(w @ (a @ truth + c) ** 2)
    np.testing.assert_allclose(numbers, [log_determinant, squares], atol=1e-9)

    root = np.array([stiff.solve(rows, 2, border, noise)[0] - mean for noise in np.eye(size)])
    column = exact(precision, np.vectorize(Fraction)(np.eye(size)[0]))[0]
    np.testing.assert_allclose((root.T @ root)[0], column.astype(float), atol=1e-9)
