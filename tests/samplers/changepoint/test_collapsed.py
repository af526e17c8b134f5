"""Change points with their segment parameters integrated out, against closed forms."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import PLAIN, assert_frequencies, assert_mean, run_steps
from tests.segments import weights_of

T = np.arange(10)
COUNTS = np.array([3, 4, 2, 5, 1, 2, 0, 1, 3, 0])
EXPOSURE = np.linspace(0.5, 2, 10)


def gamma_poisson(y, exposure=1.0, a=2.0, b=1.0):
    total = np.sum(exposure * np.ones_like(y))
    return special.gammaln(a + y.sum()) - (a + y.sum()) * np.log(b + total)


def normal_marginal(y, sigma):
    cov = sigma**2 * np.eye(y.size) + 4.0
    return stats.multivariate_normal(np.ones(y.size), cov).logpdf(y) if y.size else 0.0


def poisson_model(before):
    rate = pt.switch(before, pm.Gamma("a", 2, 1), pm.Gamma("b", 2, 1))
    pm.Poisson("y", rate * EXPOSURE, observed=COUNTS)
    return lambda s: gamma_poisson(COUNTS[s], EXPOSURE[s]) + gamma_poisson(COUNTS[~s], EXPOSURE[~s])


def binomial_model(before):
    p = before * pm.Beta("a", 2, 3) + (1 - before) * pm.Uniform("b", 0, 1)
    pm.Binomial("y", 6, p, observed=COUNTS)
    return lambda s: (
        special.betaln(2 + COUNTS[s].sum(), 3 + (6 - COUNTS[s]).sum())
        + special.betaln(1 + COUNTS[~s].sum(), 1 + (6 - COUNTS[~s]).sum())
    )


def normal_model(before):
    mean = pt.switch(before, pm.Normal("a", 1, 2), pm.Normal("b", 1, 2))
    pm.Normal("y", mean, pt.switch(before, 1.0, 2.0), observed=COUNTS)
    return lambda s: normal_marginal(COUNTS[s], 1.0) + normal_marginal(COUNTS[~s], 2.0)


def variance_model(before):
    variance = pt.switch(before, pm.InverseGamma("a", 2, 1), pm.InverseGamma("b", 2, 1))
    pm.Normal("y", 2, pt.sqrt(variance), observed=COUNTS)

    def marginal(y):
        shape = 2 + y.size / 2
        return special.gammaln(shape) - shape * np.log(1 + ((y - 2) ** 2).sum() / 2)

    return lambda s: marginal(COUNTS[s]) + marginal(COUNTS[~s])


@pytest.mark.parametrize("build", [poisson_model, binomial_model, normal_model, variance_model])
def test_marginal_is_the_closed_form(build):
    """k = 9 is no change at all, and has half the prior."""
    prior = np.r_[np.full(9, 0.5 / 9), 0.5]
    with pm.Model() as model:
        marginal = build(T <= pm.Categorical("k", prior))
        step = pmxs.ChangePointGibbs("k", integrate_out=["a", "b"], compile_kwargs=PLAIN)
    truth = special.softmax(np.log(prior) + [marginal(k >= T) for k in T])
    weights = weights_of(step, model.initial_point())
    np.testing.assert_allclose(special.softmax(weights), truth, rtol=1e-6)
    assert [v.name[0] for v in step.vars] == ["k", "a", "b"]


def test_marginal_follows_other_variables():
    with pm.Model() as model:
        k, hyper = pm.DiscreteUniform("k", 0, 9), pm.Gamma("hyper", 2, 1)
        rates = pm.Gamma("rates", 2, hyper, shape=2)
        pm.Poisson("y", rates[(T > k) * 1], observed=COUNTS)
        step = pmxs.ChangePointGibbs(k, integrate_out=rates)
    start = model.initial_point() | {"hyper_log__": np.log(np.array(4.0))}
    draws = run_steps([step], model, 5000, start=start)
    logp = [gamma_poisson(COUNTS[: k + 1], b=4) + gamma_poisson(COUNTS[k + 1 :], b=4) for k in T]
    truth = special.softmax(logp)
    assert_frequencies(draws["k"], T[:, None], truth)
    assert_mean(np.exp(draws["rates_log__"][:, 0]), truth @ ((2 + COUNTS.cumsum()) / (5 + T)))


def ordered_changes(y, count):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, y.size - 2, shape=count)
        pm.Potential("order", pt.switch(pt.all(pt.diff(k) > 0), 0, -np.inf))
        rates = pm.Gamma("rates", 2, 1, shape=count + 1)
        pm.Poisson("y", rates[(np.arange(y.size)[:, None] > k).sum(axis=1)], observed=y)
        return model, pmxs.ChangePointGibbs(k, integrate_out=rates)


@pytest.mark.long
def test_three_changes_match_enumeration():
    model, step = ordered_changes(COUNTS, 3)
    states = np.array(list(itertools.combinations(range(9), 3)))
    logp = [sum(map(gamma_poisson, np.split(COUNTS, state + 1))) for state in states]
    draws = run_steps([step], model, 30_000)["k"]
    assert_frequencies(draws[::5], states, special.softmax(logp))


def test_four_scattered_chains_agree_on_five_changes():
    changes = np.array([39, 79, 129, 179, 239])
    rates = np.array([2, 9, 3, 12, 1, 6])[(np.arange(300)[:, None] > changes).sum(axis=1)]
    model, step = ordered_changes(np.random.default_rng(1).poisson(rates), 5)
    starts = [range(5), range(290, 295), range(148, 153), [10, 20, 30, 280, 290]]
    chains = []
    for seed, k in enumerate(starts):
        start = model.initial_point() | {"k": np.array(k)}
        chains.append(run_steps([step], model, 400, seed, start, tune=100)["k"])
    assert np.abs(np.median(chains, axis=1) - changes).max() <= 2
    varying = [j for j in range(5) if np.std(np.array(chains)[..., j], axis=1).all()]
    assert varying and all(az.rhat(np.array(chains)[..., j]) < 1.02 for j in varying)


@pytest.mark.parametrize(
    ("prior", "mean", "message"),
    [
        (pm.LogNormal, lambda a, k: a * (T > k), "LogNormal prior"),
        (pm.Normal, lambda a, k: pt.exp(a) * (T > k), "not conjugate to 'y'"),
    ],
)
def test_what_cannot_be_integrated_out_is_named(prior, mean, message):
    with pm.Model():
        k, a = pm.DiscreteUniform("k", 0, 9), prior("a")
        pm.Normal("y", mean(a, k), observed=COUNTS)
        with pytest.raises(
            pmxs.UnsupportedModelError, match=f"'a' cannot be integrated.*{message}"
        ):
            pmxs.ChangePointGibbs(k, integrate_out=[a])
        with pytest.raises(pmxs.UnsupportedModelError, match="both"):
            pmxs.ChangePointGibbs(k, integrate_out=[k])
