"""The check by number can fail: for every move, and wherever the model starts."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.multimodal.move import JumpMove
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.categorical.moves.ties import TieMove
from pmx_samplers.samplers.changepoint.moves.gibbs import GibbsMove
from tests.helpers import run_steps
from tests.samplers.test_contract import CASES, Y, build

T = np.arange(10)


def spoil(monkeypatch):
    """Make the model's logp a tenth larger than what our rules derive."""
    reference = ModelGraph.reference
    monkeypatch.setattr(ModelGraph, "reference", lambda *x: 1.1 * reference(*x))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long_after(3)
def test_each_step_notices_a_wrong_conditional(name, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        build(CASES[name])


def tied():
    z = pm.DiscreteUniform("z", 0, 3, shape=30)
    pm.Normal("y", z.sum() + z[0], observed=4.0)
    return pmxs.CategoricalGibbs(z)


MOVES = {
    TieMove: tied,
    JumpMove: lambda: build(CASES["carry"]),
}


@pytest.mark.parametrize("move", MOVES)
def test_each_move_checks_for_itself(move, monkeypatch):
    initialise = move.__init__

    def spoiled(*arguments, **options):
        with monkeypatch.context() as meanwhile:
            spoil(meanwhile)
            initialise(*arguments, **options)

    monkeypatch.setattr(move, "__init__", spoiled)
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        MOVES[move]()


def test_the_marginal_of_a_change_point_is_checked(monkeypatch):
    log_weights = GibbsMove.log_weights
    monkeypatch.setattr(GibbsMove, "log_weights", lambda *x: 1.1 * log_weights(*x))
    with pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        build(CASES["collapsed"])


def narrow_window():
    x = pm.Normal("x", 30, 0.1, initval=0)
    pm.Potential("window", pt.switch(abs(x) < 1e-3, 0, -np.inf))
    return pmxs.RatioOfUniforms(x)


def start_in_a_corner():
    x = pm.Normal("x", 1, shape=12, initval=np.zeros(12))
    pm.Potential("signs", pt.switch((x >= 0).all() & (pt.diff(x) >= 0).all(), 0, -np.inf))
    return pmxs.CompiledNUTS(x)


def tiny_without_a_transform():
    x = pm.Gamma("x", 1, 1e7, shape=20, default_transform=None)
    pm.Poisson("y", 1e7 * x, observed=np.ones(20))
    return pmxs.ConjugateGibbs(x)


def start_out_of_order():
    k = pm.DiscreteUniform("k", 0, 8, shape=3)
    pm.Potential("order", pt.switch(pt.all(k[1:] > k[:-1]), 0, -np.inf))
    pm.Poisson("y", pt.arange(1, 5)[(T[:, None] > k).sum(axis=1)], observed=Y)
    return pmxs.ChangePointGibbs(k)


def impossible_by_another():
    x, scale = pm.Normal("x"), pm.Normal("scale", -1)
    pm.Normal("y", x, scale, observed=Y)
    return pmxs.ConjugateGibbs(x)


@pytest.mark.parametrize(
    "step",
    [
        narrow_window,
        start_in_a_corner,
        tiny_without_a_transform,
        start_out_of_order,
        impossible_by_another,
    ],
)
def test_it_finds_points_where_the_start_has_few(step, monkeypatch):
    with pm.Model():
        step()
    spoil(monkeypatch)
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        step()


def test_without_a_point_it_waits_for_the_first_that_a_chain_reaches(monkeypatch):
    with pm.Model() as model:
        x, scales = pm.Normal("x"), pm.Normal("scales", -100, shape=10)
        pm.Normal("y", x, scales, observed=Y)
        sound, wrong = pmxs.ConjugateGibbs(x), pmxs.ConjugateGibbs(x)
    start = model.initial_point() | {"scales": np.ones(10)}
    assert run_steps([sound], model, 100, start=start)["x"].mean() > 2
    spoil(monkeypatch)
    with pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        run_steps([wrong], model, 1, start=start)


def test_a_conditional_that_cannot_be_checked_is_not_used(monkeypatch):
    monkeypatch.setattr(LogpCheck, "around", lambda _, point: [point])
    with pytest.raises(pmxs.UnsupportedModelError, match="cannot be checked"):
        build(CASES["conjugate"])


def test_a_value_that_the_model_rules_out_may_not_have_weight():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 1.0)
    check, points = LogpCheck(ModelGraph(model), [z]), [{"z": np.array(0)}, {"z": np.array(1)}]
    check.compare(points, [-np.inf, 0.0])
    with pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        check.compare(points, [-1.0, 0.0])


def test_a_disagreement_is_a_warning_of_auto_steps(monkeypatch):
    spoil(monkeypatch)
    with pm.Model(), pytest.warns(UserWarning, match="disagrees"):
        pm.Normal("y", pm.Bernoulli("z", 0.5), observed=2.0)
        assert not [step for step in pmxs.auto_steps() if isinstance(step, ExactStep)]


def test_what_a_step_carries_may_start_where_it_is_impossible():
    with pm.Model() as model:
        b, g = pm.Normal("b", shape=8), pm.Bernoulli("g", 0.5, shape=8)
        pm.Potential("box", pt.switch((b > 2) & (b < 3), 0, -np.inf))
        pm.Normal("y", g * b, observed=np.full(8, 9.0))
        step = pmxs.CategoricalGibbs(g, carry=b)
    draws = run_steps([step], model, 20, start=model.initial_point() | {"b": np.full(8, 2.5)})
    assert draws["g"].all()
