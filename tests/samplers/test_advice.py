"""Reasons are the true causes, and each piece of advice works when it is followed."""

import re
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmx_samplers as pmxs
from tests.helpers import assert_frequencies, assert_mean, run_steps

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

T = np.arange(6)
COUNTS = np.array([4, 5, 4, 1, 0, 1])
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1, 2.4])
GAPPED = np.where(T == 2, np.nan, Y)
W = np.eye(6, k=1) + np.eye(6, k=-1)


def normal(mu, sigma=1.0, y=Y):
    return pm.Normal("y", mu, sigma, observed=y)


def walk(sigma=1.0):
    return pm.GaussianRandomWalk("x", sigma=sigma, init_dist=pm.Normal.dist(), shape=6)


def after_change():
    return (T > pm.DiscreteUniform("k", 0, 4)) * 1


def car(neighbours):
    return pm.CAR("x", np.zeros(6), neighbours, 0.9, 2.0, shape=6)


def refusal(step, variables, **options):
    with pytest.raises(pmxs.UnsupportedModelError) as caught:
        step(variables, **options)
    return str(caught.value)


def advised_steps(message):
    """Build each step that a message names, on the variables that it names."""
    found = re.findall(
        r"(\w+)(?: or CompiledNUTS)? for ('\w+'(?:, '\w+')*)", message.split("use ")[-1]
    )
    return [getattr(pmxs, s)(re.findall(r"\w+", names)) for s, names in found]


ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": [0.0, 1.0]}

WRONG_STEPS = {
    "mvnormal mean": (
        lambda: normal(pm.MvNormal("x", cov=np.eye(6) + 1)),
        pmxs.ConjugateGibbs,
        "use PrecisionGibbs for 'x'",
    ),
    "imputed": (
        lambda: normal(walk(), y=GAPPED),
        pmxs.ConjugateGibbs,
        "use PrecisionGibbs for 'x', 'y_unobserved'",
    ),
    "rate": (
        lambda: pm.Poisson("y", pm.Gamma("x", 2, 1), observed=COUNTS),
        pmxs.PrecisionGibbs,
        "use ConjugateGibbs for 'x'",
    ),
    "many log rates": (
        lambda: pm.Poisson("y", pt.exp(walk()), observed=COUNTS),
        pmxs.PrecisionGibbs,
        "use LatentGaussian for 'x'",
    ),
    "many scales": (
        lambda: normal(0, pm.HalfNormal("x", shape=6)),
        pmxs.PrecisionGibbs,
        "use PiecewiseRejection or CompiledNUTS for 'x'",
    ),
    "scale": (
        lambda: normal(0, pm.HalfNormal("x")),
        pmxs.CategoricalGibbs,
        "use RatioOfUniforms or CompiledNUTS for 'x'",
    ),
    "ordered": (
        lambda: normal(pm.Normal("x", shape=2, **ORDERED)[T // 3]),
        pmxs.ConjugateGibbs,
        "use RatioOfUniforms or CompiledNUTS for 'x'",
    ),
    "labels": (
        lambda: normal(pm.Bernoulli("x", 0.5, shape=6)),
        pmxs.RatioOfUniforms,
        "use CategoricalGibbs for 'x'",
    ),
    "change point": (
        lambda: normal(T > pm.DiscreteUniform("x", 0, 4)),
        pmxs.ConjugateGibbs,
        "use ChangePointGibbs for 'x'",
    ),
}


@pytest.mark.parametrize("case", WRONG_STEPS)
def test_the_step_that_is_named_works(case):
    build, step, advice = WRONG_STEPS[case]
    with pm.Model() as model:
        build()
        message = refusal(step, "x")
        assert message.endswith(advice)
        [advised] = advised_steps(message)
    assert run_steps([advised], model, 30)[advised.vars[0].name].std(axis=0).all()


def test_a_block_that_is_gaussian_only_in_turn():
    with pm.Model():
        normal(pm.Normal("a") * pm.Normal("b"))
        message = refusal(pmxs.PrecisionGibbs, ["a", "b"])
        assert "multiplied by each other" in message
        assert [type(step) for step in advised_steps(message)] == [pmxs.PrecisionGibbs] * 2


@pytest.mark.parametrize(
    ("build", "step"),
    [
        (lambda: normal(pm.Laplace("x", 0, 1, shape=2)[after_change()]), "ChangePointGibbs"),
        (
            lambda: pm.Poisson("y", pm.LogNormal("x", pm.Normal("k"), 1), observed=COUNTS),
            "RatioOfUniforms",
        ),
    ],
)
def test_what_cannot_be_integrated_out_gets_a_step_of_its_own(build, step):
    with pm.Model() as model:
        build()
        message = refusal(getattr(pmxs, step), "k", integrate_out=["x"])
        assert "take 'x' out of `integrate_out`" in message
        rest = getattr(pmxs, step)("k")
        [advised] = advised_steps(message)
    assert run_steps([rest, advised], model, 30)[advised.vars[0].name].std(axis=0).all()


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda block: pmxs.PrecisionGibbs(block), "PrecisionGibbs"),
        (
            lambda block: pmxs.RatioOfUniforms("s", integrate_out=block),
            "integrate_out",
        ),
    ],
)
def test_missing_entries_that_are_left_out_of_a_block(make, advice, caplog):
    with pm.Model():
        normal(walk(pm.HalfNormal("s")), y=GAPPED)
        pm.Normal("elsewhere", observed=GAPPED)
        make(["x"])
        [message] = caplog.messages
        assert message.startswith("'y_unobserved' is left out") and advice in message
        make(["x", "y_unobserved"])
    assert len(caplog.messages) == 1


def assert_enumerated(model, name, weights, summary=np.asarray):
    step = pmxs.CategoricalGibbs(name, model=model)
    draws = summary(run_steps([step], model, 15_000)[name])
    assert_frequencies(draws, np.arange(len(weights))[:, None], weights / weights.sum())


def halving(value):
    return pt.switch(value >= 1, -np.log(2) * value, -np.inf)


@pytest.mark.parametrize(
    ("build", "mean"),
    [
        (lambda: pm.Poisson("x", 2), 2),
        (lambda: pm.NegativeBinomial("x", n=3, p=0.5), 3),
        (lambda: pm.CustomDist("x", logp=halving, dtype="int64", initval=1), 2),
        (lambda: pm.Geometric("x", 0.25), 4),
    ],
)
def test_any_count_is_sent_to_categorical_gibbs(build, mean):
    with pm.Model() as model:
        build()
        steps = advised_steps(refusal(pmxs.ConjugateGibbs, "x"))
    assert_mean(run_steps(steps, model, 1000, tune=20)["x"], mean)


def test_a_multinomial_is_sent_to_categorical_gibbs():
    with pm.Model() as model:
        pm.Multinomial("x", 5, [0.3, 0.7])
        assert "CategoricalGibbs" in refusal(pmxs.CompiledNUTS, "x")
    assert_enumerated(model, "x", stats.binom(5, 0.7).pmf(T), lambda z: z[:, 1])


def test_an_earlier_refusal_adds_no_advice_to_a_later_one():
    with pm.Model():
        normal(pm.DiscreteUniform("count", 0, 10**9), pm.HalfNormal("s"))
        try:
            pmxs.ConjugateGibbs("s")
        except pmxs.UnsupportedModelError:
            message = refusal(partial(pmxs.CategoricalGibbs, windows=False), "count")
    assert message.endswith("`windows=True`")


def times(upper):
    return pm.DiscreteUniform("x", 0, upper)


REWRITES = {
    "drop the transform": (
        lambda: normal(pm.Normal("x", shape=2, **ORDERED)[T // 3]),
        lambda: normal(pm.Normal("x", shape=2)[T // 3]),
        pmxs.ConjugateGibbs,
    ),
    "narrow the prior": (
        lambda: normal(times(10**8)),
        lambda: normal(times(10)),
        pmxs.ChangePointGibbs,
    ),
    "use the full data": (
        lambda: pm.Normal(
            "y", pm.Normal("x"), observed=pm.Minibatch(Y, batch_size=3), total_size=6
        ),
        lambda: normal(pm.Normal("x")),
        pmxs.PrecisionGibbs,
    ),
}


@pytest.mark.parametrize("advice", REWRITES)
def test_a_model_that_is_rewritten_as_advised_is_taken(advice):
    before, after, step = REWRITES[advice]
    with pm.Model():
        before()
        assert advice in refusal(step, "x")
    with pm.Model() as model:
        after()
        assert run_steps([step("x")], model, 30)["x"].std(axis=0).all()


REASONS = {
    "poisson": (
        lambda: pm.Poisson("y", pt.exp(walk()), observed=COUNTS),
        r"the logp of 'y' \(Poisson\) is not Gaussian in 'x'; .*NUTS.*",
    ),
    "bernoulli": (
        lambda: pm.Bernoulli("y", logit_p=pm.Normal("x"), observed=COUNTS > 2),
        r"the logp of 'y' \(Bernoulli\) is not Gaussian in 'x'; NUTS suits.*",
    ),
    "volatility": (lambda: normal(0, pt.exp(walk())), r".*'y' \(Normal\).*it is in a scale.*"),
    "curve": (lambda: normal(pt.exp(walk())), r".*'y' \(Normal\).*passes through exp; .*"),
    "bound": (
        lambda: pm.Potential("p", pt.switch(pm.Normal("x") > -1, 0, -np.inf)),
        r".*'p' \(Potential\).*it is bounded;.*",
    ),
    "many scales": (
        lambda: normal(pm.Normal("mu"), pm.Uniform("x", 0, 9, shape=6)),
        r"rejection would have to take 6 values \('x'\)\.",
    ),
    "a rate is no scale": (
        lambda: pm.Poisson("y", pm.HalfNormal("x"), observed=COUNTS),
        r"no Gibbs step takes its HalfNormal prior; NUTS suits the model better.*",
    ),
    "mvnormal": (
        lambda: pm.Poisson("y", pt.exp(pm.MvNormal("x", cov=np.eye(6))), observed=COUNTS),
        r"the logp of 'y' \(Poisson\) is not Gaussian in 'x'; .*NUTS.*",
    ),
    "partly observed": (
        lambda: pm.MvNormal("y", cov=np.eye(6) / pm.Gamma("x", 2, 1, shape=6), observed=GAPPED),
        r".*\(partly observed MultivariateNormal\).*",
    ),
    "car": (
        lambda: pm.Poisson("y", pt.exp(car(W)), observed=COUNTS),
        r"the logp of 'y' \(Poisson\) is not Gaussian in 'x'; .*NUTS.*",
    ),
    # Under PyMC 5 it is the initial point that fails.
    "island": (lambda: normal(car(np.pad(W[1:, 1:], (0, 1)))), ".*(a neighbour in W|singular).*"),
}


@pytest.mark.parametrize("nutpie", [True, False])
@pytest.mark.parametrize("case", REASONS)
def test_explain_gives_the_cause(case, nutpie, monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "NUTPIE_INSTALLED", nutpie, raising=False)
    build, reason = REASONS[case]
    with pm.Model():
        build()
        [row] = [row for row in pmxs.explain().rows if row.variable == "x"]
    assert row.step == "left to PyMC" and re.fullmatch(reason, row.path), row.path
