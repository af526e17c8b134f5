"""Change points: one, several, joined lines, and an unknown number."""

import time
from collections.abc import Iterator
from functools import partial

import arviz as az
import coal_mining
import gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Figure, Row, benchmark, compared, in_turn
from measures import QUIET, automatic, efficiency, growth, per_draw, raced, seconds

import pmx_samplers as pmxs

NAMES = ["k", "early", "late"]


def numpy_gibbs(y: np.ndarray, seed: int) -> float:
    """ESS/s of a loop written for this one model, with no trace to record."""
    rng, draws = np.random.default_rng(seed), np.empty((16, 2000, 3))
    count, total, start = np.arange(1, y.size + 1), y.cumsum(), time.perf_counter()
    for chain in draws:
        k = y.size // 2
        for row in chain:
            early = rng.gamma(4 + total[k], 1 / (1 + count[k]))
            late = rng.gamma(1 + total[-1] - total[k], 1 / (2 + y.size - count[k]))
            log_weights = count * (late - early) + total * np.log(early / late)
            cumulative = np.exp(log_weights - log_weights.max()).cumsum()
            k = cumulative.searchsorted(rng.random() * cumulative[-1])
            row[:] = k, early, late
    elapsed = time.perf_counter() - start
    return min(float(az.ess(draws[:, 1000:, i])) for i in range(3)) / elapsed


@benchmark
def coal() -> Iterator[Row]:
    year, y = coal_mining.load()
    gaps = coal_mining.build_model(year, np.where(np.isin(year, [1890, 1934]), np.nan, y))
    with coal_mining.build_model(year, y) as model:
        steps = [pmxs.ChangePointGibbs("k"), pmxs.ConjugateGibbs(["early", "late"])]
    plain, gibbs, collapsed, holed, loop = in_turn(
        "ESS/s",
        *(efficiency(model, NAMES), efficiency(model, NAMES, step=steps)),
        *(automatic(model, NAMES), automatic(gaps, NAMES), partial(numpy_gibbs, y)),
    )
    yield compared("k and the rates in turn; plain pm.sample()", gibbs, plain, 100)
    yield compared("the rates integrated out; the same", collapsed, plain, 200)
    yield compared("k and the rates in turn; a NumPy loop", gibbs, loop)
    yield compared("two counts missing; none", holed, collapsed, 0.5)


def one_change(n: int) -> tuple[pm.Model, pmxs.ChangePointGibbs]:
    t = np.arange(n)
    with pm.Model() as model:
        early, late = pm.Gamma("early", 4, 1), pm.Gamma("late", 1, 2)
        k = pm.DiscreteUniform("k", 0, n - 1)
        y = np.random.default_rng(0).poisson(np.where(t <= n // 3, 3, 1))
        pm.Poisson("y", pm.math.switch(t <= k, early, late), observed=y)
        return model, pmxs.ChangePointGibbs(k)


@benchmark
def changepoint_scaling() -> Iterator[Row]:
    model, step = one_change(10_000)
    point, logp = model.initial_point(), model.compile_logp()
    times = in_turn("s", seconds(lambda: step.step(point)), seconds(lambda: logp(point), 1e-4))
    yield compared("a draw of k among 10,000; a logp for each candidate", *times, 100)
    yield from growth("one change", one_change, 10**5)


def counts(changes: int, n: int = 200) -> pm.Model:
    t = np.arange(n)
    y = np.random.default_rng(0).poisson(np.array([3, 5, 3, 4.5])[(changes + 1) * t // n])
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, n - 2, shape=changes, initval=5 + 5 * np.arange(changes))
        pm.Potential("order", pt.switch(pt.all(pt.diff(k) > 0), 0, -np.inf))
        rate = pm.Gamma("rate", 2, 0.5, shape=changes + 1)
        pm.Poisson("y", rate[(t[:, None] > k).sum(axis=1)], observed=y)
    return model


@benchmark
def segments() -> Iterator[Row]:
    for changes in (1, 2, 3):
        yield per_draw(f"changes: {changes}", counts(changes), 0.9, 4000)
    for knots, least in ((1, 0.8), (2, 0.3)):
        yield per_draw(f"knots: {knots}", gallery.joined_lines(knots), least, 4000)


@benchmark
def unknown_number() -> Iterator[Row]:
    model = gallery.unknown_number(1000, 10)
    ours, plain = automatic(model, ["count"]), efficiency(model, ["count"])
    yield raced("the count of ten changes in 1,000; plain pm.sample()", ours, plain, 200)


def many_changes(n: int) -> tuple[pm.Model, pm.CompoundStep]:
    model = gallery.unknown_number(n, 50 if n > 1000 else 10, 4.0)
    return model, pm.CompoundStep(pmxs.auto_steps(model))


@benchmark
def long_series() -> Iterator[Row]:
    with gallery.unknown_number(100_000, 50, 4.0) as model:
        first = pt.concatenate([model["change"].nonzero()[0], np.full(60, -1)])[:60]
        pm.Deterministic("first", first)
        options = {"step": pmxs.auto_steps(), "var_names": ["first"], "chains": 1} | QUIET
        chains = [pm.sample(random_seed=seed, **options).posterior for seed in range(3)]
    places = gallery.change_places(100_000, 50, np.random.default_rng(0))
    near = [np.abs(x["first"].values[0, :, :, None] - places).min(axis=1) <= 3 for x in chains]
    found = Figure([x.mean(axis=0).min() for x in near])
    yield Row("the share of draws with the rarest of 50 changes in 100,000", found, at_least=0.9)
    yield Row("a chain", Figure([x.attrs["sampling_time"] for x in chains], "s"), at_most=60)
    yield from growth("an unknown number", many_changes, 10_000)
