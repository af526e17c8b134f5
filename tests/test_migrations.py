"""What commits 9cb5810 and 99784de pickled still loads, and goes on working."""

import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmx_samplers as pmxs
from pmx_samplers import migrations
from tests.densities import assert_distribution
from tests.helpers import assert_mean, sample

DATA = Path(__file__).parent / "data"


@pytest.fixture
def saved():
    """The rejection steps' `learned` after 70 sweeps, and a sampler."""
    return pickle.loads((DATA / "rejection_format_1.pickle").read_bytes())


@pytest.fixture(scope="module", params=[1, 2], ids="format {}".format)
def run(request):
    """What data/write_format_*.py wrote, with the model and its steps loaded."""
    name = f"format_{request.param}_pymc{pm.__version__[0]}.pickle"
    stored = pickle.loads((DATA / name).read_bytes())
    stored["model"], stored["steps"] = pickle.loads(stored["model and steps"])
    return stored


def assert_stored_means(run, draws):
    for name, means in run["means"].items():
        errors = run["errors"][name] if "errors" in run else 0.0
        assert_mean(draws[name].reshape(len(draws[name]), -1), means.ravel(), errors)


def test_a_model_with_our_distribution_keeps_its_logp_and_its_draws(run):
    model = run["model"]
    assert model.compile_logp()(run["point"]) == pytest.approx(run["logp"])
    path = next(rv for rv in model.free_RVs if isinstance(rv.owner.op, pmxs.PrecisionMvNormal))
    assert pm.draw(path, random_seed=1, mode="FAST_COMPILE").shape == run["point"][path.name].shape


def test_steps_sample_the_posterior_that_they_did(run):
    options = {"tune": 600, "draws": 2000, "idata_kwargs": {"include_transformed": True}}
    posterior = sample(run["model"], run["steps"], **options).posterior
    assert_stored_means(run, {name: posterior[name].values[0] for name in run["means"]})


def test_saved_states_go_on_with_their_generators_and_what_they_have_learned(run):
    states = pickle.loads(run["states"])

    def resume(trace, draw):
        for step, state in zip(run["steps"], states, strict=True) if draw.draw_idx == 0 else ():
            step.sampling_state = state
            assert step.rng.bit_generator.state == state.rng.bit_generator_state
            assert not (step.tune or step.at_start)
            taken = [name for name, own in step.learned["states"] if own]
            assert taken == [name for name, _ in state.learned["states"]]

    options = {
        "initvals": run["point"],
        "callback": resume,
        "idata_kwargs": {"include_transformed": True},
    }
    posterior = sample(run["model"], run["steps"], tune=1, draws=2000, **options).posterior
    assert_stored_means(run, {name: posterior[name].values[0] for name in run["means"]})


def test_each_sampler_of_random_draws_as_it_did():
    stored = pickle.loads((DATA / f"format_2_pymc{pm.__version__[0]}.pickle").read_bytes())
    for sampler in pickle.loads(stored["samplers"]).values():
        assert_distribution(sampler.rvs(20_000, rng=1), "expon")


def test_a_state_for_other_shapes_is_not_taken_up():
    def step_for(kind, size):
        with pm.Model() as model:
            return kind(pm.Normal("x", shape=size)), model

    for kind in (pmxs.RatioOfUniforms, pmxs.PiecewiseRejection):
        (small, small_model), (large, model) = step_for(kind, 1), step_for(kind, 4)
        small.step(small_model.initial_point())
        large.sampling_state, points = small.sampling_state, [model.initial_point()]
        for _ in range(1000):
            points.append(large.step(points[-1])[0])
        assert_mean(np.array([point["x"] for point in points[1:]]) ** 2, 1.0)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("name", ["RatioOfUniforms", "PiecewiseRejection"])
def test_a_chain_goes_on_under_its_saved_envelope(saved, name, moving):
    with pm.Model() as model:
        pm.Gamma("x", 3, pm.HalfFlat("rate") if moving else 1.0)
        step = getattr(pmxs, name)("x", rng=1)
    step.learned, point, draws = migrations.learned(saved[name, moving]), model.initial_point(), []
    [[old]] = [x if isinstance(x, list) else [x] for x in saved[name, moving]]
    old = old.get("envelope") or old.get("bins") or [old["grid"]] if isinstance(old, dict) else old
    np.testing.assert_array_equal(
        step.learned["states"][0][1]["envelope"][0].ravel(), old[0].ravel()
    )
    for _ in range(12_000):
        point, _ = step.step(point)
        draws.append(np.exp(point["x_log__"]))
    assert_distribution(draws, stats.gamma(3).cdf)


def test_a_sampler_keeps_its_power_and_its_bounds(saved):
    np.testing.assert_array_equal(saved["sampler"].box_cox, [0.3])
    assert_distribution(saved["sampler"].rvs(20_000, rng=1), "expon")
