"""random.categorical: frequencies, shapes, and refusals."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from pmx_samplers.random import categorical

pytestmark = pytest.mark.filterwarnings("error")


def assert_frequencies(draws, p):
    p = np.asarray(p) / np.sum(p)
    counts = np.bincount(draws.ravel(), minlength=p.size)
    assert not counts[p == 0].any()
    assert stats.chisquare(counts[p > 0], draws.size * p[p > 0]).pvalue > 1e-3


@pytest.mark.parametrize("rows", [1, 40_000], ids=["alias", "inversion"])
@pytest.mark.parametrize(
    ("name", "weights", "p"),
    [
        ("p", [0, 5, 1, 0, 2, 8, 0], [0, 5, 1, 0, 2, 8, 0]),
        ("p", [0.5e308, 1.5e308], [1, 3]),
        ("p", [5e-324, 1.5e-323], [1, 3]),
        ("log_p", [-1e4, -1e4 + np.log(3), -np.inf], [1, 3, 0]),
        ("log_p", 800 + np.log([4, 1, 2]), [4, 1, 2]),
    ],
)
def test_frequencies(name, weights, p, rows):
    table = {name: np.tile(weights, (rows, 1))}
    assert_frequencies(categorical(**table, size=(40_000 // rows, rows), rng=1), p)


def test_successive_draws_are_independent():
    draws = categorical([1, 2, 3], size=(30_000, 2), rng=2)
    assert_frequencies(draws @ [3, 1], np.outer([1, 2, 3], [1, 2, 3]).ravel())


@pytest.mark.parametrize(
    ("batch", "size"),
    [
        ((2, 3), None),
        ((3,), (100, 3)),
        ((2, 1, 3), (4, 2, 5, 3)),
        ((2, 1), [2, 0]),
        ((0,), None),
        ((), ()),
        ((), np.int64(4)),
    ],
)
def test_each_draw_comes_from_its_own_vector(batch, size):
    certain = np.arange(np.prod(batch, dtype=int)).reshape(batch)
    draws = categorical(np.eye(6)[certain], size=size)
    expected = np.broadcast_to(certain, batch if size is None else size)
    np.testing.assert_array_equal(draws, expected, strict=True)


def test_one_vector_gives_a_scalar():
    assert isinstance(categorical([0, 2]), np.integer)


@pytest.mark.parametrize("name", ["p", "log_p"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, bool])
def test_type_and_layout_change_neither_the_draws_nor_the_input(name, dtype):
    weights = np.random.default_rng(3).integers(1, 9, size=(50, 8)).astype(dtype)
    original = weights.copy()
    strided = np.asfortranarray(np.repeat(weights, 2, axis=1))[:, ::2]
    strided.flags.writeable = False
    expected = categorical(**{name: weights.tolist()}, rng=4)
    for table in (weights, strided):
        np.testing.assert_array_equal(categorical(**{name: table}, rng=4), expected)
    np.testing.assert_array_equal(weights, original)
    assert weights.flags.writeable


def test_a_broadcast_table_is_not_expanded():
    table = np.broadcast_to(np.ones(1000), (10_000, 1000))
    categorical(table[0])  # compile outside the trace
    tracemalloc.start()
    draws = categorical(table, rng=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert_frequencies(draws, table[0])


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_each_draw_takes_one_uniform_from_the_generator(bits):
    used, twin = np.random.Generator(bits(6)), np.random.Generator(bits(6))
    np.testing.assert_array_equal(categorical([1, 3], size=20, rng=used), twin.random(20) >= 0.25)
    assert used.random() == twin.random()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "exactly one"),
        ({"p": [1], "log_p": [0]}, TypeError, "exactly one"),
        ({"p": [[1, 1], [2, -1]]}, ValueError, r"p\[1, 1\] is -1.0.*log_p"),
        ({"p": [1, np.inf]}, ValueError, r"p\[1\] is inf"),
        ({"p": [np.nan, 1], "size": 1000}, ValueError, r"p\[0\] is nan"),
        ({"p": [[1, 1], [0, 0]]}, ValueError, r"Every entry of p\[1, :\] is 0"),
        ({"log_p": [0, np.nan]}, ValueError, r"log_p\[1\] is nan"),
        ({"log_p": [np.inf, 0]}, ValueError, r"log_p\[0\] is inf"),
        ({"log_p": [-np.inf, -np.inf]}, ValueError, "nothing to draw"),
        ({"p": []}, ValueError, "at least one weight"),
        ({"p": 1.0}, ValueError, "at least one weight"),
        ({"p": [1j, 1]}, TypeError, "real numbers"),
        ({"p": np.ma.array([1, 2], mask=[0, 1])}, ValueError, "masked"),
        ({"p": np.ones((3, 2)), "size": 5}, ValueError, r"size=\(5, 3\)"),
        ({"p": [1], "size": -1}, ValueError, "negative"),
        ({"p": [1], "size": 1e3}, TypeError, "integer"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        categorical(**arguments)
