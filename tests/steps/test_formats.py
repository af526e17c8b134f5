"""As commit 9cb5810 pickled them: the rejection steps' `learned` after 70 sweeps, and a sampler."""

import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmx_samplers as pmxs
from tests.densities import assert_distribution


@pytest.fixture
def saved():
    return pickle.loads((Path(__file__).parents[1] / "data/rejection_format_1.pickle").read_bytes())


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
    for _ in range(2000):
        point, _ = step.step(point)
        draws.append(np.exp(point["x_log__"]))
    assert_distribution(draws, stats.gamma(3).cdf)


def test_a_sampler_keeps_its_power_and_its_bounds(saved):
    np.testing.assert_array_equal(saved["sampler"].box_cox, [0.3])
    assert_distribution(saved["sampler"].rvs(5000, rng=1), "expon")
