"""RatioOfUniformsSampler against closed forms and published boxes."""

import math
import sys

import cloudpickle
import matplotlib.pyplot as plt
import numba
import numpy as np
import pytest
from coagulation import log_marginal
from scipy import special, stats

from pmx_samplers.random import RatioOfUniformsSampler as Sampler
from tests.densities import assert_coagulation, assert_distribution, assert_share, two_modes

N = 10_000


def normal(x):
    return -0.5 * x * x


def cauchy(x):
    return -math.log1p(x * x)


def gamma(shape):
    return lambda x: (shape - 1) * math.log(x) - x if x > 0 else -math.inf


def assert_acceptance(sampler, rate, rounding=0.0005):
    """After N draws and the pilot's; the relative error of the estimate is √((1 − p)/draws)."""
    assert abs(sampler.acceptance_rate - rate) < rounding + 4.5 * rate * math.sqrt((1 - rate) / N)


LOGIT = (special.expit, lambda phi: special.log_expit(phi) + special.log_expit(-phi))
SCALARS = {
    "far away": (lambda x: normal(x - 1e6), 0.0, {}, stats.norm(1e6)),
    "far and narrow": (lambda x: normal((x - 1e3) / 1e-8), 0.0, {}, stats.norm(1e3, 1e-8)),
    "offset": (lambda x: normal(x) - 1e5, 1.0, {}, stats.norm()),
    "deep in a tail": (normal, 100.0, {"bounds": (100, 101)}, stats.truncnorm(100, 101)),
    "mode on the boundary": (gamma(1), 2.0, {}, stats.expon()),
    "flat": (lambda x: 0, 0.3, {"bounds": (0, 1)}, stats.uniform()),
    "kink": (lambda x: -abs(x - 50), 0.0, {}, stats.laplace(50)),
    "NaN where it is negligible": (lambda x: 2 * np.log(x) - x, 1.0, {}, stats.gamma(3)),
    "overflow": (lambda x: x - math.exp(x), 0.0, {}, stats.gumbel_l()),
    "very heavy": (lambda x: -0.75 * math.log1p(2 * x * x), 0.0, {}, stats.t(0.5)),
    "pole, auto": (gamma(0.5), 1.0, {"box_cox": "auto"}, stats.gamma(0.5)),
    "pole, log": (gamma(0.5), 1.0, {"box_cox": 0}, stats.gamma(0.5)),
    "negative power": (gamma(9), 1.0, {"box_cox": -0.2}, stats.gamma(9)),
    "shifted pole": (
        lambda x: gamma(0.5)(x + 2),
        1.0,
        {"bounds": (-2, None), "box_cox": 0.25},
        stats.gamma(0.5, -2),
    ),
    "two poles": (
        lambda x: -0.5 * math.log(x * (1 - x)),
        0.0,
        {"transform": LOGIT},
        stats.arcsine(),
    ),
}


@pytest.mark.parametrize("name", SCALARS)
def test_scalar_densities(name):
    logf, init, options, truth = SCALARS[name]
    assert_distribution(Sampler(logf, init, **options).rvs(N, rng=1), truth.cdf)


@pytest.mark.parametrize("d, rate", list(enumerate([0.795, 0.534, 0.316, 0.169, 0.083, 0.038], 1)))
@pytest.mark.parametrize("correlation", [0.0, 0.999])
@pytest.mark.long_after(3)
def test_normals_accept_as_theory_says(d, rate, correlation):
    scales = np.geomspace(1e-6, 1e6, d)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation + (1 - correlation) * np.eye(d))) / scales
    sampler = Sampler(lambda x: -0.5 * (z := whiten @ x) @ z, np.ones(d))
    z = sampler.rvs(N // d, rng=1) @ whiten.T
    assert_distribution(z, stats.norm.cdf)
    assert_distribution((z * z).sum(axis=1), stats.chi2(d).cdf)
    # The exact acceptance is the density's integral over the box's, which has no sampling error.
    volume = (1 + d / 2) * np.prod(sampler.box.upper - sampler.box.lower)
    assert (2 * np.pi) ** (d / 2) / np.linalg.det(whiten) / volume == pytest.approx(rate, abs=6e-4)
    assert sampler.acceptance_rate == pytest.approx(rate, rel=0.05)


def test_without_rotation_correlation_costs_acceptance_only():
    sampler = Sampler(lambda x: normal(x[0]) + normal(3 * (x[1] - x[0])), [1, 1], rotate=False)
    x = sampler.rvs(N, rng=1)
    assert_distribution(3 * (x[:, 1] - x[:, 0]), stats.norm.cdf)
    assert_acceptance(sampler, 0.534 / math.sqrt(10))


@pytest.mark.parametrize("r, side, rate", [(None, 1, 0.785), (1, 1, 0.785), (1.26, 0.8310, 0.836)])
def test_cauchy_boxes(r, side, rate):
    sampler = Sampler(cauchy, 3.0, r=r)
    assert_distribution(sampler.rvs(N, rng=1), stats.cauchy.cdf)
    assert sampler.r == (r or 1)
    np.testing.assert_allclose(np.hstack(sampler.box), [1, -side, side], atol=1e-4)
    assert_acceptance(sampler, rate)


def test_power_chosen_for_a_sharp_pole():
    sampler = Sampler(gamma(0.1), 1.0, box_cox="auto")
    assert sampler.box_cox[0] == pytest.approx(0.07, abs=0.01)
    assert_distribution(sampler.rvs(N, rng=1), stats.gamma(0.1).cdf)


def test_auto_leaves_real_coordinates_alone():
    sampler = Sampler(lambda x: normal(x[0]) + gamma(0.5)(x[1]), [1, 1], box_cox="auto")
    x = sampler.rvs(N, rng=1)
    assert_distribution(x[:, 0], stats.norm.cdf)
    assert_distribution(x[:, 1], stats.gamma(0.5).cdf)


@pytest.mark.parametrize(
    "inside, share",
    [(lambda x: x[0] < x[1], 0.25), (lambda x: abs(x[1] - x[0] - 0.5) < 0.01, 0.3618)],
    ids=["ordered", "a thin strip"],
)
def test_auto_does_not_guess_the_support_from_one_line(inside, share):
    sampler = Sampler(lambda x: -0.5 * x @ x if inside(x) else -np.inf, [0.5, 1.0], box_cox="auto")
    assert_share(sampler.rvs(3000, rng=1)[:, 1] < 0, share)


@pytest.mark.parametrize("m, share", [(10, 0.7500), (4, 0.7386)])
@pytest.mark.parametrize("side", ["left", "right"])
def test_two_modes_are_found_from_either_side(m, share, side):
    sampler = Sampler(two_modes(m), -1.0 if side == "left" else m + 1.0)
    assert_share(sampler.rvs(N, rng=1) > m / 2, share)
    assert "enlargements" not in repr(sampler)


def test_second_mode_off_the_axes():
    def logf(x):
        return np.logaddexp(-0.5 * x @ x, math.log(4) - 2 * (y := x - (9, -5)) @ y)

    assert_share(Sampler(logf, [0.0, 0.0]).rvs(2000, rng=1)[:, 0] > 5, 0.5)


def test_a_point_outside_the_box_enlarges_it_and_restarts():
    sampler = Sampler(two_modes(4), 4.0)
    full = sampler.box.lower
    sampler._envelope.sides[0] *= 0.3
    assert_share(sampler.rvs(N, rng=1) > 2, 0.7386)
    np.testing.assert_allclose(sampler.box.lower, full, rtol=1e-3)
    assert "enlargements     1" in repr(sampler)


def test_coagulation_in_both_parameterisations():
    def logf(x):
        return log_marginal(*x) - np.log(x[1])

    direct = Sampler(logf, [5, 2], bounds=[(0, None), (0, np.inf)])
    in_logs = Sampler(logf, [0, 0], transform=(np.exp, np.sum))
    for sampler, r, rate in [(direct, 1, 0.31), (in_logs, 0.5, 0.51)]:
        assert_coagulation(dict(zip(["tau", "sigma"], sampler.rvs(N, rng=1).T, strict=True)))
        assert sampler.r == r
        assert_acceptance(sampler, rate, rounding=0.005)


def test_rounding_noise_far_out_is_not_a_mode():
    """Differences of log gammas lose every digit near e³⁵, and then exceed the true peak."""
    n, y = 30, np.array([1, 2, 3, 5, 6, 8, 9, 12, 14, 18])

    def logf(s):
        a, b, log_gamma = 0.25 * np.exp(s), 0.75 * np.exp(s), special.gammaln
        after = log_gamma(a + y) + log_gamma(b + n - y) - log_gamma(a + b + n)
        return (after - (log_gamma(a) + log_gamma(b) - log_gamma(a + b))).sum() - 0.5 * s

    assert logf(60.0) > logf(2.0) + 100
    grid = np.linspace(-6, 20, 2001)
    cumulative = np.cumsum(special.softmax([logf(s) for s in grid]))
    draws = Sampler(logf, 0.0).rvs(N, rng=1)
    assert_distribution(draws, lambda s: np.interp(s, grid + 0.0065, cumulative))


def test_numba_and_python_functions_draw_the_same():
    def vector(x):
        return -0.5 * x[0] ** 2 - x[1] ** 4

    def double(phi):
        return 2 * phi

    for logf, init in [(normal, 1.0), (vector, [1.0, 1.0])]:
        compiled, plain = (Sampler(f, init).rvs(50, rng=1) for f in (numba.njit(logf), logf))
        np.testing.assert_allclose(compiled, plain, atol=1e-4)
    transform = (numba.njit(double), numba.njit(lambda phi: 0.0))
    assert_distribution(Sampler(numba.njit(normal), 0.0, transform=transform).rvs(N, 1), "norm")


def test_shapes_seeds_pickling_and_summary():
    init = np.array([1.0, 2.0])
    scalar, vector = Sampler(gamma(2), 1, box_cox=0.5), Sampler(lambda x: -x @ x, init)
    assert isinstance(scalar.rvs(), float) and scalar.rvs((2, 3)).shape == (2, 3)
    assert (vector.rvs().shape, vector.rvs(0).shape, vector.rvs(4).shape) == ((2,), (0, 2), (4, 2))
    assert Sampler(normal, [0.0]).rvs(3).shape == (3, 1)
    np.testing.assert_array_equal(init, [1, 2])
    twin = cloudpickle.loads(cloudpickle.dumps(scalar))
    np.testing.assert_array_equal(twin.rvs(5, 3), scalar.rvs(5, np.random.default_rng(3)))
    assert "Box-Cox powers   [0.5]" in repr(scalar) and "acceptance rate  0.7" in repr(scalar)


@pytest.mark.parametrize(
    "logf, init, options, message",
    [
        (cauchy, 0.0, {"r": 0.5}, "too heavy for r=0.5.*Pass r=1"),
        (lambda x: cauchy(x[0]) + cauchy(x[1]), [0, 0], {}, "too heavy for any r.*transform"),
        (gamma(0.5), 1.0, {}, "unbounded.*box_cox"),
        (gamma(0.95), 1.0, {"bounds": (0, None)}, "unbounded"),
        (lambda x: -0.5 * math.log(1 - x), 0.5, {"bounds": (0, 1)}, r"unbounded near \[1"),
        (lambda x: 0.0, 1.0, {}, "improper"),
        (lambda x: x, 1.0, {}, "improper"),
        (lambda x: -math.log1p(abs(x)), 1.0, {}, "improper"),
        (lambda x: normal(x[0] - x[1]), [0, 1], {}, "improper"),
        (gamma(2), -1.0, {}, "inside the support"),
        (normal, 5.0, {"bounds": (0, 1)}, "outside bounds"),
        (lambda x: normal(x) if x < 1 else math.nan, 0.0, {}, "NaN"),
        (normal, 1.0, {"box_cox": 0.5}, "lower bound"),
        (gamma(2), 1.0, {"box_cox": "best"}, "box_cox must be"),
        (normal, 0.0, {"bounds": (1, -1)}, "lower < upper"),
        (normal, 0.0, {"bounds": (1, 2, 3)}, "bounds must be"),
        (normal, 0.0, {"r": 0}, "r must be"),
        (normal, math.nan, {}, "init must be"),
        (normal, np.zeros(11), {}, "limited to 10"),
    ],
)
def test_errors_name_the_cause(logf, init, options, message):
    with pytest.raises(ValueError, match=message):
        Sampler(logf, init, **options)


def test_what_logf_raises_or_gets_wrong_reaches_the_caller():
    def interrupted(x):
        if x > 2:
            raise KeyboardInterrupt
        return normal(x)

    with pytest.raises(KeyboardInterrupt):
        Sampler(interrupted, 0.0)
    with pytest.raises(TypeError, match="one real number"):
        Sampler(normal, [0.0, 0.0])
    with pytest.raises(TypeError, match="pair of functions"):
        Sampler(normal, 0.0, transform=np.exp)


@pytest.mark.parametrize("scale", ["original", "sampling"])
def test_plots(scale):
    ax = Sampler(gamma(3), 1.0, box_cox=0).plot(rng=1, scale=scale)
    x, density = ax.lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.04)
    ax = Sampler(lambda x: -x @ x, [0, 0]).plot(200, scale=scale, names=["a", "b"])
    assert ax.get_ylabel() == "b" and len(ax.collections[0].levels) == 3
    assert Sampler(lambda x: -x @ x, [0, 0, 0]).plot(200, scale=scale).shape == (3, 3)
    plt.close("all")


def test_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pmx-samplers\[plot\]"):
        Sampler(normal, 0.0).plot()
