"""Labels with their conjugate parameters integrated out, against closed forms of the marginal."""

import tracemalloc

import arviz as az
import discrete_gallery as gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.samplers.categorical.moves.counts import CountsMove
from tests.helpers import assert_frequencies, assert_geweke, assert_mean, run_steps, sample

Y = np.array([0.3, 2.1, -0.6, 1.7, 0.9])
WORDS, DOCUMENTS = np.array([0, 2, 2, 1, 0]), np.array([0, 0, 1, 1, 1])
ANSWERS = np.array([[1, 0], [1, 1], [0, 0], [1, 1], [0, 1]])
PRIOR = np.array([0.5, 1.0, 2.0])


def polya(values, prior):
    """The log probability of a sequence under a Dirichlet of these parameters."""
    after = prior + np.bincount(values, minlength=len(prior))
    return sum(
        s * (special.gammaln(x).sum() - special.gammaln(np.sum(x)))
        for s, x in ((1, after), (-1, prior))
    )


def by_label(z, function):
    return sum(function(z == k, k) for k in range(3) if np.any(z == k))


def labels():
    return pm.Categorical("z", pm.Dirichlet("w", PRIOR), shape=5)


def topics():
    z = pm.Categorical("z", pm.Dirichlet("w", PRIOR, shape=(2, 3))[DOCUMENTS])
    pm.Categorical("y", pm.Dirichlet("p", PRIOR[::-1], shape=(3, 3))[z], observed=WORDS)
    return lambda z: (
        polya(z[:2], PRIOR)
        + polya(z[2:], PRIOR)
        + by_label(z, lambda i, _: polya(WORDS[i], PRIOR[::-1]))
    )


def latent_classes():
    pm.Bernoulli("y", pm.Beta("p", 2, 1, shape=(3, 2))[labels()], observed=ANSWERS)
    return lambda z: (
        polya(z, PRIOR) + by_label(z, lambda i, _: sum(polya(x, [1, 2]) for x in ANSWERS[i].T))
    )


def normal_means(origin=0.0):
    mu = pm.Normal("mu", origin + np.arange(3), 1.5)
    z = labels()
    pm.Normal("y", mu[z], pt.as_tensor(PRIOR)[z], observed=origin + Y)

    def evidence(i, k):
        return stats.multivariate_normal.logpdf(
            Y[i] - k, cov=2.25 + PRIOR[k] ** 2 * np.eye(i.sum())
        )

    return lambda z: polya(z, PRIOR) + by_label(z, evidence)


def far_from_zero():
    return normal_means(1e9)


def student(i, shape):
    return stats.multivariate_t.logpdf(Y[i], shape=shape * 2 / 3, df=6)


def normal_gamma():
    tau, z = pm.Gamma("tau", 3, 2, shape=3), labels()
    pm.Normal("y", pm.Normal("mu", 0, tau=tau / 2)[z], tau=tau[z], observed=Y)
    return lambda z: polya(z, PRIOR) + by_label(z, lambda i, _: student(i, 2 + np.eye(i.sum())))


def one_variance():
    sigma = pm.InverseGamma("variance", 3, 2) ** 0.5
    pm.Normal("y", pm.Normal("mu", 0, 2 * sigma, shape=3)[labels()], sigma, observed=Y)
    return lambda z: polya(z, PRIOR) + student(z >= 0, np.eye(5) + 4 * (z[:, None] == z))


def independent_priors():
    mu, tau, z = pm.Normal("mu", 0, 2, shape=3), pm.Gamma("tau", 3, 2, shape=3), labels()
    pm.Normal("y", mu[z], tau=tau[z], observed=Y)
    nodes, weights = special.roots_genlaguerre(30, 2)

    def evidence(i, _):
        each = [stats.multivariate_normal.pdf(Y[i], cov=4 + 2 / x * np.eye(i.sum())) for x in nodes]
        return np.log(weights @ each / 2)

    return lambda z: polya(z, PRIOR) + by_label(z, evidence)


def rates():
    counts, exposure, z = np.array([0, 7, 2, 9, 1]), np.linspace(1, 2, 5), labels()
    pm.Poisson("y", pm.Gamma("rate", 2, 0.5, shape=3)[z] * exposure, observed=counts)

    def evidence(i, _):
        a = 2 + counts[i].sum()
        return special.gammaln(a) - a * np.log(0.5 + exposure[i].sum()) + 2 * np.log(0.5)

    return lambda z: polya(z, PRIOR) + by_label(z, evidence)


def documents():
    counts = np.array([[2, 0, 1], [0, 3, 0], [1, 1, 1], [0, 2, 1], [3, 0, 0]])
    pm.Multinomial("y", 3, pm.Dirichlet("p", PRIOR, shape=(3, 3))[labels()], observed=counts)
    return lambda z: (
        polya(z, PRIOR)
        + by_label(z, lambda i, _: polya(np.arange(3).repeat(counts[i].sum(0)), PRIOR))
    )


def network():
    (one, other), z = np.triu_indices(5, 1), labels()
    edges = np.array([1, 1, 0, 0, 1, 0, 0, 0, 1, 1])
    pm.Bernoulli("y", pm.Beta("p", 0.5, 0.5, shape=(3, 3))[z[one], z[other]], observed=edges)
    return lambda z: (
        polya(z, PRIOR)
        + sum(polya(edges[3 * z[one] + z[other] == k], [0.5, 0.5]) for k in range(9))
    )


def transitions():
    z = pm.Categorical("z", np.ones(3) / 3, shape=5)
    pm.Potential("chain", pt.log(pm.Dirichlet("moves", PRIOR, shape=(3, 3))[z[:-1], z[1:]]))
    pm.Normal("y", z, observed=Y)
    return lambda z: (
        sum(polya(z[1:][z[:-1] == k], PRIOR) for k in range(3)) - ((Y - z) ** 2).sum() / 2
    )


def tests_without_a_standard():
    z = pm.Categorical("z", [0.5, 0.3, 0.2], shape=5)
    sensitivity, specificity = pm.Beta("se", 3, 1, shape=2), pm.Beta("sp", 4, 1, shape=2)
    pm.Bernoulli("y", pt.switch(z[:, None] > 0, sensitivity, 1 - specificity), observed=ANSWERS)
    return lambda z: (
        np.log([0.5, 0.3, 0.2])[z].sum()
        + sum(polya(x[z > 0], [1, 3]) + polya(x[z == 0], [4, 1]) for x in ANSWERS.T)
    )


def process(w):
    pm.Normal("y", pm.Normal("mu", [0, 0, 1], 1.5)[pm.Categorical("z", w, shape=5)], observed=Y)

    def evidence(i, k):
        return stats.multivariate_normal.logpdf(Y[i] - (k == 2), cov=2.25 + np.eye(i.sum()))

    return lambda z: (
        by_label(z, evidence) + sum(polya(1 * (z[z >= k] > k), [1, 0.7]) for k in range(2))
    )


def stick_breaking_weights():
    return process(pm.StickBreakingWeights("w", 0.7, 2))


def stick_broken_by_hand():
    v = pm.Beta("v", 1, 0.7, shape=2)
    return process(pt.concatenate([v, [1]]) * pt.concatenate([[1], pt.cumprod(1 - v)]))


MODELS = [
    *(topics, normal_gamma, stick_breaking_weights, latent_classes, normal_means, far_from_zero),
    *(one_variance, independent_priors, rates, documents, network, transitions),
    *(tests_without_a_standard, stick_broken_by_hand),
]
tests_without_a_standard.__test__ = False


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.long_after(3)
def test_the_joint_distribution_of_the_labels(build):
    with pm.Model() as model:
        log_marginal = build()
        others = [rv for rv in model.free_RVs if rv.name != "z"]
        step = pmxs.CategoricalGibbs("z", integrate_out=others, carry=False)
    assert isinstance(step._chain.moves[0], CountsMove)
    states = np.indices([3] * 5).reshape(5, -1).T
    truth = special.softmax(list(map(log_marginal, states)))
    assert_frequencies(run_steps([step], model, 2000)["z"], states, truth)


@pytest.mark.parametrize("transform", [{}, {"default_transform": None}])
def test_stick_breaking_weights_are_conjugate(transform):
    labels, alpha = np.array([0, 0, 1, 3, 1, 0]), np.array([0.5, 3.0])
    with pm.Model() as model:
        w = pm.StickBreakingWeights("w", alpha, 3, **transform)
        pm.Categorical("y", w[:, None], observed=np.tile(labels, (2, 1)))
    draws = sample(model, pmxs.ConjugateGibbs(w, model=model), draws=4000, tune=0).posterior["w"]
    left = np.cumsum(draws.values[0, ..., ::-1], axis=-1)[..., ::-1]
    pieces = stats.beta([4, 3, 1], alpha[:, None] + [3, 1, 1])
    levels = pieces.cdf((draws.values[0] / left)[..., :-1])
    assert_mean(levels[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])


@pytest.mark.parametrize("has_sticks", [False, True])
@pytest.mark.long
def test_geweke(has_sticks):
    with pm.Model() as model:
        w = pm.StickBreakingWeights("w", 1.0, 2) if has_sticks else pm.Dirichlet("w", [2, 1, 1])
        mu, tau = pm.Normal("mu", 0, 1, shape=3), pm.Gamma("tau", 3, 3, shape=3)
        z = pm.Categorical("z", w, shape=4)
        pm.Normal("y", mu[z], tau=tau[z], observed=pm.Data("data", np.zeros(4)))

    def moments(draws):
        z, mu = draws["z"], draws["mu"]
        same = (z[:, 0] == z[:, 1], 5 / 9 if has_sticks else 0.5)
        return [(z == 0, 0.5), (z == 2, 0.25), same, (mu**2, 1), (np.exp(draws["tau_log__"]), 1)]

    def simulate(point, rng):
        return rng.normal(point["mu"][point["z"]], np.exp(-point["tau_log__"] / 2)[point["z"]])

    def steps():
        return [pmxs.CategoricalGibbs(z, integrate_out=[w, mu, tau], carry=False)]

    assert_geweke(model, steps, simulate, moments, 1000)


@pytest.mark.long
def test_the_number_of_galaxies_clusters_mixes():
    model = gallery.galaxies()
    clusters = sample(model, pmxs.auto_steps(model), tune=200, draws=2000).posterior["clusters"]
    assert az.ess(clusters.values) > 200


@pytest.mark.long
def test_documents_written_in_a_loop_share_their_topics():
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(9), shape=(3, 9))
        for d, words in enumerate(np.random.default_rng(0).integers(9, size=(4, 300))):
            z = pm.Categorical(f"z{d}", pm.Dirichlet(f"w{d}", np.ones(3)), shape=300)
            pm.Categorical(f"y{d}", p[z], observed=words)
        [step] = pmxs.auto_steps()
    assert isinstance(step._chain.moves[0], CountsMove)


@pytest.mark.long
def test_topics_need_no_array_of_words_by_vocabulary():
    model = gallery.topics(400, 100, 20, 5000)
    pmxs.auto_steps(gallery.topics(20, 10, 3, 30))  # compiling is not what is measured
    tracemalloc.start()
    [step] = pmxs.auto_steps(model)
    run_steps([step], model, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(step._chain.moves[0], CountsMove) and peak < 150e6
