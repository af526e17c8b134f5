"""A trajectory of NUTS, and its adaptation.

A trajectory follows gradients, so it sees no second mode and no far side of a gap. A chain also
makes slice updates along whole axes: now and then, or in every sweep if tuning met trouble.

Hoffman and Gelman (2014), The No-U-Turn sampler, JMLR 15, 1593–1623.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.kernels.density import PLAIN, from_original
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.slicing import SLICE_EVERY, TROUBLED, AxisSlices
from pmx_samplers.core.target import Target
from pmx_samplers.core.totals import smooth_conditional
from pmx_samplers.errors import ZeroDensityError
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.nuts.kernels import adaptation, tree
from pmx_samplers.samplers.nuts.kernels.adaptation import StepSize
from pmx_samplers.samplers.nuts.kernels.dynamics import Differentiable, Metric

_EARLY_DEPTH = 7  # under a metric that is still poor, long trajectories are wasted
_ENOUGH = 20  # sweeps that a step size needs under a new metric
_KEPT_NUMBERS, _KEPT_DRAWS = 4_000_000, 100  # a window is thinned to the larger of these


class NUTSMove(Move):
    """Its info is the `Transition`, and the step size that it was made with.

    Its state has the ``metric`` and the ``step`` size, and as a ``fallback`` the two before them;
    the present ``window`` of draws, and the ``centre`` of the last.
    """

    name, least_tuning = "nuts", 2 * _ENOUGH

    def __init__(
        self,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        random: Randomness,
        target_accept: float,
        max_treedepth: int,
    ) -> None:
        self._random, self._target_accept, self._deepest = random, target_accept, max_treedepth
        self._target = target = Target(graph, rvs, smooth_conditional(graph, rvs), True)
        self.programs, size = [target.program], target.state.size
        self._has_angles = (target.density.axes["kind"] != PLAIN).any()
        self._field = Differentiable(target.program.handle, target.state, *target.program.outputs)
        self._draw, self._scratch = tree.Draw.empty(size), tree.Scratch.empty(size, max_treedepth)
        self._is_stale, metric = True, adaptation.diagonal(np.zeros(size))
        arguments = metric, self._draw, self._scratch, 1.0, 1, True, random.stream
        self._transition = entry(tree.transition, self._field, *arguments)
        self._slice = AxisSlices(target.density, random.stream)

    def init(self, point: Point) -> State:
        self._is_stale = True
        metric = adaptation.first_metric(self._target.program(point)[1])
        state: State = {"metric": metric, "centre": self._target.state.copy(), "fallback": None}
        state |= {"step": self._first_step(metric, 1.0), "depth": _EARLY_DEPTH, "window": []}
        self._target.store(point)
        return state | {"trouble": 0.0, "divergences": 0}

    def step(self, point: Point, state: State, sweep: int) -> tuple[tree.Transition, StepSize]:
        target, rng, metric = self._target, self._random.rng, state["metric"]
        target.load(point)
        self._is_stale |= target.program.is_moving
        has_failed = False
        if state["trouble"] > TROUBLED or sweep % SLICE_EVERY == 0:
            axis = int(rng.random() * target.state.size)
            has_failed = not self._slice(axis, state["centre"][axis], metric.scales[axis])
        result = self._trajectory(metric, state["step"].now, min(self._deepest, state["depth"]))
        if self._has_angles:
            target.state[:] = from_original(target.density.axes, target.state)
        target.store(point)
        return (tree.DIVERGED, *result[1:]) if has_failed else result, state["step"]

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        target, (result, step) = self._target, info
        state["step"] = step = step.after(result[4], self._target_accept)
        is_trouble = result[0] != tree.TURNED and step.seen > _ENOUGH
        state["trouble"] = schedule.averaged(state["trouble"], is_trouble)
        if schedule.is_among(max(_KEPT_DRAWS, _KEPT_NUMBERS // target.state.size)):
            state["window"].append(self._draw.rows.copy())
        if not schedule.ends_window:
            return
        draws, gradients = np.swapaxes(state["window"], 0, 1)
        state.update(fallback=(state["metric"], step), centre=np.median(draws, axis=0), window=[])
        state["metric"] = metric = adaptation.fitted_metric(draws, gradients, state["metric"])
        state["step"] = self._first_step(metric, target.state.size**-0.25)
        state["depth"] = _EARLY_DEPTH if schedule.is_early else self._deepest

    def freeze(self, point: Point, state: State) -> None:
        if state["fallback"] and state["step"].seen < min(_ENOUGH, state["fallback"][1].seen):
            state["metric"], state["step"] = state["fallback"]  # tuning has ended before its time
        step = state["step"]._replace(now=state["step"].settled)
        state.update(step=step, depth=self._deepest, fallback=None, window=[])

    def resume(self, state: State) -> State | None:
        self._is_stale = True
        if state["centre"].size != self._target.state.size:
            return None
        fallback = (pair := state["fallback"]) and (Metric(*pair[0]), StepSize(*pair[1]))
        metric, step = Metric(*state["metric"]), StepSize(*state["step"])
        return state | {"metric": metric, "step": step, "fallback": fallback}

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        self._is_stale = True

    def _trajectory(self, metric: Metric, size: float, deepest: int) -> tree.Transition:
        arguments = self._draw, self._scratch, size, deepest, self._is_stale, self._random.stream
        result: tree.Transition = self._transition(self._field, metric, *arguments)
        self._is_stale = result[0] == tree.BAD_START
        if self._is_stale:
            self._target.program.raise_cause()
            raise ZeroDensityError(
                f"NUTS cannot start from the logp of {names_of(self._target.rvs)}: it is not "
                "finite at or near the present point. Pass `initvals` of positive density"
            )
        return result

    def _first_step(self, metric: Metric, size: float) -> StepSize:
        """Double or halve, until the acceptance of one leapfrog step crosses a half."""
        is_short = self._trajectory(metric, size, 1)[4] > 0.5
        for _ in range(20 if is_short else 200):  # on a plateau any step is accepted
            size *= 2.0 if is_short else 0.5
            if (self._trajectory(metric, size, 1)[4] > 0.5) != is_short:
                break
        size *= 0.5 if is_short else 1.0
        return StepSize(size, 0.5 * size)
