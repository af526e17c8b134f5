"""CompiledNUTS against closed forms and PyMC's own NUTS."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pmx_samplers as pmxs
from pmx_samplers.samplers.nuts.kernels.adaptation import StepSize
from pmx_samplers.samplers.nuts.move import NUTSMove
from tests.helpers import (
    assert_geweke,
    assert_mean,
    logp_function,
    run_steps,
    sample,
    standard_error,
)


def nuts(model, **options):
    return pmxs.CompiledNUTS(model.free_RVs, model=model, **options)


def assert_distribution(draws, cdf):
    """The share of the chain in each fifth of the distribution, and in its tails."""
    levels = np.array([0.02, 0.2, 0.4, 0.6, 0.8, 0.98])
    below = cdf(draws).reshape(len(draws), -1, 1) < levels
    # The elements are alike, and each one's own estimate of its error in a tail is rough.
    error = np.sqrt((standard_error(below) ** 2).mean(axis=0))
    assert np.all(abs(below.mean(axis=0) - levels) <= 4.5 * error), below.mean(axis=0)
    assert_mean(abs(cdf(draws) - 0.5), 0.25)


@pytest.mark.parametrize("size", [1, 5, 100])
def test_a_correlated_normal_of_unequal_scales(size):
    rng, scales = np.random.default_rng(0), np.geomspace(1e-3, 1e3, size)
    factor = scales[:, None] * (np.eye(size) + rng.normal(size=(size, 1)) * (size < 10))
    covariance, mean = factor @ factor.T, 3 * scales
    with pm.Model() as model:
        x = pm.Flat("x", shape=size)
        pm.Potential("normal", -0.5 * ((np.linalg.inv(factor) @ (x - mean)) ** 2).sum())
    idata = sample(model, nuts(model), draws=12_000)
    draws = idata.posterior["x"].values[0]
    assert_distribution(draws, stats.norm(mean, np.sqrt(covariance.diagonal())).cdf)
    squares = (np.linalg.solve(factor, (draws - mean).T) ** 2).sum(axis=0)
    assert_distribution(squares, stats.chi2(size).cdf)
    assert az.ess(idata)["x"].min() > 3000
    assert idata.sample_stats["n_steps"].mean() < 12


@pytest.mark.long
def test_constrained_variables():
    with pm.Model() as model:
        pm.Gamma("rate", 0.7, 2)
        pm.Beta("share", 2, 0.6)
        pm.Uniform("between", -3, 5)
        pm.TruncatedNormal("above", 0, 1, lower=1)
        pm.VonMises("angle", 3, 1.5)
        pm.Dirichlet("simplex", [1, 2, 3])
        pm.Normal("ordered", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pm.ZeroSumNormal("balanced", shape=3)
    draws = sample(model, nuts(model), draws=8000).posterior.isel(chain=0)
    assert_distribution(draws["rate"].values, stats.gamma(0.7, scale=0.5).cdf)
    assert_distribution(draws["share"].values, stats.beta(2, 0.6).cdf)
    assert_distribution(draws["between"].values, stats.uniform(-3, 8).cdf)
    assert_distribution(draws["above"].values, stats.truncnorm(1, np.inf).cdf)
    assert_distribution(
        (draws["angle"].values - 3 + np.pi) % (2 * np.pi), stats.vonmises(1.5, np.pi).cdf
    )
    assert_distribution(draws["simplex"].values, stats.beta([1, 2, 3], [5, 4, 3]).cdf)
    assert_distribution(draws["ordered"].values[:, 1], lambda x: stats.norm.cdf(x) ** 2)
    assert_distribution(draws["balanced"].values, stats.norm(0, np.sqrt(2 / 3)).cdf)


@pytest.mark.long
def test_agrees_with_pymc_in_its_draws_and_in_its_stats():
    rng = np.random.default_rng(1)
    x = rng.normal(size=30)
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 3, shape=2), pm.HalfNormal("sigma", 2)
        nu, y = pm.Gamma("nu", 3, 0.5), 1 + x + rng.standard_t(3, 30)
        pm.StudentT("y", nu, mu=beta[0] + beta[1] * x, sigma=sigma, observed=y)
        ours, theirs = (sample(model, s, draws=3000) for s in (nuts(model), pm.NUTS()))
    for name in ("beta", "sigma", "nu"):
        for power in (1, 2):
            one, other = (idata.posterior[name].values[0] ** power for idata in (ours, theirs))
            assert_mean(one, other.mean(axis=0), standard_error(other))
    assert set(theirs.sample_stats) - set(ours.sample_stats) <= {
        "largest_eigval",
        "smallest_eigval",
    }
    for name in ("lp", "energy"):
        one, other = (idata.sample_stats[name].values[0] for idata in (ours, theirs))
        assert_mean(one, other.mean(), standard_error(other))
    assert 0.75 < ours.sample_stats["acceptance_rate"].mean() < 0.93
    assert az.plot_energy(ours) is not None


def funnel():
    with pm.Model() as model:
        pm.Normal("effects", 0, pt.exp(pm.Normal("scale", 0, 3)), shape=6)
    return model


def test_pymc_warns_of_its_divergences(caplog):
    model = funnel()
    with caplog.at_level(logging.WARNING, "pymc"):
        idata = pm.sample(model=model, step=nuts(model), cores=1, chains=2, random_seed=1)
    diverging = idata.sample_stats["diverging"].values
    assert f"{diverging.sum()} divergences after tuning" in caplog.text
    np.testing.assert_array_equal(idata.sample_stats["divergences"], diverging.cumsum(axis=1))


def test_target_accept_and_max_treedepth():
    with pm.Model() as model:
        pm.StudentT("x", 5, shape=20)
    usual, careful = (sample(model, nuts(model, target_accept=x)).sample_stats for x in (0.6, 0.97))
    assert usual["acceptance_rate"].mean() < 0.75 and careful["acceptance_rate"].mean() > 0.94
    shallow = sample(model, nuts(model, max_treedepth=2)).sample_stats
    assert shallow["n_steps"].max() == 3 and shallow["reached_max_treedepth"].mean() > 0.5
    for wrong in ({"target_accept": 1}, {"target_accept": "high"}, {"max_treedepth": 0}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            nuts(model, **wrong)


def test_does_not_freeze_at_walls():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, initval=[-1, 0, 1])
        pm.Potential("order", pt.switch(pt.all(pt.diff(x) > 0), 0, -np.inf))
        w = pm.Beta("w", 1, 12, initval=0.2)
        pm.Potential("floor", pt.switch(w > 0.1, 0, -np.inf))
    idata = sample(model, nuts(model), draws=6000)
    assert_distribution(idata.posterior["x"].values[0, :, 2], lambda x: stats.norm.cdf(x) ** 3)
    assert_distribution(idata.posterior["w"].values[0], lambda w: 1 - ((1 - w) / 0.9) ** 12)
    assert min(x.min() for x in az.ess(idata).values()) > 300  # a twentieth of the draws
    assert not idata.sample_stats["diverging"].any()


def test_follows_what_another_step_moves():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3)
        x = pm.Normal("x", 2 * z, 1 + z)
        steps = [pmxs.CompiledNUTS(x), pmxs.CategoricalGibbs(z)]
    draws = run_steps(steps, model, 20_000, tune=300)["x"]
    assert_distribution(draws, lambda x: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 2, 2))


@pytest.mark.parametrize("tune", [0, 11, 135])
def test_any_length_of_tuning(tune):
    with pm.Model() as model:
        pm.Normal("x", 1, [0.5, 2])
    draws = run_steps([nuts(model)], model, 20_000, tune=tune)["x"]
    assert_distribution(draws, stats.norm(1, [0.5, 2]).cdf)
    assert standard_error(draws)[1] < 0.067


def test_the_weights_of_a_tree_undo_the_error_of_long_steps(monkeypatch):
    """Without them the variance would be 2.8."""
    monkeypatch.setattr(NUTSMove, "_first_step", lambda *_: StepSize(1.6, 1.6))
    monkeypatch.setattr(NUTSMove, "least_tuning", 0)
    with pm.Model() as model:
        pm.Normal("x")
    assert_mean(run_steps([nuts(model)], model, 80_000)["x"] ** 2, 1)


@pytest.mark.long
def test_geweke():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 1, 1, shape=12), pm.LogNormal("sigma", 0, 0.5)
        pm.Normal("y", mu, sigma, observed=pm.Data("data", np.zeros(12)))

    def moments(draws):
        mu, log = draws["mu"], draws["sigma_log__"]
        return [(mu, 1), (mu**2, 2), (log, 0), (log**2, 0.25)]

    def simulate(point, rng):
        return rng.normal(point["mu"], np.exp(point["sigma_log__"]))

    assert_geweke(model, lambda: [nuts(model)], simulate, moments, 8000)


class Opaque(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(np.tanh(inputs[0]))


def test_says_what_has_no_gradient():
    with pm.Model() as model:
        pm.Normal("y", Opaque()(pm.Normal("x")), observed=0.3)
    with pytest.raises(pmxs.UnsupportedModelError, match=r"Opaque, which has no gradient; use Rat"):
        nuts(model)


def test_a_slope_that_is_not_finite_stops_no_chain():
    with pm.Model() as model:
        pm.Potential("cusp", -pt.sqrt(4 * pm.Flat("x") ** 2) / 2)
    draws = run_steps([nuts(model)], model, 30_000)["x"]
    assert_distribution(draws, stats.laplace.cdf)


def test_says_when_it_cannot_start():
    with pm.Model() as model:
        pm.Potential("far", pt.switch(pm.Normal("x") > 50, 0, -np.inf))
    with pytest.raises(ValueError, match=r"cannot start from the logp of 'x'.*initvals"):
        run_steps([nuts(model)], model, 1)


def with_labels():
    z, rate = pm.Bernoulli("z", 0.4, shape=3), pm.Gamma("rate", 2, 1)
    pm.Poisson("y", rate * (1 + z), observed=[1, 4, 2])
    pm.Normal("constant", observed=2.0)


def with_rewritten_priors():
    edges = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
    scale = pm.HalfNormal("scale")
    walk = pmxs.PrecisionMvNormal("walk", precision=scale * pmxs.Tridiagonal(np.full(4, 2.0), -1))
    parts = pm.ZeroSumNormal("a", scale, shape=4), pm.CAR("b", np.zeros(4), edges, 0.5, scale)
    pm.Normal("y", sum(parts) + pm.ICAR("c", edges) + walk, observed=np.arange(4))


@pytest.mark.parametrize("build", [with_labels, with_rewritten_priors])
def test_lp_is_the_models_logp_at_the_draw(build):
    with pm.Model() as model:
        build()
    smooth = [rv for rv in model.free_RVs if "float" in rv.dtype]
    step = pmxs.CompiledNUTS(smooth, integrate_out=model.discrete_value_vars, model=model)
    idata = sample(model, step, tune=20, draws=10, idata_kwargs={"include_transformed": True})
    logp, draws = logp_function(model), idata.posterior.isel(chain=0)
    truth = [logp({x.name: draws[x.name].values[i] for x in model.value_vars}) for i in range(10)]
    np.testing.assert_allclose(idata.sample_stats["lp"][0], truth)


def test_lp_is_absent_where_another_step_may_follow():
    with pm.Model() as model:
        with_labels()
        labels, part = pmxs.CategoricalGibbs("z"), pmxs.CompiledNUTS("rate")
        whole = pmxs.CompiledNUTS("rate", integrate_out="z")
    for steps in ([labels, part], [part, labels]):
        assert "lp" not in sample(model, steps, tune=5, draws=5).sample_stats
    assert sample(model, [whole, labels], tune=5, draws=5).sample_stats["lp"].isnull().all()


def test_a_banded_precision_that_is_no_multiple_of_a_constant():
    y, grid = np.sin(np.arange(8) / 2), np.linspace(-0.499, 0.499, 999)
    with pm.Model() as model:
        precision = pmxs.Tridiagonal(np.ones(8), pm.Uniform("c", -0.5, 0.5))
        pmxs.PrecisionMvNormal("y", precision=precision, observed=y)
    matrices = np.eye(8) + grid[:, None, None] * (np.eye(8, k=1) + np.eye(8, k=-1))
    weights = np.sqrt(np.linalg.det(matrices)) * np.exp(-matrices @ y @ y / 2)
    idata = sample(model, nuts(model), draws=2000)
    assert_mean(idata.posterior["c"].values[0], weights @ grid / weights.sum())
    assert idata.sample_stats["n_steps"].mean() < 6
