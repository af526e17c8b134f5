"""Modes that lie on no axis, or beyond a constraint: each chain has to weigh them all."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_frequencies, assert_mean, enumerate_posterior, run_steps
from tests.segments import assert_chain, gamma_poisson, normal_evidence

T = np.arange(90)
BUMP = np.tile(np.random.default_rng(1).poisson(10, 30), 3) + 12 * (T // 30 == 1) - 3 * (T == 89)


def late_share():
    """P(the first 45 or more counts have the first rate)."""
    logp = [sum(gamma_poisson(y, 2, 0.1) for y in np.split(BUMP, [k])) for k in T[1:]]
    return special.softmax(logp)[44:].sum()


@pytest.mark.parametrize("has_parent", [False, True])
def test_one_change_at_either_end_of_a_bump(has_parent):
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 1, 89), pm.Gamma("rates", 2, 0.1, shape=2)
        rate = pt.switch(T < k, rates[0], rates[1])
        steps = []
        if has_parent:
            rate *= pt.exp(1e-3 * pm.Normal("nudge"))
            steps = [pmxs.RatioOfUniforms("nudge")]
        pm.Poisson("y", rate, observed=BUMP)
        steps.append(pmxs.CompiledNUTS(rates, integrate_out=k))
    truth = late_share()
    assert 0.1 < truth < 0.9
    for seed in range(2):
        is_late = run_steps(steps, model, 6000, seed, tune=200)["k"] >= 45
        assert az.ess(is_late[None] * 1.0) > 1500
        assert_mean(is_late, truth)


@pytest.mark.long
def test_a_real_time_carries_its_rates_across_a_bump():
    with pm.Model() as model:
        tau, rates = pm.Uniform("tau", 0, 89), pm.Weibull("rates", 1, 20, shape=2)
        pm.Poisson("y", pt.switch(T < tau, rates[0], rates[1]), observed=BUMP)
    is_late = run_steps(pmxs.auto_steps(model), model, 3000, tune=200)["tau_interval__"] > 0
    assert np.abs(np.diff(is_late * 1)).sum() > 15


def test_the_index_of_two_models_gives_their_bayes_factor():
    y = np.random.default_rng(11).negative_binomial(3, 0.5, 40)
    with pm.Model() as model:
        index, rate, p = pm.Bernoulli("index", 0.5), pm.Gamma("rate", 1, 0.05), pm.Beta("p", 1, 1)
        each = [
            pm.logp(x, y).sum() for x in (pm.Poisson.dist(rate), pm.NegativeBinomial.dist(n=1, p=p))
        ]
        pm.Potential("y", pt.switch(index, *each))
        step = pmxs.CompiledNUTS([rate, p], integrate_out=index)
    poisson = gamma_poisson(y, 1, 0.05) - special.gammaln(y + 1).sum()
    truth = special.expit(poisson - special.betaln(1 + y.size, 1 + y.sum()))
    assert 0.05 < truth < 0.95
    draws = run_steps([step], model, 8000, tune=500)
    assert az.ess(draws["index"][None]) > 1000
    assert_mean(draws["index"], truth)
    shape, scale = 1 + draws["index"] * y.sum(), 1 / (0.05 + draws["index"] * y.size)
    ranks = stats.gamma.cdf(np.exp(draws["rate_log__"]), shape, scale=scale)
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])


def either_disease(**shape):
    one, other = pm.Bernoulli("one", 0.05, **shape), pm.Bernoulli("other", 0.2, **shape)
    either = pm.Bernoulli("either", pt.switch(one | other, 1.0, 0.0))
    pm.Bernoulli("test", pt.switch(either, 0.9, 0.2), observed=np.ones(shape.get("shape", ())))
    return dict.fromkeys(["one", "other", "either"], range(2))


def three_of_ten():
    z = pm.Bernoulli("z", np.linspace(0.1, 0.8, 10), initval=1 * (np.arange(10) < 3))
    pm.Potential("three", pt.switch(pt.eq(z.sum(), 3), 0, -np.inf))
    return {"z": range(2)}


def known_margins():
    """Only the four corners of a rectangle can move."""
    start = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
    z = pm.Bernoulli("z", np.random.default_rng(0).uniform(0.3, 0.7, (3, 4)), initval=start)
    for axis in (0, 1):
        pm.Potential(f"sum{axis}", pt.switch(pt.eq(z.sum(axis), start.sum(axis)), 0, -np.inf))
    return {"z": range(2)}


def a_known_total():
    a, b = pm.Poisson("a", 3, initval=15), pm.Poisson("b", 9, initval=5)
    pm.Potential("total", pt.switch(pt.eq(a + b, 20), 0, -np.inf))
    return {"a": range(21), "b": range(21)}


@pytest.mark.parametrize(
    "build",
    [either_disease, lambda: either_disease(shape=2), three_of_ten, known_margins, a_known_total],
)
def test_no_constraint_holds_a_chain(build):
    with pm.Model() as model:
        supports = build()
    is_slow = "either" not in supports
    draws = run_steps(pmxs.auto_steps(model), model, 30_000 if is_slow else 8000, tune=20)
    draws = np.column_stack([draws[name].reshape(len(draws[name]), -1) for name in supports])
    states, truth = enumerate_posterior(model, supports)
    if is_slow:
        assert min(az.ess(x[None]) for x in draws.T) > 1000
        assert_mean(draws, truth @ states)
        assert_mean((draws - truth @ states) ** 2, truth @ (states - truth @ states) ** 2)
    else:
        assert_frequencies(draws, states, truth)


@pytest.mark.parametrize("is_shrunk", [True, False])
def test_selection_among_rival_predictors(is_shrunk):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(30, 7))
    x[:, 1] = x[:, 0] + 0.15 * rng.normal(size=30)
    y = rng.normal(x[:, 0] + 0.5 * x[:, 3])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=7)
        beta = pm.Normal("beta", 0, pt.switch(z, 5, 0.01) if is_shrunk else 5, shape=7)
        pm.Normal("y", x @ (beta if is_shrunk else z * beta), observed=y)
    states = np.array(list(np.ndindex(*[2] * 7)))
    variances = np.where(states, 25, 1e-4 * is_shrunk)
    truth = special.softmax([normal_evidence(y, x, np.diag(v), 1) for v in variances])
    assert_chain(run_steps(pmxs.auto_steps(model), model, 12_000)["z"], states, truth, 3000)
