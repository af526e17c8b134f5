"""Gaussian blocks: under normal data, under other likelihoods, and with Wishart precisions.

blocker, epil and jaws are the BUGS examples of these names (Spiegelhalter, Thomas, Best and Gilks
1996), on simulated data of the same design.
"""

from collections.abc import Callable, Iterator
from typing import Any

import gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import stochastic_volatility as sv
from harness import Row, benchmark, compared, in_turn
from measures import automatic, efficiency, growth, judged, nutpie, per_draw, raced, timed
from rewrites import data
from scipy import special
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pmx_samplers as pmxs

# Omori, Chib, Shephard and Nakajima (2007): ten normals that approximate log χ²₁.
WEIGHT, MEAN, VARIANCE = np.array(
    [
        [0.00609, 1.92677, 0.11265],
        [0.04775, 1.34744, 0.17788],
        [0.13057, 0.73504, 0.26768],
        [0.20674, 0.02266, 0.40611],
        [0.22715, -0.85173, 0.62699],
        [0.18842, -1.97278, 0.98583],
        [0.12047, -3.46788, 1.57469],
        [0.05591, -5.55246, 2.54498],
        [0.01575, -8.68384, 4.16591],
        [0.00115, -14.65, 7.33342],
    ]
).T


@benchmark
def local_level() -> Iterator[Row]:
    with gallery.local_level(2500) as model:
        step, point, names = pmxs.PrecisionGibbs("level"), model.initial_point(), judged(model)
    peer = UnobservedComponents(data(model), "local level")
    peer.update([1.0, 0.09])
    simulate = peer.simulation_smoother(method="cfa").simulate
    yield timed("a path of 2,500; statsmodels' smoother", lambda: step.step(point), simulate, 5)
    yield raced("and both scales; nutpie", automatic(model, names), nutpie(model, names), 20)


@benchmark
def stochastic_volatility() -> Iterator[Row]:
    returns, names = sv.load(), ["mu", "phi", "sigma"]
    with pm.Model() as model:
        h = sv.log_variance(returns.size)
        label = pm.Categorical("label", WEIGHT, shape=returns.size)
        mean, scale = pt.as_tensor(MEAN)[label], pt.as_tensor(np.sqrt(VARIANCE))[label]
        pm.Normal("log_square", h + mean, scale, observed=np.log(returns**2))
        steps = [
            pmxs.CategoricalGibbs("label"),
            pmxs.PrecisionGibbs(["h", "mu"]),
            pmxs.RatioOfUniforms(["half_phi", "sigma"], integrate_out="h"),
        ]
    exact = automatic(sv.build_model(returns), names, var_names=names)
    mixture = efficiency(model, names, step=steps, var_names=names)
    yield raced(
        "the exact likelihood; ten normals, with the path integrated out", exact, mixture, 25
    )


def returns_on_a_walk(by_increments: bool, length: int = 1000) -> pm.Model:
    rng = np.random.default_rng(0)
    returns = np.exp(np.sin(rng.normal(0, 0.05, length).cumsum())) * rng.standard_t(6, length)
    with pm.Model() as model:
        drift = pm.HalfNormal("drift", 0.5)
        if by_increments:
            x = pm.Normal("first", 0, 3) + drift * pm.Normal("z", shape=length).cumsum()
            x = pm.Deterministic("x", x)
        else:
            start = pm.Normal.dist(0, 3)
            x = pm.GaussianRandomWalk("x", sigma=drift, init_dist=start, shape=length)
        pm.StudentT("y", pm.Gamma("nu", 2, 0.1), sigma=pt.exp(x), observed=returns)
    return model


@benchmark
def latent_walks() -> Iterator[Row]:
    walk, steps, names = returns_on_a_walk(False), returns_on_a_walk(True), ["drift", "nu", "x"]
    measures = automatic(walk, names), automatic(steps, names), nutpie(steps, names)
    centred, increments, peer = in_turn("ESS/s", *measures)
    yield compared("Student t returns on a walk; nutpie, by increments", centred, peer, 10)
    yield compared("ours by increments too", increments, peer, 10)


def _long_counts(length: int) -> tuple[pm.Model, Any]:
    with gallery.counts_on_a_walk(length) as model:
        return model, pmxs.LatentGaussian("level", hyperparameters="drift", rng=0)


@benchmark
def latent_growth() -> Iterator[Row]:
    yield from growth("counts on a walk", _long_counts, 10**4, tune=300)
    with gallery.counts_on_a_walk(10**5) as model:
        pm.Deterministic("some", model["level"][::1000])
    yield per_draw("at 100,000", model, 0.5, 500, tune=300, var_names=["drift", "some"])


def _vague(name: str) -> Any:
    return pm.Gamma(name, 0.001, 0.001)


def blocker(rng: np.random.Generator) -> None:
    trials = np.exp(rng.uniform(3.7, 7.4, 22)).astype(int)
    base, change = rng.normal(-2.2, 0.5, 22), rng.normal(-0.25, 0.12, 22)
    deaths = rng.binomial(trials, special.expit([base, base + change]))
    mu = pm.Normal("mu", 0, 316, shape=22)
    delta = pm.Normal("delta", pm.Normal("d", 0, 1000), tau=_vague("tau"), shape=22)
    pm.Binomial("control", trials, logit_p=mu, observed=deaths[0])
    pm.Binomial("treated", trials, logit_p=mu + delta, observed=deaths[1])


def epil(rng: np.random.Generator) -> None:
    base, treated, age = rng.normal(0, 0.75, 59), np.arange(59) % 2 - 0.5, rng.normal(0, 0.22, 59)
    own = np.c_[np.ones(59), base, treated, base * treated, age].repeat(4, axis=0)
    design, patient = np.c_[own, np.arange(236) % 4 == 3], np.arange(236) // 4
    truth = design @ [1.6, 0.9, -0.3, 0.35, 0.5, -0.1] + rng.normal(0, 0.5, 59)[patient]
    eta = design @ pm.Normal("a", 0, 100, shape=6)
    eta += pm.Normal("patient", tau=_vague("tau"), shape=59)[patient]
    eta += pm.Normal("visit", tau=_vague("tau_visit"), shape=236)
    pm.Poisson("y", pt.exp(eta), observed=rng.poisson(np.exp(rng.normal(truth, 0.36))))


def jaws(rng: np.random.Generator) -> None:
    age = np.array([8, 8.5, 9, 9.5])
    covariance = 6.5 * 0.93 ** np.abs(np.subtract.outer(range(4), range(4)))
    heights = rng.multivariate_normal(33.6 + 1.87 * age, covariance, 20)
    beta, omega = pm.Normal("beta", 0, 31.6, shape=2), pm.Wishart("omega", 4, np.eye(4))
    pm.MvNormal("y", beta[0] + beta[1] * age, tau=omega, observed=heights)


def binary_pairs(rng: np.random.Generator) -> None:
    x = rng.normal(size=(2, 300))
    answers = rng.logistic(x + rng.normal(0, 2, 300)) > 0
    beta, effects = pm.Normal("beta", 0, 2, shape=2), pm.Normal("u", shape=300)
    eta = beta[0] + beta[1] * x + pm.HalfNormal("sd", 2) * effects
    pm.Bernoulli("y", logit_p=eta, observed=answers)


def crossed(rng: np.random.Generator) -> None:
    row, column = rng.integers(200, size=3000), rng.integers(100, size=3000)
    answers = rng.logistic(rng.normal(size=200)[row] + rng.normal(0, 0.7, 100)[column]) > 0
    sd = pm.HalfNormal("sd", shape=2)
    eta = sd[0] * pm.Normal("u", shape=200)[row] + sd[1] * pm.Normal("v", shape=100)[column]
    pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 2) + eta, observed=answers)


def robust_effects(rng: np.random.Generator) -> None:
    y = rng.normal(size=40) + rng.standard_t(4, (8, 40))
    means = pm.Normal("mu", 0, 3) + pm.HalfNormal("sd") * pm.Normal("u", shape=40)
    pm.StudentT("y", 4, mu=means, sigma=pm.HalfNormal("noise"), observed=y)


def zero_sum_table(rng: np.random.Generator) -> None:
    truth = rng.normal(0, 0.5, (10, 1)) + rng.normal(0, 0.5, 20) + rng.normal(0, 0.3, (10, 20))
    sd = pm.HalfNormal("sd", shape=3)
    eta = pm.ZeroSumNormal("rows", sd[0], shape=10)[:, None]
    eta += pm.ZeroSumNormal("columns", sd[1], shape=20)
    eta += pm.ZeroSumNormal("cells", sd[2], shape=(10, 20), n_zerosum_axes=2)
    pm.Poisson("y", pt.exp(pm.Normal("mean", 0, 3) + eta), observed=rng.poisson(np.exp(2 + truth)))


def raw_covariates(rng: np.random.Generator) -> None:
    """Years and their squares, as they come: the posterior is a thin ridge."""
    group, year = rng.integers(400, size=2000), rng.uniform(70, 99, 2000)
    counts = rng.poisson(np.exp(0.03 * (year - 85) + rng.normal(0, 0.4, 400)[group]))
    beta = pm.Normal("beta", 0, [10, 1, 0.01])
    effects = pm.StudentT("u", 4, sigma=pm.HalfNormal("sd"), shape=400)
    pm.Poisson("y", pt.exp(year[:, None] ** [0, 1, 2] @ beta + effects[group]), observed=counts)


def few_items(rng: np.random.Generator) -> None:
    answers = rng.logistic(rng.normal(size=(400, 1)) - rng.normal(size=8)) > 0
    a, b = pm.LogNormal("a", 0, 0.5, shape=8), pm.Normal("b", 0, 2, shape=8)
    pm.Bernoulli("y", logit_p=a * (pm.Normal("ability", shape=(400, 1)) - b), observed=answers)


def gamma_frailties(rng: np.random.Generator) -> None:
    x = rng.normal(size=(3, 500))
    shape = pm.LogNormal("shape", 1, 1)
    rate = pm.Gamma("u", shape, shape, shape=500) * pt.exp(pm.Normal("a") + pm.Normal("b") * x)
    pm.Weibull("y", 1.5, 1 / rate, observed=rng.weibull(1.5, x.shape) / rng.gamma(4, 0.25, 500))


TARGETS: dict[Callable[..., None], float] = {blocker: 2, epil: 2}
TARGETS |= {jaws: 10} if "growth_curves" in gallery.MODELS else {}
TARGETS |= dict.fromkeys([binary_pairs, crossed, robust_effects, zero_sum_table], 0.8)
TARGETS |= dict.fromkeys([raw_covariates, few_items, gamma_frailties], 0.8)


@benchmark
def mixed_models() -> Iterator[Row]:
    """Against nutpie on the same model, unless that is what `auto_steps` leaves it to."""
    for build, target in TARGETS.items():
        with pm.Model() as model:
            build(np.random.default_rng(0))
        if steps := pmxs.auto_steps(model):
            ours = efficiency(model, names := judged(model), step=steps)
            yield raced(build.__name__, ours, nutpie(model, names), target)
