"""Which variables `auto_steps` puts into a latent block, and which models it leaves alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from pmx_samplers.core.problem import Problem
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.planner.selection import select

RNG = np.random.default_rng(0)
GROUP, X, Y = np.arange(60) % 12, RNG.normal(size=(60, 3)), RNG.poisson(3, 60)


def counts(eta):
    pm.Poisson("y", pt.exp(eta), observed=Y)


def centred():
    counts(pm.Normal("u", pm.Flat("mean"), pm.HalfNormal("s"), shape=12)[GROUP] + regression())


def log_scale():
    counts(pt.exp(pm.Normal("s")) * pm.Normal("u", shape=12)[GROUP] + regression())


def log_noise():
    mean = pm.HalfNormal("s") * pm.Normal("u", shape=12)[GROUP] + regression()
    pm.StudentT("y", 4, mu=mean, sigma=pt.exp(pm.Normal("noise")), observed=Y)


def two_fields():
    mean, log_sd = (pm.Normal(name, 0, pm.HalfNormal(f"s_{name}"), shape=12) for name in "uv")
    pm.Normal("y", mean[GROUP], pt.exp(log_sd[GROUP]), observed=Y)


def regression(size=3):
    return X[:, np.arange(size) % 3] @ pm.Normal("b", shape=size)


def many_scales():
    counts(pm.Normal("u", 0, pm.HalfNormal("s", shape=12), shape=(5, 12)).ravel())


def a_threshold():
    effects = pm.Normal("u", 0, pm.HalfNormal("s"), shape=12)[GROUP]
    counts(pt.switch(effects > X[:, 0], 1.0, effects))


def latent_choices(build):
    with pm.Model() as model:
        build()
    plan = select(Problem(ModelGraph(model)), ())
    return [c for c in plan.candidates if c.step is pmxs.LatentGaussian], model


@pytest.mark.parametrize(
    ("build", "block", "hyperparameters"),
    [
        (centred, "u b mean", "s"),
        (log_scale, "u b", "s"),
        (log_noise, "u b", "s noise"),
        (two_fields, "u v", "s_u s_v"),
    ],
)
def test_the_block_is_as_large_as_stays_affine(build, block, hyperparameters):
    [choice], *_ = latent_choices(build)
    assert {rv.name for rv in choice.rvs} == set(block.split())
    assert {rv.name for rv in choice.options["hyperparameters"]} == set(hyperparameters.split())


@pytest.mark.parametrize("build", [lambda: counts(regression(8)), many_scales, a_threshold])
def test_near_misses_are_not_taken(build):
    assert not latent_choices(build)[0]


def test_too_many_hyperparameters_are_the_reason():
    assert "12 hyperparameters ('s')" in pmxs.explain(latent_choices(many_scales)[1]).rows[1].path
