"""Each solver on generated inputs, against dense and against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pmx_samplers.core.layout import BandLayout, BatchLayout, SparseLayout, find_layout
from pmx_samplers.linalg import stiff, symbolic
from pmx_samplers.samplers.gaussian.rows import pattern_of

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
seeds = st.integers(0, 2**32)


def band(rng):
    length, border = rng.integers(3, 12), rng.integers(4)
    return BandLayout(np.arange(length + border), length, rng.integers(3))


def batch(rng, is_shared=False):
    width = rng.integers(1, 5)
    return BatchLayout(np.arange(width * rng.integers(1, 5)), width, is_shared)


def scattered(rng, dense_rows=0, most=16):
    size = rng.integers(2, most)
    half = rng.random((size, size)) < rng.uniform(0, 0.4)
    pattern = sparse.csr_array(half | half.T | np.eye(size, dtype=bool))
    order, lengths = symbolic.fill_reducing_order(pattern)
    return SparseLayout(order, pattern, lengths, dense_rows)


LAYOUTS = {
    "band": band,
    "batch": batch,
    "shared batch": lambda rng: batch(rng, True),
    "sparse": lambda rng: scattered(rng, most=40),
    "a few dense rows": lambda rng: scattered(rng, rng.integers(1, 4)),
    "many dense rows": lambda rng: scattered(rng, 20, 50),
    "many of either sign": lambda rng: scattered(rng, 21, 50),
}


def filled(layout, rng):
    """A storage, and the matrix that it stands for."""
    size, (rows, columns) = layout.order.size, layout.entries
    storage, cells = rng.uniform(-1, 1, layout.size), layout.cells(rows, columns)
    storage[cells[rows == columns]], storage[-1] = rng.uniform(size, 2 * size, size), 0
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = storage[cells]
    if count := getattr(layout, "dense_rows", 0):
        dense = storage[layout.stored : -1].reshape(size + 1, count)
        dense[-1] = np.append(rng.uniform(0, 30, count - 1), -0.1 if count == 21 else 1)
        matrix += dense[:-1] * dense[-1] @ dense[:-1].T
    storage[-1] = np.nan
    return storage, matrix


@pytest.mark.parametrize("kind", LAYOUTS)
@seeded
@given(seeds)
def test_a_factor_matches_dense_algebra(kind, seed):
    layout = LAYOUTS[kind](rng := np.random.default_rng(seed))
    storage, matrix = filled(layout, rng)
    solved = (x := rng.normal(size=len(matrix))).copy()
    factor, log_determinant, failure = layout.solver.eliminate(storage, solved, 1e-12)
    assert failure == -1
    pivots = factor.pivots()
    lower = np.array(list(map(factor.times_upper, np.eye(x.size)))) / pivots
    np.testing.assert_allclose(lower * pivots @ lower.T, matrix, atol=1e-9)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(layout.times(storage, x), matrix @ x)
    np.testing.assert_allclose(lower @ solved, x)
    factor.forward_substitute(again := x.copy())
    np.testing.assert_allclose(again, solved)
    factor.back_substitute(solved)
    np.testing.assert_allclose(matrix @ solved, x)


@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("entry", [-1e6, np.nan, np.inf])
def test_a_matrix_without_a_factor_fails_at_its_row(kind, entry):
    layout = LAYOUTS[kind](rng := np.random.default_rng(3))
    storage, matrix = filled(layout, rng)
    storage[layout.cells(*np.zeros((2, 1), int))] = entry
    assert layout.solver.eliminate(storage, np.zeros(len(matrix)), 1e-12)[2] == 0


def test_dense_rows_make_up_for_a_singular_rest():
    """An intrinsic prior on a ring with its sum held, and an element that only a row reads."""
    ring = 2 * np.eye(30) - np.roll(np.eye(30), 1, 0) - np.roll(np.eye(30), -1, 0)
    rest, dense = np.pad(ring / 3, (0, 1)), np.c_[np.r_[np.ones(30), 0], np.arange(1.0, 32)]
    layout = find_layout(sparse.csr_array((rest != 0) | np.eye(31, dtype=bool)), dense_rows=2)
    rest, dense, (rows, columns) = (
        rest[layout.order][:, layout.order],
        dense[layout.order],
        layout.entries,
    )
    storage, x = np.zeros(layout.size), np.random.default_rng(0).normal(size=31)
    storage[layout.cells(rows, columns)] = rest[rows, columns]
    storage[layout.stored : -1] = np.r_[dense.ravel(), 1000, 0.1]
    matrix = rest + dense * [1000, 0.1] @ dense.T
    factor, log_determinant, _ = layout.solver.eliminate(storage, solved := x.copy(), 1e-13)
    factor.back_substitute(solved)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-8)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, x), atol=1e-7)
    storage[-3] = 0
    assert layout.solver.eliminate(storage, x, 1e-13)[2] >= 0


def exact(matrix, location):
    """The solution and the log determinant, by Gauss–Jordan elimination."""
    table, log_determinant = np.column_stack([matrix, location]), 0.0
    for j in range(len(table)):
        log_determinant += np.log(float(table[j, j]))
        table[j] /= table[j, j]
        table -= np.outer(table[:, j] * (np.arange(len(table)) != j), table[j])
    return table[:, -1], log_determinant


@pytest.mark.parametrize("kind", ["band", "batch", "a few dense rows"])
@seeded
@given(seeds, st.sampled_from([0, 20, 200]))
def test_rows_of_any_weight(kind, seed, decades):
    """Most elements have a row that ties them to a later one."""
    layout = LAYOUTS[kind](rng := np.random.default_rng(seed))
    (rest, matrix), size, entries = filled(layout, rng), layout.order.size, np.array(layout.entries)
    entries = rng.permutation(entries[:, layout.cells(*entries) < layout.size - 1], axis=1)
    ranks = entries[::-1, np.unique(entries[1], return_index=True)[1]]
    ranks = rng.permutation(ranks, axis=1)[:, 1:].copy()
    count, location = ranks.shape[1], rng.normal(size=size)
    coefficients, offsets = rng.uniform(0.5, 2, (2, count)), rng.normal(size=count)
    weights, order = 10 ** rng.uniform(-2, decades, count), np.argsort(ranks[0])
    rows = stiff.Rows(
        *pattern_of(layout), order, ranks, coefficients, offsets, weights, rest, location
    )

    design = np.zeros((count, size))
    np.add.at(design, (np.arange(count), ranks), coefficients)
    fractions = np.vectorize(Fraction, otypes=[object])
    a, w, c, d, h = map(fractions, (design, weights, offsets, matrix, location))
    precision = (a.T * w) @ a + d
    truth, log_determinant = exact(precision, h - (a.T * w) @ c)
    dense = layout.solver.dense_rows(rest)
    mean, *numbers, failure = stiff.solve(rows, dense, np.empty(0))
    assert failure == -1
    np.testing.assert_allclose(mean, truth.astype(float), atol=1e-9)
    squares = float(w @ (a @ truth + c) ** 2)
    np.testing.assert_allclose(numbers, [log_determinant, squares], atol=1e-9)

    root = np.array([stiff.solve(rows, dense, noise)[0] - mean for noise in np.eye(size)])
    column = exact(precision, fractions(np.eye(size)[0]))[0]
    np.testing.assert_allclose((root.T @ root)[0], column.astype(float), atol=1e-9)
