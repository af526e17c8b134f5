"""Chains start apart, but for the variables that the user gave a start."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from tests.helpers import PLAIN, run_steps, sample


def product(unit=1.0, **given):
    """Gibbs steps never change the sign of b, which PyMC starts above zero."""
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0.3 * unit, unit, **given)
        pm.Normal("y", a * b / unit, 0.1, observed=np.full(5, 2.0))
        steps = [pmxs.PrecisionGibbs(x, compile_kwargs=PLAIN) for x in (a, b)]
    return model, steps


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_r_hat_sees_a_mode_that_no_chain_leaves(unit):
    b = sample(*product(unit), chains=8, tune=5, draws=30).posterior["b"].values
    assert set(np.sign(b.mean(axis=1))) == {-1, 1}
    assert az.rhat(b / unit) > 1.3


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("where", ["model", "sample"])
def test_a_start_that_the_user_gave_is_kept(where, sign):
    given = {"initval": 0.3 * sign} if where == "model" else {}
    options = {} if given else {"initvals": {"b": 0.1 * sign}}
    b = sample(*product(**given), chains=8, tune=5, draws=10, **options).posterior["b"].values
    assert np.all(np.sign(b) == sign)


def test_nothing_is_scattered_without_tuning():
    assert np.all(sample(*product(), chains=8, tune=0, draws=10).posterior["b"].values > 0)


def test_a_step_returns_the_variables_of_others_as_they_came():
    model, [first, _] = product()
    draws = [run_steps([first], model, 1, seed, tune=1) for seed in range(3)]
    assert {x["b"].item() for x in draws} == {0.3}


def test_discrete_variables_are_scattered():
    """Neither of two labels that must agree can change alone."""
    with pm.Model() as model:
        one, other = pm.Bernoulli("one", 0.5), pm.Bernoulli("other", 0.5)
        pm.Potential("agree", -20.0 * pt.neq(one, other))
        steps = [pmxs.CategoricalGibbs(x, compile_kwargs=PLAIN) for x in (one, other)]
    assert {run_steps(steps, model, 1, seed, tune=1)["one"].item() for seed in range(20)} == {0, 1}


def test_the_first_point_has_positive_density():
    with pm.Model() as model:
        low, high = pm.Normal("low", 0, 5), pm.Normal("high", 0.1, 5)
        pm.Potential("order", pt.switch(low < high, 0.0, -np.inf))
        step = pmxs.PiecewiseRejection(low, bins=5)
    for seed in range(30):
        step.set_rng(np.random.default_rng(seed))
        assert step.step(model.initial_point())[0]["low"] < 0.1
