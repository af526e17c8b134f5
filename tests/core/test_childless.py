"""Forecasts of every kind leave the plan as it is, and are drawn from their own distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_mean, run_steps, sample

N = pm.Normal.dist
FORECASTS = {
    "walk": lambda m: pm.GaussianRandomWalk("f", sigma=m, init_dist=N(m), shape=4),
    "zero-inflated": lambda m: pm.ZeroInflatedPoisson("f", 0.6, m, shape=3),
    "count": lambda m: pm.Poisson("f", m * np.arange(1, 4)),
    "censored": lambda m: pm.Censored("f", N(m), lower=None, upper=2.5),
    "truncated": lambda m: pm.Truncated("f", pm.Gamma.dist(2, 1 / m), lower=1, upper=5),
    "truncated count": lambda m: pm.Truncated("f", pm.Poisson.dist(m), lower=1),
    "autoregression": lambda m: pm.AR("f", [0.6], m, init_dist=N(m), shape=5),
    "mixture": lambda m: pm.NormalMixture("f", [0.3, 0.7], pt.stack([-m, m]), shape=2),
    "interval": lambda m: pm.TruncatedNormal("f", m, lower=m - 1, upper=m + 8),
    "hurdle": lambda m: pm.HurdleGamma("f", 0.5, m, 1),
    "weibull": lambda m: pm.Weibull("f", 2, m, shape=(2, 2)),
    "student": lambda m: pm.MvStudentT("f", 9, mu=m * np.ones(2), scale=np.eye(2) + 1),
    "multinomial": lambda m: pm.DirichletMultinomial("f", 7, m * np.arange(1, 4)),
    "simplex": lambda m: pm.Dirichlet("f", m * np.arange(1, 4)),
    "zero sum": lambda m: pm.ZeroSumNormal("f", m, shape=3),
    "precision": lambda m: pmxs.PrecisionMvNormal(
        "f", m, precision=pmxs.Tridiagonal(np.full(4, 2.0), -0.8)
    ),
    "derived logp": lambda m: pm.CustomDist("f", m, dist=lambda m, size: 2 * N(m, size=size) + 1),
}


def counts():
    rate = pm.Gamma("rate", 2, 1)
    k = pm.DiscreteUniform("k", 1, 5)
    pm.Poisson("y", pt.switch(np.arange(6) < k, 1, rate), observed=[1, 0, 1, 3, 2, 4])
    return rate


def plan(model):
    return [row for row in pmxs.explain(model).rows if row.variable != "f"]


@pytest.mark.parametrize("kind", FORECASTS)
@pytest.mark.long_after(2)
def test_a_forecast_changes_no_plan_and_has_its_predictive_distribution(kind):
    with pm.Model() as model:
        rate = counts()
        before = plan(model)
        forecast = FORECASTS[kind](rate)
    assert plan(model) == before
    draws = sample(model, pmxs.auto_steps(model), tune=50, draws=2000).posterior.isel(chain=0)
    simulate = pm.compile([rate], forecast, random_seed=0)
    expected = np.array([simulate(x) for x in draws["rate"].values])
    for statistic in (
        lambda x: x,
        lambda x: np.cos(x),
        lambda x: np.cos(x.T - draws["rate"].values).T,
    ):
        assert_mean(statistic(draws["f"].values) - statistic(expected), 0.0)


@pytest.mark.long
def test_two_forecasts_by_scans_are_independent():
    with pm.Model() as model:
        rate = counts()
        for name in "fg":
            pm.AR(name, [0.0], rate, init_dist=N(), shape=3)
    draws = run_steps(pmxs.auto_steps(model), model, 1000)
    scale = np.exp(draws["rate_log__"])
    f, g = draws["f"][:, 1] / scale, draws["g"][:, 1] / scale
    assert_mean(np.c_[f * g, f * np.roll(f, 1), f**2 - 1], 0.0)


@pytest.mark.parametrize(
    "forecast",
    [
        lambda m: pm.GaussianRandomWalk("f", sigma=m, init_dist=pm.Flat.dist(), shape=4),
        lambda m: pm.CustomDist(
            "f", m, dist=lambda m, size: N(size=size), logp=lambda x, m: -m - x**2
        ),
        lambda m: pm.Normal("f", m, transform=pm.distributions.transforms.log, initval=1.0),
    ],
    ids=["improper", "own logp", "cut off"],
)
def test_what_need_not_integrate_to_one_is_not_drawn_directly(forecast):
    with pm.Model():
        forecast(rate := counts())
        with pytest.raises(pmxs.UnsupportedModelError, match="read by nothing, unlike 'f'"):
            pmxs.ConjugateGibbs(rate, integrate_out="f")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_forecast_does_not_hold_two_changes_in_one_mode(seed):
    t = np.arange(80)
    y = np.random.default_rng(6).poisson(np.repeat([20, 32, 20, 42], [20, 25, 30, 5]))
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, 79, shape=2, initval=[26, 53])
        pm.Potential("ordered", pt.switch(k[0] < k[1], 0, -np.inf))
        r = pm.LogNormal("r", 3, 1, shape=3)
        pm.Poisson("y", r[(t[:, None] >= k).sum(1)], observed=y)
        pm.Poisson("forecast", r[2], shape=12)
    grid = np.linspace(2, 5, 601)
    totals = np.c_[np.zeros(601), stats.poisson.logpmf(y, np.exp(grid)[:, None]).cumsum(axis=1)]
    segments = totals[:, None, :] - totals[:, :, None]
    first, second = np.triu_indices(80, 1)
    first, second = first[first > 0], second[first > 0]
    prior = stats.norm.logpdf(grid, 3)[:, None]
    ends = [(0 * first, first), (first, second), (second, 80 + 0 * first)]
    weights = special.softmax(sum(special.logsumexp(prior + segments[:, a, b], 0) for a, b in ends))
    draws = sample(model, pmxs.auto_steps(model), chains=2, random_seed=seed).posterior["k"].values
    for chain in draws:
        assert_mean(chain[:, 1] > 70, weights[second > 70].sum())


def test_missing_censored_observations_say_nothing_and_may_lie_at_the_bound():
    seen = np.array([2.0, 2.0, 1.1, 2.0, 0.7, 1.9])
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        mean = pm.Normal("mean", 0, 3)
        pm.Censored("y", N(mean), lower=None, upper=2.0, observed=np.r_[seen, [np.nan] * 6])
    grid = np.linspace(-3, 8, 1101)
    logs = np.where(
        seen < 2, stats.norm.logpdf(seen, grid[:, None]), stats.norm.logsf(2, grid[:, None])
    )
    weights = special.softmax(logs.sum(axis=1) + stats.norm.logpdf(grid, 0, 3))
    draws = run_steps(pmxs.auto_steps(model), model, 3000, tune=200)
    assert_mean(draws["mean"], weights @ grid)
    assert_mean(draws["y_unobserved"] == 2, weights @ stats.norm.sf(2, grid))
