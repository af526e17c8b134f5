"""Truths that owe nothing to the code under test, and ways to compare draws with them."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor
from scipy import special, stats

PLAIN = {"mode": "FAST_COMPILE"}
"""Steps then compile nothing, and their kernels call the graph through Python."""


class Redraw:
    """A step that the test writes as ``draw(point, rng)``, so that nothing is compiled."""

    def __init__(self, name, draw):
        self.name, self.draw = name, draw

    def set_rng(self, rng):
        self.rng = rng

    def stop_tuning(self):
        pass

    def step(self, point):
        return point | {self.name: np.asarray(self.draw(point, self.rng))}, []


def sample(model, step, **options):
    """`pm.sample`, quiet and on one core unless told otherwise."""
    defaults = {"cores": 1, "chains": 1, "progressbar": False, "random_seed": 1}
    return pm.sample(model=model, step=step, compute_convergence_checks=False, **defaults | options)


def run_steps(steps, model, count, seed=1, start=None, tune=0):
    """The draws of each value variable, without the cost of `pm.sample`'s own compiling."""
    for step, rng in zip(steps, np.random.default_rng(seed).spawn(len(steps)), strict=True):
        step.setup_chain(rng, tune, count) if hasattr(step, "setup_chain") else step.set_rng(rng)
    point, points = start or model.initial_point(random_seed=0), []
    for i in range(tune + count):
        for step in steps:
            if i == tune:
                step.stop_tuning()
            point, _ = step.step(point)
        points.append(point)
    return {name: np.array([p[name] for p in points[tune:]]) for name in point}


def logp_function(model):
    """The model's own logp, compiled by PyMC in Python mode."""
    with pytensor.config.change_flags(cxx=""):  # which inner graphs would use in any mode
        return model.compile_logp(mode="FAST_COMPILE")


def enumerate_posterior(model, supports, point=None):
    """All joint values of the named discrete variables, as rows, and their probabilities."""
    logp, point = logp_function(model), point or model.initial_point(random_seed=0)
    sizes = {name: point[name].size for name in supports}
    each = {n: x if isinstance(x[0], range) else [x] * sizes[n] for n, x in supports.items()}
    axes = [values for name in supports for values in each[name]]
    states, logps = np.array(list(itertools.product(*axes))), []
    for state in states:
        parts = np.split(state, np.cumsum(list(sizes.values()))[:-1])
        values = {n: part.reshape(point[n].shape) for n, part in zip(supports, parts, strict=True)}
        with np.errstate(all="ignore"):
            logps.append(logp(point | values))
    return states, special.softmax(np.array(logps, dtype=float))


def assert_frequencies(draws, states, probabilities):
    """A chi-square test of independent draws, one a row, at the level 10⁻⁴."""
    index = {tuple(state): i for i, state in enumerate(states)}
    drawn = [index[tuple(row)] for row in np.reshape(draws, (len(draws), -1))]
    counts, expected = np.bincount(drawn, minlength=len(states)), probabilities * len(draws)
    assert not counts[probabilities == 0].any(), "an impossible state was drawn"
    rare = expected < 5
    tail = stats.poisson.sf(counts[rare].sum() - 1, expected[rare].sum())
    assert tail > 1e-4, "rare states are too frequent"
    statistic = ((counts - expected)[~rare] ** 2 / expected[~rare]).sum()
    assert stats.chi2.sf(statistic, (~rare).sum()) > 1e-4, (counts, expected.round(1))
    # Among many states, that would miss log weights which are all a tenth too small.
    logs = np.log(np.maximum(probabilities, 1 / len(draws)))
    logs -= probabilities @ logs
    assert abs(counts @ logs) <= 4.5 * np.sqrt(expected @ logs**2) + 1e-6, "too flat or too peaked"


def standard_error(draws):
    """The Monte Carlo error of the mean of each column of one chain."""
    columns = np.reshape(draws, (len(draws), -1)).astype(float).T
    errors = [np.squeeze(az.mcse(x[None], method="mean")) if x.std() else 0.0 for x in columns]
    return np.reshape(np.array(errors, dtype=float), np.shape(draws)[1:])


def assert_mean(draws, truth, truth_error=0.0):
    """The chain's mean is within 4.5 standard errors of the truth, element by element."""
    error = np.abs(np.mean(draws, axis=0) - truth)
    bound = 4.5 * np.hypot(standard_error(draws), truth_error) + 1e-12
    assert np.all(error <= bound), (np.mean(draws, axis=0), truth, bound)


def assert_moments(draws, mean, variance):
    """`assert_mean` of the draws, and of their squared distances from the true mean."""
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_geweke(model, make_steps, simulate, prior_moments, count=3000):
    """Alternate the steps with new data; the value variables must keep their prior moments.

    The observations are `pm.Data` named "data", and `simulate(point, rng)` draws them anew.
    `prior_moments(draws)` gives pairs of (a function of the draws, its mean under the prior).
    """
    with model:
        steps = make_steps()
    rng, point, points = np.random.default_rng(7), model.initial_point(), []
    for step, own in zip(steps, rng.spawn(len(steps)), strict=True):
        step.set_rng(own)
        step.stop_tuning()
    logp, gains = logp_function(model), []
    for _ in range(count):
        model["data"].set_value(simulate(point, rng).astype(model["data"].dtype))
        before = logp(point)
        for step in steps:
            point, _ = step.step(point)
        points.append(point)
        gains.append(logp(point) - before)
    assert_mean(np.array(gains), 0.0)  # the new point fits the data as well as the true one
    draws = {name: np.array([p[name] for p in points]) for name in point}
    for values, truth in prior_moments(draws):
        assert_mean(values, truth)


def dense_gaussian(model, names, others=None):
    """Ω, α and the value at 0 of the model's logp in some value variables, if it is quadratic."""
    logp, point = logp_function(model), model.initial_point() | (others or {})
    ends = np.cumsum([point[name].size for name in names])

    def f(x):
        parts = zip(names, np.split(x, ends[:-1]), strict=True)
        return logp(point | {name: part.reshape(point[name].shape) for name, part in parts})

    basis = np.eye(ends[-1])
    origin, single = f(0 * basis[0]), np.array([f(e) for e in basis])
    precision = single[:, None] + single - origin - [[f(a + b) for a in basis] for b in basis]
    return precision, single - origin + np.diag(precision) / 2, origin


def dense_precision(layout, storage, location):
    """Ω and α of a Gaussian conditional, in the block's own order."""
    rank = np.argsort(layout.order)
    matrix = np.array([layout.times(storage, x) for x in np.eye(location.size)])
    return matrix[rank][:, rank], location[rank]
