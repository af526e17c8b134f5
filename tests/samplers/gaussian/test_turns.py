"""Blocks in turn: crossed effects in each spelling, and a level with its volatility."""

import copy
import pickle
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pmx_samplers as pmxs
from pmx_samplers.core.views import Through
from pmx_samplers.samplers.gaussian import assembly, statistics
from pmx_samplers.samplers.gaussian.statistics import Reduced
from pmx_samplers.samplers.gaussian.sub_blocks import sub_blocks
from pmx_samplers.samplers.latent_gaussian import analysis
from tests.helpers import (
    assert_geweke,
    assert_moments,
    run_steps,
    sample,
    standard_error,
)

RNG, ROWS, LEVELS = np.random.default_rng(0), 600, (16, 12)
A, B = (RNG.integers(count, size=ROWS) for count in LEVELS)
WEIGHTS = RNG.uniform(0.5, 2, ROWS)
Y = RNG.normal(1 + RNG.normal(0, 0.3, 16)[A] + RNG.normal(0, 0.8, 12)[B], 2 * WEIGHTS)
DESIGN = np.c_[np.ones(ROWS), np.eye(16)[A], np.eye(12)[B]]


@pytest.fixture
def any_size(monkeypatch):
    """Small tables are drawn as large ones are."""
    monkeypatch.setattr(assembly, "JOINT_WORK", 0)
    monkeypatch.setattr(assembly, "JOINT_ADVANTAGE", 0)
    monkeypatch.setattr(statistics, "FEWEST_ROWS", 0)


def crossed(spelling, y=Y):
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", 0, 3), pm.LogNormal("sd", [-1, -0.5, 0.5], 0.6)
        if spelling == "design":
            effects = pm.Normal("effects", 0, sd[np.repeat([0, 1], LEVELS)])
            mean = pytensor.sparse.dot(sparse.csr_matrix(DESIGN[:, 1:]), effects[:, None])[:, 0]
        elif spelling == "non-centred":
            a, b = pm.Normal("a", shape=16), pm.Normal("b", shape=12)
            mean = sd[0] * a[pm.Data("A", A)] + (sd[1] * b)[B]
        else:
            a, b = pm.Normal("a", 0, sd[0], shape=16), pm.Normal("b", 0, sd[1], shape=12)
            mean = a[A] + b[B]
        pm.Normal("y", mu + mean, sd[2] * WEIGHTS, observed=pm.Data("data", y))
    return model, [rv for rv in model.free_RVs if rv is not sd]


def effects_of(spelling, draws):
    if spelling == "design":
        return np.c_[draws["mu"], draws["effects"]]
    scales = np.exp(draws["sd_log__"] * (spelling == "non-centred"))
    return np.c_[draws["mu"], scales[:, :1] * draws["a"], scales[:, 1:2] * draws["b"]]


def given(log_sd):
    """The precision and the location of the effects, and the log density of the log scales."""
    prior, weights = (
        np.repeat(np.exp([-2 * np.log(3), *-2 * log_sd[:2]]), [1, *LEVELS]),
        (np.exp(log_sd[2]) * WEIGHTS) ** -2,
    )
    precision, location = DESIGN.T * weights @ DESIGN + np.diag(prior), DESIGN.T @ (weights * Y)
    twice = np.log(prior).sum() + np.log(weights).sum() - np.linalg.slogdet(precision)[1]
    twice += location @ np.linalg.solve(precision, location) - weights @ Y**2
    return precision, location, twice / 2 + stats.norm.logpdf(log_sd, [-1, -0.5, 0.5], 0.6).sum()


@cache
def posterior():
    """The means and variances of the log scales and of the effects, by quadrature."""
    axes = np.linspace(-4, 1, 18), np.linspace(-2.5, 1.3, 20), np.linspace(0.55, 0.85, 12)
    logs, moments = [], []
    for log_sd in np.stack(np.meshgrid(*axes), -1).reshape(-1, 3):
        precision, location, log = given(log_sd)
        mean = np.r_[log_sd, np.linalg.solve(precision, location)]
        logs.append(log)
        moments.append([mean, mean**2 + np.r_[0, 0, 0, np.linalg.inv(precision).diagonal()]])
    mean, square = np.tensordot(special.softmax(logs), moments, 1)
    return mean, square - mean**2


def views_of(step):
    return [move._view for move in step._chain.moves if isinstance(move, Through)]


@pytest.mark.parametrize("spelling", ["design", "centred", "non-centred"])
@pytest.mark.parametrize("kind", ["LatentGaussian", "RatioOfUniforms"])
@pytest.mark.long_after(2)
def test_crossed_effects_have_their_posterior(kind, spelling, any_size):
    model, block = crossed(spelling)
    if kind == "LatentGaussian":
        step = pmxs.LatentGaussian(block, hyperparameters="sd", model=model)
    else:
        step = pmxs.RatioOfUniforms("sd", integrate_out=block, model=model)
    assert [type(view) for view in views_of(step)] == [Reduced] * 2
    draws = run_steps([step], model, 3000, tune=200)
    assert_moments(np.c_[draws["sd_log__"], effects_of(spelling, draws)], *posterior())


@pytest.mark.parametrize("shift", [0, 1e9])
def test_sub_blocks_follow_new_data_however_far_from_zero(shift, any_size):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 0.4, shape=16), pm.Normal("b", 0, 0.7, shape=12)
        mean = pm.Normal("mu", shift, 3) + a[A] + b[B]
        pm.Normal("y", mean, 2 * WEIGHTS, observed=pm.Data("data", shift - Y))
        step = pmxs.PrecisionGibbs(model.free_RVs)
        run_steps([step], model, 2)
        pm.set_data({"data": Y + shift})
    assert len(views_of(step)) == 2
    draws, (precision, location, _) = (
        run_steps([step], model, 4000, tune=20),
        given(np.log([0.4, 0.7, 2])),
    )
    truth = np.linalg.solve(precision, location), np.linalg.inv(precision).diagonal()
    assert_moments(np.c_[draws["mu"] - shift, draws["a"], draws["b"]], *truth)


def test_a_step_in_turns_is_copied_with_what_it_has_learned(any_size):
    model, block = crossed("centred")
    step = pmxs.LatentGaussian(block, hyperparameters="sd", model=model)
    point = {name: x[-1] for name, x in run_steps([step], model, 5, tune=170).items()}
    twins = copy.deepcopy(step), pickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)[0]
    for twin in twins:
        for name, value in twin.step(point)[0].items():
            np.testing.assert_allclose(value, expected[name], rtol=1e-9)


@pytest.mark.parametrize("is_normal", [True, False])
@pytest.mark.long
def test_geweke_of_crossed_effects(is_normal, any_size):
    rows, columns = np.indices((10, 10)).reshape(2, -1).repeat(2, axis=1)
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", 0, 0.1), pm.LogNormal("sd", [-2, -2, 0.5], 0.3)
        a, b = pm.Normal("a", 0, sd[0], shape=10), pm.Normal("b", shape=10)
        mean = mu + a[rows] + sd[1] * b[columns]
        if is_normal:
            pm.Normal("y", mean, 2, observed=pm.Data("data", np.zeros(200)))
        else:
            pm.Bernoulli("y", logit_p=mean, observed=pm.Data("data", np.zeros(200, int)))

    def steps():
        step = pmxs.LatentGaussian([mu, a, b], hyperparameters=sd)
        assert len(views_of(step)) == 2
        return [step]

    def simulate(point, rng):
        mean = point["mu"] + point["a"][rows] + np.exp(point["sd_log__"][1]) * point["b"][columns]
        return rng.normal(mean, 2) if is_normal else rng.logistic(mean) > 0

    def moments(draws):
        z = (draws["sd_log__"] - [-2, -2, 0.5]) / 0.3
        z = np.c_[z, draws["mu"] / 0.1, draws["a"] / np.exp(draws["sd_log__"][:, :1]), draws["b"]]
        return [(z, 0), (z**2, 1)]

    assert_geweke(model, steps, simulate, moments)


def test_sub_blocks_hold_a_factor_with_its_slopes_what_nests_in_it_and_the_fixed_effects():
    pupil, rater = RNG.integers(400, size=(2, 20_000))
    columns = np.c_[
        pupil, 400 + rater, 800 + rater, 1200 + pupil // 40, np.full((20_000, 2), [1210, 1211])
    ]
    design = sparse.csr_array((np.ones(columns.size), columns.ravel(), 6 * np.arange(20_001)))
    pattern, unit = (design.T @ design).astype(bool), sparse.eye_array(1212, format="csr")
    pupils, raters = map(set, sub_blocks(pattern, unit))
    assert pupils == {*range(400), *range(1200, 1212)} and raters == {*range(400, 1200), 1210, 1211}
    assert not sub_blocks(pattern[400:1200][:, 400:1200], unit[:800][:, :800])


def many_ratings(spelling):
    student, teacher = RNG.integers(900, size=(2, 20_000))
    x = RNG.normal(size=20_000)
    mean = pm.Normal("mu") + pm.HalfNormal("sd") * pm.Normal("a", shape=900)[student]
    if spelling == "zero sum":
        mean += pm.ZeroSumNormal("b", pm.HalfNormal("sd_b"), shape=900)[teacher]
    else:
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        if spelling == "centred slopes":
            b = pm.MvNormal("b", 0, chol=root, shape=(900, 2))
        else:
            b = (root @ pm.Normal("b", shape=(2, 900))).T
        mean += b[teacher, 0] + (pm.Normal("beta") + b[teacher, 1]) * x * (teacher > 100)
    pm.Normal(
        "y",
        mean,
        pm.HalfNormal("noise"),
        observed=np.sin(student) + np.cos(teacher) + x * np.sin(teacher) + RNG.normal(size=20_000),
    )


@pytest.mark.parametrize("spelling", ["zero sum", "centred slopes", "non-centred slopes"])
@pytest.mark.long_after(1)
def test_the_plan_for_crossed_effects_of_real_size(spelling):
    with pm.Model() as model:
        many_ratings(spelling)
        [step] = pmxs.auto_steps()
    assert [type(view) for view in views_of(step)] == [Reduced] * 2
    found = sample(model, step, tune=200, draws=250, var_names=["sd", "noise"])
    assert found.sample_stats["ess_per_draw"][0, -1] > 0.2
    assert abs(found.posterior["sd"].mean() - 0.5**0.5) < 0.05


@pytest.mark.parametrize("has_means", [False, True])
def test_loadings_and_scores_take_turns(has_means):
    with pm.Model():
        loadings, scores = (
            pm.Normal("loadings", shape=(20, 3)),
            pm.Normal("scores", shape=(2000, 3)),
        )
        mean = scores @ loadings.T + (pm.Normal("means", shape=20) if has_means else 0)
        noise = pm.InverseGamma("noise", 2, 1, shape=20)
        pm.Normal("y", mean, noise**0.5, observed=RNG.normal(size=(2000, 20)))
        found = {frozenset(x.name for x in step.vars): type(step) for step in pmxs.auto_steps()}
    assert found == {
        frozenset(["scores"]): pmxs.PrecisionGibbs,
        frozenset(["loadings", *["means"] * has_means]): pmxs.PrecisionGibbs,
        frozenset(["noise_log__"]): pmxs.ConjugateGibbs,
    }


def stock_and_watson(y):
    start, length = pm.Normal.dist(0, 0.5), y.size
    sd = pm.LogNormal("sd", -1.5, 0.3, shape=2)
    g = pm.GaussianRandomWalk("g", 0, sd[0], init_dist=start, shape=length)
    h = (sd[1] * np.linspace(1, 2, length) * pm.Normal("z", shape=length)).cumsum()
    level = (pt.exp(g / 2) * pm.Normal("e", shape=length)).cumsum()
    pm.Normal("y", level, 2 * pt.exp(h / 2), observed=pm.Data("data", y))


def test_geweke_of_a_level_with_two_volatilities(monkeypatch):
    monkeypatch.setattr(analysis, "MAX_HYPERPARAMETERS", 2)
    with pm.Model() as model:
        stock_and_watson(np.zeros(4))

    def steps():
        step = pmxs.LatentGaussian(["e", "g", "z"], hyperparameters="sd")
        assert step._times > 1 and views_of(step)
        return [step]

    def simulate(point, rng):
        h = (np.exp(point["sd_log__"][1]) * np.linspace(1, 2, 4) * point["z"]).cumsum()
        return rng.normal((np.exp(point["g"] / 2) * point["e"]).cumsum(), 2 * np.exp(h / 2))

    def moments(draws):
        steps = np.diff(draws["g"]) / np.exp(draws["sd_log__"][:, :1])
        z = np.c_[
            (draws["sd_log__"] + 1.5) / 0.3, draws["g"][:, 0] / 0.5, steps, draws["z"], draws["e"]
        ]
        return [(z, 0), (z**2, 1)]

    assert_geweke(model, steps, simulate, moments, count=2000)


def test_steps_of_varying_scale_are_drawn_in_a_band():
    with pm.Model() as model:
        scale = pm.LogNormal("scale", np.sin(np.arange(40)), initval=np.exp(np.sin(np.arange(40))))
        pm.Normal("y", (scale * pm.Normal("e", 0.2, shape=40)).cumsum(), observed=Y[:40])
        step = pmxs.PrecisionGibbs("e")
    assert step._chain.moves[0].moves[0]._layout.bandwidth == 1
    sums = np.tri(40) * np.exp(np.sin(np.arange(40)))
    covariance = np.linalg.inv(np.eye(40) + sums.T @ sums)
    draws = run_steps([step], model, 3000)
    assert_moments(draws["e"], covariance @ (Y[:40] @ sums + 0.2), covariance.diagonal())
    assert not np.ptp(draws["scale_log__"], axis=0).any()


@pytest.mark.long
def test_auto_steps_takes_a_level_with_its_volatilities():
    with pm.Model():
        stock_and_watson(Y[:150].cumsum() + Y[150:300])
        rows = pmxs.explain().rows
    assert {row.step for row in rows} == {"LatentGaussian"} and "2 blocks in turn" in rows[1].path


def test_a_volatility_starts_from_a_flat_level():
    """Without tuning no start is scattered, and given steps of 0 their scale would vanish."""
    with pm.Model() as model:
        stock_and_watson(Y[:150].cumsum())
        step = pmxs.LatentGaussian(["e", "g", "z"], hyperparameters="sd")
    assert abs(sample(model, step, tune=0, draws=20).posterior["g"]).max() < 10


def test_steps_whose_scales_vanish_keep_their_prior():
    with pm.Model() as model:
        scales = pt.exp(-pm.LogNormal("k", -1, 0.1) * np.arange(150))
        pm.Normal("y", (scales * pm.Normal("z", shape=150)).cumsum(), observed=Y[:150] + 10)
        step = pmxs.PrecisionGibbs("z")
    assert_moments(run_steps([step], model, 1000)["z"][:, 60::20], 0, 1)


def test_steps_of_two_scales_need_no_other_coordinates():
    with pm.Model():
        scales = pt.concatenate([[2.0], pt.full(99, pm.HalfNormal("sd"))])
        pm.Normal("y", (scales * pm.Normal("z", shape=100)).cumsum(), observed=Y[:100])
        [move] = pmxs.PrecisionGibbs("z")._chain.moves
    assert move._layout.bandwidth + move._layout.border <= 2


def test_islands_and_the_means_of_priors_hold_no_sub_block_back(any_size):
    a, b = np.random.default_rng(0).integers(14, size=(2, ROWS)) + 14 * (np.arange(ROWS) % 2)
    with pm.Model() as model:
        mean = pm.Normal("a", pm.Normal("mu", 0, 3), shape=28)[a] + pm.Normal("b", shape=28)[b]
        pm.Normal("y", mean, 0.01, observed=Y)
        step = pmxs.PrecisionGibbs(model.free_RVs)
    assert len(views_of(step)) == 2
    rows = np.block([[np.zeros((ROWS, 1)), 100 * np.eye(28)[a], 100 * np.eye(28)[b]], [np.eye(57)]])
    rows[ROWS : ROWS + 29, 0] = 1 / 3, *-np.ones(28)
    covariance = np.linalg.inv(rows.T @ rows)
    draws = run_steps([step], model, 2000, tune=50)
    draws = np.c_[draws["mu"], draws["a"], draws["b"]]
    assert_moments(draws, covariance @ (100 * Y @ rows[:ROWS]), covariance.diagonal())
    assert standard_error(draws).max() < 0.03


@pytest.mark.long
def test_loadings_under_a_clear_signal_find_their_scale():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=(500, 2)) @ rng.normal(size=(2, 30)), 0.1)
    with pm.Model() as model:
        mean = pm.Normal("scores", shape=(500, 2)) @ pm.Normal("loadings", shape=(2, 30))
        pm.Normal("y", mean, pm.InverseGamma("noise", 2, 0.1) ** 0.5, observed=y)
        loadings = run_steps(pmxs.auto_steps(), model, 1000, tune=200)["loadings"]
    total = (loadings**2).sum(axis=(1, 2))
    assert abs(total.mean() / (y**2).mean(axis=0).sum() - 1) < 0.05
    assert standard_error(total) < 0.1 * total.std()
