"""What counts is PyMC's own logp: its checks, its supports and its shapes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.tensor.random.basic import BernoulliRV, NormalRV
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.graph.dependence.colouring import colour_terms
from pmx_samplers.graph.model import ModelGraph
from tests.helpers import assert_mean, enumerate_posterior, logp_function, run_steps, sample

Y, SEEN = np.array([0.3, -0.2, 1.5]), np.array([True, True, False])


def assert_enumerated(model, support, steps=None, count=4000):
    states, chances = enumerate_posterior(model, {"k": support})
    steps = steps or pmxs.auto_steps(model)
    draws = run_steps(steps, model, count, tune=20)["k"].reshape(count, -1)
    hits = (draws[:, None] == states).all(axis=-1)
    assert hits[:, chances > 0].any(axis=1).all(), "an impossible state was drawn"
    assert_mean(hits[:, chances > 0.01], chances[chances > 0.01])
    return chances


def normal(k):
    """Its last element fails its check unless k > 1."""
    return pm.Normal.dist(0, pt.stack([1.0, 2.0, k - 1.5]))


def test_a_mixture_of_which_one_component_fails_a_check():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 3)
        pm.Mixture("y", [0.5, 0.5], pm.Normal.dist(0, pt.stack([1.0, k - 1.5])), observed=0.0)
    np.testing.assert_allclose(assert_enumerated(model, range(4)), [0, 0, 9 / 14, 5 / 14])


def masked(k):
    return pt.switch(SEEN, pm.logp(normal(k), Y), 0)


CHECKS = {
    "mask": lambda k: pm.Potential("p", masked(k)),
    "summed mask": lambda k: pm.Potential("p", 0.5 * masked(k).sum()),
    "index": lambda k: pm.Potential("p", pm.logp(normal(k), Y)[:2]),
    "random mask": lambda k: pm.Potential("p", pt.switch(SEEN & (k > 0), masked(k), -1)),
    "mask of nothing": lambda k: pm.Potential("p", pt.switch(Y > 9, masked(k), -k)),
    "floor": lambda k: pm.Potential("p", pt.maximum(pm.logp(normal(k), Y), -2)),
    "one of two components": lambda k: pm.Mixture(
        "y", [0.5, 0.5], [normal(k), pm.Normal.dist(1, 2, shape=3)], observed=Y
    ),
    "custom": lambda k: pm.CustomDist("y", k, logp=lambda _, k: masked(k.sum()), observed=Y),
    "censored": lambda k: pm.Censored("y", normal(k), None, 1.5, observed=Y),
}


@pytest.mark.parametrize("child", CHECKS.values(), ids=CHECKS)
def test_a_check_that_fails_on_one_element_fails_on_all(child):
    with pm.Model() as model:
        child(pm.DiscreteUniform("k", 0, 3, initval=3))
    assert_enumerated(model, range(4))


def test_labels_under_a_mask_whose_check_fails_only_where_it_is_masked():
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5, shape=3, initval=np.ones(3, int))
        logp = pm.logp(pm.Normal.dist(0, k + np.array([1, 1, -0.5])), Y)
        pm.Potential("p", pt.switch(SEEN, logp, 0))
    assert_enumerated(model, range(2))


def test_a_softplus_is_not_taken_to_be_bounded():
    with pm.Model() as model:
        scales = 100 - pt.softplus(pm.Normal("a") * np.array([0, 0, 1]))
        pm.Mixture("y", [0.5, 0.5], [pm.Normal.dist(0, scales), pm.Normal.dist(Y)], observed=Y)
    graph, point = ModelGraph(model), {"a": np.array(150.0)}
    truth = logp_function(model)(point)
    assert graph.total_logp(graph.logps, point) == pytest.approx(truth, rel=0, abs=1e-6)


def ragged_transitions(z):
    rows = pm.Dirichlet("rows", np.ones((2, 2)))[z]
    pm.Potential("p", pt.switch(np.arange(9) < 7, pm.logp(pm.Categorical.dist(rows), 1), 0).sum())


def inflated(z):
    counts = pm.Data("counts", np.arange(9) % 3)
    mean, alpha = pt.exp(pm.Normal("a") + z), pm.HalfNormal("alpha")
    pm.ZeroInflatedNegativeBinomial("y", pm.Beta("psi", 1, 1), mean, alpha, observed=counts)


def two_scales(z):
    scales = pm.Gamma("tau", 1, 1, shape=2)[z] ** -0.5
    components = [pm.Normal.dist(0, scales), pm.Laplace.dist(0, 2 * scales)]
    pm.Mixture("y", [0.5, 0.5], components, observed=np.zeros(9))


def blended_rates(z):
    rate = z * pm.HalfNormal("a") + (1 - z) * pm.HalfNormal("b")
    pm.Censored("y", pm.Exponential.dist(rate), None, 2, observed=pm.Data("t", np.ones(9)))


def blended_chances(z):
    p = z * pm.Beta("a", 1, 1) + (1 - z) * pm.Beta("b", 1, 1)
    pm.ZeroInflatedBinomial("y", 0.8, 6, p, observed=np.arange(9) % 3)


def weighted(z):
    pm.Potential("p", np.arange(9.0) @ pm.logp(pm.Normal.dist(0, z + pm.Normal("a", 3)), 1))


def truncated(z):
    pm.Truncated("y", pm.Gumbel.dist(0, z + pm.Normal("a", 3)), lower=0, observed=np.ones(9))


@pytest.mark.parametrize(
    "child",
    [ragged_transitions, inflated, two_scales, blended_rates, blended_chances, weighted, truncated],
)
def test_checks_that_cannot_tell_leave_labels_independent(child):
    with pm.Model() as model:
        child(z := pm.Bernoulli("z", 0.5, shape=9))
    graph = ModelGraph(model)
    assert colour_terms(graph, [z], graph.terms([z]))[1].count == 1


def five_trials(value, p):
    return pm.logp(pm.Binomial.dist(5, p), value)


def custom_count(name=None):
    def coin(p, size):
        return pm.Bernoulli.dist(p, size=size)

    options = {"dist": coin, "logp": five_trials}
    return pm.CustomDist(name, 0.4, **options) if name else pm.CustomDist.dist(0.4, **options)


class CountRV(BernoulliRV):
    pass


class Count(pm.Bernoulli):
    rv_op, logp = CountRV(), five_trials


SUPPORTS = {
    "custom": lambda: custom_count("k"),
    "subclass": lambda: Count("k", 0.4),
    "component": lambda: pm.Mixture("k", [0.5, 0.5], [Count.dist(0.4), pm.Bernoulli.dist(0.5)]),
}


@pytest.mark.parametrize("prior", SUPPORTS.values(), ids=SUPPORTS)
def test_the_support_is_that_of_the_logp(prior):
    with pm.Model() as model:
        pm.Normal("y", prior(), 2, observed=3.0)
    assert assert_enumerated(model, range(6))[2:].sum() > 0.4


class CutRV(NormalRV):
    pass


class Cut(pm.Normal):
    """No check by number near 0 could tell it from a normal."""

    rv_op = CutRV()

    def logp(value, mu, sigma):
        return pt.switch(value - mu < 1, pm.logp(pm.Normal.dist(mu, sigma), value), -np.inf)


def test_a_subclass_is_not_taken_for_its_conjugate_base():
    with pm.Model() as model:
        x = Cut("x", 0, 2)
        pm.Normal("y", x + 0 * pm.Bernoulli("z", 0.5), 2, observed=2.0)
        with pytest.raises(pmxs.UnsupportedModelError, match="CutRV"):
            pmxs.ConjugateGibbs(x)
    draws = run_steps(pmxs.auto_steps(model), model, 2000, tune=100)["x"]
    assert_mean(draws, 1 - 2**0.5 * stats.halfnorm.mean())


RANDOM_SHAPES = {
    "shape": lambda k: pm.Normal("a", 1, 1, shape=k),
    "second axis": lambda k: pm.HalfNormal("a", shape=(2, k + 1)),
    "parameter": lambda k: pm.Normal("a", pt.ones(5)[:k]),
    "simplex": lambda k: pm.Dirichlet("a", pt.ones(k + 1)),
    "steps": lambda k: pm.GaussianRandomWalk("a", init_dist=pm.Normal.dist(), steps=k),
    "threshold": lambda k: pm.Normal("a", shape=1 + (k + pm.Normal("x") > 9)),
}


@pytest.mark.parametrize("variable", RANDOM_SHAPES.values(), ids=RANDOM_SHAPES)
def test_a_random_shape_is_an_error_that_shows_the_way(variable):
    with pm.Model():
        pm.Normal("y", variable(pm.DiscreteUniform("K", 1, 5)).sum(), 0.5, observed=4.0)
        for build in (pmxs.auto_steps, lambda: pmxs.CategoricalGibbs("K")):
            with pytest.raises(pmxs.UnsupportedModelError, match=r"shape of 'a'.*'K'.*`a\[:"):
                build()
        assert "shape of 'a'" in str(pmxs.explain())


def test_a_shape_that_a_real_variable_sets():
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match="changes with 'u'"):
        pm.Normal("a", pt.arange(pm.Uniform("u", 1, 5)))
        pmxs.auto_steps()


def observed_length():
    pm.Normal("a", shape=pm.Poisson("n", pm.Gamma("rate", 5, 1), observed=5), initval=np.zeros(5))


def fixed_total():
    pm.Normal("a", pt.repeat([0.0, 3.0], pm.Multinomial("n", 6, [0.5, 0.5])))


def capped_lag():
    pm.Potential("cap", pt.switch((lag := pm.Poisson("lag", 2)) <= 5, 0, -np.inf))
    pm.Normal("a", pt.arange(20.0)[lag : lag + 10])


@pytest.mark.parametrize("build", [observed_length, fixed_total, capped_lag])
def test_a_shape_that_only_seems_random(build):
    with pm.Model() as model:
        build()
        step = pmxs.ConjugateGibbs(pm.Beta("p", 2, 2))
    assert_mean(run_steps([step], model, 200)["p_logodds__"], 0.0)


def test_the_way_that_it_shows():
    with pm.Model(coords={"part": range(5)}) as model:
        k = pm.DiscreteUniform("k", 1, 5)
        a = pm.Normal("a", pt.concatenate([pt.ones(k), pt.ones(5 - k)]), 1, dims="part")
        pm.Normal("y", a[:k].sum(), 0.5, observed=4.0)
    sizes = np.arange(1, 6)
    chances = special.softmax(stats.norm.logpdf(4, sizes, np.sqrt(sizes + 0.25)))
    assert chances[0] == pytest.approx(0.015, abs=1e-3)
    draws = run_steps(pmxs.auto_steps(model), model, 20_000, tune=500)["k"]
    assert_mean(draws[:, None] == sizes, chances)


def test_a_chain_that_stays_where_the_logp_is_minus_infinity_stops():
    with pm.Model() as model:
        x, z = pm.Normal("x", shape=6), pm.Bernoulli("z", 0.5)
        pm.Potential("far", pt.switch(pt.all(x > 50), -z, -np.inf))
        pm.Normal("y", z, observed=0.0)
        steps = [pmxs.CategoricalGibbs(z), pm.Metropolis([x])]
    with pytest.raises(ValueError, match=r"'far'.*initvals"):
        sample(model, steps, tune=10, draws=10)
    idata = sample(model, steps, tune=10, draws=10, initvals={"x": np.full(6, 51.0)})
    assert idata.posterior["x"].min() > 50


@pytest.mark.parametrize("holder", [np.asarray, lambda y: pm.Data("data", y)])
@pytest.mark.parametrize(
    ("eta", "cuts"), [((5, 3), (3,)), ((5, 1), (3, 2)), ((), (3,)), ((3,), (5, 3, 1))]
)
def test_our_ordinal_logp_is_that_of_pymc(eta, cuts, holder):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x, c = pm.Normal("x", shape=eta[:1] if 1 in eta else eta), pm.Normal("c", shape=cuts)
        y = holder(rng.integers(cuts[-1] + 1, size=(5, 3)))
        pm.OrderedLogistic("y", x[:, None] if 1 in eta else x, c, observed=y)
    graph, logp = ModelGraph(model), model.compile_logp(model["y"], sum=False, mode="FAST_COMPILE")
    for order in (1, 1, -1):
        point = {"x": rng.normal(size=x.type.shape), "c": order * np.sort(rng.normal(size=cuts))}
        [ours] = graph.evaluate([graph.folded(model["y"])], point)
        if order > 0:
            np.testing.assert_allclose(ours, logp(point)[0])
        assert np.any(ours == -np.inf) == (order < 0 and cuts[-1] > 1)
    assert graph._rewritten[model["y"]] is not None
