"""Several change points, and an unknown number of them, against closed forms."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import PLAIN, assert_frequencies, assert_geweke, assert_mean, run_steps
from tests.segments import (
    assert_chain,
    changes_posterior,
    gamma_poisson,
    indicator_posterior,
    normal_evidence,
    ordered,
    student_evidence,
    weights_of,
)

T = np.arange(12)
COUNTS = np.array([3, 4, 2, 9, 7, 2, 0, 1, 3, 0, 6, 4])
LEVELS = np.array([0.3, -0.5, 0.1, 2.2, 1.4, 2.9, 0.8, 1.1, -1.2, 0.5, 3.4, 0.2])
DESIGN = np.c_[np.ones(12), (T - 5) / 4]


def segments_of(k, t=T):
    return (t[:, None] > k).sum(axis=1)


def masks(a, b, t):
    return [t <= a, (t > a) & (t <= b), t > b]


ORDERED = {
    "count": lambda k, r, t: r[segments_of(k, t)],
    "switches": lambda k, r, t: pt.switch(t <= k[0], r[0], pt.switch(t <= k[1], r[1], r[2])),
    "sum of masks": lambda k, r, t: sum(m * r[j] for j, m in enumerate(masks(k[0], k[1], t))),
    "stacked masks": lambda k, r, t: pt.stack(masks(k[0], k[1], t), axis=1) @ r,
    "float masks": lambda k, r, t: r @ pt.stack(masks(k[0], k[1], t)).astype(float),
    "searchsorted": lambda k, r, t: r[pt.searchsorted(k, t)],
    "clip": lambda k, r, t: r[pt.clip(t - k[0], 0, 1) + pt.clip(t - k[1], 0, 1)],
}
UNORDERED = {
    "count": ORDERED["count"],
    "extremes": lambda k, r, t: ORDERED["sum of masks"](
        [pt.minimum(k[0], k[1]), pt.maximum(k[0], k[1])], r, t
    ),
    "sort": lambda k, r, t: ORDERED["switches"](pt.sort(k), r, t),
    "search in sort": lambda k, r, t: r[pt.searchsorted(pt.sort(k), t)],
}


def two_changes(spelling, y, is_ordered):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, y.size - 2, shape=2)
        if is_ordered:
            ordered(k)
        pm.Poisson("y", spelling(k, pm.Gamma("r", 2, 0.2, shape=3), np.arange(y.size)), observed=y)
    return model


@pytest.mark.parametrize("spelling", ORDERED)
@pytest.mark.long_after(2)
def test_two_ordered_changes_are_independent_draws(spelling, caplog):
    model = two_changes(ORDERED[spelling], COUNTS, True)
    step = pmxs.ChangePointGibbs("k", integrate_out="r", model=model)
    k = run_steps([step], model, 4000, tune=10)["k"]
    assert_frequencies(k, *changes_posterior(12, 2, lambda s: gamma_poisson(COUNTS[s], 2, 0.2)))
    assert az.ess(k[None, :, 0]) > 3000 and "slower path" not in caplog.text


@pytest.mark.parametrize("spelling", UNORDERED)
@pytest.mark.long
def test_changes_without_an_order_may_tie_and_swap(spelling):
    model = two_changes(UNORDERED[spelling], COUNTS, False)
    step = pmxs.ChangePointGibbs("k", integrate_out="r", model=model)
    states = np.array(list(itertools.product(range(11), repeat=2)))
    logp = [sum(gamma_poisson(y, 2, 0.2) for y in np.split(COUNTS, np.sort(k) + 1)) for k in states]
    k = run_steps([step], model, 10_000, tune=10)["k"]
    assert_frequencies(k[::2], states, special.softmax(logp))
    del step._chain.moves[1:]  # the moves that follow the joint one would hide its errors
    k = run_steps([step], model, 2000, tune=10)["k"]
    assert_mean(k[:, 0] == k[:, 1], special.softmax(logp) @ (states[:, 0] == states[:, 1]))


@pytest.mark.parametrize("spelling", ["ordered", "extremes", "sort"])
@pytest.mark.long
def test_no_chain_sits_on_an_outlier(spelling):
    y = np.random.default_rng(0).poisson(15, 75)
    y[15], y[55:57] = 50, 55
    model = two_changes(UNORDERED.get(spelling, ORDERED["count"]), y, spelling == "ordered")
    steps, start = pmxs.auto_steps(model), model.initial_point() | {"k": np.array([14, 15])}
    for seed in range(3):
        k = np.sort(run_steps(steps, model, 100, seed, start, tune=5)["k"])
        assert np.all(k == [54, 56], axis=1).mean() > 0.95


def mean_and_variance(segment, size, y=LEVELS):
    v = pm.InverseGamma("v", 3, 2, shape=size)
    mu = pm.Normal("mu", 1, pt.sqrt(4 * v), shape=size)
    pm.Normal("y", mu[segment], pt.sqrt(v)[segment], observed=y)
    return lambda s: student_evidence(y[s] - 1, np.ones((y[s].size, 1)), [[4.0]], 3, 2)


def mean_and_precision(segment, size):
    tau = pm.Gamma("tau", 3, 2, shape=size)
    mu = pm.Normal("mu", 1e6 + 1, tau=tau / 4, shape=size)
    pm.Normal("y", mu[segment], tau=tau[segment], observed=1e6 + LEVELS)
    return lambda s: student_evidence(LEVELS[s] - 1, DESIGN[s, :1], [[4.0]], 3, 2)


def regression(segment, size):
    beta = pm.Normal("beta", 0, [2, 1], shape=(size, 2))
    pm.Normal("y", (DESIGN * beta[segment]).sum(axis=1), 0.8, observed=LEVELS)
    return lambda s: normal_evidence(LEVELS[s], DESIGN[s], np.diag([4.0, 1.0]), 0.8)


def regression_and_variance(segment, size):
    v, cov = pm.InverseGamma("v", 3, 2, shape=size), np.array([[3, 1], [1, 2.0]])
    beta = pm.MvNormal("beta", np.zeros(2), v[:, None, None] * cov)
    pm.Normal("y", (DESIGN * beta[segment]).sum(axis=1), pt.sqrt(v[segment]), observed=LEVELS)
    return lambda s: student_evidence(LEVELS[s], DESIGN[s], cov, 3, 2)


def rates(segment, size):
    pm.Poisson("y", pm.Gamma("r", 2, 0.5, shape=size)[segment], observed=COUNTS)
    return lambda s: gamma_poisson(COUNTS[s], 2, 0.5)


def shares(segment, size):
    pm.Binomial("y", 10, pm.Beta("p", 2, 3, shape=size)[segment], observed=COUNTS)
    return lambda s: (
        special.betaln(2 + COUNTS[s].sum(), 3 + (10 - COUNTS[s]).sum()) - special.betaln(2, 3)
    )


def several_series(segment, size):
    counts = np.stack([COUNTS, COUNTS[::-1] // 3])
    pm.Poisson("y", pm.Gamma("r", 2, 0.5, shape=(2, size))[:, segment], observed=counts)
    pm.Normal("x", pm.Normal("mu", 0, 2, shape=size)[segment], 1.5, observed=LEVELS)
    return lambda s: (
        sum(gamma_poisson(y[s], 2, 0.5) for y in counts)
        + normal_evidence(LEVELS[s], DESIGN[s, :1], [[4.0]], 1.5)
    )


def categories(segment, size):
    y, a = COUNTS // 4, np.array([1, 2, 0.5, 1])  # the last is never seen
    pm.Categorical("y", pm.Dirichlet("w", a, shape=(size, 4))[segment], observed=y)

    def log_beta(a):
        return special.gammaln(a).sum() - special.gammaln(a.sum())

    return lambda s: log_beta(a + np.bincount(y[s], minlength=4)) - log_beta(a)


KINDS = [
    rates,
    shares,
    mean_and_variance,
    mean_and_precision,
    regression,
    regression_and_variance,
    several_series,
    categories,
]


def all_out(model, name):
    others = [rv for rv in model.free_RVs if rv.name != name]
    return pmxs.ChangePointGibbs(name, integrate_out=others, model=model)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("kind", KINDS[2:])
@pytest.mark.long_after(2)
def test_each_kind_of_segment(kind, count):
    with pm.Model() as model:
        k = ordered(pm.DiscreteUniform("k", 0, 10, shape=count))
        evidence = kind(segments_of(k), count + 1)
    draws = run_steps([all_out(model, "k")], model, 4000, tune=10)["k"]
    assert_frequencies(draws, *changes_posterior(12, count, evidence))
    assert az.ess(draws[None, :, 0]) > 3000


def labels_of(change):
    return pt.concatenate([[0], pt.cumsum(change)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long_after(2)
def test_an_unknown_number_matches_enumeration(kind):
    with pm.Model() as model:
        evidence = kind(labels_of(pm.Bernoulli("change", 0.2, shape=11)), 12)
    draws = run_steps([all_out(model, "change")], model, 4000, tune=10)["change"]
    assert_frequencies(draws, *indicator_posterior(12, evidence, lambda c: c.sum() * np.log(0.25)))
    assert az.ess(draws.sum(axis=1)[None]) > 3000


@pytest.mark.parametrize(
    "count",
    [
        lambda c: c[0].set(1).cumsum() - 1,
        lambda c: c.cumsum() - c[0],
        lambda c: labels_of(c[1:]),
        lambda c: (c * (T > 0)).cumsum(),
    ],
    ids=["set", "subtracted", "sliced", "masked"],
)
@pytest.mark.long
def test_a_first_indicator_that_does_not_count(count):
    with pm.Model() as model:
        evidence = rates(count(pm.Bernoulli("change", 0.2, shape=12)), 12)
    draws = run_steps(pmxs.auto_steps(model), model, 4000, tune=10)["change"]
    truth = indicator_posterior(12, evidence, lambda c: c.sum() * np.log(0.25))
    assert_frequencies(draws[:, 1:], *truth)
    assert_mean(draws[:, 0], 0.2)
    assert az.ess(draws[None, :, 1:].sum(axis=2)) > 3000


def test_a_long_series_with_a_level_for_each_point():
    y = np.random.default_rng(0).normal(6.0 * np.searchsorted([4000, 4003], np.arange(12_000)))
    with pm.Model() as model:
        segment = labels_of(pm.Bernoulli("change", 1e-5, shape=y.size - 1))
        pm.Normal("y", pm.Normal("level", 0, 10, shape=y.size)[segment], observed=y)
    shares = run_steps([all_out(model, "change")], model, 50, tune=50)["change"].mean(axis=0)
    assert np.flatnonzero(shares > 0.5).tolist() == [4000, 4003]


def lognormal_rates(y, first):
    with pm.Model() as model:
        k = ordered(pm.DiscreteUniform("k", 0, y.size - 2, shape=2, initval=first))
        r = pm.LogNormal("r", 2, 1, shape=3)
        pm.Poisson("y", r[segments_of(k, np.arange(y.size))], observed=y)
    return model


def test_changes_carry_their_rates_out_of_a_poor_mode():
    y = np.random.default_rng(0).poisson(np.repeat([20, 30, 20, 60], [80, 120, 280, 120]))
    model = lognormal_rates(y, [479, 556])
    start = model.initial_point() | {"r_log__": np.log([22.5, 60, 60])}
    steps = pmxs.auto_steps(model)
    for step in steps:
        step._start._scatter = lambda point, rng, others: point
    for seed in range(3):
        k = run_steps(steps, model, 20, seed, start, tune=100)["k"]
        assert np.abs(k - [200, 479]).max() < 15


@pytest.mark.long
def test_the_move_that_carries_rates_is_exact_on_its_own():
    model, grid = lognormal_rates(COUNTS, [3, 7]), np.linspace(-4, 7, 20_000)
    step = pmxs.ChangePointGibbs("k", carry="r", model=model)
    del step._chain.moves[0]
    draws = run_steps(
        [step, pmxs.CompiledNUTS("r", carry=False, model=model)], model, 12_000, tune=300
    )

    def logp(s):
        return COUNTS[s].sum() * grid - COUNTS[s].size * np.exp(grid) - (grid - 2) ** 2 / 2

    states, truth = changes_posterior(12, 2, lambda s: special.logsumexp(logp(s)))
    assert_chain(draws["k"], states, truth, least_ess=300)
    each = np.array([[logp(slice(start, end)) for end in range(13)] for start in range(13)])
    below, ends = special.softmax(each, axis=2).cumsum(axis=2), draws["k"] + 1
    starts, ends = np.insert(ends, 0, 0, axis=1), np.insert(ends, 2, 12, axis=1)
    ranks = below[starts, ends, grid.searchsorted(draws["r_log__"])]
    assert_mean(np.c_[ranks, abs(ranks - 0.5).mean(axis=1)], [0.5, 0.5, 0.5, 0.25])


def test_a_start_and_a_duration_jump_together():
    y = np.r_[COUNTS[:8], 30, 34, 28, 31]  # the end is certain, so neither can move alone
    with pm.Model() as model:
        k, d = pm.DiscreteUniform("k", 0, 10), pm.DiscreteUniform("d", 1, 11)
        pm.Poisson("y", pm.Gamma("r", 2, 0.2, shape=3)[1 * (T > k) + (T > k + d)], observed=y)
    states = np.array(list(itertools.product(range(11), range(1, 12))))
    logp = [sum(gamma_poisson(x, 2, 0.2) for x in np.split(y, s.cumsum() + 1)) for s in states]
    draws = run_steps(pmxs.auto_steps(model), model, 8000, tune=20)
    assert az.ess(draws["k"][None]) > 2000
    assert_chain(np.c_[draws["k"], draws["d"]], states, special.softmax(logp), least_ess=100)


def test_the_parameters_follow_their_segments():
    with pm.Model() as model:
        evidence = mean_and_variance(labels_of(pm.Bernoulli("change", 0.2, shape=11)), 12)
    draws = run_steps([all_out(model, "change")], model, 8000)
    states, truth = indicator_posterior(12, evidence, lambda c: c.sum() * np.log(0.25))
    lengths = np.c_[states, np.ones(len(states))].argmax(axis=1) + 1
    sums, squares = np.cumsum(LEVELS - 1)[lengths - 1], np.cumsum((LEVELS - 1) ** 2)[lengths - 1]
    mean = sums / (lengths + 0.25)
    variance = (2 + (squares - mean * sums) / 2) / (2 + lengths / 2)
    assert_mean(draws["mu"][:, 0], 1 + truth @ mean)
    assert_mean((draws["mu"][:, 0] - 1) ** 2, truth @ (mean**2 + variance / (lengths + 0.25)))
    assert_mean(np.exp(draws["v_log__"][:, 0]), truth @ variance)


def capped(change):
    pm.Potential("cap", pt.switch(change.sum() <= 2, 0, -np.inf))
    return 3, lambda c: 0 if c.sum() <= 2 else -np.inf


def capped_by_label(change):
    pm.Potential("cap", pt.switch(labels_of(change) < 2, 0, -np.inf))
    return 2, lambda c: 0 if c.sum() < 2 else -np.inf


def penalised(change):
    pm.Potential("penalty", -0.3 * (change.sum() - 4) ** 2)
    return 12, lambda c: -0.3 * (c.sum() - 4) ** 2


def kept_apart(change):
    pm.Potential("apart", pt.switch(change[1:] + change[:-1] > 1, -np.inf, 0))
    return 12, lambda c: -np.inf if np.any(c[1:] & c[:-1]) else 0


def clustered(change):
    pm.Potential("runs", 1.5 * (change[1:] * change[:-1]).sum())
    return 12, lambda c: 1.5 * (c[1:] & c[:-1]).sum()


@pytest.mark.parametrize("tie", [capped, capped_by_label, penalised, kept_apart, clustered])
@pytest.mark.long
def test_indicators_under_a_potential(tie):
    hazard = np.linspace(0.1, 0.4, 11)
    with pm.Model() as model:
        change = pm.Bernoulli("change", hazard)
        size, log_tie = tie(change)
        evidence = rates(labels_of(change), size)
    draws = run_steps(pmxs.auto_steps(model), model, 6000, tune=50)["change"]
    assert_chain(
        draws, *indicator_posterior(12, evidence, lambda c: c @ special.logit(hazard) + log_tie(c))
    )


@pytest.mark.long
def test_an_unknown_hazard_and_noise():
    with pm.Model() as model:
        change = pm.Bernoulli("change", pm.Beta("p", 2, 6), shape=11)
        level = pm.Normal("level", 0, 2, shape=12)[labels_of(change)]
        pm.Normal("y", level, pm.Uniform("sigma", 0.5, 2), observed=LEVELS)
    sigmas = np.linspace(0.5, 2, 41)[1::2]

    def evidence(s):
        return np.array([normal_evidence(LEVELS[s], DESIGN[s, :1], [[4.0]], x) for x in sigmas])

    truth = indicator_posterior(12, evidence, lambda c: special.betaln(2 + c.sum(), 17 - c.sum()))
    assert_chain(run_steps(pmxs.auto_steps(model), model, 8000, tune=200)["change"], *truth)


def test_what_governs_the_rates_is_drawn_without_them():
    with pm.Model() as model:
        change, b = pm.Bernoulli("change", 0.2, shape=11), pm.Uniform("b", 0.1, 2)
        pm.Poisson("y", pm.Gamma("r", 2, b, shape=300)[labels_of(change)], observed=COUNTS)
    grid = np.linspace(0.1, 2, 81)[1::2]
    truth = indicator_posterior(
        12, lambda s: gamma_poisson(COUNTS[s], 2, grid), lambda c: c.sum() * np.log(0.25)
    )
    draws = run_steps(pmxs.auto_steps(model), model, 3000, tune=200)
    assert_chain(draws["change"], *truth)
    assert az.ess(draws["b_interval__"][None]) > 1000


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.long
def test_variances_that_do_not_integrate_out_move_with_their_segments(is_listed):
    y = np.r_[0.1, -0.1, 0.05, 0, 6, -5, 8, -7, 3.1, 2.9, 3, 3.05]
    with pm.Model() as model:
        segment = labels_of(pm.Bernoulli("change", 0.2, shape=11))
        mu, v = pm.Normal("mu", 0, 3, shape=12), pm.InverseGamma("v", 1, 0.1, shape=12)
        pm.Normal("y", mu[segment], pt.sqrt(v[segment]), observed=y)
    steps = [all_out(model, "change")] if is_listed else pmxs.auto_steps(model)
    variances = stats.invgamma(1, scale=0.1).ppf(special.expit(x := np.linspace(-12, 12, 97)))
    weights = stats.logistic.pdf(x) / 4

    def evidence(s):
        each = [normal_evidence(y[s], DESIGN[s, :1], [[9.0]], np.sqrt(v)) for v in variances]
        return special.logsumexp(each, b=weights)

    truth = indicator_posterior(12, evidence, lambda c: c.sum() * np.log(0.25))
    assert_chain(run_steps(steps, model, 20_000, tune=200)["change"], *truth, least_ess=300)


@pytest.mark.long
def test_indicators_carry_their_rates_unasked_and_exactly():
    y, grid = COUNTS[1:8], np.linspace(-4, 6, 2000)
    with pm.Model() as model:
        segment = labels_of(pm.Bernoulli("change", 0.25, shape=6))
        pm.Poisson("y", pm.LogNormal("r", 1, 1, shape=7)[segment], observed=y)
        steps = [pmxs.ChangePointGibbs("change"), pmxs.CompiledNUTS("r", carry=False)]
    del steps[0]._chain.moves[0]
    draws = run_steps(steps, model, 6000, tune=200)

    def logp(s):
        prior = special.log_softmax(-((grid - 1) ** 2) / 2)
        return y[s].sum() * grid - y[s].size * np.exp(grid) + prior

    truth = indicator_posterior(
        7, lambda s: special.logsumexp(logp(s)), lambda c: -c.sum() * np.log(3)
    )
    assert_chain(draws["change"], *truth)
    ends = np.c_[draws["change"], np.ones(6000)].argmax(axis=1)
    first = special.softmax([logp(slice(k + 1)) for k in range(7)], axis=1)[ends]
    ranks = (first * (grid < draws["r_log__"][:, :1])).sum(axis=1)
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])


def test_a_prior_for_each_label():
    shapes = np.linspace(1, 8, 12)
    with pm.Model() as model:
        segment = labels_of(pm.Bernoulli("change", 0.2, shape=11))
        pm.Poisson("y", pm.Gamma("r", shapes, 1)[segment], observed=COUNTS)
    states = np.array(list(itertools.product([0, 1], repeat=11)))
    logp = [
        c.sum() * np.log(0.25)
        + sum(
            gamma_poisson(y, a, 1)
            for y, a in zip(np.split(COUNTS, c.nonzero()[0] + 1), shapes, strict=False)
        )
        for c in states
    ]
    draws = run_steps([all_out(model, "change")], model, 6000, tune=50)["change"]
    assert_chain(draws, states, special.softmax(logp))


def test_each_series_has_its_own_indicators():
    y = COUNTS.reshape(2, 6)
    with pm.Model() as model:
        change, r = pm.Bernoulli("change", 0.2, shape=(2, 5)), pm.Gamma("r", 2, 0.5, shape=(2, 6))
        segment = pt.concatenate([np.zeros((2, 1), int), change.cumsum(axis=1)], axis=1)
        pm.Poisson("y", r[np.arange(2)[:, None], segment], observed=y)
    draws = run_steps([all_out(model, "change")], model, 4000, tune=10)["change"]
    for own, counts in zip(draws.swapaxes(0, 1), y, strict=True):
        truth = indicator_posterior(
            6, lambda s, y=counts: gamma_poisson(y[s], 2, 0.5), lambda c: c.sum() * np.log(0.25)
        )
        assert_frequencies(own, *truth)


def long_counts(n=400):
    y = np.random.default_rng(3).poisson(np.repeat([4, 5.5, 4, 9, 7], n // 5))
    y[30:32] = 13
    return y


def filtered(y, log_odds):
    """The probability of a change after each point, by sums over all segments from both ends."""
    n, sums = y.size, np.r_[0, y.cumsum()]
    s, t = np.triu_indices(n + 1, 1)
    m, a = np.full((n + 1, n + 1), -np.inf), 2 + sums[t] - sums[s]
    m[s, t] = special.gammaln(a) - a * np.log(0.5 + t - s) + 2 * np.log(0.5) + log_odds
    forward, backward = np.zeros(n + 1), np.zeros(n + 1)
    for i in range(1, n + 1):
        forward[i] = special.logsumexp(forward[:i] + m[:i, i])
        backward[n - i] = special.logsumexp(backward[n - i + 1 :] + m[n - i, n - i + 1 :])
    return np.exp(forward + backward - forward[n])[1:-1]


@pytest.mark.parametrize(
    ("hazard", "tune", "cap"),
    [(0.02, 200, None), (0.02, 0, None), (0.3, 100, None), (0.02, 100, 60)],
)
@pytest.mark.long
def test_candidates_and_anchors_keep_a_long_series_exact(hazard, tune, cap):
    """The hazard is a variable, which no step draws, so that no forward pass can be kept."""
    y = long_counts()
    with pm.Model() as model:
        change = pm.Bernoulli("change", pm.Beta("p", 100 * hazard, 100 - 100 * hazard), shape=399)
        if cap:
            pm.Potential("cap", pt.switch(change.sum() < cap, 0, -np.inf))
        pm.Poisson("y", pm.Gamma("r", 2, 0.5, shape=cap or 400)[labels_of(change)], observed=y)
        step = pmxs.ChangePointGibbs(change, integrate_out="r")
    draws = run_steps([step], model, 4000, tune=tune)["change"][100:]
    truth, edges = filtered(y, special.logit(hazard)), [0, 29, 30, 31, 32, 120, 200, 280]
    assert_mean(np.add.reduceat(draws, edges, axis=1), np.add.reduceat(truth, edges))
    assert_mean(draws.sum(axis=1), truth.sum())


@pytest.mark.long
def test_a_short_segment_in_doubt_comes_and_goes_with_its_rate():
    y = np.random.default_rng(0).poisson(4, 200)
    y[120:126] = [9, 11, 10, 10, 10, 10]
    with pm.Model() as model:
        segment = labels_of(pm.Bernoulli("change", 0.003, shape=199))
        pm.Poisson("y", pm.Gamma("r", 2, 0.5, shape=200)[segment], observed=y)
        steps = [pmxs.ChangePointGibbs("change"), pmxs.ConjugateGibbs("r")]
    truth, edges = filtered(y, special.logit(0.003)), [0, 115, 123]
    assert 0.2 < truth[115:123].sum() < 0.8
    draws = np.add.reduceat(run_steps(steps, model, 4000, tune=200)["change"], edges, axis=1)
    assert az.ess(draws[None, :, 1]) > 100
    assert_mean(draws, np.add.reduceat(truth, edges))


@pytest.mark.long
def test_candidates_keep_three_changes_exact():
    y = long_counts(150)
    with pm.Model() as model:
        k, b = ordered(pm.DiscreteUniform("k", 0, 148, shape=3), 2), pm.Gamma("b", 1, 2)
        pm.Poisson("y", pm.Gamma("r", 2, b, shape=4)[segments_of(k, np.arange(150))], observed=y)
        step = pmxs.ChangePointGibbs(k, integrate_out="r")
    states, truth = changes_posterior(150, 3, lambda s: gamma_poisson(y[s], 2, 0.5), gap=2)
    draws = run_steps([step], model, 5000, tune=200)["k"]
    assert_mean(draws, truth @ states)
    likeliest = np.bincount(states[:, 1], truth).argmax()
    assert_mean(draws[:, 1] == likeliest, truth @ (states[:, 1] == likeliest))


def test_a_level_that_segments_share():
    with pm.Model() as model:
        k, base, jump = (
            pm.DiscreteUniform("k", 0, 10),
            pm.Normal("base", 0, 2),
            pm.Normal("jump", 0, 3),
        )
        pm.Normal("y", base + jump * (T > k), 0.7, observed=LEVELS)
    logp = [
        normal_evidence(LEVELS, np.c_[np.ones(12), T > k], np.diag([4.0, 9.0]), 0.7) for k in T[:-1]
    ]
    draws = run_steps([all_out(model, "k")], model, 4000, tune=50)["k"]
    assert_chain(draws[:, None], T[:-1, None], special.softmax(logp), least_ess=2500)


def test_a_rate_that_returns():
    with pm.Model() as model:
        k = ordered(pm.DiscreteUniform("k", 0, 10, shape=2))
        pm.Poisson(
            "y", pm.Gamma("r", 2, 0.5, shape=2)[((T > k[0]) & (T <= k[1])) * 1], observed=COUNTS
        )
    states = np.array(list(itertools.combinations(range(11), 2)))
    inside = (T > states[:, :1]) & (T <= states[:, 1:])
    logp = [gamma_poisson(COUNTS[s], 2, 0.5) + gamma_poisson(COUNTS[~s], 2, 0.5) for s in inside]
    assert_chain(run_steps([all_out(model, "k")], model, 4000)["k"], states, special.softmax(logp))


@pytest.mark.parametrize(
    "inside",
    [lambda k: (T > k) & (T <= k + 3), lambda k: abs(T - k) < 2, lambda k: (T >= k) * (T <= k)],
    ids=["between", "abs", "one"],
)
def test_a_window_of_fixed_width(inside, caplog):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 11)
        pm.Poisson(
            "y", pt.switch(inside(k), pm.Gamma("a", 2, 1), pm.Gamma("b", 2, 1)), observed=COUNTS
        )
        step = pmxs.ChangePointGibbs(k, integrate_out=["a", "b"], compile_kwargs=PLAIN)
    logp = [
        gamma_poisson(COUNTS[s], 2, 1) + gamma_poisson(COUNTS[~s], 2, 1) for s in map(inside, T)
    ]
    weights = weights_of(step, model.initial_point())
    np.testing.assert_allclose(special.softmax(weights), special.softmax(logp), rtol=1e-8)
    assert "slower path" not in caplog.text


def test_nested_rates_are_integrated_as_far_as_they_go():
    with pm.Model() as model:
        k, r = pm.DiscreteUniform("k", 0, 10), pm.Gamma("r", 2, pm.Gamma("b", 2, 1), shape=2)
        pm.Poisson("y", r[(T > k) * 1], observed=COUNTS)
    b = stats.gamma(2).ppf(np.linspace(0, 1, 801)[1::2])
    logp = [
        gamma_poisson(COUNTS[: k + 1], 2, b) + gamma_poisson(COUNTS[k + 1 :], 2, b) for k in T[:-1]
    ]
    draws = run_steps([all_out(model, "k")], model, 6000)["k"]
    assert_frequencies(draws[::2], T[:-1, None], special.softmax(special.logsumexp(logp, axis=1)))


def test_masks_that_can_overlap_are_not_taken_for_segments():
    model = two_changes(ORDERED["sum of masks"], COUNTS, False)
    with pytest.raises(pmxs.UnsupportedModelError, match="'r' cannot be integrated out"):
        pmxs.ChangePointGibbs("k", integrate_out="r", model=model)


def test_more_changes_than_rates_is_an_error():
    with pm.Model() as model:
        rates(labels_of(pm.Bernoulli("change", 0.3, shape=11)), 3)
    with pytest.raises(IndexError, match=r"out of bounds.*'change'"):
        run_steps([all_out(model, "change")], model, 100)


def test_a_flat_prior_needs_data_in_every_segment():
    def model_with(first):
        with pm.Model() as model:
            k = ordered(pm.DiscreteUniform("k", first, 10, shape=2, initval=[3, 7]))
            pm.Normal("y", pm.Flat("mu", shape=3)[segments_of(k)], observed=LEVELS)
        return model

    draws = run_steps([all_out(model := model_with(0), "k")], model, 3000)["k"]
    truth = changes_posterior(
        12, 2, lambda s: normal_evidence(LEVELS[s], DESIGN[s, :1], [[1e7]], 1)
    )
    assert_frequencies(draws, *truth)
    with pytest.raises(ValueError, match="proper priors"):
        all_out(model_with(-1), "k")


@pytest.mark.parametrize("is_counted", [True, False])
@pytest.mark.long
def test_geweke(is_counted):
    with pm.Model() as model:
        if is_counted:
            segment = labels_of(x := pm.Bernoulli("x", 0.3, shape=5))
        else:
            segment = segments_of(x := pm.Binomial("x", 5, 0.3, shape=2), np.arange(6))
        mean_and_variance(segment, 6, pm.Data("data", np.zeros(6)))

    def simulate(point, rng):
        labels = (
            np.r_[0, point["x"].cumsum()] if is_counted else segments_of(point["x"], np.arange(6))
        )
        return rng.normal(point["mu"], np.exp(point["v_log__"] / 2), (6, 6))[np.arange(6), labels]

    def moments(draws):
        x, mean = draws["x"], 0.3 if is_counted else 1.5
        squares = (draws["mu"][:, :2] - 1) ** 2 * np.exp(-draws["v_log__"][:, :2])
        pairs = x[:, 0] * x[:, 1]
        return [(x, mean), (pairs, mean**2), (np.exp(-draws["v_log__"][:, :2]), 1.5), (squares, 4)]

    assert_geweke(
        model,
        lambda: [pmxs.ChangePointGibbs(x, integrate_out=["mu", "v"])],
        simulate,
        moments,
        5000,
    )
