"""Ordinary models on which a search, or arithmetic, hides a part of the posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.densities import give_envelope
from tests.helpers import PLAIN, assert_mean, assert_moments, run_steps, sample, standard_error

both = pytest.mark.parametrize("Step", [pmxs.RatioOfUniforms, pmxs.PiecewiseRejection])

TIMES = np.arange(30)
COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 5], 15))


def switch_time(rates=None):
    """The model, and the probability that τ lies in (k, k + 1] for each k."""
    with pm.Model() as model:
        r = pm.Gamma("r", 2, 0.5, shape=2) if rates is None else rates
        tau = pm.Uniform("tau", 0, 30)
        pm.Poisson("y", pt.switch(TIMES < tau, r[0], r[1]), observed=COUNTS)
    sizes, sums = np.array([TIMES + 1, 29 - TIMES]), COUNTS.cumsum()
    sums = np.array([sums, COUNTS.sum() - sums])
    if rates is None:
        logps = special.gammaln(2 + sums) - (2 + sums) * np.log(0.5 + sizes)
    else:
        logps = sums * np.log(rates)[:, None] - sizes * np.array(rates)[:, None]
    return model, special.softmax(logps.sum(axis=0))


def assert_switch_time(model, steps, truth, tune):
    for seed in range(3):
        tau = 30 * special.expit(run_steps(steps, model, 2000, seed, tune=tune)["tau_interval__"])
        assert_mean(tau[:, None] > [13, 15, 16], 1 - truth.cumsum()[[12, 14, 15]])
        assert np.mean(np.diff(np.floor(tau)) != 0) > 0.3


@both
@pytest.mark.parametrize("tune", [0, 500])
@pytest.mark.filterwarnings("ignore:.*envelope")
@pytest.mark.long_after(1)
def test_a_switch_time_beside_its_rates(Step, tune):
    model, truth = switch_time()
    assert truth[15:].sum() == pytest.approx(0.493, abs=1e-3)
    steps = [Step("tau", model=model), pmxs.ConjugateGibbs("r", model=model)]
    assert_switch_time(model, steps, truth, tune)


@both
def test_a_switch_time_with_known_rates(Step):
    model, truth = switch_time([2.0, 5.0])
    assert_switch_time(model, [Step("tau", model=model)], truth, 0)


@both
@pytest.mark.parametrize("turn", [0.0, 2.3], ids=["inside", "across the seam"])
@pytest.mark.parametrize("apart", [False, True], ids=["one step", "a step each"])
@pytest.mark.long_after(1)
def test_a_circular_variable(Step, turn, apart):
    y = np.angle(np.exp(1j * (np.array([0.5, 1.4, -0.3, 2, 0.9]) + turn)))
    with pm.Model() as model:
        m, k = pm.VonMises("m", turn, 0.5), pm.Gamma("k", 2, 1)
        pm.VonMises("y", m, k, observed=y)
        steps = [Step(m), Step(k)] if apart else [Step([m, k])]
    start = model.initial_point() | {"m_circular__": np.array(40.0)}
    draws = run_steps(steps, model, 4000, tune=300, start=start)
    angle, size = np.meshgrid(np.linspace(-np.pi, np.pi, 400)[1:], np.linspace(0.005, 15, 1500))
    logp = 0.5 * np.cos(angle - turn) + np.log(size) - size - 5 * np.log(special.i0(size))
    weights = special.softmax(logp + size * np.cos(angle[..., None] - y).sum(axis=-1))
    assert (weights * size).sum() == pytest.approx(1.803, abs=1e-3)
    assert_mean(np.exp(draws["k_log__"]), 1.803)
    assert_mean(np.sin(draws["m_circular__"]), (weights * np.sin(angle)).sum())


@both
@pytest.mark.parametrize("tune", [0, 200])
@pytest.mark.parametrize("m", [-2.0, 2.0])
def test_each_chain_visits_both_roots_of_a_square(Step, m, tune):
    y = np.random.default_rng(0).normal(4, 0.1, 50)
    with pm.Model() as model:
        root, s = pm.Normal("m", 0.3, 3), pm.HalfNormal("s", 1)
        pm.Normal("y", root**2, s, observed=y)
        steps = [Step(root), Step(s)]
    start = {"m": np.array(m), "s_log__": np.log(np.array(0.1))}
    draws = run_steps(steps, model, 4000, tune=tune, start=start)
    negative, errors = draws["m"] < 0, (draws["m"] ** 2 - y.mean()) / np.exp(draws["s_log__"])
    assert_mean(errors**2, 1 / 50)
    assert_mean(negative, 0.467)
    assert np.mean(np.diff(negative)) > 0.3


@both
def test_slice_updates_alone_find_what_the_envelope_leaves_out(Step):
    """The envelope is that of other data, a thousand times too narrow, and is never repaired."""
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Normal("y", x / pm.Flat("held", observed=pm.Data("unit", 1e-3)), 1, observed=0.3)
        step = Step(x, carry=False, rng=1)
        [update], point = step._chain.moves, model.initial_point()
        narrow = update.found
        pm.set_data({"unit": 1.0})
    step.stop_tuning()
    step.step(point)
    give_envelope(step, narrow)
    draws = []
    with pytest.warns(UserWarning, match="'x' was exceeded"):
        for _ in range(64_000):
            point, _ = step.step(point)
            draws.append(point["x"])
    ranks = stats.norm(0.3).cdf(draws)
    assert standard_error(ranks) < 0.03
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])


@pytest.mark.parametrize(("centre", "scale"), [(0.0, 1.0), (3.0, 1e-3), (-50.0, 1e3)])
def test_a_slice_update_is_exact_from_any_origin_and_unit(centre, scale):
    with pm.Model():
        update = pmxs.CompiledNUTS(pm.Gumbel("x", 1, 2), rng=1)._chain.moves[0]
    slice_update, draws = update._slice, []
    for _ in range(40_000):
        slice_update(0, centre, scale)
        draws.append(slice_update.density.point[0])
    levels = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
    assert_mean(stats.gumbel_r(1, 2).cdf(draws)[:, None] < levels, levels)


@both
def test_failures_where_the_density_is_negligible_are_counted(Step):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("root", 1e-9 * pt.sqrt(6 - x))
    idata = sample(model, Step(x, model=model), tune=0, draws=3000)
    assert idata.sample_stats["failed_evaluations"].sum() > 5
    draws = idata.posterior["x"].values[0]
    assert stats.kstest(draws, "norm").pvalue > 1e-4
    assert_moments(draws, 0, 1)


@both
def test_underflow_that_would_cut_off_mass_is_an_error(Step):
    """Half of this prior lies below the least double, where the check of a scale gives −inf."""
    with pm.Model() as model:
        scale = pm.Gamma("scale", 0.001, 1)
        pm.Potential("positive", pt.switch(scale > 0, 0.0, -np.inf))
    with pytest.raises(ValueError, match=r"'scale'.*is not negligible"):
        run_steps([Step(scale, model=model)], model, 1000)


def student(nu, log):
    y = np.random.default_rng(0).standard_t(5, 100)
    return pm.StudentT("y", nu=nu, observed=y) if not log else stats.t.logpdf(y, nu[:, None])


def beta_binomial(size, log):
    y = np.array([2, 9, 5, 4, 11, 6, 3, 8, 7, 1, 6, 10])
    if log:
        return stats.betabinom.logpmf(y, 20, 0.3 * size[:, None], 0.7 * size[:, None])
    return pm.BetaBinomial("y", n=20, alpha=0.3 * size, beta=0.7 * size, observed=y)


@both
@pytest.mark.parametrize("likelihood", [student, beta_binomial])
@pytest.mark.parametrize(
    "prior, truth",
    [
        (lambda: pm.HalfCauchy("x", 5), stats.halfcauchy(0, 5)),
        (lambda: pm.LogNormal("x", 2, 2), stats.lognorm(2, scale=np.exp(2))),
    ],
    ids=["half Cauchy", "log normal"],
)
def test_log_gammas_that_cancel_far_out_make_no_mode(Step, likelihood, prior, truth):
    with pm.Model() as model:
        likelihood(prior(), log=False)
    draws = run_steps([Step("x", model=model)], model, 3000, tune=100)["x_log__"]
    grid = np.linspace(-3, 18, 2000)
    logp = likelihood(np.exp(grid), log=True).sum(axis=1) + truth.logpdf(np.exp(grid)) + grid
    cumulative = special.softmax(logp).cumsum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-4


@both
def test_a_student_t_as_a_mixture_of_scales(Step):
    """All weights start at 1, where the conditional of ν rises for ever."""
    with pm.Model() as model:
        nu = pm.HalfCauchy("nu", 5)
        weights = pm.Gamma("weights", nu / 2, nu / 2, shape=100)
        pm.Normal("y", 0, tau=weights, observed=np.random.default_rng(0).standard_t(5, 100))
        steps = [Step(nu), pmxs.ConjugateGibbs(weights)]
    grid = np.linspace(-3, 18, 2000)
    logp = student(np.exp(grid), log=True).sum(axis=1) + grid - np.log1p(np.exp(2 * grid) / 25)
    draws = run_steps(steps, model, 6000, tune=300)["nu_log__"]
    assert_mean(draws < 2, special.softmax(logp)[grid < 2].sum())


def test_rounding_noise_that_is_not_negligible_is_an_error():
    """Binomial data leave a beta-binomial's concentration to a prior that reaches beyond e³⁵."""
    with pm.Model() as model:
        size = pt.exp(s := pm.Normal("s", 0, 20))
        pm.BetaBinomial("y", n=30, alpha=size, beta=size, observed=[15, 14, 16, 15, 17, 13])
    with pytest.raises(ValueError, match=r"rounding at 's'"):
        run_steps([pmxs.RatioOfUniforms(s, model=model)], model, 1000)


@pytest.mark.skipif(pm.__version__.startswith("5"), reason="PyMC 5 cannot sample a Wishart")
@pytest.mark.long
def test_a_matrix_that_is_singular_far_out():
    """The effects have no data, so the precision keeps its prior."""
    with pm.Model() as model:
        precision = pm.Wishart("precision", nu=5, V=np.eye(2))
        effects = pm.MvNormal("effects", np.zeros(2), tau=precision, shape=(3, 2))
        step = pmxs.RatioOfUniforms(precision, integrate_out=effects)
    draws = sample(model, step, tune=0, draws=4000).posterior["precision"].values[0]
    assert_moments(draws, 5 * np.eye(2), 5 + 5 * np.eye(2))


@both
@pytest.mark.parametrize("options", [PLAIN, None], ids=["python", "compiled"])
def test_a_mistake_in_a_graph_is_not_taken_for_arithmetic(Step, options):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("table", pt.as_tensor(-np.arange(3.0))[pt.cast(abs(x) * 10, "int64")])
    with pytest.raises(IndexError, match="out of bounds"):
        run_steps([Step(x, model=model, compile_kwargs=options)], model, 1000)
