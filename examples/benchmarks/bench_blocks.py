"""Gaussian blocks of real size: crossed effects, factors, structural series and maps."""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import road_deaths
from harness import FEWEST_ROUNDS, Figure, Row, benchmark, compared, in_turn
from measures import automatic, nutpie, peak_megabytes, raced, seconds, timed
from scipy import sparse, spatial
from statsmodels.tsa.statespace.structural import UnobservedComponents
from yardsticks import against_hand, crossed, factors

import pmx_samplers as pmxs
from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.marginals import marginal_graph


def neighbours(areas: int) -> tuple[sparse.csr_array, np.ndarray]:
    """By the Delaunay triangulation of random points, and those points."""
    points = np.random.default_rng(0).random((areas, 2))
    starts, others = spatial.Delaunay(points).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(others.size, np.int8), others, starts)), points


def bym2(areas: int = 3000, by_edges: bool = False) -> pm.Model:
    """Riebler, Sørbye, Simpson and Rue (2016). PyMC's ICAR holds a dense matrix; edges do not."""
    (W, points), rng = neighbours(areas), np.random.default_rng(1)
    expected = rng.uniform(5, 30, areas)
    risk = 0.4 * np.sin(7 * points).prod(axis=1) + rng.normal(0, 0.15, areas)
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        if by_edges:
            phi, (one, other) = pm.Flat("phi", shape=areas), sparse.tril(W).nonzero()
            pm.Potential("icar", -0.5 * ((phi[one] - phi[other]) ** 2).sum())
            pm.Potential("centre", pm.logp(pm.Normal.dist(0, 0.001 * areas), phi.sum()))
        else:
            phi = pm.ICAR("phi", W.toarray())
        mixed = pt.sqrt(1 - rho) * pm.Normal("theta", shape=areas) + pt.sqrt(rho / 0.5) * phi
        mean = expected * pt.exp(pm.Normal("beta0") + sigma * mixed)
        pm.Poisson("y", mean, observed=rng.poisson(expected * np.exp(risk)))
    return model


def volatile_level(is_centred: bool, has_volatile_steps: bool, length: int = 250) -> pm.Model:
    """The noise of a level has a volatility; in Stock and Watson (2007) so have its steps."""
    rng, start = np.random.default_rng(0), pm.Normal.dist(0, 2)
    g, h = rng.normal(0, 0.2, (2, length)).cumsum(axis=1) - [[2], [0]]
    y = rng.normal(
        rng.normal(0, np.exp(g / 2) if has_volatile_steps else 0.3, length).cumsum(), np.exp(h / 2)
    )

    def walk(name: str) -> pt.TensorVariable:
        sd = pm.HalfNormal(f"sd_{name}", 0.3)
        if is_centred:
            return pm.GaussianRandomWalk(name, 0, sd, init_dist=start, shape=length)
        steps = pt.concatenate([[2.0], pt.full(length - 1, sd)]) * pm.Normal(
            f"z_{name}", shape=length
        )
        return pm.Deterministic(name, steps.cumsum())

    with pm.Model() as model:
        if has_volatile_steps:
            steps = pt.exp(walk("g") / 2) * pm.Normal("e", shape=length)
            level = pm.Deterministic("level", pm.Normal("first", 0, 2) + steps.cumsum())
        else:
            level = walk("level")
        pm.Normal("y", level, pt.exp(walk("h") / 2), observed=y)
    return model


def ratings(rows: int) -> pm.Model:
    """With a tenth as many levels."""
    rng, counts = np.random.default_rng(0), (rows * 7 // 100, rows * 3 // 100)
    levels = np.array([rng.integers(count, size=rows) for count in counts])
    effects = [rng.normal(0, 0.5, count)[own] for count, own in zip(counts, levels, strict=True)]
    return crossed.model(rng.normal(3 + sum(effects)), levels)


def _sweep(build: Any, *arguments: Any) -> list[Figure]:
    """The time of a tuned sweep under `auto_steps`, and the memory of the process."""
    [step], point = pmxs.auto_steps(model := build(*arguments)), model.initial_point()
    for sweep in range(170):
        step.tune = sweep < 160
        point, _ = step.step(point)
    times = map(seconds(lambda: step.step(point)), range(FEWEST_ROUNDS))
    return [Figure(list(times), "s"), Figure([peak_megabytes()], "MB")]


def _tenfold(build: Any, small: int, *more: Any) -> tuple[Figure, Figure, Figure]:
    """How many times longer a sweep takes at ten times the size; that sweep; and its memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        before, after = (pool.submit(_sweep, build, n, *more).result() for n in (small, 10 * small))
    return after[0] / before[0], after[0], after[1]


@benchmark
def crossed_effects() -> Iterator[Row]:
    yield from against_hand("InstEval", crossed)
    yield from against_hand("non-centred", crossed, crossed.model(is_centred=False))
    growth, sweep, memory = _tenfold(ratings, 10**5)
    yield Row("a sweep of 1,000,000 rows, over 100,000", growth, sweep, at_most=15)
    yield Row("the whole process", memory, at_most=2000)


@benchmark
def factor_model() -> Iterator[Row]:
    yield from against_hand("five factors of bfi", factors)
    yield from against_hand("in long form", factors, factors.model(is_long=True))


@benchmark
def structural_series() -> Iterator[Row]:
    model, names = road_deaths.build_model(y := road_deaths.load()), ["sd", "level", "season"]
    yield raced("192 months; nutpie", automatic(model, names), nutpie(model, names), 30)

    def build(_: int) -> float:
        start = time.perf_counter()
        pmxs.auto_steps(road_deaths.build_model(y))
        return time.perf_counter() - start

    yield Row("building it", in_turn("s", build)[0], at_most=5)
    states, scales = [model[x] for x in ("level", "slope", "season")], [0.03, 7e-4, 4e-3, 0.06]
    target = Target(marginal_graph(ModelGraph(model), [model["sd"]], states), [model["sd"]])
    target.load(model.initial_point() | {"sd_log__": np.log(scales)})
    peer = UnobservedComponents(y, "local linear trend", seasonal=12)
    peer.update(np.roll(scales, 1) ** 2)
    yield timed("its marginal; statsmodels' Kalman filter", target.log_density, peer.ssm.loglike, 1)


@benchmark
def volatile_levels() -> Iterator[Row]:
    """Against nutpie on the better of two parametrisations."""
    for what, has_volatile_steps in (("a level and its volatility", False), ("Stock–Watson", True)):
        names = ["level", "h", "sd_h", *(["g", "sd_g"] if has_volatile_steps else ["sd_level"])]
        models = [volatile_level(is_centred, has_volatile_steps) for is_centred in (True, False)]
        measures = [f(model, names) for f in (automatic, nutpie) for model in models]
        centred, by_steps, *peers = in_turn("ESS/s", *measures)
        peer = max(peers, key=lambda figure: figure.median)
        yield compared(f"{what}; nutpie", centred, peer, 5)
        yield compared("  non-centred", by_steps, peer, 5)


@benchmark
def maps() -> Iterator[Row]:
    model, names = bym2(), ["sigma", "rho", "beta0", "phi"]
    yield raced("BYM2 on 3,000 areas; nutpie", automatic(model, names), nutpie(model, names), 3)
    growth, sweep, _ = _tenfold(bym2, 3000, True)
    yield Row("a sweep of 30,000 areas, over 3,000", growth, sweep, at_most=50)
