"""A step draws from the model that `pm.sample` was given, as PyMC's own would."""

import numpy as np
import pymc as pm
import pytest

import pmx_samplers as pmxs
from tests.helpers import assert_mean, sample

STEPS = {"auto": pmxs.auto_steps, "by hand": lambda: pmxs.ConjugateGibbs("x")}


def rate(count):
    pm.Poisson("y", x := pm.Gamma("x", 3, 1), observed=count)
    return x


def draws(model, steps, **options):
    return sample(model, steps, tune=5, **options).posterior


@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_the_second_of_two_submodels(steps):
    with pm.Model():
        with pm.Model("first"):
            rate(1)
        with pm.Model("second"):
            rate(7)
            posterior = draws(None, steps())
    assert list(posterior) == ["second::x"]
    assert_mean(posterior["second::x"].values[0], 5.0)


@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("options", [{}, {"chains": 2, "cores": 2, "mp_ctx": "spawn"}])
@pytest.mark.long_after(2)
def test_a_child_outside_counts_only_if_the_outer_model_is_sampled(steps, options):
    with pm.Model() as outer:
        with pm.Model("inner") as inner:
            x = rate(7)
        pm.Poisson("more", x, observed=[0, 0, 0])
        with inner:
            steps = steps()
    for model, mean in [(inner, 5.0), (outer, 2.0), (inner, 5.0)]:
        assert_mean(draws(model, steps, **options)["inner::x"].values[0], mean)


def test_a_submodel_that_reads_the_outer_one_is_planned_with_it():
    with pm.Model() as outer:
        k = pm.Bernoulli("k", 0.5)
        with pm.Model("inner"):
            pm.Normal("y", pm.Normal("x", k), observed=np.ones(3))
            steps = pmxs.auto_steps()
    assert {x for step in steps for x in step.vars} == set(outer.value_vars)
