"""An alias table holds exactly the weights that it was given."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pmx_samplers.core.kernels.alias import alias_table, draw_alias

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
weight = st.sampled_from([0.0, 0.1, 1.0]) | st.floats(0, 10) | st.floats(0, 1e308)
vectors = st.lists(weight, min_size=1, max_size=50).filter(any).map(np.array)


@seeded
@given(vectors)
@example(np.full(49, 0.1))
@example(np.array([1e308, 0, 1e308]))
@example(np.array([5e-324, 0, 1e-323]))
def test_the_area_of_each_index_is_its_probability(weights):
    thresholds, aliases = alias_table(weights)
    own = np.minimum(thresholds, 1)
    areas = own + np.bincount(aliases, 1 - own, minlength=weights.size)
    relative = weights / weights.max()
    np.testing.assert_allclose(areas / weights.size, relative / relative.sum(), atol=1e-14)
    assert not areas[weights == 0].any()


@seeded
@given(vectors)
def test_no_uniform_draws_a_zero_weight_even_at_the_edge_of_a_column(weights):
    table = alias_table(weights)
    edges = np.arange(weights.size + 1) / weights.size
    for uniform in (*edges[:-1], *np.nextafter(edges[1:], 0)):
        assert weights[draw_alias(*table, uniform)] > 0
