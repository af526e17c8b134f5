"""The fifth rule, for every step that takes a continuous variable: right, refused, or flagged.

Set PMX_HARD_TARGETS to the number of random targets for a long run.
"""

import os

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmx_samplers as pmxs
from tests import hard_targets
from tests.hard_targets import BINS, SETTINGS, TARGETS, judge, random_target, verdict
from tests.helpers import run_steps

STEPS = {
    "ratio_of_uniforms": lambda names, model: [pmxs.RatioOfUniforms(names, model=model)],
    "piecewise": lambda names, model: [pmxs.PiecewiseRejection(names, bins=30, model=model)],
    "conjugate": lambda names, model: [pmxs.ConjugateGibbs(names, model=model)],
    "precision": lambda names, model: [pmxs.PrecisionGibbs(names, model=model)],
    "nuts": lambda names, model: [pmxs.CompiledNUTS(names, model=model)],
    "latent": lambda names, model: [
        pmxs.LatentGaussian(names[-1], hyperparameters=names[:-1] or None, model=model)
    ],
    "auto": lambda names, model: pmxs.auto_steps(model),
}
REJECTION = ["ratio_of_uniforms", "piecewise"]


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("step", REJECTION)
@pytest.mark.long_after(3)
def test_rejection_steps_are_right(step, setting, name):
    outcome, details = verdict(STEPS[step], TARGETS[name], setting)
    assert outcome == "right", details


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("setting", ["alone", "sweep", "label"])
@pytest.mark.long_after(3)
def test_auto_steps_is_never_silently_wrong(setting, name):
    outcome, details = verdict(STEPS["auto"], TARGETS[name], setting)
    assert outcome == "right" if setting == "label" else outcome != "wrong", details


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("step", ["nuts", "latent"])
@pytest.mark.long_after(2)
def test_gradient_steps_are_never_silently_wrong(step, setting, name):
    outcome, details = verdict(STEPS[step], TARGETS[name], setting)
    assert outcome != "wrong", details


@pytest.mark.parametrize("setting", ["alone", "sweep"])
@pytest.mark.parametrize("step", ["conjugate", "precision"])
def test_closed_forms_refuse_the_formula(step, setting):
    """They judge by the graph, which all targets share."""
    assert verdict(STEPS[step], TARGETS["jumps"], setting)[0] == "refused"


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("in_sweep", [False, True])
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.long_after(4)
def test_a_normal_in_any_units(step, in_sweep, unit):
    with pm.Model() as model:
        x = pm.Normal("x", 3 * unit, 2 * unit)
        pm.Normal("y", x, 2 * unit, observed=7 * unit)
        if in_sweep:
            pm.Normal("w", x, 3 * unit)
    steps = STEPS[step](["x"], model)
    if in_sweep and step != "auto":
        steps.append(pmxs.ConjugateGibbs("w", model=model))
    draws = np.array([run_steps(steps, model, 1000, seed, tune=100)["x"] for seed in range(2)])
    quantiles = stats.norm(5, np.sqrt(2)).ppf(np.arange(1, BINS) / BINS)
    assert judge(draws / unit, quantiles)[0] == "right"


@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_HARD_TARGETS", 30))))
@pytest.mark.long_after(1)
def test_random_targets(seed):
    step, setting = [*REJECTION, "nuts"][seed % 3], SETTINGS[seed // 3 % len(SETTINGS)]
    target = random_target(np.random.default_rng(seed))
    for name in [step, "latent"] if step == "nuts" else [step]:
        outcome, details = verdict(STEPS[name], target, setting, seed)
        assert outcome != "wrong", (name, details)


@pytest.mark.parametrize("seed", [259, 307, 648, 966])
@pytest.mark.long_after(2)
def test_targets_whose_modes_need_both_variables_to_move(seed):
    step, setting = REJECTION[seed % 3], SETTINGS[seed // 3 % len(SETTINGS)]
    target = random_target(np.random.default_rng(seed))
    for run in range(int(os.environ.get("PMX_SEEDS", 1))):
        outcome, details = verdict(STEPS[step], target, setting, seed + run, tune=1000)
        assert outcome == "right", (run, details)


def test_the_verdict_tells_a_hidden_tenth_from_chance_and_from_chains_that_disagree():
    draws = np.random.default_rng(0).normal(0.3, np.sqrt(0.5), (4, 1500))
    quantiles = hard_targets.Target().quantiles()
    assert judge(draws[:, :1000], quantiles)[0] == "right"
    assert judge(np.array([x[x > quantiles[0]][:1000] for x in draws]), quantiles)[0] == "wrong"
    assert judge(draws + np.arange(4)[:, None], quantiles)[0] == "flagged"
    assert judge(0.3 + 0.9 * (draws[:, :1000] - 0.3), quantiles)[0] == "wrong"
