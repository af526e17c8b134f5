"""Several change points, joined lines, and an unknown number of changes."""

from collections.abc import Iterator
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Row, benchmark, efficiency, growth, smallest_ess

import pmx_samplers as pmxs


def ordered_times(count: int, n: int) -> pt.TensorVariable:
    k = pm.DiscreteUniform("k", 1, n - 2, shape=count, initval=np.arange(1, count + 1) * 5)
    pm.Potential("order", pt.switch(pt.all(pt.diff(k) > 0), 0, -np.inf))
    return k


def counts(changes: int, n: int = 200) -> pm.Model:
    t = np.arange(n)
    y = np.random.default_rng(0).poisson(np.array([3, 5, 3, 4.5])[(changes + 1) * t // n])
    with pm.Model() as model:
        segment = (t[:, None] > ordered_times(changes, n)).sum(axis=1)
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5, shape=changes + 1)[segment], observed=y)
    return model


def joined_lines(knots: int, n: int = 100) -> pm.Model:
    t = np.arange(n)
    hinges = np.maximum(t[:, None] - np.arange(1, knots + 1) * n // (knots + 1), 0)
    y = np.random.default_rng(0).normal(0.05 * t + hinges @ [-0.12, 0.15][:knots], 0.5)
    with pm.Model() as model:
        line, bends = pm.Normal("line", 0, 2, shape=2), pm.Normal("bends", 0, 1, shape=knots)
        mean = line[0] + line[1] * t + pt.maximum(t[:, None] - ordered_times(knots, n), 0) @ bends
        pm.Normal("y", mean, pm.HalfNormal("noise", 1), observed=y)
    return model


@benchmark
def segments() -> Iterator[Row]:
    cases = [(f"changes: {i}", counts(i), 0.9) for i in (1, 2, 3)]
    cases += [("knots: 1", joined_lines(1), 0.8), ("knots: 2", joined_lines(2), 0.3)]
    for name, model, least in cases:
        names = [rv.name for rv in model.free_RVs]
        result = efficiency(model, names, step=pmxs.auto_steps(model), draws=4000)
        yield Row(f"{name}, the smallest ESS a draw", str(result), result.per_draw, least)


def levels(n: int, changes: int, jump: float) -> tuple[pm.Model, np.ndarray]:
    """A level that steps up and down under unknown noise, and the last row before each step."""
    rng = np.random.default_rng(0)
    ends = np.sort(rng.choice(np.arange(20, n - 20, 20), changes, replace=False))
    y = rng.normal(jump * (np.searchsorted(ends, np.arange(n)) % 2 - 0.5))
    with pm.Model() as model:
        change = pm.Bernoulli("change", pm.Beta("hazard", 1, 100), shape=n - 1)
        segment = pt.concatenate([[0], change.cumsum()])
        level = pm.Normal("level", 0, 3, shape=n)
        pm.Normal("y", level[segment], pm.HalfNormal("noise", 2), observed=y)
        pm.Deterministic("count", change.sum())
    return model, ends


@benchmark
def unknown_number() -> Iterator[Row]:
    model, _ = levels(1000, 10, 2.0)
    ours = efficiency(model, ["count"], step=pmxs.auto_steps(model))
    yield Row("n = 1,000: the count under auto_steps", f"{ours}, {ours.per_draw:.2f} a draw")
    run = partial(pm.sample, model=model, chains=2, cores=1, progressbar=False, random_seed=0)
    plain = run()
    theirs = smallest_ess(plain, ["count"]) / plain.posterior.attrs["sampling_time"]
    yield Row("against plain pm.sample()", f"{theirs:.2g} ESS/s", ours.per_second / theirs, 200)
    for name, idata in (("auto_steps", run(step=pmxs.auto_steps(model))), ("plain", plain)):
        r_hat = float(az.rhat(idata, var_names=["count"])["count"])
        mean = float(idata.posterior["count"].mean())
        yield Row(f"the mean count, {name}", f"{mean:.1f}, R-hat {r_hat:.2f}")


def sweep_of(n: int) -> tuple[pm.Model, pm.CompoundStep]:
    model, _ = levels(n, 50 if n > 1000 else 10, 4.0)
    return model, pm.CompoundStep(pmxs.auto_steps(model))


@benchmark
def long_series() -> Iterator[Row]:
    model, ends = levels(100_000, 50, 4.0)
    with model:
        first = pt.sort(pt.concatenate([model["change"].nonzero()[0], np.full(60, -1)])[:60])
        pm.Deterministic("first", first)
        steps = pmxs.auto_steps()
        options = {
            "chains": 2,
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        posterior = pm.sample(step=steps, var_names=["first"], random_seed=0, **options).posterior
    distances = np.abs(posterior["first"].values[..., None] - ends).min(axis=2)
    found = (distances <= 3).mean(axis=1).min()
    yield Row("n = 10⁵: the share of draws with the rarest of 50 changes", "", found, 0.9)
    minutes = posterior.attrs["sampling_time"] / 2 / 60
    yield Row("minutes a chain", f"{60 * minutes:.0f} s", minutes, at_most=1)
    yield from growth("a sweep", sweep_of, 10_000, 100_000)
