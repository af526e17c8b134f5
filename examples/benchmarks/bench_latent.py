"""Gaussian blocks under other likelihoods, and Wishart precisions, all under `auto_steps`.

The five textbook models are those of the BUGS examples of these names (Spiegelhalter, Thomas, Best
and Gilks 1996), on simulated data of the same design.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import stochastic_volatility as sv
from harness import Row, benchmark, efficiency, growth
from scipy import sparse, special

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
    mixture = efficiency(model, names, step=steps, var_names=names)
    yield Row("the mixture form, with the path integrated out", str(mixture))
    model = sv.build_model(returns)
    exact = efficiency(model, names, step=pmxs.auto_steps(model), var_names=names)
    yield Row("the exact likelihood", str(exact), exact.per_second / mixture.per_second, 25)


def walk(kind: str, by_increments: bool = False, length: int = 1000) -> pm.Model:
    rng = np.random.default_rng(0)
    truth = np.sin(rng.normal(0, 0.05, length).cumsum())
    with pm.Model() as model:
        drift = pm.HalfNormal("drift", 0.5)
        if by_increments:
            x = pm.Normal("first", 0, 3) + drift * pm.Normal("z", shape=length).cumsum()
            x = pm.Deterministic("x", x)
        else:
            start = pm.Normal.dist(0, 3)
            x = pm.GaussianRandomWalk("x", sigma=drift, init_dist=start, shape=length)
        if kind == "counts":
            pm.Poisson("y", pt.exp(x), observed=rng.poisson(np.exp(1 + truth)))
        else:
            returns = np.exp(truth) * rng.standard_t(6, length)
            pm.StudentT("y", pm.Gamma("nu", 2, 0.1), sigma=pt.exp(x), observed=returns)
    return model


@benchmark
def latent_walks() -> Iterator[Row]:
    for kind, names in (("counts", ["drift", "x"]), ("returns", ["drift", "nu", "x"])):
        nutpie = efficiency(walk(kind, True), names, nuts_sampler="nutpie")
        yield Row(f"{kind}: nutpie, by increments", str(nutpie))
        for what, model in (("as a walk", walk(kind)), ("by increments", walk(kind, True))):
            ours = efficiency(model, names, step=pmxs.auto_steps(model))
            yield Row(f"ours, {what}", str(ours), ours.per_second / nutpie.per_second, 10)


def _long_counts(length: int) -> tuple[pm.Model, Any]:
    model = walk("counts", length=length)
    return model, pmxs.LatentGaussian("x", hyperparameters="drift", model=model, rng=0)


@benchmark
def latent_growth() -> Iterator[Row]:
    yield from growth("a sweep of counts", _long_counts, 10**4, 10**5, tune=300)
    for length in (10**4, 10**5):
        with walk("counts", length=length) as model:
            pm.Deterministic("some", model["x"][:: length // 100])
            names, step = ["drift", "some"], pmxs.LatentGaussian("x", hyperparameters="drift")
        result = efficiency(model, names, runs=1, step=step, var_names=names)
        yield Row(f"ESS a draw, T = {length:,}", f"{result.per_draw:.2f}")


def _vague(name: str) -> Any:
    return pm.Gamma(name, 0.001, 0.001)


def seeds(rng: np.random.Generator) -> None:
    kind, extract = np.arange(21) >= 11, np.arange(21) % 11 >= 5
    design, trials = np.c_[np.ones(21), kind, extract, kind & extract], rng.integers(5, 80, 21)
    truth = special.expit(design @ [-0.55, 0.08, 1.35, -0.8] + rng.normal(0, 0.28, 21))
    eta = design @ pm.Normal("a", 0, 1000, shape=4) + pm.Normal("b", tau=_vague("tau"), shape=21)
    pm.Binomial("y", trials, logit_p=eta, observed=rng.binomial(trials, truth))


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


def birats(rng: np.random.Generator) -> None:
    design = np.c_[np.ones(5), 8 + 7 * np.arange(5)]
    weights = rng.normal(rng.normal([106, 6.2], [11, 0.5], (30, 2)) @ design.T, 6)
    omega = pm.Wishart("omega", 2, np.diag([1 / 200, 5]))
    beta = pm.MvNormal("beta", pm.Normal("mu", 0, 1000, shape=2), tau=omega, shape=(30, 2))
    pm.Normal("y", beta @ design.T, tau=_vague("tau"), observed=weights)


def disease_map(rng: np.random.Generator, side: int = 15) -> None:
    line, place = sparse.diags([1, 1], [-1, 1], (side, side), dtype=int), np.arange(side) / side
    truth = rng.normal(0.6 * np.outer(np.sin(5 * place), np.cos(4 * place)).ravel(), 0.15)
    shared = pm.HalfNormal("spatial") * pm.ICAR("phi", sparse.kronsum(line, line).toarray())
    own = pm.HalfNormal("local") * pm.Normal("theta", shape=side**2)
    risk = pt.exp(pm.Normal("b", 0, 3) + shared + own)
    pm.Poisson("y", 10 * risk, observed=rng.poisson(10 * np.exp(truth)))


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


TARGETS: dict[Callable[..., None], float] = {seeds: 4, blocker: 2, epil: 2, jaws: 10, birats: 3}
TARGETS |= dict.fromkeys([disease_map, binary_pairs, crossed, robust_effects], 0.7)


@benchmark
def mixed_models() -> Iterator[Row]:
    for build, target in TARGETS.items():
        if build in (jaws, birats) and pm.__version__ < "6":
            continue  # it cannot sample a Wishart
        with pm.Model() as model:
            build(np.random.default_rng(0))
        names, steps = [rv.name for rv in model.free_RVs], pmxs.auto_steps(model)
        ours = efficiency(model, names, step=steps or None)
        nutpie = efficiency(model, names, nuts_sampler="nutpie")
        what = f"{build.__name__} ({', '.join(type(step).__name__ for step in steps)})"
        measured = f"{ours.per_second:,.0f} vs {nutpie}"
        yield Row(what, measured, ours.per_second / nutpie.per_second, target)
