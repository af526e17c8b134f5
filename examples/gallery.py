"""Textbook models as users write them. Run this file to see what `auto_steps` does with each.

The data are simulated with fixed seeds, but for the coal, coagulation and pump data.
"""

from collections.abc import Callable

import coagulation
import coal_mining
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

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


@register
def occupancy(sites: int = 300, visits: int = 4) -> pm.Model:
    rng = np.random.default_rng(1)
    x, w = _design(rng, sites, 3), _design(rng, sites, visits, 3)
    present = rng.random(sites) < expit(x @ [0.2, 1.0, -0.6])
    y = (rng.random((sites, visits)) < expit(w @ [-0.6, 0.7, 0.4])) * present[:, None] * 1
    with pm.Model() as model:
        beta, alpha = pm.Normal("beta", 0, 2, shape=3), pm.Normal("alpha", 0, 2, shape=3)
        z = pm.Bernoulli("z", logit_p=pm.Data("x", x) @ beta, initval=np.ones(sites, int))
        p = pm.math.invlogit((pm.Data("w", w) * alpha).sum(axis=-1))
        pm.Bernoulli("y", z[:, None] * p, observed=y)
    return model


@register
def zero_inflation(n: int = 500) -> pm.Model:
    rng = np.random.default_rng(2)
    x = _design(rng, n, 3)
    y = rng.poisson(np.exp(x @ [0.5, 0.5, -0.3])) * (rng.random(n) < expit(x @ [0.6, -0.8, 0]))
    with pm.Model() as model:
        beta, gamma = pm.Normal("beta", 0, 2, shape=3), pm.Normal("gamma", 0, 2, shape=3)
        x = pm.Data("x", x)
        z = pm.Bernoulli("z", logit_p=x @ gamma, initval=np.ones(n, int))
        pm.Poisson("y", z * pt.exp(x @ beta), observed=y)
    return model


@register
def abundance(sites: int = 150, visits: int = 4) -> pm.Model:
    rng = np.random.default_rng(5)
    x = _design(rng, sites, 4)
    y = rng.binomial(rng.poisson(np.exp(x @ [1.5, 0.4, -0.3, 0.1]))[:, None], 0.45, (sites, visits))
    with pm.Model() as model:
        rate = pt.exp(pm.Data("x", x) @ pm.Normal("beta", 0, 2, shape=4))
        n = pm.Poisson("n", rate, initval=y.max(axis=1) + 1)
        pm.Binomial("y", n[:, None], pm.Beta("p", 2, 2), observed=y)
    return model


@register
def robust_change(n: int = 200) -> pm.Model:
    rng, t = np.random.default_rng(4), np.arange(n)
    x = rng.normal(size=n)
    y = np.where(t <= 0.6 * n, 0.5 * x, 0.8 + 1.1 * x) + 0.7 * rng.standard_t(4, n)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3, shape=2), pm.Normal("b", 0, 3, shape=2)
        sigma, nu = pm.HalfNormal("sigma", 2, shape=2), pm.Gamma("nu", 2, 0.1)
        x, early = pm.Data("x", x), t <= pm.DiscreteUniform("k", 9, n - 11)
        mean = pt.switch(early, a[0] + b[0] * x, a[1] + b[1] * x)
        pm.StudentT("y", nu, mu=mean, sigma=pt.switch(early, sigma[0], sigma[1]), observed=y)
    return model


@register
def switch_time(n: int = 100) -> pm.Model:
    t = np.arange(n)
    y = np.random.default_rng(0).poisson(np.where(t < 0.4 * n, 2, 4))
    with pm.Model() as model:
        rates, tau = pm.Gamma("rates", 2, 0.5, shape=2), pm.Uniform("tau", 0, n)
        pm.Poisson("y", pt.switch(t < tau, rates[0], rates[1]), observed=y)
    return model


@register
def joined_lines(knots: int = 1, n: int = 100) -> pm.Model:
    t, places = np.arange(n), np.arange(1, knots + 1)
    hinges = np.maximum(t[:, None] - places * n // (knots + 1), 0)
    y = np.random.default_rng(0).normal(0.05 * t + hinges @ [-0.12, 0.15][:knots], 0.5)
    with pm.Model() as model:
        line, bends = pm.Normal("line", 0, 2, shape=2), pm.Normal("bends", 0, 1, shape=knots)
        k = pm.DiscreteUniform("k", 1, n - 2, shape=knots, initval=5 * places)
        pm.Potential("order", pt.switch(pt.all(pt.diff(k) > 0), 0, -np.inf))
        mean = line[0] + line[1] * t + pt.maximum(t[:, None] - k, 0) @ bends
        pm.Normal("y", mean, pm.HalfNormal("noise", 1), observed=y)
    return model


def change_places(n: int, changes: int, rng: np.random.Generator) -> np.ndarray:
    """The last row before each step of `unknown_number`, whose generator has the seed 0."""
    return np.sort(rng.choice(np.arange(20, n - 20, 20), changes, replace=False))


@register
def unknown_number(n: int = 200, changes: int = 3, jump: float = 2.0) -> pm.Model:
    rng = np.random.default_rng(0)
    y = rng.normal(jump * (change_places(n, changes, rng).searchsorted(np.arange(n)) % 2 - 0.5))
    with pm.Model() as model:
        change = pm.Bernoulli("change", pm.Beta("hazard", 1, 100), shape=n - 1)
        segment = pt.concatenate([[0], change.cumsum()])
        level = pm.Normal("level", 0, 3, shape=n)
        pm.Normal("y", level[segment], pm.HalfNormal("noise", 2), observed=y)
        pm.Deterministic("count", change.sum())
    return model


@register
def counts_on_a_walk(n: int = 300) -> pm.Model:
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + np.sin(rng.normal(0, 0.05, n).cumsum())))
    with pm.Model() as model:
        drift, start = pm.HalfNormal("drift", 0.5), pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=start, shape=n)
        pm.Poisson("y", pt.exp(level), observed=y)
    return model


@register
def seeds() -> pm.Model:
    """Binomial effects, in the design of the BUGS example of this name."""
    rng, kind, extract = np.random.default_rng(0), np.arange(21) >= 11, np.arange(21) % 11 >= 5
    design, trials = np.c_[np.ones(21), kind, extract, kind & extract], rng.integers(5, 80, 21)
    y = rng.binomial(trials, expit(design @ [-0.55, 0.08, 1.35, -0.8] + rng.normal(0, 0.28, 21)))
    with pm.Model() as model:
        a, tau = pm.Normal("a", 0, 1000, shape=4), pm.Gamma("tau", 0.001, 0.001)
        eta = pm.Data("x", design) @ a + pm.Normal("b", tau=tau, shape=21)
        pm.Binomial("y", pm.Data("trials", trials), logit_p=eta, observed=y)
    return model


@register
def disease_map(side: int = 15) -> pm.Model:
    rng, cell = np.random.default_rng(0), np.argwhere(np.ones((side, side)))
    neighbours = 1 * (np.abs(cell[:, None] - cell).sum(axis=-1) == 1)
    truth = rng.normal(0.6 * np.sin(5 * cell[:, 0] / side) * np.cos(4 * cell[:, 1] / side), 0.15)
    with pm.Model() as model:
        shared = pm.HalfNormal("spatial") * pm.ICAR("phi", neighbours)
        own = pm.HalfNormal("local") * pm.Normal("theta", shape=side**2)
        risk = pt.exp(pm.Normal("b", 0, 3) + shared + own)
        pm.Poisson("y", 10 * risk, observed=rng.poisson(10 * np.exp(truth)))
    return model


def growth_curves() -> pm.Model:
    """Lines under a Wishart precision, in the design of the BUGS example birats."""
    rng, design = np.random.default_rng(0), np.c_[np.ones(5), 8 + 7 * np.arange(5)]
    y = rng.normal(rng.normal([106, 6.2], [11, 0.5], (30, 2)) @ design.T, 6)
    with pm.Model() as model:
        omega = pm.Wishart("omega", 2, np.diag([1 / 200, 5]))
        beta = pm.MvNormal("beta", pm.Normal("mu", 0, 1000, shape=2), tau=omega, shape=(30, 2))
        pm.Normal("y", beta @ design.T, tau=pm.Gamma("tau", 0.001, 0.001), observed=y)
    return model


if not pm.__version__.startswith("5."):  # which cannot sample a Wishart
    register(growth_curves)


def _design(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """An intercept and normal covariates."""
    return np.where(np.arange(shape[-1]) == 0, 1.0, rng.normal(size=shape))


def main(names: tuple[str, ...] = ()) -> None:
    for name in names or MODELS:
        print(f"\n{name}\n{pmxs.explain(MODELS[name]())}")


if __name__ == "__main__":
    main()
