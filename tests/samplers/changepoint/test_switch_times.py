"""Change times that are real numbers, against the masses of their intervals."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_frequencies, assert_geweke, assert_mean, run_steps
from tests.segments import gamma_poisson, ordered

TIMES = np.array([6.0, 0.1, 0.2, 1.7, 1.7, 3.0, 3.5, 6.1, 6.2, 9.0])
COUNTS = np.array([1, 3, 4, 2, 5, 1, 4, 0, 1, 2])
EDGES = np.r_[-np.inf, np.unique(TIMES), np.inf]

PRIORS = {
    "uniform": (lambda: pm.Uniform("tau", -1, 10), stats.uniform(-1, 11)),
    "normal": (lambda: pm.Normal("tau", 5, 6), stats.norm(5, 6)),
    "narrow": (lambda: pm.Normal("tau", 3.5, 0.01), stats.norm(3.5, 0.01)),
    "gamma": (lambda: pm.Gamma("tau", 2, 0.5), stats.gamma(2, scale=2)),
    "cauchy": (lambda: pm.Cauchy("tau", 2, 1), stats.cauchy(2, 1)),
}


def own_scale(model, draws, name="tau"):
    rv = model[name]
    value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
    x = draws[value.name]
    return (
        transform.backward(pt.as_tensor(x), *rv.owner.inputs).eval(mode="FAST_COMPILE")
        if transform
        else x
    )


@pytest.mark.parametrize("is_integrated", [True, False])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.long_after(2)
def test_a_switch_time_has_the_exact_distribution(prior, is_integrated):
    make, truth = PRIORS[prior]
    with pm.Model() as model:
        rates = pm.Gamma("r", 2, 1, shape=2) if is_integrated else [3.0, 1.5]
        pm.Poisson("y", pt.switch(TIMES < make(), rates[0], rates[1]), observed=COUNTS)
    [step] = pmxs.auto_steps(model)
    assert isinstance(step, pmxs.ChangePointGibbs)
    tau = own_scale(model, run_steps([step], model, 9000, tune=20))
    before = TIMES <= EDGES[:-1, None]
    logp = stats.poisson.logpmf(COUNTS, np.where(before, 3, 1.5)).sum(axis=1)
    if is_integrated:
        logp = [gamma_poisson(COUNTS[s], 2, 1) + gamma_poisson(COUNTS[~s], 2, 1) for s in before]
    masses = special.softmax(logp) * np.diff(truth.cdf(EDGES))
    levels = np.interp(truth.cdf(tau), truth.cdf(EDGES), np.r_[0, masses.cumsum()] / masses.sum())
    assert stats.kstest(levels[::3], "uniform").pvalue > 1e-4
    assert az.ess(tau[None]) > 0.7 * tau.size


def by_potential():
    return ordered(pm.Uniform("tau", 0, 10, shape=2, initval=[2, 7]), 0)


def by_transform():
    interval = pm.distributions.transforms.Interval(0, 10)
    chain = pm.distributions.transforms.Chain([interval, pm.distributions.transforms.ordered])
    return pm.Uniform("tau", 0, 10, shape=2, default_transform=chain, initval=[2, 7])


def by_sorting():
    return pt.sort(pm.Uniform("tau", 0, 10, shape=2))


@pytest.mark.parametrize("times", [by_potential, by_transform, by_sorting])
@pytest.mark.long
def test_two_switch_times(times):
    with pm.Model() as model:
        segment = (TIMES[:, None] > times()).sum(axis=1)
        pm.Poisson("y", pm.Gamma("r", 2, 1, shape=3)[segment], observed=COUNTS)
    tau = np.sort(own_scale(model, run_steps(pmxs.auto_steps(model), model, 12_000, tune=20)))
    edges = EDGES.clip(0, 10)
    states = np.array(list(itertools.combinations_with_replacement(range(edges.size - 1), 2)))
    labels = (TIMES[:, None, None] > edges[states]).sum(axis=2).T
    logp = [sum(gamma_poisson(COUNTS[row == j], 2, 1) for j in range(3)) for row in labels]
    masses = special.softmax(logp) * np.diff(edges)[states].prod(axis=1)
    masses /= 1 + (states[:, 0] == states[:, 1])
    assert_frequencies(edges.searchsorted(tau[::4]) - 1, states, masses / masses.sum())


def test_a_second_time_whose_prior_starts_at_the_first():
    with pm.Model() as model:
        first = pm.Uniform("tau", 0, 10)
        second = pm.Uniform("later", first, 10)
        pm.Poisson("y", 1.5 + 2 * ((TIMES > first) & (TIMES < second)), observed=COUNTS)
    draws = run_steps(pmxs.auto_steps(model), model, 6000, tune=50)
    first, share = (
        10 * special.expit(draws["tau_interval__"]),
        special.expit(draws["later_interval__"]),
    )
    a, u = np.random.default_rng(0).random((2, 400_000, 1))
    a, b = 10 * a, 10 * (a + u * (1 - a))
    fits = stats.poisson.logpmf(COUNTS, 1.5 + 2 * ((TIMES > a) & (TIMES < b))).sum(1)
    weights = special.softmax(fits)
    assert_mean(np.c_[first, first + share * (10 - first)], weights @ np.c_[a, b], 0.01)
    assert az.ess(first[None]) > 2000
    is_inside = (TIMES > first[:, None]) & (TIMES < (first + share * (10 - first))[:, None])
    assert_mean(stats.poisson.logpmf(COUNTS, 1.5 + 2 * is_inside).sum(1), weights @ fits, 0.003)


def test_a_time_that_is_also_used_otherwise_is_refused():
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=r"'y'.*otherwise.*RatioOfU"):
        tau = pm.Uniform("tau", 0, 10)
        pm.Normal("y", pt.switch(TIMES > tau, TIMES - tau, 0), observed=COUNTS)
        pmxs.ChangePointGibbs(tau)


@pytest.mark.long
def test_geweke():
    with pm.Model() as model:
        tau, r = pm.Gamma("tau", 3, 1), pm.Gamma("r", 3, 2, shape=2)
        pm.Poisson("y", r[(TIMES > tau) * 1], observed=pm.Data("data", COUNTS))

    def simulate(point, rng):
        return rng.poisson(np.exp(point["r_log__"])[(TIMES > np.exp(point["tau_log__"])) * 1])

    def moments(draws):
        tau, r = np.exp(draws["tau_log__"]), np.exp(draws["r_log__"])
        return [(tau, 3), (tau**2, 12), (r, 1.5), (r**2, 3)]

    assert_geweke(model, lambda: [pmxs.ChangePointGibbs(tau, integrate_out=r)], simulate, moments)


@pytest.mark.parametrize("is_simplex", [False, True])
def test_times_that_are_sums_go_to_rejection(is_simplex):
    t = np.arange(12)
    with pm.Model() as model:
        parts = pm.Dirichlet("w", np.ones(3)) if is_simplex else pm.Beta("w", 1, 2, shape=2)
        segment = (t[:, None] > 12 * parts.cumsum()[:2]).sum(axis=1)
        pm.Poisson("y", pm.Gamma("r", 2, 0.5, shape=3)[segment], observed=t % 5)
    assert "RatioOfUniforms" in [type(step).__name__ for step in pmxs.auto_steps(model)]
    with pytest.raises(pmxs.UnsupportedModelError, match="use RatioOfUniforms"):
        pmxs.ChangePointGibbs("w", model=model)
