"""Nothing is compiled twice or in vain, and whatever is compiled is announced."""

import gc
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from pmx_samplers.backend import callbacks, fallback
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.base import ExactStep
from tests.helpers import assert_mean, run_steps

ROOT = Path(__file__).parents[2]

# Workers run all of this but the last block, and write to the same stream.
SPAWN = """
import sys, warnings
import gallery, pymc as pm, pmx_samplers as pmxs
from pmx_samplers.jit import cache

def noted(path, pickled, save=cache.save):
    print(stage, path.name.partition("_")[0] if "_" in path.name else "kernel", flush=True)
    save(path, pickled)

stage, cache.save = "worker", noted
if __name__ == "__main__":
    stage = "parent"
    with gallery.MODELS[sys.argv[1]]():
        steps, short = pmxs.auto_steps(), dict(draws=20, tune=20, progressbar=False, random_seed=1)
        pm.sample(step=steps, chains=4, cores=1, **short)
        pm.sample(step=steps, chains=4, cores=4, mp_ctx="spawn", **short)
"""


@pytest.mark.parametrize("name", ["mixture", "hierarchical_regression"])
@pytest.mark.long
def test_no_spawned_worker_compiles_what_the_parent_has(name, tmp_path):
    (script := tmp_path / "script.py").write_text(SPAWN)
    settings = {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "examples")]),
        "PYTENSOR_FLAGS": f"compiledir={tmp_path / 'code'},cxx=",
    }
    command = [sys.executable, script, name]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "parent flat" in done.stdout and "worker" not in done.stdout
    assert "Compiling " in done.stderr


def test_a_step_says_once_that_it_compiles_and_nothing_if_it_does_not(caplog):
    size = 100 + int.from_bytes(os.urandom(2)) % 9000  # so that no earlier run has its code
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.pmx_samplers"):
        z = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=size)
        pm.Normal("y", z, observed=np.zeros(size))
        for _ in range(2):
            pmxs.CategoricalGibbs(z)
    assert [x for x in caplog.messages if "Gibbs" in x] == ["Compiling CategoricalGibbs for 'z'..."]


def test_no_step_is_built_that_the_plan_then_drops(monkeypatch):
    built, assemble = [], ExactStep._assemble

    def noted(step, point):
        built.append(type(step).__name__)
        return assemble(step, point)

    monkeypatch.setattr(ExactStep, "_assemble", noted)
    with pm.Model():  # the steps for x and z together fail, and then that for z
        x, z = pm.Laplace("x", 0, 1), pm.DiscreteUniform("z", -1, 3)
        pm.Potential("undefined", pt.sqrt(z) - (x - z) ** 2)
        pm.Gamma("apart", 2, 1)
        with pytest.warns(UserWarning, match="the logp is NaN"):
            kept = [type(step).__name__ for step in pmxs.auto_steps()]
    assert kept == ["CompiledNUTS"]
    assert built == ["RatioOfUniforms", "CompiledNUTS", "CategoricalGibbs", *kept]


def test_auto_steps_reads_the_model_once_and_leaves_the_settings_as_they_were(monkeypatch):
    graphs, initialise = [], ModelGraph.__init__
    monkeypatch.setattr(ModelGraph, "__init__", lambda *x: graphs.append(initialise(*x)))
    before = gc.isenabled(), pytensor.config.traceback__limit
    with pm.Model():
        pm.Bernoulli("z", 0.5, shape=3), pm.Beta("p", 1, 1)
        assert len(pmxs.auto_steps()) == 2
    assert len(graphs) == 1 and before == (gc.isenabled(), pytensor.config.traceback__limit)


@pytest.mark.parametrize("spelling", ["masks", "a count of indicators"])
def test_spellings_that_need_care_stay_flat(spelling, monkeypatch):
    monkeypatch.setattr(callbacks, "_COMPILED", {})
    monkeypatch.setattr(fallback, "compile_graph", lambda _, x, __: pytest.fail(f"foreign: {x}"))
    mask = np.arange(300) % 3 == 0
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5)
        if spelling == "masks":
            count = pt.zeros(300)[mask].inc(2.0 * z)[mask | (np.arange(300) < 9)].sum()
        else:  # more than an int8 holds
            count = pt.cumsum(np.arange(300) < 200 * z)[-1]
        pm.Potential("tilt", count / 200)
        step = pmxs.CategoricalGibbs(z)
    assert_mean(run_steps([step], model, 25_000)["z"], 1 / (1 + np.exp(-1)))
