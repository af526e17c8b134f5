"""Textbook models as users write them. Run this file to see what `auto_steps` does with each.

The data are simulated with fixed seeds, but for the coal, coagulation and pump data.
"""

from collections.abc import Callable

import coagulation
import coal_mining
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pmx_samplers as pmxs

MODELS: dict[str, Callable[..., pm.Model]] = {}


def register(build: Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    MODELS[build.__name__] = build
    return build


@register
def change_point() -> pm.Model:
    return coal_mining.build_model(*coal_mining.load())


@register
def three_change_points(n: int = 200) -> pm.Model:
    t = np.arange(n)
    y = np.random.default_rng(1).poisson(np.array([2, 6, 3, 8])[4 * t // n])
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, n - 2, shape=3, initval=[n // 5, n // 2, 4 * n // 5])
        pm.Potential("order", pt.switch(pt.all(pt.diff(k) > 0), 0, -np.inf))
        rates = pm.Gamma("rates", 2, 0.5, shape=4)
        pm.Poisson("y", rates[(t[:, None] > k).sum(axis=1)], observed=y)
    return model


@register
def mixture(n: int = 300) -> pm.Model:
    rng = np.random.default_rng(2)
    y = rng.normal(rng.choice([-4.0, 0.0, 4.0], n, p=[0.3, 0.45, 0.25]), 0.8)
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(3))
        mu = pm.Normal("mu", [-4, 0, 4], 1)
        tau = pm.Gamma("tau", 2, 1, shape=3)
        z = pm.Categorical("z", w, shape=n)
        pm.Normal("y", mu[z], tau=tau[z], observed=y)
    return model


@register
def hidden_markov(n: int = 200) -> pm.Model:
    rng = np.random.default_rng(3)
    y = rng.normal(3.0 * (np.cumsum(rng.random(n) < 0.15) % 2), 1.0)
    with pm.Model() as model:
        transition = pm.Dirichlet("transition", [[4, 1], [1, 4]])
        mu = pm.Normal("mu", [0, 3], 0.5)
        z = pm.Categorical("z", [0.5, 0.5], shape=n)
        pm.Potential("chain", pt.log(transition[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], 1, observed=y)
    return model


@register
def pump_failures() -> pm.Model:
    """Failures of ten pumps and their hours in thousands (Gaver and O'Muircheartaigh 1987)."""
    hours = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])
    failures = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
    with pm.Model() as model:
        alpha = pm.Exponential("alpha", 1)
        beta = pm.Gamma("beta", 0.1, 1)
        rate = pm.Gamma("rate", alpha, beta, shape=10)
        pm.Poisson("y", rate * hours, observed=failures)
    return model


@register
def coagulation_times() -> pm.Model:
    return coagulation.build_model()


@register
def hierarchical_regression(groups: int = 40) -> pm.Model:
    rng = np.random.default_rng(4)
    group = np.repeat(np.arange(groups), 5)
    x = rng.normal(size=group.size)
    y = rng.normal(rng.normal(1, 0.4, groups)[group] + 0.7 * x, 1.0)
    with pm.Model() as model:
        mu, spread = pm.Normal("mu", 0, 5), pm.HalfNormal("spread", 1)
        intercept = pm.Normal("intercept", mu, spread, shape=groups)
        slope, sigma = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma", 2)
        pm.Normal("y", intercept[group] + slope * x, sigma, observed=y)
    return model


@register
def spike_and_slab(n: int = 100, p: int = 10) -> pm.Model:
    rng = np.random.default_rng(5)
    x = rng.normal(size=(n, p))
    y = rng.normal(x[:, :3] @ [1.0, -0.6, 0.25], 1.0)
    with pm.Model() as model:
        included = pm.Bernoulli("included", 0.3, shape=p)
        beta = pm.Normal("beta", 0, 1, shape=p)
        tau = pm.Gamma("tau", 2, 2)
        pm.Normal("y", pm.Data("x", x) @ (included * beta), tau=tau, observed=y)
    return model


@register
def local_level(n: int = 200) -> pm.Model:
    rng = np.random.default_rng(6)
    y = rng.normal(rng.normal(0, 0.3, n).cumsum(), 1.0)
    with pm.Model() as model:
        drift, noise = pm.HalfNormal("drift", 1), pm.HalfNormal("noise", 2)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=pm.Normal.dist(0, 5), shape=n)
        pm.Normal("y", level, noise, observed=y)
    return model


@register
def logistic_regression(n: int = 200) -> pm.Model:
    rng = np.random.default_rng(7)
    x = rng.normal(size=n)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=2)
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * x, observed=rng.logistic(size=n) < x - 0.5)
    return model


@register
def missing_data(n: int = 100) -> pm.Model:
    rng = np.random.default_rng(8)
    x = rng.normal(size=n)
    y = np.where(rng.random(n) < 0.2, np.nan, rng.normal(1 + 2 * x, 0.5))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 5, shape=2), pm.HalfNormal("sigma", 2)
        pm.Normal("y", beta[0] + beta[1] * pm.Data("x", x), sigma, observed=y)
    return model


@register
def nothing_to_gain(n: int = 200) -> pm.Model:
    """A robust regression: smooth, and nowhere conjugate."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=(n, 6))
    with pm.Model() as model:
        beta, sigma = pm.Normal("beta", 0, 5, shape=6), pm.HalfNormal("sigma", 2)
        y = x.sum(axis=1) + rng.standard_t(4, n)
        pm.StudentT("y", 4, mu=pm.Data("x", x) @ beta, sigma=sigma, observed=y)
    return model


def main(names: tuple[str, ...] = ()) -> None:
    for name in names or MODELS:
        print(f"\n{name}\n{pmxs.explain(MODELS[name]())}")


if __name__ == "__main__":
    main()
