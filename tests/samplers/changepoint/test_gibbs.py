"""Changes whose tables are proved, against sums over their cells in closed form."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_frequencies, assert_mean, run_steps

Y = np.array([1, 0, 2, 4, 3, 6, 2, 1])
SECONDS = 1_700_000_000 + 3600 * np.array([0, 24, 30, 72, 96, 97, 140, 200])


def log_evidence(y):
    """Of counts with one Gamma(2, 1) rate, but for their factorials."""
    return special.gammaln(2 + y.sum()) - (2 + y.sum()) * np.log(1 + y.size)


@pytest.mark.parametrize("prior", ["flat", "binomial"])
@pytest.mark.long_after(1)
def test_a_change_in_unix_seconds(prior):
    first, span = SECONDS[0], SECONDS[-1] - SECONDS[0]
    law = stats.randint(0, span + 1) if prior == "flat" else stats.betabinom(span, 3, 2)
    with pm.Model() as model:
        if prior == "flat":
            time = pm.DiscreteUniform("k", first, first + span)
        else:
            time = first + pm.BetaBinomial("k", 3, 2, span)
        rate = pm.Gamma("rate", 2, 1, shape=2)
        pm.Poisson("y", pt.switch(SECONDS < time, rate[0], rate[1]), observed=Y)
    k = run_steps(pmxs.auto_steps(model), model, 4000)["k"] - first * (prior == "flat")
    values = np.arange(span + 1)
    evidences = np.array([log_evidence(Y[:i]) + log_evidence(Y[i:]) for i in range(9)])
    weights = special.softmax(
        law.logpmf(values) + evidences[(SECONDS - first).searchsorted(values)]
    )
    bins = np.arange(21)
    assert_frequencies(k * 20 // span, bins[:, None], np.bincount(values * 20 // span, weights))
    assert np.unique(k % 60).size == 60


@pytest.mark.long
def test_two_ordered_changes_in_unix_seconds():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", SECONDS[0], SECONDS[-1], shape=2, initval=SECONDS[[2, 5]])
        pm.Potential("order", pt.switch(k[0] < k[1], 0, -np.inf))
        rate = pm.Gamma("rate", 2, 1, shape=3)
        pm.Poisson("y", rate[(SECONDS[:, None] >= k).sum(axis=1)], observed=Y)
    cells = SECONDS.searchsorted(run_steps(pmxs.auto_steps(model), model, 4000, tune=50)["k"])
    lengths = np.r_[1, np.diff(SECONDS)].astype(float)
    pairs = np.array(list(itertools.combinations_with_replacement(range(1, 8), 2)))
    counts = [lengths[i] * (lengths[j] if i < j else (lengths[i] - 1) / 2) for i, j in pairs]
    logs = [sum(map(log_evidence, np.split(Y, pair))) for pair in pairs]
    weights = special.softmax(np.log(counts) + logs)
    assert_mean((cells[:, None] == pairs).all(axis=2)[:, weights > 0.01], weights[weights > 0.01])


def test_a_batch_of_series_with_supports_of_their_own():
    y = np.array([Y, Y[::-1], np.roll(Y, 3)])
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", [1, 2, 0], [7, 5, 8])
        rate = pm.Gamma("rate", 2, 1, shape=(2, 3, 1))
        pm.Poisson("y", pt.switch(np.arange(8) < k[:, None], rate[0], rate[1]), observed=y)
    draws = run_steps([pmxs.ChangePointGibbs(k, integrate_out=rate, model=model)], model, 3000)["k"]
    for row, drawn, ends in zip(y, draws.T, [(1, 8), (2, 6), (0, 9)], strict=True):
        logs = [log_evidence(row[:i]) + log_evidence(row[i:]) for i in range(*ends)]
        assert_frequencies(drawn, np.arange(*ends)[:, None], special.softmax(logs))
