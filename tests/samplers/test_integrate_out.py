"""`integrate_out` of discrete and conjugate variables, against enumeration of the model's logp."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.marginals import marginal_graph
from tests.backend.test_gradient import gradient_program
from tests.helpers import assert_geweke, assert_mean, logp_function, run_steps, sample

T = np.arange(5)
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1])
COUNTS = np.array([0, 3, 0, 1, 5])


def moves(x):
    return pt.special.softmax(pt.stack([[x, 0.0, -1.0], [0.5, -x, 0.0], [0.0, 1.0, 2 * x]]), axis=1)


def occupancy(x):
    z = pm.Bernoulli("z", pm.math.invlogit(x * T[:3]), initval=np.ones(3, int))
    pm.Bernoulli("y", z[:, None] * pm.math.invlogit(x), observed=[[0, 1], [0, 0], [1, 1]])
    return range(2)


def zero_inflation(x):
    z = pm.Bernoulli("z", 0.6, shape=5, initval=np.ones(5, int))
    pm.Poisson("y", z * pt.exp(x * Y), observed=COUNTS)
    return range(2)


def mixture(x):
    z = pm.Categorical("z", moves(x)[0], shape=4)
    pm.Normal("y", pt.stack([-x, 0, x**2])[z], pt.exp(x * T[:3])[z], observed=Y[:4])
    return range(3)


def labels_of_groups(x):
    z = pm.Categorical("z", [0.2, 0.0, 0.8], shape=3)
    pm.Normal("y", x * z[[2, 0, 2, 2, 0]], pt.sqrt(abs(z[[2, 0, 2, 2, 0]] - 1) * 2), observed=Y)
    return range(3)


def imputed_covariate(x):
    z = pm.Bernoulli("z", pm.math.invlogit(x), shape=2)
    pm.Normal("y", x * pt.concatenate([[1, 0], z, [1]]), observed=Y)
    return range(2)


def uneven_supports(x):
    z = pm.Binomial("z", [1, 3], pm.math.invlogit(x))
    pm.Normal("y", pt.log(np.array([2, 4]) - z) * x, observed=Y[:2])
    return range(4)


def change_point(x):
    z = pm.DiscreteUniform("z", 0, 4)
    pm.StudentT("y", 3 + x**2, mu=pt.switch(T <= z, x, -x), observed=Y)
    return range(5)


def change_that_rules_out_some_times(x):
    z = pm.Categorical("z", pt.special.softmax(x * T), initval=0)
    pm.Poisson("y", (T >= z) * pt.exp(x), observed=COUNTS)
    return range(5)


def changes_of_two_series(x):
    z = pm.DiscreteUniform("z", [0, 1], [3, 4])
    pm.Normal("y", pt.switch(T > z[:, None], x, 0.5), observed=[Y, -Y])
    return range(5)


def joined_line(x):
    pm.Normal("y", x * pt.maximum(T - pm.DiscreteUniform("z", 0, 4), 0), observed=Y)
    return range(5)


def slices(x):
    z = pm.DiscreteUniform("z", 1, 4)
    pm.Potential("y", -((pt.as_tensor(Y)[:z] - x) ** 2).sum() - (pt.as_tensor(Y)[z:] ** 2).sum())
    return range(1, 5)


def chain(x):
    z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=4)
    pm.Potential("moves", pt.log(moves(x)[z[:-1], z[1:]]).sum())
    pm.Normal("y", x * z, observed=Y[:4])
    return range(3)


def sequences_that_never_go_back(x):
    z = pm.Bernoulli("z", 0.4, shape=(2, 3), initval=np.zeros((2, 3), int))
    stay = pm.math.invlogit(x)
    pm.Potential("moves", pt.log(pt.stack([[stay, 1 - stay], [0.0, 1.0]])[z[:, :-1], z[:, 1:]]))
    pm.Normal("y", x * z, observed=[Y[:3], Y[2:]])
    return range(2)


def chain_by_a_count_of_changes(x):
    z = pm.Bernoulli("z", 0.5, shape=5)
    pm.Potential("moves", x * pt.neq(z[1:], z[:-1]).sum() + x**3)
    pm.Normal("y", z + 0.5 * x * pt.concatenate([[0], z[:-1]]), observed=Y)
    return range(2)


def chain_as_a_custom_logp(x):
    def logp(z, p, _):
        return pt.log(p[z[:-1], z[1:]]).sum() + pt.log(p[0, z[0]])

    z = pm.CustomDist(
        "z",
        moves(x),
        np.zeros(4),
        logp=logp,
        dtype="int64",
        random=lambda p, _, rng, size: np.zeros(4, int),
        signature="(k,k),(n)->(n)",
        initval=np.zeros(4, int),
    )
    pm.Normal("y", pt.stack([x, 0, 2])[z], observed=Y[:4])
    return range(3)


def chain_by_scan(x):
    def dist(p, size):
        def step(before, p):
            now = pm.Categorical.dist(p[before])
            return now, pm.pytensorf.collect_default_updates([now])

        return pytensor.scan(step, None, [pt.constant(1, dtype="int64")], [p], n_steps=4)[0]

    z = pm.CustomDist("z", moves(x), dist=dist, signature="(k,k)->(n)", initval=np.zeros(4, int))
    pm.Normal("y", pt.stack([x, 0, 2])[z], observed=Y[:4])
    return range(3)


KINDS = [
    *(occupancy, zero_inflation, mixture, labels_of_groups, imputed_covariate, uneven_supports),
    *(change_point, change_that_rules_out_some_times, changes_of_two_series, joined_line, slices),
    *(chain, sequences_that_never_go_back, chain_by_a_count_of_changes, chain_as_a_custom_logp),
    chain_by_scan,
]


def enumerated(kind):
    """The model, all states of z, and a function from x to the logp of each."""
    with pm.Model() as model:
        support = kind(pm.Normal("x", 0.3, 0.8))
    logp, shape = logp_function(model), model.initial_point()["z"].shape
    states = np.array(list(itertools.product(support, repeat=int(np.prod(shape)))))

    @np.errstate(all="ignore")
    def logps(x):
        values = [logp({"x": np.array(x), "z": z.reshape(shape)}) for z in states]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    return model, states, logps


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long_after(3)
def test_the_marginal_and_its_gradient(kind):
    model, _, logps = enumerated(kind)
    graph = marginal_graph(ModelGraph(model), [model["x"]], [model["z"]])
    program, errors = gradient_program(graph, [model["x"]]), []
    for x in (-1.1, 0.2, 0.9):
        below, at, above = (special.logsumexp(logps(x + h)) for h in (-1e-5, 0, 1e-5))
        logp, gradient = program(graph.point | {"x": x})
        np.testing.assert_allclose(gradient, (above - below) / 2e-5, 1e-6, 1e-8)
        errors.append(logp[0] - at)
    assert np.ptp(errors) < 1e-6


@pytest.mark.parametrize("step", [pmxs.CompiledNUTS, pmxs.RatioOfUniforms])
@pytest.mark.parametrize("kind", [occupancy, change_point, sequences_that_never_go_back])
def test_the_joint_draws(kind, step):
    model, states, logps = enumerated(kind)
    grid = np.linspace(-4, 4.6, 31)
    joint = special.softmax([logps(x) for x in grid])
    draws = run_steps([step("x", integrate_out="z", model=model)], model, 8000, tune=300)
    x, z = draws["x"], draws["z"].reshape(8000, -1)
    for power in range(3):
        assert_mean(x[:, None] ** power * z, grid**power @ joint @ states)
    assert_mean(x**2, grid**2 @ joint.sum(axis=1))


@pytest.mark.parametrize("step", [pmxs.CompiledNUTS, pmxs.RatioOfUniforms])
@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.long_after(1)
def test_unbounded_counts(scale, step):
    """The seen and the unseen part of a Poisson count are Poisson, and independent."""
    y = scale * COUNTS
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 0.5 / scale)
        pm.Binomial("y", pm.Poisson("n", rate, shape=5), 0.2, observed=y)
    start = model.initial_point() | {"n": y + 1}
    draws = run_steps([step("rate", integrate_out="n", model=model)], model, 5000, 1, start, 600)
    rate, truth = np.exp(draws["rate_log__"]), stats.gamma(2 + y.sum(), scale=1 / (0.5 / scale + 1))
    assert_mean(truth.cdf(rate)[:, None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])
    unseen = (draws["n"] - y - 0.8 * rate[:, None]) / np.sqrt(0.8 * rate[:, None])
    assert_mean(unseen, 0)
    assert_mean(unseen**2, 1)
    assert np.corrcoef(rate[1:], rate[:-1])[0, 1] < 0.6  # Gibbs in turn has 0.8


def test_a_count_without_its_conjugate_partner():
    y = np.array([16, 18, 22, 25, 27])
    with pm.Model() as model:
        pm.Binomial("y", pm.DiscreteUniform("n", 1, 500), pm.Beta("p", 1, 1), observed=y)
    n = np.arange(27, 501)
    logs = np.log(special.comb(n[:, None], y)).sum(1) + special.betaln(109, 5 * n - 107)
    weights = special.softmax(logs)
    assert weights @ n == pytest.approx(187.2, abs=0.05)
    for steps in (
        [pmxs.CategoricalGibbs("n", integrate_out="p", model=model)],
        pmxs.auto_steps(model),
    ):
        draws = sample(model, steps, tune=0, draws=20_000).posterior.isel(chain=0)
        assert_mean(draws["n"].values, weights @ n)
        assert_mean((draws["n"] * draws["p"]).values, weights @ (n * 109 / (5 * n + 2)))
        ranks = stats.beta(109, 5 * draws["n"] - 107).cdf(draws["p"])
        assert_mean(abs(ranks - 0.5), 0.25)
        assert abs(np.corrcoef(draws["n"][1:], draws["n"][:-1])[0, 1]) < 0.07


PARTNERS = {
    "gamma": (
        lambda z: pm.Poisson("y", pm.Gamma("p", 2, 1, shape=2)[z], observed=COUNTS[1:]),
        lambda z, k: (
            special.gammaln(2 + COUNTS[1:] @ (z == k))
            - (2 + COUNTS[1:] @ (z == k)) * np.log(1 + sum(z == k))
        ),
    ),
    "inverse gamma": (
        lambda z: pm.Normal("y", 0, pm.InverseGamma("p", 2, 1, shape=2)[z] ** 0.5, observed=Y[1:]),
        lambda z, k: (
            special.gammaln(2 + sum(z == k) / 2)
            - (2 + sum(z == k) / 2) * np.log(1 + Y[1:] ** 2 @ (z == k) / 2)
        ),
    ),
    "normal": (
        lambda z: pm.Normal("y", pm.Normal("p", 1e6, 1, shape=2)[z], observed=1e6 + Y[1:]),
        lambda z, k: 0.5 * ((Y[1:] @ (z == k)) ** 2 / (1 + sum(z == k)) - np.log(1 + sum(z == k))),
    ),
    "dirichlet": (
        lambda z: pm.Categorical("y", pm.Dirichlet("p", [[1, 2, 3]] * 2)[z], observed=[0, 0, 2, 1]),
        lambda z, k: (
            special.gammaln(np.arange(1, 4) + np.bincount([0, 0, 2, 1], z == k)).sum()
            - special.gammaln(6 + sum(z == k))
        ),
    ),
}


@pytest.mark.parametrize("name", PARTNERS)
@pytest.mark.long_after(1)
def test_labels_without_their_conjugate_partners(name):
    children, log_marginal = PARTNERS[name]
    with pm.Model() as model:
        children(pm.Bernoulli("z", [0.5, 0.5, 0.5, 0.1]))
        step = pmxs.CategoricalGibbs("z", integrate_out="p")
    states = np.array(list(itertools.product(range(2), repeat=4)))
    logs = [log_marginal(z, 0) + log_marginal(z, 1) - np.log(9) * z[3] for z in states]
    draws = run_steps([step], model, 20_000)["z"]
    assert_mean((draws[:, None] == states).all(axis=2), special.softmax(logs))


def test_nuts_without_conjugate_effects():
    with pm.Model() as model:
        alpha = pm.LogNormal("alpha", 0, 0.7)
        pm.Poisson("y", pm.Gamma("rates", alpha, 1, shape=5), observed=COUNTS)
        step = pmxs.CompiledNUTS(alpha, integrate_out="rates")
    grid = np.linspace(-4, 4, 200)
    logs = stats.nbinom.logpmf(COUNTS[:, None], np.exp(grid), 0.5).sum(0) - 0.5 * (grid / 0.7) ** 2
    draws, weights = run_steps([step], model, 6000, tune=200), special.softmax(logs)
    assert_mean(draws["alpha_log__"], weights @ grid)
    assert_mean(np.exp(draws["rates_log__"]), (weights @ np.exp(grid) + COUNTS) / 2)


def test_nuts_without_independent_normal_effects():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.LogNormal("tau", 0, 1)
        pm.Normal("y", pm.Normal("effects", mu, tau, shape=5), 1, observed=COUNTS)
        step = pmxs.CompiledNUTS([mu, tau], integrate_out="effects")
        with pytest.raises(pmxs.UnsupportedModelError, match=r"factorisation.*use RatioOfUnif"):
            pmxs.CompiledNUTS(tau, integrate_out=["mu", "effects"])
    means, logs = np.meshgrid(np.linspace(-6, 8, 150), np.linspace(-5, 4, 150))
    variances = 1 + np.exp(2 * logs)
    logp = stats.norm.logpdf(COUNTS[:, None, None], means, np.sqrt(variances)).sum(axis=0)
    weights = special.softmax(logp - means**2 / 8 - logs**2 / 2)
    draws = run_steps([step], model, 20_000, tune=200)
    centre = np.sum(weights * logs)
    assert_mean(draws["tau_log__"], centre)
    assert_mean(abs(draws["tau_log__"] - centre), np.sum(weights * abs(logs - centre)))
    assert_mean(draws["effects"][:, 4], np.sum(weights * (5 + (means - 5) / variances)))


@pytest.mark.long
def test_geweke():
    with pm.Model() as model:
        x = pm.Normal("x")
        z = pm.Bernoulli("z", pm.math.invlogit(x), shape=3)
        pm.Normal("y", 2 * z + 0.5 * x, observed=pm.Data("data", np.zeros(3)))

    def moments(draws):
        x, z = draws["x"], draws["z"]
        return [(x, 0), (x**2, 1), ((z - special.expit(x)[:, None]) * x[:, None], 0), (z, 0.5)]

    def simulate(point, rng):
        return rng.normal(2 * point["z"] + 0.5 * point["x"])

    assert_geweke(model, lambda: [pmxs.CompiledNUTS(x, integrate_out=z)], simulate, moments, 10_000)


def test_refusals_name_the_cause():
    with pm.Model():
        x, z = pm.Normal("x"), pm.Bernoulli("z", 0.5, shape=50)
        pm.Normal("y", x * z.sum(), observed=1.0)
        with pytest.raises(pmxs.UnsupportedModelError, match=r"'z' cannot .* tied too widely"):
            pmxs.CompiledNUTS(x, integrate_out=z)
        with pytest.raises(pmxs.UnsupportedModelError, match=r"read by nothing, unlike 'z'"):
            pmxs.ConjugateGibbs(x, integrate_out=z)
    with pm.Model():
        x, z = pm.Normal("x"), pm.DiscreteUniform("z", 0, 59, shape=400_000)
        pm.Normal("y", x * z, observed=np.zeros(400_000))
        with pytest.raises(pmxs.UnsupportedModelError, match=r"60 × 400,000 addends.*limit"):
            pmxs.CompiledNUTS(x, integrate_out=z)
