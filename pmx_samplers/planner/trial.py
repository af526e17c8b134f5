"""Build a planned step and try it, on a generator of its own."""

from typing import Any

import numpy as np

from pmx_samplers.backend.settings import filtered
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.planner.plan import Choice
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.latent_gaussian.step import LatentGaussian
from pmx_samplers.samplers.nuts.step import CompiledNUTS
from pmx_samplers.samplers.rejection.step import RejectionStep

_SWEEPS = 3
_LONG_TRIAL = 300  # where it shows the true posterior, and no conditional at an initial point
_SHORT_RUN, _LONG_RUN = 100, 550
_MARGIN = 0.15  # the error of a short run, in effective draws per draw


def tried(choice: Choice, graph: ModelGraph, target_accept: float | None) -> ExactStep:
    """The step, or its error. Metropolis and NUTS merely reject a NaN, where ours have to raise."""
    options: dict[str, Any] = {"model": graph.model, "initial_point": graph.start}
    options["integrate_out"] = [*choice.integrate_out, *choice.leaves]
    if choice.hyperparameters:
        options["hyperparameters"] = list(choice.hyperparameters)
    if target_accept and choice.step in (CompiledNUTS, LatentGaussian):
        options["target_accept"] = target_accept
    step = choice.step(list(choice.rvs), **options, **choice.options)
    with filtered("ignore"):
        if choice.least_mixing:
            _require_mixing(step, graph.start, choice.least_mixing)
        else:
            is_whole = len(step.vars) == len(graph.start) and isinstance(step, RejectionStep)
            _run(step, graph.start, _LONG_TRIAL if is_whole else _SWEEPS, 0)
    step.set_rng(None)
    return step


def _require_mixing(step: ExactStep, start: Point, least: float) -> None:
    """A short run settles the clear cases. One with several modes stays, since NUTS sees one."""
    if _run(step, start, 0, _SHORT_RUN)["ess_per_draw"] >= least + _MARGIN:
        return
    mixing = _run(step, start, _LONG_RUN, _LONG_RUN)["ess_per_draw"]
    if mixing < least and not step.learned["states"][0][1]["elsewhere"]:
        raise UnsupportedModelError(
            f"a trial gave {mixing:.2f} effective draws per draw, too few to beat NUTS"
        )


def _run(step: ExactStep, point: Point, tune: int, draws: int) -> dict[str, Any]:
    """The last stats of a chain."""
    step.setup_chain(np.random.default_rng(0), tune, draws)
    for sweep in range(tune + draws):
        if sweep == tune:
            step.stop_tuning()
        point, [stats] = step.step(point)
    return stats
