"""Our own reverse pass, and the rewrite that computes repeated rows once."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import special

from pmx_samplers.backend.program import Program
from pmx_samplers.core.totals import smooth_conditional
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import size_of
from pmx_samplers.samplers.marginals import marginal_graph

ROWS = np.random.default_rng(0).integers(2, size=(3000, 3))
A, B, Y = ROWS.T

REPEATED = {
    "a design": lambda x: pm.Bernoulli("y", logit_p=ROWS[:, :2] @ x[:2], observed=Y),
    "a table": lambda x: pm.Poisson("y", pt.exp(x.reshape((2, 2))[A, B]), observed=Y),
    "sums of rows": lambda x: pm.Normal("y", (ROWS * x[:3]).sum(1), pt.exp(x[3]), observed=Y),
    "a mixture": lambda x: pm.ZeroInflatedPoisson("y", pt.sigmoid(x[A]), x[3] ** 2, observed=Y),
}


def gradient_program(graph, rvs):
    return Program(graph, smooth_conditional(graph, rvs), rvs, is_gradient=True)


def assert_like_pymc(model, x):
    logp, gradient = gradient_program(ModelGraph(model), [model["x"]])({"x": x})
    truth = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")({"x": x})
    np.testing.assert_allclose([*logp, *gradient], np.hstack(truth), 1e-10)


def largest_array(graph, rvs):
    outputs = [x for group in smooth_conditional(graph, rvs) for x in group]
    return max(size_of(x) for x in ancestors(outputs) if x.owner)


@pytest.mark.parametrize("name", REPEATED)
@pytest.mark.long
def test_repeated_rows_are_computed_once(name):
    with pm.Model() as model:
        REPEATED[name](pm.Normal("x", shape=4))
    assert_like_pymc(model, np.array([0.3, -1.1, 0.7, 0.5]))
    assert largest_array(ModelGraph(model), [model["x"]]) < 50


def test_observations_that_may_change_are_not_taken_for_equal():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("x", shape=2)[A]), observed=pm.Data("data", 0 * Y))
    program = gradient_program(ModelGraph(model), [model["x"]])
    model["data"].set_value(Y.astype(model["data"].dtype))
    program.refresh()
    np.testing.assert_allclose(program({"x": np.zeros(2)})[1], np.bincount(A, Y - 1))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_imputed_indicators_in_few_distinct_rows():
    is_missing = np.arange(len(A)) % 10 > 0
    with pm.Model() as model:
        x = pm.Flat("x", shape=4)
        a = pm.Bernoulli("a", 0.3, observed=np.where(is_missing, np.nan, A))
        pm.Bernoulli("y", logit_p=x.reshape((2, 2))[a, B], observed=Y)
    graph = marginal_graph(ModelGraph(model), [x], [model["a_unobserved"]])

    def truth(x):
        joint = [[0.7], [0.3]] * special.expit(x.reshape(2, 2)[:, B] * (2 * Y - 1))
        return np.log(np.where(is_missing, joint.sum(axis=0), A.choose(joint))).sum()

    program, points = gradient_program(graph, [x]), np.random.default_rng(1).normal(size=(3, 4))
    assert np.ptp([program(graph.point | {"x": p})[0][0] - truth(p) for p in points]) < 1e-8
    assert largest_array(graph, [x]) < 400


def test_a_branch_that_is_not_taken_adds_nothing():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("p", pt.switch(x > 0, pt.sqrt(x), -(x**2)))
    _, gradient = gradient_program(ModelGraph(model), [x])({"x": np.array([4.0, -3.0])})
    np.testing.assert_allclose(gradient, [0.25, 6])


def test_a_label_that_is_nearly_certain_keeps_its_other_value():
    with pm.Model() as model:
        x = pm.Flat("x")
        z = pm.Bernoulli("z", pt.sigmoid(x * np.array([1.0, 2.0])))
        pm.Potential("evidence", -500.0 * z)
    graph = marginal_graph(ModelGraph(model), [x], [z])
    logp, gradient = gradient_program(graph, [x])(graph.point | {"x": 50.0})
    np.testing.assert_allclose([*logp, *gradient], [-150, -3])
