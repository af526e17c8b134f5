"""The ways to measure: the time of a call, effective draws, and growth with size."""

import gc
import math
import re
import timeit
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from harness import FEWEST_ROUNDS, Figure, Measure, Row, compared, in_turn

import pmx_samplers as pmxs

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}

_LEAST_SECONDS, _MOST_CHAINS = 1.0, 32


def seconds(call: Callable[[], Any], per: float = 1.0) -> Measure:
    """The time of one call over `per`, in a batch of at least 0.2 s after one that warms up."""
    call()
    timer = timeit.Timer(call)
    number, _ = timer.autorange()
    return lambda _: timer.timeit(number) / number / per


def timed(what: str, ours: Callable[[], Any], peer: Callable[[], Any], at_least: Any = None) -> Row:
    """Two calls that do the same work."""
    return compared(what, *in_turn("s", seconds(ours), seconds(peer)), at_least)


def smallest_ess(idata: Any, names: Sequence[str]) -> float:
    """The smallest bulk ESS over all elements of these variables."""
    ess = az.ess(idata, var_names=list(names), method="bulk")
    return min(float(np.nanmin(ess[name].values)) for name in names)


def judged(model: pm.Model) -> list[str]:
    """The variables whose ESS counts. A label that has all but settled has none to speak of."""
    if "count" in model.named_vars:  # a level is another segment's whenever the count differs
        return ["count", "hazard", "noise"]
    return [rv.name for rv in model.free_RVs if "float" in rv.dtype or rv.name == "k"]


def efficiency(model: pm.Model, names: Sequence[str], **options: Any) -> Measure:
    """ESS a second of sampling, tuning included, in as many chains as take a second."""
    chains = 2

    def measure(seed: int) -> float:
        nonlocal chains
        gc.collect()
        idata = pm.sample(model=model, chains=chains, random_seed=seed, **QUIET | options)
        taken = float(idata.posterior.attrs["sampling_time"])
        if taken < 0.7 * _LEAST_SECONDS and chains < _MOST_CHAINS:
            chains = min(math.ceil(chains * _LEAST_SECONDS / taken), _MOST_CHAINS)
            return measure(seed)
        return smallest_ess(idata, names) / taken

    return measure


def automatic(model: pm.Model, names: Sequence[str], **options: Any) -> Measure:
    """The `efficiency` of `auto_steps`."""
    return efficiency(model, names, step=pmxs.auto_steps(model), **options)


def nutpie(model: pm.Model, names: Sequence[str]) -> Measure:
    """Its `efficiency`."""
    return efficiency(model, names, nuts_sampler="nutpie")


def raced(what: str, ours: Measure, peer: Measure, at_least: float | None = None) -> Row:
    """Two efficiencies."""
    return compared(what, *in_turn("ESS/s", ours, peer), at_least)


def per_draw(what: str, model: pm.Model, at_least: float, draws: int = 10_000, **more: Any) -> Row:
    """The smallest ESS a draw under `auto_steps`."""
    options = {"step": pmxs.auto_steps(model), "chains": 2, "model": model} | QUIET | more
    names = more.get("var_names") or judged(model)

    def measure(seed: int) -> float:
        return smallest_ess(pm.sample(draws, random_seed=seed, **options), names) / (2 * draws)

    return Row(f"{what}: ESS a draw", in_turn("", measure)[0], at_least=at_least)


Build = Callable[[int], tuple[pm.Model, Any]]
"""From a size to a model and its step."""


def peak_bytes(call: Callable[[], Any]) -> int:
    """The peak of memory allocated during a call, by NumPy and Numba included."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_megabytes() -> float:
    """Of this process, on Linux. `getrusage` would report the parent's, which a child inherits."""
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes) / 1e6


def _costs(build: Build, size: int, tune: int) -> list[Figure]:
    build(1000)  # compiling is not what is measured
    made: list[Any] = []
    allocated = peak_bytes(lambda: made.extend(build(size)))
    model, step = made
    point = model.initial_point()
    for _ in range(tune):
        point, _ = step.step(point)
    if tune:
        step.stop_tuning()
    times = map(seconds(lambda: step.step(point)), range(FEWEST_ROUNDS))
    held = (Figure([x], "MB") for x in (allocated / 1e6, peak_megabytes()))
    return [Figure(list(times), "s"), *held]


def growth(what: str, build: Build, small: int, tune: int = 0) -> Iterator[Row]:
    """A step's time, and the memory to build it, at ten times the size. Each has a process."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        before, after = (pool.submit(_costs, build, n, tune).result() for n in (small, 10 * small))
    for kind, one, other in zip(("time", "memory"), before, after, strict=False):
        yield Row(
            f"{what}: {kind} at {10 * small:,}, over {small:,}", other / one, other, at_most=15
        )
    yield Row(f"{what}: the whole process", after[2], at_most=1000)
