"""Closed forms for segments, and posteriors over all ways to cut a short series."""

import itertools
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pmx_samplers.samplers.changepoint.moves.gibbs import GibbsMove
from tests.helpers import assert_mean


def ordered(k, gap=1):
    pm.Potential("order", pt.switch(pt.all(pt.diff(k) >= gap), 0, -np.inf))
    return k


def gamma_poisson(y, a, b):
    total = a + y.sum()
    return special.gammaln(total) - total * np.log(b + y.size) + a * np.log(b) - special.gammaln(a)


def normal_evidence(y, design, cov, sigma):
    """Of y ~ N(design β, σ²) with β ~ N(0, cov)."""
    whole = design @ np.asarray(cov) @ design.T + sigma**2 * np.eye(y.size)
    return -0.5 * (y @ np.linalg.solve(whole, y) + np.linalg.slogdet(2 * np.pi * whole)[1])


def student_evidence(y, design, cov, a, b):
    """Of y ~ N(design β, v) with β ~ N(0, v cov) and v ~ InverseGamma(a, b)."""
    shape = b / a * (design @ np.asarray(cov) @ design.T + np.eye(y.size))
    return stats.multivariate_t(np.zeros(y.size), shape, df=2 * a).logpdf(y) if y.size else 0.0


def _totals(n, evidence):
    """The evidence may have a value for each of some equally likely values of a shared variable."""
    each = cache(lambda start, end: evidence(slice(start + 1, end + 1)))
    return lambda k: sum(itertools.starmap(each, itertools.pairwise([-1, *k, n - 1])))


def changes_posterior(n, count, evidence, gap=1):
    """All ordered changes, each the last point of its segment, and their probabilities."""
    states = np.array(list(itertools.combinations(range(n - 1), count)))
    states = states[np.all(np.diff(states) >= gap, axis=1)]
    return states, special.softmax(list(map(_totals(n, evidence), states.tolist())))


def indicator_posterior(n, evidence, log_prior):
    """All indicators, and their probabilities."""
    states, total = np.array(list(itertools.product([0, 1], repeat=n - 1))), _totals(n, evidence)
    logp = [special.logsumexp(total(c.nonzero()[0].tolist())) + log_prior(c) for c in states]
    return states, special.softmax(logp)


def assert_chain(draws, states, probabilities, least_ess=1000):
    """For dependent draws: each element's mean, and the share of each likely state and total."""
    totals = draws.sum(axis=1)
    assert az.ess(totals[None], method="mean") > least_ess
    common = np.argsort(-probabilities)[:5]
    assert_mean(np.all(draws[:, None] == states[common], axis=2), probabilities[common], 1e-3)
    assert_mean(draws, probabilities @ states, 1e-3)
    assert_mean(totals**2, probabilities @ states.sum(axis=1) ** 2)


def weights_of(step, point):
    """The log weights that a step gives each value of its one change."""
    move = step._chain.moves[0]
    if not isinstance(move, GibbsMove):
        return move.weights_at(point, 0)
    return move.log_weights(point, 0, np.arange(move._axes[0].width)[:, None])
