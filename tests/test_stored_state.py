"""What commit 9cb5810 pickled still loads, and goes on working."""

import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmx_samplers as pmxs
from tests.densities import assert_distribution
from tests.helpers import assert_mean, run_steps

DATA = Path(__file__).parent / "data"


@pytest.fixture
def saved():
    """The rejection steps' `learned` after 70 sweeps, and a sampler."""
    return pickle.loads((DATA / "rejection_format_1.pickle").read_bytes())


@pytest.fixture(scope="module")
def run():
    """What data/write_format_1.py wrote, with the model and its steps loaded."""
    stored = pickle.loads((DATA / f"format_1_pymc{pm.__version__[0]}.pickle").read_bytes())
    try:
        pickle.loads(stored["plain model"]).initial_point()
    except Exception as error:
        pytest.skip(f"this PyMC does not load its own earlier pickles: {error}")
    stored["model"], stored["steps"] = pickle.loads(stored["model and steps"])
    return stored


def test_a_model_with_our_distribution_keeps_its_logp_and_its_draws(run):
    model = run["model"]
    assert model.compile_logp(mode="FAST_COMPILE")(run["point"]) == pytest.approx(run["logp"])
    assert pm.draw(model["path"], random_seed=1, mode="FAST_COMPILE").shape == (12,)


def test_steps_sample_the_posterior_that_they_did(run):
    draws = run_steps(run["steps"], run["model"], 2000, start=run["point"], tune=100)
    for name, means in run["means"].items():
        for column, mean in zip(draws[name].reshape(2000, -1).T, means.ravel(), strict=True):
            assert_mean(column, mean)


def test_saved_states_set_the_generator_and_end_the_tuning(run):
    for step, state in zip(run["steps"], pickle.loads(run["states"]), strict=True):
        step.set_rng(np.random.default_rng(5))
        step.sampling_state = state
        assert step.rng.bit_generator.state == state.rng.bit_generator_state
        assert not (step.tune or step.at_start)
        assert step.step(run["point"])[0].keys() == run["point"].keys()


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("name", ["RatioOfUniforms", "PiecewiseRejection"])
def test_a_chain_goes_on_under_its_saved_envelope(saved, name, moving):
    with pm.Model() as model:
        pm.Gamma("x", 3, pm.HalfFlat("rate") if moving else 1.0)
        step = getattr(pmxs, name)("x", rng=1)
    step.learned, point, draws = saved[name, moving], model.initial_point(), []
    [[old]] = [x if isinstance(x, list) else [x] for x in saved[name, moving]]
    old = old.get("envelope") or old.get("bins") or [old["grid"]] if isinstance(old, dict) else old
    np.testing.assert_array_equal(step.learned[0][0]["envelope"][0].ravel(), old[0].ravel())
    for _ in range(12_000):
        point, _ = step.step(point)
        draws.append(np.exp(point["x_log__"]))
    assert_distribution(draws, stats.gamma(3).cdf)


def test_a_sampler_keeps_its_power_and_its_bounds(saved):
    np.testing.assert_array_equal(saved["sampler"].box_cox, [0.3])
    assert_distribution(saved["sampler"].rvs(20_000, rng=1), "expon")
