"""The conjugate densities on generated inputs, against SciPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pmx_samplers.samplers.conjugate.kernels import families as conjugate

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@seeded
@given(st.floats(0.01, 500), st.floats(0.01, 500), st.floats(-5, 5))
def test_conjugate_densities_are_normalised_on_the_scale_of_the_draw(a, b, x):
    p = special.expit(x)
    for family, truth in [
        (conjugate.GAMMA, stats.gamma.logpdf(np.exp(x), a, scale=1 / b) + x),
        (conjugate.BETA, stats.beta.logpdf(p, a, b) + np.log(p * (1 - p))),
        (conjugate.NORMAL, stats.norm.logpdf(x, b / a, a**-0.5)),
    ]:
        np.testing.assert_allclose(conjugate.log_density(family, a, b, x), truth, 1e-8, 1e-8)
