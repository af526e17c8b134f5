"""Gaussian blocks whose scales come near zero, against their dense covariance form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_mean, run_steps

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
GROUP, OTHER = np.arange(8) // 3, np.arange(8) % 2
ONES, NOISE = np.ones((8, 8)), np.diag(ERRORS**2)


def schools(scale, name="sigma"):
    mu = pm.Normal("mu", 0, 5)
    pm.Normal("y", pm.Normal("theta", mu, **{name: scale}, shape=8), ERRORS, observed=Y)
    return lambda tau: 25 * ONES + tau**2 * np.eye(8) + NOISE


def by_precision(tau):
    return schools(tau**-2, "tau")


def nested(tau):
    groups = pm.Normal("groups", pm.Normal("mu", 0, 5), 2 * tau, shape=3)
    pm.Normal("y", pm.Normal("theta", groups[GROUP], tau), ERRORS, observed=Y)
    return lambda tau: 25 * ONES + tau**2 * (4 * (GROUP == GROUP[:, None]) + np.eye(8)) + NOISE


def crossed(tau):
    rows = pm.Normal("rows", pm.Normal("mu", 0, 5), tau * np.array([1.0, 2, 3]))
    columns = pm.Normal("columns", 0, 7, shape=2)
    pm.Normal("y", rows[GROUP] + columns[OTHER], ERRORS, observed=Y)
    same = (GROUP == GROUP[:, None]) * (GROUP + 1) ** 2
    return lambda tau: 25 * ONES + tau**2 * same + 49 * (OTHER == OTHER[:, None]) + NOISE


def regression(tau):
    design = np.column_stack([np.ones(8), np.arange(8) / 3])
    beta = pm.MvNormal("beta", np.zeros(2), cov=25 * np.eye(2))
    pm.Normal("y", pm.Normal("theta", design @ beta, tau), ERRORS, observed=Y)
    return lambda tau: 25 * design @ design.T + tau**2 * np.eye(8) + NOISE


def walk(tau):
    level = pm.GaussianRandomWalk("level", sigma=tau, init_dist=pm.Normal.dist(0, 5), shape=8)
    pm.Normal("y", level, ERRORS, observed=Y)
    return lambda tau: 25 * ONES + tau**2 * np.minimum.outer(*[np.arange(8)] * 2) + NOISE


def exact_data(tau):
    pm.Normal("y", pm.Normal("theta", pm.Normal("mu", 0, 5), ERRORS), tau, observed=Y)
    return lambda tau: 25 * ONES + tau**2 * np.eye(8) + NOISE


def multivariate(build):
    def model(tau):
        pm.Normal("y", build("theta", pm.Normal("mu", 0, 5) * np.ones(8), tau), ERRORS, observed=Y)
        return lambda tau: 25 * ONES + tau**2 * np.eye(8) + NOISE

    return model


MULTIVARIATE = {
    "cov": multivariate(lambda n, mu, tau: pm.MvNormal(n, mu, cov=tau**2 * np.eye(8))),
    "chol": multivariate(lambda n, mu, tau: pm.MvNormal(n, mu, chol=tau * np.eye(8))),
    "banded": multivariate(
        lambda n, mu, tau: pmxs.PrecisionMvNormal(n, mu, precision=pmxs.Banded(ONES[:1] / tau**2))
    ),
}
MODELS = [schools, by_precision, nested, crossed, regression, walk, exact_data]


def log_likelihood(covariance, taus):
    return np.array([stats.multivariate_normal(cov=covariance(x)).logpdf(Y) for x in taus])


@pytest.mark.parametrize("build", [*MODELS, *MULTIVARIATE.values()])
@pytest.mark.long_after(2)
def test_the_marginal_at_every_scale(build):
    with pm.Model() as model:
        lt = pm.Normal("lt", 0, 1000)
        covariance = build(pt.exp(lt))
        step = pmxs.RatioOfUniforms(lt, integrate_out=model.free_RVs[1:])
    [program], logs = (
        step._chain.moves[0].programs,
        [-2000, -400, -300, -40, -18, -12, -6, 0, 3, 9.0],
    )
    logs = logs if build in MODELS else logs[2:]  # a matrix holds τ², which underflows
    ours = [program({"lt": x})[0][0] + 0.5 * (x / 1000) ** 2 for x in logs]
    error = ours - log_likelihood(covariance, np.exp(logs))
    np.testing.assert_allclose(error, error[-3], atol=1e-5)


@pytest.mark.parametrize("tau", [1e-5, 1e-9, 1e-13])
def test_effects_keep_their_spread_and_their_mean_its_posterior(tau):
    with pm.Model() as model:
        schools(pm.HalfNormal("tau", initval=tau))
        step = pmxs.PrecisionGibbs(["mu", "theta"])
    draws = run_steps([step], model, 12_000)
    precision = 1 / 25 + (ERRORS**-2).sum()
    z = (draws["mu"] - (Y / ERRORS**2).sum() / precision) * np.sqrt(precision)
    assert stats.kstest(z, "norm").pvalue > 1e-4
    assert stats.kstest((draws["theta"][:, 2] - draws["mu"]) / tau, "norm").pvalue > 1e-4


def log_gamma_cdf(shape, u):
    """P(log x < u) for x ~ Gamma(shape, shape), also where eᵘ underflows."""
    tail = np.exp(shape * (np.minimum(u, 0) + np.log(shape)) - special.gammaln(shape + 1))
    return np.where(u < -50, tail, special.gammainc(shape, shape * np.exp(u)))


@pytest.mark.parametrize(
    "prior, power, cdf",
    [
        (lambda: pt.exp(pm.Normal("u_log__", 0, 10)), 1, stats.norm(0, 10).cdf),
        (lambda: pm.Gamma("u", 0.1, 0.1), 1, lambda u: log_gamma_cdf(0.1, u)),
        (lambda: pt.sqrt(pm.Gamma("u", 0.01, 0.01)), 0.5, lambda u: log_gamma_cdf(0.01, u)),
        (lambda: pt.sqrt(pm.Gamma("u", 0.001, 0.001)), 0.5, lambda u: log_gamma_cdf(0.001, u)),
    ],
    ids=["log normal", "gamma scale", "gamma variance", "half of it underflows"],
)
@pytest.mark.long_after(1)
def test_groups_that_do_not_differ(prior, power, cdf):
    with pm.Model() as model:
        covariance = schools(prior())
    u = run_steps(pmxs.auto_steps(model), model, 6000, tune=10)["u_log__"]
    grid = np.append(-1e5, np.sinh(np.linspace(-9, 3, 1500)))
    weights = np.exp(log_likelihood(covariance, np.exp(power * grid)))
    cumulative = integrate.cumulative_trapezoid(weights, cdf(grid), initial=0)
    assert stats.kstest(u, lambda x: np.interp(x, grid, cumulative / cumulative[-1])).pvalue > 1e-4


def test_a_scale_that_is_zero_by_design_keeps_its_zero_density():
    with pm.Model() as model:
        schools(pt.maximum(s := pm.Normal("s", 1, 3), 0))
        step = pmxs.RatioOfUniforms(s, integrate_out=["mu", "theta"])
    assert run_steps([step], model, 500)["s"].min() > 0


def test_a_banded_precision_that_rounding_makes_singular_is_no_wall():
    y, first = np.random.default_rng(1).normal(3, 1, 40), np.arange(40) == 0
    with pm.Model() as model:
        q = pm.LogNormal("s", 0, 10) ** -2
        precision = pmxs.Tridiagonal(q * np.r_[1, np.full(38, 2), 1] + first / 100, -q)
        pm.Normal("y", pmxs.PrecisionMvNormal("x", precision=precision), 1, observed=y)
    with pytest.raises(ValueError, match=r"'s'.*is not negligible.*GaussianRandomWalk"):
        run_steps([pmxs.RatioOfUniforms("s", integrate_out="x", model=model)], model, 500)
    with pytest.warns(UserWarning, match="is not negligible"):
        assert pmxs.auto_steps(model) == []


@pytest.mark.parametrize("nullity", [2, 0])
def test_a_multiple_of_a_banded_penalty_at_every_scale(nullity):
    rng = np.random.default_rng(1)
    y, rows = rng.normal(20 + 0.1 * np.arange(60)), np.diff(np.eye(60), 2, axis=0)
    rows = np.vstack([np.eye(2 - nullity, 60), rows * rng.uniform(1, 2, (58, 1))])
    with pm.Model() as model:
        precision = pmxs.Banded.from_matrix(rows.T @ rows) * pt.exp(-2 * pm.Flat("lt"))
        x = pmxs.PrecisionMvNormal("x", 3.0, precision=precision, nullity=nullity)
        pm.Normal("y", x, 1, observed=y)
        pm.Potential("proper", -abs(model["lt"]))
        step = pmxs.RatioOfUniforms("lt", integrate_out=x)
    [program], logs = step._chain.moves[0].programs, np.array([-200, -40, -18, -12, -6, 0, 3.0])
    ours = [program({"lt": x})[0][0] + abs(x) for x in logs]
    _, roots, axes = np.linalg.svd(rows, full_matrices=False)
    scales = np.hypot(1, np.exp(logs)[:, None] / roots)
    truth = stats.norm.logpdf(axes @ (y - 3), 0, scales).sum(axis=1)
    np.testing.assert_allclose(np.diff(ours), np.diff(truth), rtol=1e-6, atol=1e-5)


@pytest.mark.long
def test_a_smooth_trend_under_counts_reaches_a_line():
    """With counts of 400 and more, the truth is that of a normal approximation."""
    t = np.arange(1000)
    y, rows = (
        np.random.default_rng(1).poisson(np.exp(6 + 0.002 * t)),
        np.diff(np.eye(1000), 2, axis=0),
    )
    with pm.Model() as model:
        precision = pmxs.Banded.from_matrix(rows.T @ rows) / pm.Exponential("s", 1) ** 2
        pm.Poisson(
            "y", pt.exp(pmxs.PrecisionMvNormal("x", precision=precision, nullity=2)), observed=y
        )
    line = np.exp(np.polyval(np.polyfit(t, np.log(y), 1), t))
    variances, axes = np.linalg.eigh(rows / line @ rows.T)
    grid, z = np.linspace(-24, -4, 2000), axes.T @ rows @ (np.log(line) + y / line)
    logp = [stats.norm.logpdf(z, 0, np.sqrt(variances + np.exp(2 * x))).sum() + x for x in grid]
    draws = run_steps(pmxs.auto_steps(model), model, 6000, tune=500)["s_log__"]
    ranks = np.interp(draws, grid, special.softmax(logp).cumsum())
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])


def test_a_latent_block_warns_where_its_precision_loses_its_digits():
    y, first = np.random.default_rng(1).poisson(400, 200), np.arange(200) == 0
    with pm.Model() as model:
        q = pm.LogNormal("s", -15, 3) ** -2
        precision = pmxs.Tridiagonal(q * np.r_[1, np.full(198, 2), 1] + first / 100, -q)
        pm.Poisson("y", pt.exp(pmxs.PrecisionMvNormal("x", precision=precision)), observed=y)
        step = pmxs.LatentGaussian("x", hyperparameters="s")
    start = model.initial_point() | {"s_log__": np.array(-5.0)}
    with pytest.warns(UserWarning, match="miss a part of the posterior"):
        run_steps([step], model, 1500, start=start, tune=200)


def second_differences(x, tau):
    pm.Potential("smooth", pm.logp(pm.Normal.dist(0, tau), x[2:] - 2 * x[1:-1] + x[:-2]))


@pytest.mark.parametrize("spelling", ["autoregression", "potential"])
@pytest.mark.long
def test_a_long_walk_of_second_order(spelling):
    """The truth is from the Kalman filter, in level and slope."""
    rng, size = np.random.default_rng(0), 4500
    y = rng.normal(0, 1e-5, size).cumsum().cumsum() + rng.normal(size=size)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 0.1)
        if spelling == "potential":
            second_differences(x := pm.Flat("x", shape=size), tau)
        else:
            x = pm.AR("x", [2, -1], sigma=tau, init_dist=pm.Normal.dist(0, 100, size=2), shape=size)
        pm.Normal("y", x, 1, observed=y)
        step = pmxs.RatioOfUniforms(tau, integrate_out=x)
    grid = np.linspace(-15, -8, 141)
    move, logp = np.array([[1.0, 1], [0, 1]]), grid - 50 * np.exp(2 * grid)
    mean, cov = np.zeros((grid.size, 2)), np.tile([[1e4, -1e4], [-1e4, 2e4]], (grid.size, 1, 1))
    for value in y:
        spread, error = cov[:, 0, 0] + 1, value - mean[:, 0]
        logp, gain = logp - 0.5 * (np.log(spread) + error**2 / spread), cov[:, 0] / spread[:, None]
        mean = (mean + gain * error[:, None]) @ move.T
        cov = move @ (cov - gain[:, :, None] * cov[:, None, 0]) @ move.T
        cov[:, 1, 1] += np.exp(2 * grid)
    [program], weights = step._chain.moves[0].programs, special.softmax(logp)
    ours = special.softmax([program({"tau_log__": x})[0][0] for x in grid])
    np.testing.assert_allclose(ours, weights, rtol=0.01, atol=1e-6)
    ranks = np.interp(
        run_steps([step], model, 1000)["tau_log__"], grid, weights.cumsum() - weights / 2
    )
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])
