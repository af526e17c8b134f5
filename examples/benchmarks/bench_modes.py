"""What the search for modes and the jumps cost, and how they mix."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Measure, Row, benchmark, compared, in_turn
from measures import QUIET, efficiency, smallest_ess

import pmx_samplers as pmxs
from pmx_samplers.multimodal.move import JumpMove


def share_of_jumps(model: pm.Model, steps: list[Any]) -> Measure | None:
    """Of the sampling time, in per cent."""
    spent = [0.0]

    def clocked(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.perf_counter(), method(*arguments)
            spent[0] += time.perf_counter() - start
            return result

        return call

    moves = [x for step in steps for x in step._chain.moves if isinstance(x, JumpMove)]
    for move in moves:
        move.step, move.adapt = clocked(move.step), clocked(move.adapt)

    def measure(seed: int) -> float:
        spent[0] = 0.0
        idata = pm.sample(model=model, step=steps, chains=2, random_seed=seed, **QUIET)
        return 100 * spent[0] / idata.posterior.attrs["sampling_time"]

    return measure if moves else None


@benchmark
def cost_of_jumps() -> Iterator[Row]:
    """On those models of the gallery whose plans have them."""
    for name, build in gallery.MODELS.items():
        if measure := share_of_jumps(model := build(), pmxs.auto_steps(model)):
            yield Row(f"{name}: share of the time", in_turn("%", measure)[0], at_most=20)


def short_segment(is_added: bool, n: int = 200) -> pm.Model:
    y = np.random.default_rng(0).normal(np.repeat([0, 4.5, 0, 1], [n // 2, 3, n // 4 - 3, n // 4]))
    with pm.Model() as model:
        change, value = pm.Bernoulli("c", 1 / n, shape=n - 1), pm.Normal("value", 0, 5, shape=n)
        starts = pt.concatenate([[1], change])
        level = pt.cumsum(starts * value) if is_added else value[starts.cumsum() - 1]
        pm.Normal("y", level, observed=y)
        pm.Deterministic("count", change.sum())
    return model


@benchmark
def added_jumps() -> Iterator[Row]:
    """Changes written as `cumsum(c * jump)`, against the same written by segment."""
    plans = [(model := short_segment(x), pmxs.auto_steps(model)) for x in (True, False)]

    def per_draw(model: pm.Model, steps: list[Any]) -> Measure:
        options = {"model": model, "step": steps, "chains": 2} | QUIET
        return lambda seed: smallest_ess(pm.sample(random_seed=seed, **options), ["count"]) / 2000

    yield compared("the count: ESS a draw", *in_turn("", *(per_draw(*x) for x in plans)), 0.8)
    speeds = (efficiency(model, ["count"], step=steps) for model, steps in plans)
    yield compared("the count: ESS a second", *in_turn("ESS/s", *speeds))
