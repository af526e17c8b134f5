"""Every chain of a default run has to weigh all modes. `PMX_SEEDS` runs each case more often."""

import os

import numpy as np
import pymc as pm
import pytest

import pmx_samplers as pmxs
from tests.multimodal.hidden_modes import HIDDEN, NEEDLES
from tests.multimodal.models import CASES, random_model, verdict

SEEDS = range(int(os.environ.get("PMX_SEEDS", 1)))

pytestmark = pytest.mark.filterwarnings("ignore:LatentGaussian", "ignore:.*the envelope for")


def outcomes(build, *arguments, seeds=SEEDS, **options):
    """Each with the chains' means and the truth."""
    with pm.Model() as model:
        events, truth, *steps = build(*arguments)
    steps = steps or pmxs.auto_steps(model)
    truth = np.clip(truth, 0, 1)
    return [(*verdict(model, steps, events, truth, seed, **options), truth) for seed in seeds]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long_after(3)
def test_ordinary_models(name):
    assert not [x for x in outcomes(CASES[name], np.random.default_rng(0)) if x[0] != "right"]


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.long_after(5)
def test_modes_that_a_step_does_not_reach_on_its_own(name):
    assert not [x for x in outcomes(HIDDEN[name]) if x[0] != "right"]


@pytest.mark.parametrize("name", NEEDLES)
def test_a_mode_that_only_some_chains_find_shows_in_r_hat(name):
    found = [x[0] for x in outcomes(NEEDLES[name], seeds=range(8 * len(SEEDS)))]
    assert "wrong" not in found and "flagged" in found


@pytest.mark.parametrize("tune", [0, 50])
def test_a_short_tuning_searches_too(tune):
    [(outcome, *details)] = outcomes(HIDDEN["NUTS off every axis"], seeds=[0], tune=tune)
    assert outcome == "right", details


@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_MULTIMODAL_MODELS", 14))))
@pytest.mark.long
def test_random_models(seed):
    [(outcome, *details)] = outcomes(random_model, np.random.default_rng(seed), seed, seeds=[seed])
    assert outcome != "wrong", details


def test_the_verdict_fails_a_run_without_jumps():
    def build():
        events, truth, step = HIDDEN["NUTS off every axis"]()
        return events, truth, pmxs.CompiledNUTS(step.vars, carry=False)

    assert outcomes(build, seeds=[0])[0][0] != "right"
