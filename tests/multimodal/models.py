"""Ordinary models with several modes, each with a truth by enumeration or quadrature.

A builder runs inside a model. It returns a function from one chain's draws to some indicators of
events, a column each, and their probabilities.
"""

import itertools
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.helpers import run_steps


def observe(kind, *parameters, y, forecast=None, **named):
    """With gaps where `y` is NaN, and with a forecast at these parameters."""
    with warnings.catch_warnings(action="ignore"):
        kind("y", *parameters, observed=y, **named)
    if forecast is not None:
        kind("forecast", forecast, shape=12)


def below(name, edges):
    return lambda draws: (draws[name].reshape(len(draws[name]), -1, 1) < edges).reshape(
        len(draws[name]), -1
    )


def segment_evidences(y):
    """Of the counts from i to j under a LogNormal(3, 1) rate, for each i and j."""
    grid = np.linspace(-2, 8, 1001)
    each = np.nan_to_num(stats.poisson.logpmf(y, np.exp(grid)[:, None]))
    totals = np.c_[np.zeros(1001), each.cumsum(axis=1)]
    prior = special.log_softmax(stats.norm.logpdf(grid, 3))[:, None, None]
    return special.logsumexp(prior + totals[:, None, :] - totals[:, :, None], axis=0)


def changes(y, count, forecast=False):
    t = np.arange(n := y.size)
    k = pm.DiscreteUniform(
        "k", 1, n - 1, shape=count, initval=n * np.arange(1, count + 1) // (count + 1)
    )
    pm.Potential("order", pt.switch(pt.all(k[:-1] < k[1:]), 0, -np.inf))
    r = pm.LogNormal("r", 3, 1, shape=count + 1)
    observe(pm.Poisson, r[(t[:, None] >= k).sum(1)], y=y, forecast=r[-1] if forecast else None)
    segments = np.where(np.tri(n + 1, dtype=bool), -np.inf, segment_evidences(y))
    before, after = [segments[0]], [segments[:, n]]
    for _ in range(count - 1):
        before.append(special.logsumexp(before[-1][:, None] + segments, axis=0))
        after.insert(0, special.logsumexp(segments + after[0], axis=1))
    totals, edges = (
        special.softmax(np.add(before, after), axis=1).cumsum(axis=1),
        n * np.array([3, 5, 9]) // 10,
    )
    return below("k", edges), totals[:, edges - 1].ravel()


def real_changes(y):
    t, ordered = np.arange(n := y.size), pm.distributions.transforms.ordered
    k = pm.Uniform("k", 0, n - 1, shape=2, transform=ordered, initval=[20, 50])
    observe(pm.Poisson, pm.LogNormal("r", 3, 1, shape=3)[(t[:, None] >= k).sum(1)], y=y)
    logs = segment_evidences(y)
    logs = logs[0, 1:n, None] + logs[1:n, 1:n] + logs[1:n, n]
    weights = special.softmax(np.where(np.tri(n - 1, dtype=bool), -np.inf, logs))
    truth = np.array([weights[:30].sum()])
    return lambda draws: draws["k_chain__"][:, :1] < special.logit(30 / (n - 1)), truth


def epidemic(y):
    """A start and a duration."""
    t, a, b = np.arange(n := y.size), pm.Normal("a", 3, 1), pm.Normal("b")
    k, w = pm.DiscreteUniform("k", 0, n - 1), pm.DiscreteUniform("w", 1, 120)
    observe(pm.Poisson, pt.exp(a + b * ((t >= k) & (t < k + w))), y=y)
    ends, totals = np.minimum(t[:, None] + np.arange(1, 121), n), np.r_[0, y.cumsum()]
    counts, lengths = totals[ends] - totals[t, None], ends - t[:, None]
    parts = (counts, lengths), (y.sum() - counts, n - lengths)
    inside, outside = (np.log(count / length) for count, length in parts)
    logs = sum(special.gammaln(count) - count * np.log(length) for count, length in parts)
    logs += stats.norm.logpdf(outside, 3) + stats.norm.logpdf(inside - outside)
    return below("k", 200), np.array([special.softmax(logs)[:200].sum()])


def many_series(y):
    t = np.arange(n := y.shape[1])
    k, r = (
        pm.DiscreteUniform("k", 1, n - 1, shape=len(y)),
        pm.LogNormal("r", 3, 1, shape=(2, len(y), 1)),
    )
    observe(pm.Poisson, pt.switch(t < k[:, None], r[0], r[1]), y=y)
    logs = [x[0, 1:n] + x[1:n, n] for x in map(segment_evidences, y)]
    return below("k", n // 2), special.softmax(logs, axis=1)[:, : n // 2 - 1].sum(axis=1)


def bump(y, forecast=False):
    t, seen = np.arange(n := y.size), ~np.isnan(y)
    k, a, w = pm.DiscreteUniform("k", 0, n - 1), pm.HalfNormal("a", 3), pm.LogNormal("w", 2, 1)
    b = pm.Normal("b")
    observe(
        pm.Normal, b + a * pt.exp(-0.5 * ((t - k) / w) ** 2), y=y, forecast=b if forecast else None
    )
    logs, y = np.linspace(-3, 7, 201), y[seen]
    shapes = np.exp(-0.5 * ((t[seen] - t[:, None, None]) / np.exp(logs)[:, None]) ** 2)
    sums, shrunk = shapes.sum(axis=2), 1 + y.size
    precision, slope = (
        (shapes**2).sum(axis=2) - sums**2 / shrunk + 1 / 9,
        shapes @ y - sums * y.sum() / shrunk,
    )
    z = slope / np.sqrt(precision)
    weights = z**2 / 2 + special.log_ndtr(z) - np.log(precision) / 2 + stats.norm.logpdf(logs, 2)
    edges = n * np.array([1, 2, 3]) // 4
    return below("k", edges), special.softmax(special.logsumexp(weights, axis=1)).cumsum()[
        edges - 1
    ]


def glm_evidence(x, y, is_logistic, rng):
    """Under Normal(0, 5) coefficients, by importance sampling from Laplace's approximation."""

    def log_joint(b):
        eta = b @ x.T
        cumulant = np.logaddexp(0, eta) if is_logistic else np.exp(eta)
        return eta @ y - cumulant.sum(axis=-1) + stats.norm.logpdf(b, 0, 5).sum(axis=-1)

    b = np.zeros(x.shape[1])
    for _ in range(100 if b.size else 0):
        mean = special.expit(x @ b) if is_logistic else np.exp(x @ b)
        precision = x.T * (mean * (1 - mean * is_logistic)) @ x + np.eye(b.size) / 25
        step = np.linalg.solve(precision, x.T @ (y - mean) - b / 25)
        b += step / max(1, np.abs(x @ step).max())
        if np.abs(step).max() < 1e-4:
            proposal = stats.multivariate_t(b, np.linalg.inv(precision), df=10)
            draws = proposal.rvs(400, rng).reshape(400, -1)
            return special.logsumexp(log_joint(draws) - proposal.logpdf(draws)) - np.log(400)
    return log_joint(b)


def selection(x, y, is_logistic, chance=0.2):
    """Beyond the first three columns the truth has models of at most one more, which is a bound
    within 0.01 where those are noise."""
    size, seen, rng = x.shape[1], ~np.isnan(y), np.random.default_rng(0)
    eta = x @ (pm.Bernoulli("g", chance, shape=size) * pm.Normal("b", 0, 5, shape=size))
    observe(pm.Bernoulli, logit_p=eta, y=y) if is_logistic else observe(
        pm.Poisson, pt.exp(eta), y=y
    )
    others = [
        x
        for count in range(3 if size < 9 else 2)
        for x in itertools.combinations(range(3, size), count)
    ]
    states = np.array(
        [np.r_[g, np.isin(np.arange(3, size), x)] for g in np.ndindex(2, 2, 2) for x in others],
        bool,
    )
    logs = [glm_evidence(x[seen][:, g], y[seen], is_logistic, rng) for g in states]
    weights = special.softmax(logs + special.logit(chance) * states.sum(axis=1))
    return lambda draws: draws["g"][:, :3], weights @ states[:, :3]


def switched_effects(y, scale=0.5, forecast=False, kind=pm.Normal):
    z, a, e = pm.Bernoulli("z", 0.5), pm.Normal("a", 3, 1), kind("e", 0, scale, shape=y.size)
    observe(pm.Poisson, pt.exp(a + z * e), y=y, forecast=pt.exp(a) if forecast else None)
    counts, repeats = np.unique(y[~np.isnan(y)], return_counts=True)
    grid = np.log(np.nanmean(y)) + np.linspace(-1, 1, 801) * min(0.6, 5 / np.sqrt(y.size))
    effects = np.linspace(-6, 6, 241) if kind is pm.Normal else np.linspace(-14, 14, 1121)
    prior = special.log_softmax(-(effects**2) / 2 if kind is pm.Normal else -np.abs(effects))
    rates = np.exp(grid[:, None, None] + scale * effects)
    mixed = stats.poisson.logpmf(counts[:, None], rates) + prior
    each = stats.poisson.logpmf(counts, np.exp(grid)[:, None]), special.logsumexp(mixed, axis=2)
    off, on = (special.logsumexp(x @ repeats + stats.norm.logpdf(grid, 3)) for x in each)
    return lambda draws: draws["z"][:, None], special.expit([on - off])


def sign(y, centre=0.3, forecast=False):
    """The likelihood is even, and the level's size is known to within about 0.02."""
    mu = pm.Normal("mu", centre, 1)
    x = pm.Normal("x", mu, pm.HalfNormal("s", 0.1), shape=y.size)
    observe(pm.Poisson, 20 * x**2, y=y, forecast=20 * mu**2 if forecast else None)
    size = np.nanmean(np.sqrt(y / 20))
    return lambda draws: draws["mu"][:, None] > 0, special.expit([2 * centre * size])


def added_jumps(y, hazard):
    """The truth has up to three changes in a short series, and two in a long one."""
    c, j = pm.Bernoulli("c", hazard, shape=y.size - 1), pm.Normal("j", 0, 5, shape=y.size)
    observe(pm.Normal, pt.cumsum(pt.concatenate([[1], c]) * j), y=y)
    counts, sums = (np.cumsum(x[::-1])[::-1] for x in (~np.isnan(y), np.nan_to_num(y)))
    logs, most = [], 4 if y.size <= 40 else 3 if y.size <= 100 else 2
    for count in range(most + 1):
        places = np.array([(0, *x) for x in itertools.combinations(range(1, y.size), count)])
        precision = counts[np.maximum(places[:, :, None], places[:, None])] + np.eye(count + 1) / 25
        squares = (sums[places] * np.linalg.solve(precision, sums[places][..., None])[..., 0]).sum(
            axis=1
        )
        own = squares / 2 - np.linalg.slogdet(25 * precision)[1] / 2
        logs.append(special.logsumexp(own) + count * special.logit(hazard))
    return lambda draws: draws["c"].sum(axis=1)[:, None] < [1, 2], special.softmax(logs).cumsum()[
        :2
    ]


def period(t, y, true, forecast=False, is_switched=False):
    p, b = pm.Uniform("P", 1, 50), pm.Normal("b", 0, 2, shape=2)
    mean = b[0] * pt.sin(2 * np.pi * t / p) + b[1] * pt.cos(2 * np.pi * t / p)
    mean *= pm.Bernoulli("z", 0.5) if is_switched else 1
    observe(pm.Normal, mean, y=y, forecast=b[1] if forecast else None)
    frequencies, seen = np.linspace(1 / 50, 1, 60_000), ~np.isnan(y)
    angles = 2 * np.pi * frequencies[:, None] * t[seen]
    x = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    precision, slopes = x @ x.swapaxes(1, 2) + np.eye(2) / 4, x @ y[seen]
    squares = (slopes * np.linalg.solve(precision, slopes[..., None])[..., 0]).sum(axis=1)
    prior = special.log_softmax(-2 * np.log(frequencies))
    logs = squares / 2 - np.linalg.slogdet(4 * precision)[1] / 2
    weights = special.softmax(prior + (np.logaddexp(logs, 0) if is_switched else logs))
    edges = np.array([0.97 * true, 1.03 * true, 25])
    truth = weights @ (1 / frequencies[:, None] < edges)
    return below("P_interval__", special.logit((edges - 1) / 49)), truth


def bumps(rng, n=300, wide=(0.9, 90), narrow=(6.5, 231)):
    t = np.arange(n)
    mean = sum(
        a * np.exp(-0.5 * ((t - k) / w) ** 2) for (a, k), w in ((wide, n / 15), (narrow, 0.7))
    )
    return mean + rng.normal(size=n)


def collinear(rng, size, is_logistic, strength=6.0, n=300):
    x = rng.normal(size=(n, size))
    x[:, 1] = x[:, 0] + 0.15 * rng.normal(size=n)
    eta = strength * (x[:, 0] - x[:, 1]) + x[:, 2]
    return x, 1.0 * (
        rng.binomial(1, special.expit(eta)) if is_logistic else rng.poisson(np.exp(eta / 2))
    )


def short_segment(rng, n=200, height=4.5, at=100):
    return rng.normal(size=n) + height * (np.abs(np.arange(n) - at - 1) <= 1)


def sampled_sine(rng, true=3.7, amplitude=1.5):
    t = np.sort(rng.uniform(0, 1000, 60))
    return t, amplitude * np.sin(2 * np.pi * t / true + 1) + rng.normal(size=60)


STEPS = np.random.default_rng(6).poisson(np.repeat([20, 32, 20, 42], [20, 25, 30, 5]))
RUNS = [41, 99, 90, 2, 68]
CASES = {
    "a forecast": lambda rng: changes(STEPS, 2, True),
    "a bump": lambda rng: bump(bumps(rng)),
    "logistic selection": lambda rng: selection(*collinear(rng, 12, True), True),
    "effects switched on": lambda rng: switched_effects(
        rng.poisson(30 * np.exp(rng.normal(0, 0.35, 60)))
    ),
    "a sign": lambda rng: sign(rng.poisson(20 * (1 + 0.3 * np.sin(np.arange(100) / 10)) ** 2)),
    "a short segment": lambda rng: added_jumps(short_segment(rng), 0.005),
    "a period": lambda rng: period(*sampled_sine(rng), 3.7),
    "50 logistic": lambda rng: selection(*collinear(rng, 50, True), True, 0.05),
    "50 Poisson": lambda rng: selection(*collinear(rng, 50, False), False, 0.05),
    "1,000 effects": lambda rng: switched_effects(
        rng.poisson(30 * np.exp(rng.normal(0, 0.05, 1000))), 0.06
    ),
    "1,000 strong effects": lambda rng: switched_effects(
        rng.poisson(30 * np.exp(rng.normal(0, 0.35, 1000)))
    ),
    "effects with kinks": lambda rng: switched_effects(
        rng.poisson(20 * np.exp(rng.normal(0, 0.17, 150))), 0.25, kind=pm.Laplace
    ),
    "real changes": lambda rng: real_changes(STEPS),
    "an epidemic": lambda rng: epidemic(rng.poisson(np.repeat([20, 23.5, 20, 47, 20], RUNS))),
    "any period": lambda rng: period(*sampled_sine(rng, amplitude=1.3), 3.7, is_switched=True),
    "spare changes": lambda rng: changes(rng.poisson(np.repeat([20, 45], 30)), 5),
    "many series": lambda rng: many_series(rng.poisson(np.repeat([15, 30, 15], 10), (20, 30))),
}


def random_model(rng, number):
    """Of each kind in turn, near where its modes weigh alike; a third have gaps or a forecast."""
    has_gaps, forecast = rng.random(2) < 1 / 3

    def gapped(y):
        return np.where(has_gaps & (rng.random(y.shape) < 0.06), np.nan, y)

    kind = number % 7
    if kind == 0:
        lengths = 4 + rng.multinomial(50, rng.dirichlet(np.ones(rng.integers(2, 5))))
        rates = np.repeat(rng.choice([15, 24, 38], lengths.size), lengths)
        return changes(gapped(rng.poisson(np.resize(rates, 66))), int(rng.integers(1, 5)), forecast)
    if kind == 1:
        wide, narrow = (
            (rng.uniform(0.8, 1.6), rng.uniform(10, 110)),
            (rng.uniform(3, 7), rng.integers(120)),
        )
        return bump(gapped(bumps(rng, 120, wide, narrow)), forecast)
    if kind == 2:
        x, y = collinear(rng, 7, is_logistic := rng.random() < 0.5, rng.uniform(2, 8), 120)
        return selection(x, gapped(y), is_logistic)
    if kind == 3:
        y = rng.poisson(30 * np.exp(rng.normal(0, rng.uniform(0.1, 0.25), 60)))
        return switched_effects(gapped(y), rng.choice([0.2, 0.5]), forecast)
    if kind == 4:
        y = rng.poisson(20 * (1 + rng.uniform(0, 0.3) * np.sin(np.arange(50) / 5)) ** 2)
        return sign(gapped(y), rng.uniform(-1, 1), forecast)
    if kind == 5:
        return added_jumps(
            gapped(short_segment(rng, 40, rng.uniform(2, 5), rng.integers(3, 34))), 0.01
        )
    t, y = sampled_sine(rng, true := rng.uniform(2, 20), rng.uniform(0.7, 1.6))
    return period(t, gapped(y), true, forecast)


def verdict(model, steps, events, truth, seed=0, chains=4, count=1000, tune=1000):
    """Whether every chain is right, or R-hat flags the run, or it is wrong; and their means.

    A chain is right within 4.5 Monte Carlo errors, and 0.01 for the truth's. It has to have some 25
    effective draws, so a chain that hardly moves cannot be right by a wide error.
    """
    start = model.initial_point()
    runs = [run_steps(steps, model, count, [seed, i], start, tune) for i in range(chains)]
    found = np.array([events(run) for run in runs], float)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        sizes = [[az.ess(x[None], method="mean") if x.std() else 25 for x in y.T] for y in found]
        rhats = [az.rhat(x, method="split") if x.std() else 1 for x in found.transpose(2, 0, 1)]
    errors = np.sqrt(truth * (1 - truth) / np.clip(sizes, 25, count))
    errors = np.where(found.std(axis=1) > 0, errors, 0.02 / 4.5)
    means = found.mean(axis=1)
    if np.all(np.abs(means - truth) < 4.5 * errors + 0.01):
        return "right", means
    return "wrong" if np.all(np.less(rhats, 1.01)) else "flagged", means
