"""The conjugate densities on generated inputs, against SciPy."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.samplers.conjugate import densities
from pmx_samplers.samplers.conjugate.kernels import special as numbers
from pmx_samplers.samplers.conjugate.kernels.families import log_normaliser
from pmx_samplers.samplers.conjugate.pairs import PRIORS

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)


@numba.njit
def in_a_kernel(family, a, b):
    return log_normaliser(family, a, b, numbers)


@seeded
@given(st.floats(0.01, 500), st.floats(0.01, 500), st.floats(0.01, 0.99))
def test_densities_are_normalised_and_kernels_have_the_same_constants(a, b, x):
    truths = {
        pm.Gamma: stats.gamma.logpdf(x, a, scale=1 / b),
        pm.InverseGamma: stats.invgamma.logpdf(x, a, scale=b),
        pm.Beta: stats.beta.logpdf(x, a, b),
        pm.Normal: stats.norm.logpdf(x, b / a, a**-0.5),
    }
    for prior in (prior for prior in PRIORS if prior.distribution in truths):
        given = [pt.constant(np.float64(y)) for y in (a, b, x)]
        parts = densities.log_kernel(prior, *given), densities.log_constant(prior, *given[:2])
        kernel, constant = evaluate(parts, {})
        np.testing.assert_allclose(kernel - constant, truths[prior.distribution], 1e-7, 1e-7)
        if prior.distribution is not pm.Normal:
            np.testing.assert_allclose(in_a_kernel(prior.family, a, b), constant, 0, 1e-9)
