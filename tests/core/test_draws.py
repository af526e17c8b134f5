"""The discrete kernels on generated inputs, against brute force."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, draw_index
from pmx_samplers.graph.dependence.colouring import colour
from pmx_samplers.samplers.changepoint.kernels.linear import draw_ordered

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)
seeds, uniforms = st.integers(0, 2**32), st.floats(0, 1, exclude_max=True)


def log_weights(rng, shape, impossible):
    return np.where(rng.random(shape) < impossible, -np.inf, rng.normal(0, 2, shape))


def assert_inverts(probabilities, index, uniform):
    assert probabilities[index] > 0
    assert probabilities[:index].sum() - 1e-9 <= uniform <= probabilities[: index + 1].sum() + 1e-9


@seeded
@given(seeds, st.integers(1, 30), st.sampled_from([0, -1e4, 800]), uniforms)
def test_an_index_inverts_the_cdf(seed, size, offset, uniform):
    weights = log_weights(np.random.default_rng(seed), size, 0.4)
    index = draw_index(weights + offset, np.empty(size), uniform)
    if np.isfinite(weights).any():
        assert_inverts(special.softmax(weights), index, uniform)
    else:
        assert index == IMPOSSIBLE


@seeded
@given(seeds, st.integers(1, 9), st.lists(st.integers(0, 4), min_size=1, max_size=2))
def test_ordered_draws_invert_each_conditional_of_the_joint(seed, width, gaps):
    rng, count = np.random.default_rng(seed), len(gaps) + 1
    own, cells = (
        log_weights(rng, (count, width), 0.1),
        log_weights(rng, (count + 1, width + 1), 0.05),
    )
    joint = np.full((width,) * count, -np.inf)
    for k in itertools.product(range(width), repeat=count):
        if np.all(np.diff(k) >= gaps):
            segments = (np.arange(width + 1)[:, None] > k).sum(axis=1)
            joint[k] = own[range(count), k].sum() + cells[segments, range(width + 1)].sum()
    draws, places = rng.random(count), np.empty(count, dtype=np.int64)
    status = draw_ordered(own.copy(), cells, np.array(gaps), draws, places)
    assert status == (0 if np.isfinite(joint).any() else IMPOSSIBLE)
    for j in reversed(range(0 if status else count)):
        assert_inverts(special.softmax(joint).reshape(-1, width).sum(axis=0), places[j], draws[j])
        joint = joint[..., places[j]]


@seeded
@given(seeds, st.integers(1, 40), st.integers(0, 40))
def test_no_row_reads_two_elements_of_a_colour(seed, size, rows):
    reads = np.random.default_rng(seed).random((rows, size)) < 2 / size
    colours = colour(sparse.csr_array(reads)).colours
    assert all(np.unique(colours[row]).size == row.sum() for row in reads)
