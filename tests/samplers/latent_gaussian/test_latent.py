"""LatentGaussian against weighted draws from the prior, and against quadrature."""

import functools
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import (
    assert_geweke,
    assert_mean,
    assert_moments,
    run_steps,
    sample,
    standard_error,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

T = 20  # long enough for increments to be taken in their running sums
SEEN = np.array([0, 7, 7, 12, 19])
COUNTS, REAL = np.array([0, 3, 5, 0, 9]), np.array([-0.4, 2.5, 0.9, -2.0, 0.1])


def centred(s):
    return pm.GaussianRandomWalk("x", sigma=s, init_dist=pm.Normal.dist(0, s), shape=T)


def increments(s):
    return (s * pm.Normal("x", shape=T)).cumsum()


def by_precision(s):
    steps = pmxs.Tridiagonal(np.r_[np.full(T - 1, 2.0), 1], -1)
    return pmxs.PrecisionMvNormal("x", precision=steps / s**2)


def gumbel(value, mean):
    return -(value - mean) - pt.exp(mean - value)


# Of the path at SEEN and a positive k: as a model has it, and as SciPy does.
LIKELIHOODS = {
    "poisson": (
        lambda x, k: pm.Poisson("y", pt.exp(x), observed=COUNTS),
        lambda x, k: stats.poisson.logpmf(COUNTS, np.exp(x)),
    ),
    "binomial": (
        lambda x, k: pm.Binomial("y", 9, logit_p=x, observed=COUNTS),
        lambda x, k: stats.binom.logpmf(COUNTS, 9, special.expit(x)),
    ),
    "negative binomial": (
        lambda x, k: pm.NegativeBinomial("y", mu=pt.exp(x), alpha=k, observed=COUNTS),
        lambda x, k: stats.nbinom.logpmf(COUNTS, k, k / (k + np.exp(x))),
    ),
    "student t": (
        lambda x, k: pm.StudentT("y", k, mu=x, sigma=0.7, observed=REAL),
        lambda x, k: stats.t.logpdf(REAL, k, x, 0.7),
    ),
    "scale": (
        lambda x, k: pm.Normal("y", 0, pt.exp(x), observed=REAL),
        lambda x, k: stats.norm.logpdf(REAL, 0, np.exp(x)),
    ),
    "mean and scale": (
        lambda x, k: pm.Normal("y", x, pt.exp(x[::-1] / 2), observed=REAL),
        lambda x, k: stats.norm.logpdf(REAL, x, np.exp(x[:, ::-1] / 2)),
    ),
    "censored": (
        lambda x, k: pm.Censored("y", pm.Normal.dist(x), 0, None, observed=REAL.clip(0)),
        lambda x, k: np.where(REAL > 0, stats.norm.logpdf(REAL, x), stats.norm.logcdf(-x)),
    ),
    "custom": (
        lambda x, k: pm.CustomDist("y", x, logp=gumbel, observed=REAL),
        lambda x, k: stats.gumbel_r.logpdf(REAL, x),
    ),
    "bounded": (
        lambda x, k: pm.Poisson("y", x + 1, observed=COUNTS),
        lambda x, k: np.where(x > -1, stats.poisson.logpmf(COUNTS, np.abs(x + 1)), -np.inf),
    ),
    "gaps": (
        lambda x, k: pm.Poisson("y", pt.exp(x), observed=np.ma.masked_equal(COUNTS, 5)),
        lambda x, k: stats.poisson.logpmf(COUNTS, np.exp(x)) * (COUNTS != 5),
    ),
}


def summaries(x, s, k):
    x = x[:, [0, 3, 7, 19]]
    return np.c_[
        x, x**2, np.log(s), s < 0.25, s > 0.8, np.log(k), np.log(k / 2.5) ** 2, x[:, 3] * s
    ]


@functools.cache
def truth(likelihood):
    """The posterior means of the summaries, and their errors."""
    rng, count = np.random.default_rng(0), 400_000
    s, k = rng.gamma(3, 1 / 6, count), rng.gamma(3, 1, count)
    x = (s[:, None] * rng.normal(size=(count, T))).cumsum(axis=1)
    with np.errstate(all="ignore"):
        logs = LIKELIHOODS[likelihood][1](x[:, SEEN], k[:, None]).sum(axis=1)
    weights, values = special.softmax(np.nan_to_num(logs, nan=-np.inf)), summaries(x, s, k)
    return weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2)


def walk_model(likelihood, prior=centred):
    with pm.Model() as model:
        s, k = pm.Gamma("s", 3, 6), pm.Gamma("k", 3, 1)
        LIKELIHOODS[likelihood][0](prior(s)[SEEN], k)
    return model


def assert_posterior(draws, likelihood, prior=centred, least=0.1):
    s, k = np.exp(draws["s_log__"]), np.exp(draws["k_log__"])
    x = (s[:, None] * draws["x"]).cumsum(axis=1) if prior is increments else draws["x"]
    assert_mean(summaries(x, s, k), *truth(likelihood))
    assert np.all(standard_error(np.c_[x, s]) < np.c_[x, s].std(axis=0) / np.sqrt(least * len(s)))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.long_after(2)
def test_any_likelihood(likelihood):
    with walk_model(likelihood) as model:
        gaps = ["y_unobserved"] if likelihood == "gaps" else None
        step = pmxs.LatentGaussian("x", hyperparameters=["s", "k"], integrate_out=gaps, carry=False)
    draws = run_steps([step], model, 24_000, tune=500)
    assert_posterior(draws, likelihood, least=0.02 if likelihood == "bounded" else 0.1)


@pytest.mark.parametrize("prior", [increments, by_precision])
@pytest.mark.long
def test_any_spelling_of_the_prior(prior):
    with walk_model("negative binomial", prior) as model:
        step = pmxs.LatentGaussian("x", hyperparameters=["s", "k"])
    assert_posterior(run_steps([step], model, 8000, tune=500), "negative binomial", prior)


def test_without_tuning():
    with walk_model("poisson") as model:
        step = pmxs.LatentGaussian("x", hyperparameters=["s", "k"])
    assert_posterior(run_steps([step], model, 24_000, tune=0), "poisson")


def test_hyperparameters_may_belong_to_another_step():
    with walk_model("negative binomial") as model:
        steps = [pmxs.LatentGaussian("x"), pmxs.RatioOfUniforms(["s", "k"])]
    assert_posterior(run_steps(steps, model, 12_000, tune=300), "negative binomial", least=0.005)


@pytest.mark.long
def test_auto_steps_takes_gaps_in_real_data():
    y = np.r_[REAL, np.nan]
    with pm.Model() as model:
        s, k = pm.Gamma("s", 3, 6), pm.Gamma("k", 3, 1)
        pm.StudentT("y", k, mu=increments(s)[[*SEEN, 4]], sigma=0.7, observed=y)
    [step] = pmxs.auto_steps(model)
    assert isinstance(step, pmxs.LatentGaussian) and len(step.vars) == 4
    assert_posterior(run_steps([step], model, 8000, tune=500), "student t", increments)


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.long
def test_each_chain_reaches_both_ends_of_a_vague_funnel(is_centred):
    successes = np.array([2, 9, 5, 7, 3, 11, 6, 4])
    with pm.Model() as model:
        sd = pm.Gamma("tau", 0.001, 0.001) ** -0.5
        b = pm.Normal("b", 0, sd, shape=8) if is_centred else sd * pm.Normal("b", shape=8)
        pm.Binomial("y", 12, logit_p=b, observed=successes)
        step = pmxs.LatentGaussian("b", hyperparameters="tau")
    log_tau, z = np.linspace(-6, 11, 1701), np.linspace(-8, 8, 1601)
    p = special.expit(np.exp(-log_tau / 2)[:, None] * z)
    logs = sum(np.log(stats.binom.pmf(y, 12, p) @ stats.norm.pdf(z)) for y in successes)
    shares = special.softmax(logs + 0.001 * (log_tau - np.exp(log_tau))).cumsum()
    levels = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
    for seed in range(3):
        draws = run_steps([step], model, 3000, seed, tune=500)["tau_log__"]
        assert_mean(draws[:, None] < np.interp(levels, shares, log_tau + 0.005), levels)


@pytest.mark.long
def test_every_chain_tunes_well_from_a_far_start():
    """A proposal that is fitted to its own few draws can stay narrow for ever."""
    rng = np.random.default_rng(0)
    y = np.exp(rng.normal(0, 0.05, 300).cumsum()) * rng.standard_t(4, 300)
    with pm.Model() as model:
        scale = pt.exp(pm.HalfNormal("s", 0.5) * pm.Normal("x", shape=300).cumsum())
        pm.StudentT("y", pm.Gamma("nu", 2, 0.1, initval=200), sigma=scale, observed=y)
        step = pmxs.LatentGaussian("x", hyperparameters=["s", "nu"])
    for seed in range(10):
        nu = run_steps([step], model, 400, seed, tune=200)["nu_log__"]
        assert az.ess(nu[None]) > 40


def cycle_or_noise(size, amplitude, in_likelihood=False):
    """A model in which a weak cycle is either, and the probability that it is part of the trend."""
    rng, second = np.random.default_rng(0), np.diff(np.eye(size), 2, axis=0)
    y = amplitude * np.sin(np.arange(size) * np.pi / 6) + rng.normal(0, 0.12, size)
    with pm.Model() as model:
        smooth, rough = pm.Gamma("smooth", 1, 5e-5), pm.Gamma("rough", 1, 5e-5)
        precision = smooth * pmxs.Banded.from_matrix(second.T @ second)
        x = pmxs.PrecisionMvNormal("x", precision=precision, nullity=2)
        if in_likelihood:  # as good as normal, but the step cannot tell
            pm.StudentT("y", 1e7, mu=x, sigma=pt.sqrt(1 / rough + 1e-4), observed=y)
        else:
            pm.Normal("y", x + pm.Normal("own", tau=rough, shape=size), 0.01, observed=y)
    (values, vectors), grid = np.linalg.eigh(second.T @ second), np.linspace(1, 15, 141)
    variances = np.exp(-grid)[:, None, None] / values[2:] + np.exp(-grid)[:, None] + 1e-4
    logs = stats.norm.logpdf((y @ vectors)[2:], 0, np.sqrt(variances)).sum(axis=-1)
    prior = grid - 5e-5 * np.exp(grid)
    step = pmxs.LatentGaussian(model.free_RVs[2:], hyperparameters=["smooth", "rough"], model=model)
    return model, step, special.softmax(logs + prior + prior[:, None])[grid < 8].sum()


@pytest.mark.filterwarnings("ignore:LatentGaussian mixes badly")
@pytest.mark.parametrize("in_likelihood", [False, True])
@pytest.mark.long
def test_each_chain_weighs_modes_that_lie_on_no_axis(in_likelihood):
    model, step, share = cycle_or_noise(200, 0.18, in_likelihood)
    assert 0.2 < share < 0.8
    for seed in range(3):
        is_trend = run_steps([step], model, 1500, seed, tune=300)["smooth_log__"] < 8
        assert standard_error(is_trend) < 0.05
        assert_mean(is_trend, share)


@pytest.mark.long
def test_no_chain_stays_in_a_mode_without_mass():
    model, step, share = cycle_or_noise(600, 0.17)
    assert share < 1e-9
    for seed in range(4):
        assert run_steps([step], model, 50, seed)["smooth_log__"].min() > 8


@pytest.mark.long
def test_rounding_near_a_null_space_makes_no_mode():
    y = np.random.default_rng(1).poisson(30 * np.exp(0.5 * np.sin(np.arange(120) / 24)))
    second = np.diff(np.eye(120), 2, axis=0)
    with pm.Model() as model:
        precision = pmxs.Banded.from_matrix(second.T @ second) / pm.HalfNormal("s") ** 2
        x = pmxs.PrecisionMvNormal("x", precision=precision, nullity=2)
        pm.NegativeBinomial("y", mu=pt.exp(x), alpha=pm.Gamma("alpha", 2, 0.1), observed=y)
        step = pmxs.LatentGaussian(x, hyperparameters=["s", "alpha"])
    for seed in range(6):
        assert -7 < np.median(run_steps([step], model, 50, seed)["s_log__"]) < -4
    line, density = (
        {"x": np.linspace(3, 4, 120), "alpha_log__": 0.0},
        step._chain.moves[0].programs[0],
    )
    low, high = (density(line | {"s_log__": x})[0][0] for x in (-18.0, -8.0))
    assert low - high == pytest.approx(10 * (118 - 1))  # the prior's rank, and the Jacobian


def test_a_start_of_zero_density_is_repaired():
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("x", 0, 2), observed=3)
        step = pmxs.LatentGaussian("x")
    grid = np.linspace(0, 12, 1201)
    weights = stats.poisson.pmf(3, grid) * stats.norm.pdf(grid, 0, 2)
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)
    assert_moments(run_steps([step], model, 10_000)["x"], mean, variance)


@pytest.mark.long
def test_geweke():
    with pm.Model() as model:
        tau, mean = pm.Gamma("tau", 6, 5), pm.Normal("mean", 0, 0.5)
        x = pm.GaussianRandomWalk("x", sigma=tau**-0.5, init_dist=pm.Normal.dist(), shape=3)
        pm.Binomial("y", 2, logit_p=mean + x, observed=pm.Data("data", np.zeros(3, int)))
    assert_geweke(
        model,
        lambda: [pmxs.LatentGaussian([x, mean], hyperparameters=tau)],
        lambda point, rng: rng.binomial(2, special.expit(point["mean"] + point["x"])),
        lambda d: [
            (np.c_[d["x"], d["mean"]], 0),
            (np.c_[d["x"], d["mean"]] ** 2, [1, 2, 3, 0.25]),
            (np.exp(d["tau_log__"]), 1.2),
        ],
        count=8000,
    )


def pairs_of_answers(sd):
    """Two binary observations of each of 300 effects."""
    rng = np.random.default_rng(0)
    y = rng.logistic(rng.normal(0, sd, 300), size=(2, 300)) > 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.HalfNormal("s", sd) * pm.Normal("u", shape=300), observed=y)
    return model


@pytest.mark.parametrize(("sd", "is_poor"), [(1.0, False), (20.0, True)])
def test_poor_mixing_is_told_and_kept_from_auto_steps(sd, is_poor):
    with pairs_of_answers(sd) as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step = pmxs.LatentGaussian("u", hyperparameters="s")
        mixing = sample(model, step, tune=300, draws=500).sample_stats["ess_per_draw"][0, -1]
    assert (mixing < 0.05) == is_poor
    assert sum("mixes badly for 'u', 's'" in str(w.message) for w in caught) == is_poor
    [_, row] = pmxs.explain(model).rows
    assert (row.step == "LatentGaussian") != is_poor
    assert ("too few to beat NUTS" in row.path) == is_poor


@pytest.mark.parametrize(
    ("block", "hyperparameters", "message"),
    [
        ("laplace", None, r"'laplace' \(Laplace\)"),
        ("s", None, "transform"),
        ("x", "x", "in both"),
        ("x", "z", "'z'"),
        ("x", "many", "31 values, and the limit is 30"),
    ],
)
def test_refusals_name_their_cause(block, hyperparameters, message):
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=message):
        others = pm.Laplace("laplace", 0, 1) + pm.Bernoulli("z", 0.5)
        others += pm.Beta("many", 1, 1, shape=31).mean()
        pm.Poisson("y", pt.exp(centred(pm.HalfNormal("s"))[SEEN] + others), observed=COUNTS)
        pmxs.LatentGaussian(block, hyperparameters=hyperparameters)


def test_an_improper_block_is_an_error():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Flat("x", shape=6)[:5]), observed=COUNTS + 1)
        step = pmxs.LatentGaussian("x")
    with pytest.raises(np.linalg.LinAlgError, match=r"'x'.*improper"):
        run_steps([step], model, 1)
