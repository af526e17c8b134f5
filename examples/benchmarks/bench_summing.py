"""Discrete variables as users write them, against the same models summed out by hand for nutpie."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from types import SimpleNamespace
from typing import Any

import coal_mining
import gallery
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from harness import Row, benchmark, efficiency, growth

import pmx_samplers as pmxs


def design(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """An intercept and normal covariates."""
    return np.where(np.arange(shape[-1]) == 0, 1.0, rng.normal(size=shape))


def invlogit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def occupancy(by_hand: bool, sites: int = 300, visits: int = 4) -> pm.Model:
    rng = np.random.default_rng(1)
    x, w = design(rng, sites, 3), design(rng, sites, visits, 3)
    present = rng.random(sites) < invlogit(x @ [0.2, 1.0, -0.6])
    y = (rng.random((sites, visits)) < invlogit(w @ [-0.6, 0.7, 0.4])) * present[:, None] * 1
    with pm.Model() as model:
        beta, alpha = pm.Normal("beta", 0, 2, shape=3), pm.Normal("alpha", 0, 2, shape=3)
        psi, p = pm.math.invlogit(x @ beta), pm.math.invlogit((w * alpha).sum(axis=-1))
        if by_hand:
            seen = pt.log(psi) + pm.logp(pm.Bernoulli.dist(p), y).sum(axis=1)
            pm.Potential("y", pt.where(y.any(axis=1), seen, pt.logaddexp(seen, pt.log1p(-psi))))
        else:
            z = pm.Bernoulli("z", psi, initval=np.ones(sites, int))
            pm.Bernoulli("y", z[:, None] * p, observed=y)
    return model


def zero_inflation(by_hand: bool, n: int = 500) -> pm.Model:
    rng = np.random.default_rng(2)
    x = design(rng, n, 3)
    y = rng.poisson(np.exp(x @ [0.5, 0.5, -0.3])) * (rng.random(n) < invlogit(x @ [0.6, -0.8, 0]))
    with pm.Model() as model:
        beta, gamma = pm.Normal("beta", 0, 2, shape=3), pm.Normal("gamma", 0, 2, shape=3)
        rate, psi = pt.exp(x @ beta), pm.math.invlogit(x @ gamma)
        if by_hand:
            pm.ZeroInflatedPoisson("y", psi, rate, observed=y)
        else:
            pm.Poisson("y", pm.Bernoulli("z", psi, initval=np.ones(n, int)) * rate, observed=y)
    return model


def two_normals(by_hand: bool, n: int = 500) -> pm.Model:
    rng = np.random.default_rng(3)
    y = rng.normal(np.where(rng.random(n) < 0.4, -1.3, 1.3), 1.0)
    with pm.Model() as model:
        w, ordered = pm.Dirichlet("w", [2, 2]), pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 3, shape=2, transform=ordered, initval=[-1, 1])
        sigma = pm.HalfNormal("sigma", 2, shape=2)
        if by_hand:
            pm.NormalMixture("y", w, mu, sigma, observed=y)
        else:
            z = pm.Categorical("z", w, shape=n)
            pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def robust_change(by_hand: bool, n: int = 200) -> pm.Model:
    rng, t = np.random.default_rng(4), np.arange(n)
    x = rng.normal(size=n)
    y = np.where(t <= 0.6 * n, 0.5 * x, 0.8 + 1.1 * x) + 0.7 * rng.standard_t(4, n)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3, shape=2), pm.Normal("b", 0, 3, shape=2)
        sigma, nu = pm.HalfNormal("sigma", 2, shape=2), pm.Gamma("nu", 2, 0.1)
        if by_hand:
            sides = pm.StudentT.dist(nu, mu=a[:, None] + b[:, None] * x, sigma=sigma[:, None])
            before, after = pm.logp(sides, y)[0], pm.logp(sides, y)[1]
            pm.Potential("y", after.sum() + pt.logsumexp((before - after).cumsum()[9 : n - 10]))
        else:
            early = t <= pm.DiscreteUniform("k", 9, n - 11)
            mean = pt.switch(early, a[0] + b[0] * x, a[1] + b[1] * x)
            pm.StudentT("y", nu, mu=mean, sigma=pt.switch(early, sigma[0], sigma[1]), observed=y)
    return model


def abundance(by_hand: bool, sites: int = 150, visits: int = 4) -> pm.Model:
    rng = np.random.default_rng(5)
    x = design(rng, sites, 4)
    y = rng.binomial(rng.poisson(np.exp(x @ [1.5, 0.4, -0.3, 0.1]))[:, None], 0.45, (sites, visits))
    with pm.Model() as model:
        rate, p = pt.exp(x @ pm.Normal("beta", 0, 2, shape=4)), pm.Beta("p", 2, 2)
        if by_hand:  # cut off where it no longer matters
            n = y.max(axis=1) + np.arange(40)[:, None]
            counts = pm.logp(pm.Binomial.dist(n[..., None], p), y).sum(axis=-1)
            pm.Potential("y", pt.logsumexp(pm.logp(pm.Poisson.dist(rate), n) + counts, axis=0))
        else:
            n = pm.Poisson("n", rate, initval=y.max(axis=1) + 1)
            pm.Binomial("y", n[:, None], p, observed=y)
    return model


def sticky_chain(by_hand: bool, n: int = 1000) -> pm.Model:
    rng = np.random.default_rng(6)
    y = rng.normal(1.2 * (np.cumsum(rng.random(n) < 0.02) % 2), 1.0)
    with pm.Model() as model:
        transition = pm.Dirichlet("transition", [[9, 1], [1, 9]])
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 3, shape=2, transform=ordered, initval=[0, 1])
        sigma = pm.HalfNormal("sigma", 2)
        if by_hand:
            emitted = pt.exp(pm.logp(pm.Normal.dist(mu, sigma), y[:, None]))

            def forward(now: Any, before: Any, moves: Any) -> Any:
                return now * ((before / before.sum())[:, None] * moves).sum(axis=0)

            rows = pytensor.scan(forward, emitted[1:], emitted[0], transition, return_updates=False)
            pm.Potential("y", pt.log(emitted[0].sum()) + pt.log(rows.sum(axis=1)).sum())
        else:
            z = pm.Categorical("z", [0.5, 0.5], shape=n)
            pm.Potential("chain", pt.log(transition[z[:-1], z[1:]]).sum())
            pm.Normal("y", mu[z], sigma, observed=y)
    return model


RACED = (occupancy, zero_inflation, two_normals, robust_change, abundance)


def raced(build: Callable[[bool], pm.Model], at_least: float, runs: int = 5) -> Row:
    natural, summed = build(False), build(True)
    names = [rv.name for rv in summed.free_RVs]
    theirs = efficiency(summed, names, runs, nuts_sampler="nutpie")
    ours = efficiency(natural, names, 5, step=pmxs.auto_steps(natural))
    measured = f"{ours.per_second:,.0f} vs {theirs}"
    return Row(build.__name__, measured, ours.per_second / theirs.per_second, at_least)


@benchmark
def summing_out() -> Iterator[Row]:
    rows = []
    for build in RACED:
        rows.append(raced(build, 1))
        yield rows[-1]
    yield Row("geometric mean", "", geometric_mean(row.ratio or 0 for row in rows), 1.5)
    yield raced(sticky_chain, 5, runs=1)


def gradient_of(build: Callable[[bool, int], pm.Model], size: int) -> tuple[pm.Model, Any]:
    """In place of a step, one evaluation of the marginal and its gradient."""
    model = build(False, size)
    [step] = pmxs.auto_steps(model)
    return model, SimpleNamespace(step=step._updates[0].programs[0])


@benchmark
def summing_growth() -> Iterator[Row]:
    yield from growth("a gradient over labels", partial(gradient_of, two_normals), 10**4, 10**5)
    yield from growth("a gradient over states", partial(gradient_of, sticky_chain), 10**4, 10**5)


def conjugate_mixture(components: int, apart: float, n: int = 300) -> pm.Model:
    rng = np.random.default_rng(7)
    y = rng.normal(apart * rng.integers(components, size=n), 1.0)
    with pm.Model() as model:
        mu = pm.Normal("mu", apart * np.arange(components), apart / 4)
        z = pm.Categorical("z", pm.Dirichlet("w", np.full(components, 2.0)), shape=n)
        pm.Normal("y", mu[z], tau=pm.Gamma("tau", 2, 2, shape=components)[z], observed=y)
    return model


@benchmark
def gibbs_or_summing() -> Iterator[Row]:
    """Where every parameter has a closed form: CompiledNUTS on the sum, against Gibbs in turn."""
    for what, model in {
        "2 components, 2.6 apart": conjugate_mixture(2, 2.6),
        "3 components, 5 apart": conjugate_mixture(3, 5),
        "12 components, 8 apart": conjugate_mixture(12, 8),
        "the gallery's chain, 3 apart": gallery.hidden_markov(),
    }.items():
        names = [rv.name for rv in model.free_RVs if rv.name != "z"]
        with model:
            in_turn = [pmxs.CategoricalGibbs("z"), pmxs.ConjugateGibbs(names)]
            summed = pmxs.CompiledNUTS(names, integrate_out="z")
        gibbs, nuts = (efficiency(model, names, step=step) for step in (in_turn, summed))
        yield Row(what, f"{nuts.per_second:,.0f} vs {gibbs}", nuts.per_second / gibbs.per_second)


@benchmark
def compiled_nuts() -> Iterator[Row]:
    for name, build in gallery.MODELS.items():
        model = build()
        if not model.discrete_value_vars:
            names = [rv.name for rv in model.free_RVs]
            theirs = efficiency(model, names, runs=5, nuts_sampler="nutpie")
            ours = efficiency(model, names, runs=5, step=pmxs.CompiledNUTS(names, model=model))
            measured = f"{ours.per_second:,.0f} vs {theirs}"
            yield Row(f"{name}, against nutpie", measured, ours.per_second / theirs.per_second, 0.8)


@benchmark
def coal_with_gaps() -> Iterator[Row]:
    year, disasters = coal_mining.load()
    gaps = np.where(np.isin(year, [1890, 1934]), np.nan, disasters)
    models = [coal_mining.build_model(year, counts) for counts in (disasters, gaps)]
    names = [rv.name for rv in models[0].free_RVs]
    whole, holed = (efficiency(x, names, runs=5, step=pmxs.auto_steps(x)) for x in models)
    yield Row("all counts", str(whole))
    yield Row("two missing", str(holed), holed.per_second / whole.per_second, 0.5)
