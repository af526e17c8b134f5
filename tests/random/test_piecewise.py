"""PiecewiseRejectionSampler against closed forms and SciPy's integral of the same cubic."""

import math
import pickle

import matplotlib.pyplot as plt
import numba
import numpy as np
import pytest
import spectrum
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import PchipInterpolator

from pmx_samplers.random import PiecewiseRejectionSampler as Sampler
from tests.densities import assert_distribution, assert_share

N = 100_000


def slope_and_bump(x):
    return math.log(1 / math.sqrt(x + 1) + 0.2 * math.exp(-((x - 3) ** 2) / 0.2))


def table_cdf(x, density):
    integral = PchipInterpolator(x, density).antiderivative()
    return lambda at: integral(at) / integral(x[-1])


@pytest.mark.parametrize("bins, rate", [(1, 0.479), (100, 0.990)])
def test_reference_density(bins, rate):
    sampler = Sampler(slope_and_bump, (0, 10), bins=bins)
    x = sampler.rvs(N, rng=1)
    bump = 0.2 * math.sqrt(0.2 * math.pi) * stats.norm(3, math.sqrt(0.1)).cdf(x)
    assert_distribution((2 * np.sqrt(x + 1) - 2 + bump) / 4.79178, "uniform")
    assert abs(x.mean() - 4.06897) < 4.5 * x.std() / math.sqrt(N)
    assert abs(sampler.acceptance_rate - rate) < 0.0005 + 4.5 * rate * math.sqrt((1 - rate) / N)


@pytest.mark.parametrize(
    "logf, bounds, truth",
    [
        (lambda x: -0.5 * x * x, (100, 101), stats.truncnorm(100, 101)),
        (lambda x: -0.5 * x * x - 1e5, (-1e7, 2e7), stats.norm()),
        (lambda x: 0 if 2 < x < 2.01 else -math.inf, (0, 10), stats.uniform(2, 0.01)),
        (numba.njit(lambda x: np.log(x) + 2 * np.log(1 - x)), (0, 1), stats.beta(2, 3)),
    ],
    ids=["deep in a tail", "needle", "mostly zero", "numba"],
)
def test_functions(logf, bounds, truth):
    sampler = Sampler(logf, bounds)
    assert_distribution(sampler.rvs(N, rng=1), truth.cdf)
    assert sampler.acceptance_rate > 0.95


@pytest.mark.parametrize("background", [0.0, -math.inf])
def test_a_peak_between_scanned_points_is_found_and_the_batch_restarts(background):
    def logf(x):
        return math.log(1000) if 0.70001 < x < 0.70009 else 0.0 if x < 0.5 else background

    mass = 0.5 + 0.5 * math.exp(background)
    # Where the scan saw nothing at all, few proposals go, so it takes more draws.
    x = Sampler(numba.njit(logf), (0, 1)).rvs(200 * N if background else N, rng=1)
    assert_share((x > 0.70001) & (x < 0.70009), 0.08 / (mass + 0.08))


def test_refinement_can_be_left_out():
    sampler = Sampler(lambda x: -0.5 * x * x, (-50, 50), bins=10, refine=False)
    np.testing.assert_allclose(sampler.edges, np.linspace(-50, 50, 11))
    assert_distribution(sampler.rvs(40_000, rng=1), "norm")


def test_spectrum(tmp_path):
    energy, counts = spectrum.spectrum()
    photons = spectrum.main(N, tmp_path)
    assert_distribution(photons, table_cdf(energy, counts))
    channel = np.searchsorted(energy, photons)
    assert np.all(counts[channel - 1] + counts[channel] > 0)
    assert Sampler.from_table(energy, counts).acceptance_rate > 0.9
    assert (tmp_path / "spectrum.png").exists()


def test_narrow_bump_in_a_table():
    x, density = [0, 5, 5.0005, 5.001, 10], [1, 1, 20_000, 1, 1]
    sampler = Sampler.from_table(x, density)
    assert_distribution(sampler.rvs(N, rng=1), table_cdf(x, density))
    assert sampler.acceptance_rate > 0.95


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.tuples(st.floats(1e-4, 10), st.just(0) | st.floats(1e-6, 1e6)), min_size=2).filter(
        lambda rows: any(height for _, height in rows)
    ),
    st.integers(10, 50),
)
def test_any_table(rows, bins):
    gaps, density = np.transpose(rows)
    x = np.cumsum(gaps)
    sampler = Sampler.from_table(x, density, bins=bins)
    assert_distribution(sampler.rvs(5000, rng=1), table_cdf(x, density))
    assert "enlargements" not in repr(sampler)


def test_shapes_seeds_pickling_and_inputs():
    x, density = np.arange(3.0), np.array([0.0, 2.0, 1.0])
    sampler = Sampler.from_table(x, density)
    np.testing.assert_array_equal(density, [0, 2, 1])
    expected = sampler.rvs((2, 3), rng=1)
    x[:] = density[:] = 7
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sampler)).rvs((2, 3), rng=1), expected)
    assert expected.shape == (2, 3) and isinstance(sampler.rvs(), float)


@pytest.mark.parametrize(
    "x, density, message",
    [
        ([0, 2, 1], [1, 1, 1], "strictly increasing"),
        ([0, 1, 1], [1, 1, 1], "strictly increasing"),
        ([0, 1, np.inf], [1, 1, 1], r"x\[2\] is inf"),
        ([0, 1, 2], [1, -1, 1], r"density\[1\] is -1"),
        ([0, 1, 2], [1, np.nan, 1], r"density\[1\] is nan"),
        ([0, 1, 2], [0, 0, 0], "zero everywhere"),
        ([0, 1, 2], [1, 1], "one length"),
    ],
)
def test_bad_tables(x, density, message):
    with pytest.raises(ValueError, match=message):
        Sampler.from_table(x, density)


@pytest.mark.parametrize(
    "logf, bounds, bins, message",
    [
        (lambda x: -x, (0, np.inf), 100, "must be finite"),
        (lambda x: -x, (1, 0), 100, "lower < upper"),
        (lambda x: -x, (0, 1), 0, "bins must be"),
        (lambda x: -x, (0, 1), 10**9, "bins must be"),
        (lambda x: -math.inf, (0, 1), 100, "-inf at all"),
        (math.log, (-1, 1), 100, "NaN"),
        (lambda x: -0.5 * math.log(x), (0, 1), 100, "unbounded near 0"),
        (lambda x: -x * x, (-1e9, 1e9), 1, "Raise bins"),
    ],
)
def test_bad_functions(logf, bounds, bins, message):
    with pytest.raises(ValueError, match=message):
        Sampler(logf, bounds, bins=bins)


def test_plot_has_a_normalised_density_under_its_envelope():
    ax = Sampler(slope_and_bump, (0, 10), bins=8, refine=False).plot(rng=1)
    x, density = ax.lines[0].get_data()
    heights, edges, _ = ax.patches[1].get_data()
    np.testing.assert_allclose(density, np.exp([*map(slope_and_bump, x)]) / 4.79178, rtol=1e-3)
    assert np.all(density <= heights[np.searchsorted(edges, x) - 1])
    plt.close("all")
