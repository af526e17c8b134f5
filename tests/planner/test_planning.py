"""Planning looks at structure, and its cost follows the size of the model."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors

import pmx_samplers as pmxs
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import size_of
from tests.helpers import logp_function

T = np.arange(20)


def changes(count, is_shared=False):
    shared = pm.DiscreteUniform("k", 1, 19) if is_shared else None
    for g in range(count):
        k = shared if is_shared else pm.DiscreteUniform(f"k{g}", 1, 19)
        rate = pt.switch(T < k, pm.Gamma(f"a{g}", 2, 1), pm.Gamma(f"b{g}", 2, 1))
        pm.Poisson(f"y{g}", rate, observed=(T + g) // 5)


def effects(count):
    mean, scale = pm.Normal("mean"), pm.HalfNormal("scale")
    for g in range(count):
        pm.Poisson(f"y{g}", pt.exp(pm.Normal(f"a{g}", mean, scale)), observed=(T + g) // 5)


@pytest.mark.parametrize("build", [changes, lambda n: changes(n, True), effects])
@pytest.mark.long_after(1)
def test_four_times_the_variables_fold_about_four_times_the_nodes(build, monkeypatch):
    counts, rebuild = [], Folder._rebuild

    def counted(*arguments):
        counts[-1] += 1
        return rebuild(*arguments)

    monkeypatch.setattr(Folder, "_rebuild", counted)
    for count in (4, 16):
        counts.append(0)
        with pm.Model():
            build(count)
            assert "left to PyMC" not in str(pmxs.explain())
    assert counts[1] < 5 * counts[0]


def test_a_time_in_seconds_costs_no_array_of_its_values():
    t = 1_700_000_000 + 86_400 * np.arange(100)
    with pm.Model():
        k, rate = pm.DiscreteUniform("k", t[0], t[-1]), pm.Gamma("rate", 2, 1, shape=2)
        pm.Poisson("y", pt.switch(t < k, rate[0], rate[1]), observed=np.arange(100) // 40)
        pmxs.auto_steps()  # the kernels are compiled or loaded
        tracemalloc.start()
        [step] = pmxs.auto_steps()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert isinstance(step, pmxs.ChangePointGibbs) and peak < t[-1] - t[0]


def test_long_rows_are_worked_on_before_they_are_picked():
    words = np.random.default_rng(0).integers(40, size=300)
    with pm.Model() as model:
        table = pm.Dirichlet("table", np.ones(40), shape=(3, 40))
        z = pm.Categorical("z", np.ones(3) / 3, shape=300)
        y = pm.Categorical("y", table[z], observed=words)
    graph = ModelGraph(model)
    arrays = [x for x in ancestors([graph.folded(y)]) if isinstance(x.type, pt.TensorType)]
    assert max(map(size_of, arrays)) < 300 * 40
    point = graph.perturbed([table, z], 1.0, np.random.default_rng(1))
    point["z"] = point["z"].astype(int)
    assert graph.total_logp(graph.logps, point) == pytest.approx(logp_function(model)(point))


@pytest.mark.long
def test_changes_beside_labels_keep_their_recursion():
    t = np.arange(200)
    with pm.Model():
        k = pm.DiscreteUniform("k", 1, 199, shape=2, initval=[50, 150])
        pm.Potential("order", pt.switch(k[0] < k[1], 0, -np.inf))
        z = pm.Bernoulli("z", pm.Beta("p", 1, 1), initval=np.ones(200, int), shape=200)
        rate = pm.Gamma("rate", 2, 1, shape=3)[(t[:, None] >= k).sum(axis=1)]
        pm.Poisson("y", z * rate, observed=t % 4 * (1 + t // 70))
        assert pmxs.explain().rows[0].step == "ChangePointGibbs"
