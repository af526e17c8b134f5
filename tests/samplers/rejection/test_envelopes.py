"""The searches behind the envelopes, on normals of any place, scale and correlation."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pmx_samplers.core.kernels.density import (
    POWER,
    POWER_OF_EXP,
    from_original,
    plain_axes,
    to_original,
)
from pmx_samplers.multimodal.kernels.newton import SMOOTH, approach_mode
from pmx_samplers.random.logf import Logf
from pmx_samplers.samplers.rejection.kernels.bin_method import shares
from pmx_samplers.samplers.rejection.kernels.bins import fit_bins
from pmx_samplers.samplers.rejection.kernels.piecewise import log_envelope

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@seeded
@given(st.integers(1, 5), st.integers(0, 6), st.integers(0, 6), st.integers(0, 2**32))
def test_newton_finds_a_normals_mean_and_covariance(d, scale_decades, distance_decades, seed):
    rng = np.random.default_rng(seed)
    factor = np.eye(d) + np.tril(rng.normal(0, 2, (d, d)), -1)
    factor *= 10 ** rng.uniform(-scale_decades, scale_decades, (d, 1))
    mean, whiten = factor @ rng.normal(0, 10**distance_decades, d), np.linalg.inv(factor)
    logf = Logf(lambda x: -0.5 * (z := whiten @ (x - mean)) @ z, d, scalar=False)
    center, columns, peak, ending = approach_mode(logf.density, np.zeros(d), np.eye(d))
    assert peak > -1e-6 and ending == SMOOTH
    np.testing.assert_allclose(whiten @ (center - mean), 0, atol=1e-3)
    np.testing.assert_allclose(whiten @ columns.T @ columns @ whiten.T, np.eye(d), atol=1e-3)


@seeded
@given(st.floats(-1e4, 1e4), st.floats(-4, 4), st.sampled_from([1, 2, 4]), st.integers(2, 30))
def test_bins_cover_a_log_concave_density_closely(mode, log_scale, power, nodes):
    scale = 10**log_scale
    logf = Logf(lambda x: -(abs((x - mode) / scale) ** power))
    bins = fit_bins(logf.density, np.linspace(-1, 1, nodes)[None].copy(), 200, 0.1)
    for x in mode + scale * np.linspace(-30, 30, 241):
        assert logf.function(x) <= log_envelope(bins, np.array([x]))[0] < np.inf
    near = np.abs(bins.edges[0, :-1] - mode) < 10 * scale
    assert shares(bins)[0, near].sum() > 0.85


@seeded
@given(st.integers(-2000, 2000), st.floats(1e-3, 1e3), st.sampled_from([None, 0.0, -3.0]))
def test_box_cox_inverts_and_has_its_jacobian(thousandths, y, origin):
    axes = plain_axes(1)
    axes["kind"] = POWER_OF_EXP if origin is None else POWER
    axes["power"], axes["origin"] = thousandths / 1000, origin or 0.0
    x = np.log(y) if origin is None else origin + y
    back, log_jacobian = to_original(axes[0], from_original(axes, np.array([x]))[0])
    h = 1e-4 * (1 if origin is None else y)
    rise = from_original(axes, np.array([x + h])) - from_original(axes, np.array([x - h]))
    np.testing.assert_allclose([back, log_jacobian], [x, np.log(2 * h / rise[0])], atol=1e-6)
