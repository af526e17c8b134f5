"""Samplers that we wrote by hand, each for one model, and the race against them.

A yardstick is a module with `model()`; `by_hand(sweeps, seed)`, which gives one chain of that
model's variables by name; and `watched(draws)`, which picks what to judge them by.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from harness import Figure, Row, compared, in_turn
from measures import QUIET

import pmx_samplers as pmxs

TUNE, DRAWS = 300, 1000

Draws = Mapping[str, np.ndarray]
Run = Callable[[int], tuple[Draws, float]]
"""From a seed to arrays of (chain, draw, ...), and the seconds that sampling them took."""


def automatic(model: pm.Model, names: Sequence[str]) -> Run:
    """Two chains under `auto_steps`."""
    options = {"model": model, "step": pmxs.auto_steps(model), "var_names": names} | QUIET

    def run(seed: int) -> tuple[Draws, float]:
        found = pm.sample(DRAWS, tune=TUNE, chains=2, random_seed=seed, **options).posterior
        return {name: found[name].values for name in names}, float(found.attrs["sampling_time"])

    run(0)  # compiling is not what is measured
    return run


def race(
    what: str, ours: Run, peer: Run, watched: Callable[[Draws], list[np.ndarray]], at_least: float
) -> Iterator[Row]:
    """The smallest ESS a second of each, and the largest gap in means in standard errors."""
    summaries: dict[Run, list[np.ndarray]] = {ours: [], peer: []}

    def measure(run: Run, seed: int) -> float:
        draws, seconds = run(seed)
        columns = (
            np.concatenate([x.reshape(*x.shape[:2], -1) for x in watched(draws)], axis=2) * 1.0
        )
        sizes = np.array([az.ess(x) if x.std() else 1.0 for x in np.moveaxis(columns, 2, 0)], float)
        summaries[run].append(np.array([columns.mean((0, 1)), columns.var((0, 1)) / sizes]))
        return float(sizes.min() / seconds)

    figures = in_turn("ESS/s", lambda seed: measure(ours, seed), lambda seed: measure(peer, seed))
    yield compared(what, *figures, at_least)
    pairs = zip(*summaries.values(), strict=True)
    gaps = [float(np.max(abs(x[0] - y[0]) / np.sqrt(x[1] + y[1]))) for x, y in pairs]
    yield Row("  the largest gap in means, in standard errors", Figure(gaps))


def against_hand(what: str, yardstick: Any, model: pm.Model | None = None) -> Iterator[Row]:
    """Ours has to reach a third, on its model or on another spelling of that."""

    def by_hand(seed: int) -> tuple[Draws, float]:
        start = time.perf_counter()
        chains = [yardstick.by_hand(TUNE + DRAWS, 2 * seed + i) for i in range(2)]
        seconds = time.perf_counter() - start
        return {name: np.array([x[name][TUNE:] for x in chains]) for name in chains[0]}, seconds

    ours = automatic(model or yardstick.model(), list(yardstick.by_hand(2, 0)))
    return race(f"{what}; by hand", ours, by_hand, yardstick.watched, 1 / 3)
