"""For each kind of step, the smallest models with a mode that its own moves do not reach.

A builder is as in `tests.multimodal.models`, and may return steps too.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pmx_samplers as pmxs
from tests.multimodal.models import below


def a_cold_field(side):
    """It is all but surely of one colour."""
    spins = 2 * pm.Bernoulli("z", 0.5, shape=(side, side)) - 1
    ties = (spins[1:] * spins[:-1]).sum() + (spins[:, 1:] * spins[:, :-1]).sum()
    pm.Potential("field", 1.5 * ties + 0.4 * spins.mean())
    return lambda draws: draws["z"].mean(axis=(1, 2))[:, None] > 0.5, special.expit([0.8])


def all_alike():
    z = pm.Bernoulli("z", 0.52, shape=12)
    pm.Potential("alike", pt.switch(pt.all(pt.eq(z, z[0])), 0, -np.inf))
    return lambda draws: draws["z"][:, :1], special.expit([12 * special.logit(0.52)])


def beyond_the_windows():
    k = pm.Geometric("k", 1e-3)
    pm.Normal("y", (k - 100) * (k - 1500) / 1400, 1, observed=0)
    return below("k", 800), special.expit([1.4])


def two_peaks(x, centres, widths, prior_scale):
    """Returns the share of the first."""
    parts = [pm.logp(pm.Normal.dist(c, w), x).sum() for c, w in zip(centres, widths, strict=True)]
    pm.Potential("peaks", pt.logaddexp(*parts))
    scales = np.hypot(prior_scale, widths)[:, None]
    return special.softmax(stats.norm.logpdf(centres, 0, scales).sum(axis=1))[:1]


def off_every_axis(step, size):
    x, signs = pm.Normal("x", 0, 3, shape=size), np.resize([1, 1, -1], size)
    truth = two_peaks(x, [-3 * signs + 0.3 * np.eye(size)[1], 3 * signs[::-1]], [0.3, 0.3], 3)
    return lambda draws: draws["x"][:, 1:2] < 0, truth, step(x)


def of_two_steps():
    x, w = pm.Normal("x", 0, 3), pm.Normal("w", 0, 3)
    truth = two_peaks(pt.stack([x, w]), [[-1, -2], [3, 3]], [0.2, 0.3], 3)
    return below("x", 1), truth, pmxs.RatioOfUniforms(x), pmxs.CompiledNUTS(w)


def narrow_and_off_every_ray():
    x = pm.Normal("x", 0, 10, shape=2)
    truth = two_peaks(x, [[0, 0], [13, -7]], [1, 0.1], 10)
    return lambda draws: draws["x"][:, :1] < 7, truth, pmxs.RatioOfUniforms(x)


def between_the_grid(width=1e-4):
    x = pm.Uniform("x", 0, 10)
    pm.Potential("spike", pt.logaddexp(np.log(0.1), pm.logp(pm.Normal.dist(7.3131, width), x)))
    edges = special.logit([0.73, 0.732])
    return below("x_interval__", edges), np.array([0.365, 0.866]), pmxs.PiecewiseRejection(x)


def a_comb():
    x, grid = pm.Normal("x", 0, 3, shape=2), np.linspace(-20, 20, 40_001)
    pm.Potential("comb", 12 * pt.cos(np.pi * x).sum())
    totals = special.softmax(12 * np.cos(np.pi * grid) - grid**2 / 18).cumsum()
    edges = np.array([-3, -1, 1, 5])
    return (
        below("x", edges),
        np.tile(totals[grid.searchsorted(edges)], 2),
        pmxs.RatioOfUniforms(x),
    )


def separate_clusters(size):
    y, grid = np.array([-3.1, -2.9, -3, 2.9, 3.05, 3.1]), np.linspace(-8, 8, 8001)
    x = pm.Normal("x", 1, 3, shape=size)
    pm.StudentT("y", 3, mu=x[:, None], sigma=0.2, observed=np.tile(y, (size, 1)))
    logs = stats.t.logpdf(y, 3, grid[:, None], 0.2).sum(axis=1) + stats.norm.logpdf(grid, 1, 3)
    truth = np.full(size, special.softmax(logs)[grid < 0].sum())
    return below("x", 0), truth, pmxs.LatentGaussian(x)


def the_sign_of_a_factor():
    """Flipping it changes only the prior of the loadings, whose sizes are well known."""
    rng, loadings = np.random.default_rng(2), pm.Normal("loadings", 0.1, 1, shape=4)
    y = rng.normal(np.outer(rng.normal(size=50), [1, 0.8, 0.9, 0.7]), 0.5)
    pm.Normal("y", pm.Normal("f", shape=(50, 1)) * loadings, pm.HalfNormal("s"), observed=y)
    values, vectors = np.linalg.eigh(y.T @ y / 50)
    total = np.sqrt(values[-1] - values[:-1].mean()) * abs(vectors[:, -1].sum())
    step = pmxs.LatentGaussian("f", hyperparameters=["loadings", "s"])
    return lambda draws: draws["loadings"][:, :1] > 0, special.expit([0.2 * total]), step


HIDDEN = {
    "a cold field": lambda: a_cold_field(4),
    "a larger field": lambda: a_cold_field(12),
    "all alike": all_alike,
    "beyond the windows": beyond_the_windows,
    "NUTS off every axis": lambda: off_every_axis(pmxs.CompiledNUTS, 20),
    "bins off every axis": lambda: off_every_axis(pmxs.PiecewiseRejection, 2),
    "of two steps": of_two_steps,
    "the sign of a factor": the_sign_of_a_factor,
    "a comb": a_comb,
    "separate clusters": lambda: separate_clusters(3),
    "many separate clusters": lambda: separate_clusters(40),
}

NEEDLES = {"off every ray": narrow_and_off_every_ray, "between the grid": between_the_grid}
"""Nothing leads to these, so a search finds them only by chance."""
