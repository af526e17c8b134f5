"""The time of `explain`: against PyMC's compiling, and as the variables or the data grow.

Each time is that of a new process in which our kernels are cached, and nothing of the model is.
"""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Figure, Row, benchmark, in_turn
from measures import peak_bytes

import pmx_samplers as pmxs

Build = Callable[[], pm.Model]
_FLOOR = 2.0  # seconds that planning may always take


def groups(count: int, is_shared: bool = False) -> pm.Model:
    """Written in a loop, with a change for each group or one for all."""
    t, rng = np.arange(50), np.random.default_rng(0)
    with pm.Model() as model:
        shared = pm.DiscreteUniform("k", 1, 48) if is_shared else None
        for g in range(count):
            k = shared if is_shared else pm.DiscreteUniform(f"k{g}", 1, 48)
            rate = pt.switch(t < k, pm.Gamma(f"early{g}", 2, 1), pm.Gamma(f"late{g}", 2, 1))
            pm.Poisson(f"y{g}", rate, observed=rng.poisson(np.where(t < 20, 2, 5)))
    return model


def unix_seconds(days: int = 100) -> pm.Model:
    t = 1_700_000_000 + 86_400 * np.arange(days)
    y = np.random.default_rng(0).poisson(np.where(np.arange(days) < 0.4 * days, 2, 4))
    with pm.Model() as model:
        k, rate = pm.DiscreteUniform("k", t[0], t[-1]), pm.Gamma("rate", 2, 1, shape=2)
        pm.Poisson("y", pt.switch(t < k, rate[0], rate[1]), observed=y)
    return model


def crossed(rows: int = 70_000) -> pm.Model:
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 5)
        for name, levels in (("student", rows // 25), ("teacher", rows // 60)):
            effect = pm.Normal(name, 0, pm.HalfNormal(f"{name}_scale"), shape=levels)
            mean += effect[rng.integers(levels, size=rows)]
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(size=rows))
    return model


def cormack_jolly_seber(animals: int = 300, years: int = 7) -> pm.Model:
    rng = np.random.default_rng(0)
    seen = (rng.random((years, animals)) < 0.8).cumprod(0) * (rng.random((years, animals)) < 0.6)
    with pm.Model() as model:
        phi, p = pm.Beta("phi", 1, 1, shape=years), pm.Beta("p", 1, 1, shape=years)
        alive = everyone = np.ones(animals, int)
        for t in range(years):
            alive = pm.Bernoulli(f"alive{t}", phi[t] * alive, initval=everyone)
            pm.Bernoulli(f"seen{t}", p[t] * alive, observed=seen[t])
    return model


def factors(rows: int = 2400) -> pm.Model:
    y = np.random.default_rng(0).normal(size=(rows, 25))
    with pm.Model() as model:
        mean = pm.Normal("scores", shape=(rows, 5)) @ pm.Normal("loadings", shape=(5, 25))
        pm.Normal("y", mean, pm.InverseGamma("noise", 2, 1, shape=25) ** 0.5, observed=y)
    return model


def multivariate_mixture(rows: int = 150) -> pm.Model:
    y = np.random.default_rng(0).normal(np.arange(rows)[:, None] % 3, 0.4, (rows, 4))
    with pm.Model() as model:
        scales = pm.HalfNormal.dist(1, shape=4)
        roots = [pm.LKJCholeskyCov(f"root{i}", n=4, eta=2, sd_dist=scales)[0] for i in range(3)]
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=rows)
        mean = pm.Normal("mean", 1, 2, shape=(3, 4))
        pm.MvNormal("y", mean[z], chol=pt.stack(roots)[z], observed=y)
    return model


def indicators(columns: int = 2000) -> pm.Model:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, columns))
    with pm.Model() as model:
        beta = pm.Bernoulli("included", 0.01, shape=columns) * pm.Normal("slab", shape=columns)
        pm.Normal("y", x @ beta, pm.HalfNormal("noise"), observed=rng.normal(x[:, :3].sum(1)))
    return model


def topics(words: int = 20_000) -> pm.Model:
    word = np.random.default_rng(0).integers(500, size=words)
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.full(5, 0.2), shape=(words // 50, 5))
        topic = pm.Categorical("topic", shares[np.arange(words) // 50])
        table = pm.Dirichlet("topics", np.full(500, 0.1), shape=(5, 500))
        pm.Categorical("word", table[topic], observed=word)
    return model


def _explain(model: pm.Model) -> None:
    pmxs.explain(model)


def _compile(model: pm.Model) -> None:
    point = model.initial_point()
    model.compile_logp()(point)
    model.compile_dlogp()(point)


def _cost(task: Callable[[pm.Model], None], build: Build, is_memory: bool) -> float:
    task(groups(1))  # imports are not what is measured
    run, start = partial(task, build()), time.perf_counter()
    return peak_bytes(run) / 1e6 if is_memory else run() or time.perf_counter() - start


def cost(task: Callable[[pm.Model], None], build: Build, _: int, is_memory: bool = False) -> float:
    """Seconds or megabytes, with an empty cache of the model's code."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={folder}"),
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        return pool.submit(_cost, task, build, is_memory).result()


def grown(what: str, small: Build, large: Build, at_most: float, is_memory: bool = False) -> Row:
    measures = (partial(cost, _explain, x, is_memory=is_memory) for x in (small, large))
    before, after = in_turn("MB" if is_memory else "s", *measures, patience=0)
    return Row(what, after / before, after, at_most=at_most)


@benchmark
def planning_time() -> Iterator[Row]:
    cases: dict[str, Build] = {
        f"{count} groups{', one change' * is_shared}": partial(groups, count, is_shared)
        for is_shared in (False, True)
        for count in (10, 30)
    }
    others = unix_seconds, crossed, cormack_jolly_seber, factors, multivariate_mixture
    for name, build in (cases | {x.__name__: x for x in (*others, indicators, topics)}).items():
        pmxs.explain(build())  # compiles our kernels
        sides = (partial(cost, task, build) for task in (_explain, _compile))
        ours, peer = in_turn("s", *sides, patience=0)
        allowed = Figure([max(x, _FLOOR) for x in peer.values], "s")
        yield Row(f"{name}: explain over PyMC's compiling", ours / allowed, ours, peer, at_most=1)


@benchmark
def planning_growth() -> Iterator[Row]:
    for is_shared in (False, True):
        builds = (partial(groups, count, is_shared) for count in (10, 40))
        yield grown(f"40 groups{', one change' * is_shared}: time over 10", *builds, 6)
    for build, size in ((unix_seconds, 10**4), (crossed, 30_000), (topics, 10_000)):
        for kind in ("time", "memory"):
            what = f"{build.__name__}: {kind} at {10 * size:,}, over {size:,}"
            builds = partial(build, size), partial(build, 10 * size)
            yield grown(what, *builds, 12, kind == "memory")
