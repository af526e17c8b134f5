"""Densities with known answers, shared by the tests of the rejection samplers."""

import math

import numpy as np
from scipy import stats

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
COAGULATION = {  # quantiles by quadrature
    "tau": (1.962, 3.491, 5.048, 7.934, 26.96),
    "sigma": (1.812, 2.171, 2.411, 2.698, 3.430),
}


def two_modes(m):
    """The log density of ¼N(0, 1) + ¾N(m, 1)."""
    return lambda x: np.logaddexp(-0.5 * x * x, math.log(3) - 0.5 * (x - m) ** 2)


def assert_distribution(draws, cdf):
    """A Kolmogorov–Smirnov test of independent draws, at the level 10⁻⁴."""
    result = stats.kstest(np.ravel(draws), cdf)
    assert result.pvalue > 1e-4, result


def assert_share(hits, probability):
    """Independent events occur at this rate, to within 4.5 standard errors."""
    error = math.sqrt(probability * (1 - probability) / np.size(hits))
    assert abs(np.mean(hits) - probability) <= 4.5 * error, (np.mean(hits), probability)


def assert_coagulation(draws):
    """Independent draws of "tau" and "sigma" have the reference quantiles."""
    for name, quantiles in COAGULATION.items():
        for level, quantile in zip(LEVELS, quantiles, strict=True):
            assert_share(draws[name] < quantile, level)


def give_envelope(step, envelope):
    """As if the chain of a rejection step had learned this one."""
    state = {"envelope": envelope, "trouble": 0.0, "is_tuned": not step.tune}
    step.learned = {"schedule": (1000, 1, not step.tune), "states": [("rejection", state)]}
