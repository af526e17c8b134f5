"""What the benchmarks share: the registry, the rows of the table, and the ways to measure."""

import gc
import logging
import re
import timeit
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm


@dataclass
class Row:
    """One line of the table. `ratio` and `target` are left out on a row that is a baseline."""

    what: str
    measured: str
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None


Benchmark = Callable[[], Iterator[Row]]
BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(function: Benchmark) -> Benchmark:
    """Register a generator of rows under its own name."""
    BENCHMARKS[function.__name__] = function
    return function


def seconds(call: Callable[[], Any], repeat: int = 5) -> float:
    """The time of one call: the best of several batches, after a call that warms up."""
    call()
    timer = timeit.Timer(call)
    number, _ = timer.autorange()
    return min(timer.repeat(repeat, number)) / number


def peak_bytes(call: Callable[[], Any]) -> int:
    """The peak of memory allocated during a call, by NumPy and Numba included."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def duration(time: float) -> str:
    """A time in the unit that suits it."""
    for unit, scale in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if time >= scale:
            return f"{time / scale:.3g} {unit}"
    return f"{time / 1e-9:.3g} ns"


def smallest_ess(idata: Any, names: Sequence[str]) -> float:
    """The smallest bulk ESS over all elements of these variables."""
    ess = az.ess(idata, var_names=list(names), method="bulk")
    return min(float(np.nanmin(ess[name].values)) for name in names)


@dataclass
class Efficiency:
    """The smallest bulk ESS, per second of sampling time (tuning included) and per draw."""

    per_second: float
    per_draw: float

    def __str__(self) -> str:
        return f"{self.per_second:,.{0 if self.per_second >= 10 else 2}f} ESS/s"


def efficiency(model: pm.Model, names: Sequence[str], runs: int = 3, **options: Any) -> Efficiency:
    """Run `pm.sample` on one core, two chains of 1,000 + 1,000; the run of median efficiency."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    defaults = {"chains": 2, "cores": 1, "tune": 1000, "draws": 1000, "progressbar": False}
    results = []
    for seed in range(runs):
        gc.collect()  # one that fell within a short run would take longer than the run
        idata = pm.sample(
            model=model, random_seed=seed, compute_convergence_checks=False, **defaults | options
        )
        ess, posterior = smallest_ess(idata, names), idata.posterior
        draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        results.append(Efficiency(ess / float(posterior.attrs["sampling_time"]), ess / draws))
    return sorted(results, key=lambda result: result.per_second)[runs // 2]


def _step_cost(
    build: Callable[[int], tuple[pm.Model, Any]], size: int, tune: int
) -> tuple[float, int, int]:
    build(1000)  # compiling is not what is measured
    made = []
    allocated = peak_bytes(lambda: made.extend(build(size)))
    model, step = made
    point = model.initial_point()
    for _ in range(tune):
        point, _ = step.step(point)
    if tune:
        step.stop_tuning()
    time = seconds(lambda: step.step(point))
    # Linux only. `getrusage` would report the parent's peak, which a child inherits.
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time, allocated, 1024 * int(kilobytes)


def growth(
    what: str, build: Callable[[int], tuple[pm.Model, Any]], small: int, large: int, tune: int = 0
) -> Iterator[Row]:
    """How a step's time, and the memory to build it, grow. Each size has a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        first, second = (
            pool.submit(_step_cost, build, size, tune).result() for size in (small, large)
        )
    sizes = f"{small:,} to {large:,}"
    yield Row(f"{what}: time, {sizes}", duration(second[0]), second[0] / first[0], at_most=15)
    yield Row(
        f"{what}: memory, {sizes}", f"{second[1] / 1e6:.0f} MB", second[1] / first[1], at_most=15
    )
    yield Row(
        f"{what}: the process's peak, over 1 GB",
        f"{second[2] / 1e6:.0f} MB",
        second[2] / 1e9,
        at_most=1,
    )
