"""Build a chosen step and try it, on a generator of its own."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.settings import filtered
from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import MOVE_COST
from pmx_samplers.core.problem import is_discrete
from pmx_samplers.core.schedule import USUAL_TUNE
from pmx_samplers.core.step import Step
from pmx_samplers.errors import UnsupportedModelError, ZeroDensityError
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.planner import policy


def built(
    candidate: Candidate, leaves: Sequence[Variable], graph: ModelGraph, target_accept: float | None
) -> Step:
    """The step, or its error. Metropolis and NUTS merely reject a NaN, where ours have to raise."""
    options = {"model": graph.model, "initial_point": graph.start, **candidate.options}
    if target_accept and "target_accept" in inspect.signature(candidate.step.__init__).parameters:
        options["target_accept"] = target_accept
    step = candidate.step(
        list(candidate.rvs), integrate_out=[*candidate.integrate_out, *leaves], **options
    )
    # Only with all variables does it show the posterior, and no conditional at an initial point.
    is_exact = len(step.vars) == len(graph.start) and not candidate.slowed_by
    affordable = int(policy.TRIAL_BUDGET / (MOVE_COST + candidate.arithmetic))
    # `pm.sample` may yet be given `initvals` for the integers, and PyMC's steps find no start.
    with suppress(*[ZeroDensityError] * any(map(is_discrete, graph.inputs))):
        _run(step, graph.start, min(policy.TRIAL_SWEEPS[is_exact], affordable), 0)
    step.setup_chain(None, USUAL_TUNE, 0)
    return step


def require_mixing(step: Step, start: Point, least: float) -> None:
    """A short run settles the clear cases. One with several modes stays, since NUTS sees one."""
    short, long = policy.TRIAL_DRAWS
    if _run(step, start, 0, short)[0]["ess_per_draw"] >= least + policy.TRIAL_ERROR:
        return
    stats, learned = _run(step, start, long, long)
    has_modes = any(max(state.get("shares", [1])) < 0.99 for _, state in learned["states"])
    if (mixing := stats["ess_per_draw"]) < least and not has_modes:
        raise UnsupportedModelError(
            f"a trial gave {mixing:.2f} effective draws per draw, too few to beat NUTS"
        )


def _run(step: Step, point: Point, tune: int, draws: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The last stats of a chain, and what it has learned. The step is left as it was."""
    stats: dict[str, Any] = {}
    step.setup_chain(np.random.default_rng(0), tune if draws else USUAL_TUNE, draws)
    with filtered("ignore"):
        for sweep in range(tune + draws):
            if sweep == tune:
                step.stop_tuning()
            point, [stats] = step.step(point)
    learned = step.learned
    step.setup_chain(None, USUAL_TUNE, 0)
    return stats, learned
