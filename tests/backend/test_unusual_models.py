"""Models whose graphs are awkward to fold or to lower: the compiled logp is the model's own."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import ModelGraph
from tests.helpers import logp_function

Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1, -0.4])


def garch(x):
    pm.GARCH11("y", omega=pt.exp(x), alpha_1=0.3, beta_1=0.2, initial_vol=1.0, observed=Y)


def segments_of_changing_length(x):
    k = pm.DiscreteUniform("k", 1, 5)
    pm.Normal("y", pt.concatenate([pt.ones(k) * x, pt.ones(6 - k) * 2 * x]), observed=Y)


def cholesky_covariance(x):
    chol, *_ = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(pt.exp(x), size=2))
    pm.MvNormal("y", x, chol=chol, observed=Y.reshape(3, 2))


def mixture(x):
    w = pm.Dirichlet("w", pt.exp(x) * pt.ones(2))
    pm.NormalMixture("y", w, pt.stack([x, -x]), observed=Y)


@pytest.mark.parametrize(
    ("children", "floats"),
    [
        (garch, "float64"),
        (segments_of_changing_length, "float64"),
        (cholesky_covariance, "float64"),
        (mixture, "float32"),
    ],
)
@pytest.mark.long
def test_the_compiled_logp_is_the_models(children, floats, caplog):
    with pytensor.config.change_flags(floatX=floats), pm.Model() as model:
        children(x := pm.Normal("x"))
        logp, start = logp_function(model), model.initial_point()
        points = [start | {"x": np.array(value, floats)} for value in (-0.7, 0.1, 0.9)]
        truth = [logp(point) for point in points]
        caplog.clear()
        program = Target(ModelGraph(model), [x]).program
        compiled = [program(point)[0].item() for point in points]
    tolerance = 1e-4 if floats == "float32" else 1e-10
    np.testing.assert_allclose(np.diff(compiled), np.diff(truth), tolerance)
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


def test_more_logps_than_python_mode_can_add_at_once():
    with pm.Model() as model:
        x = pm.Normal("x")
        for i in range(40):
            pm.Normal(f"y{i}", x, 1 + i, observed=1.0)
    density = Target(ModelGraph(model, compile_kwargs={"mode": "FAST_COMPILE"}), [x]).program
    precisions = 1 / np.arange(1, 41) ** 2
    rise = density({"x": 1.0})[0][0] - density({"x": 0.0})[0][0]
    assert rise == pytest.approx((precisions.sum() - 1) / 2)
