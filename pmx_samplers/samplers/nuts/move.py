"""The NUTS update: how a chain starts and tunes, and the move that rests on neither.

A trajectory follows gradients, so it sees no second mode and no far side of a gap. A chain also
makes slice moves along whole axes: now and then, or in every sweep if tuning met trouble. Where
tuning saw several hills along an axis, it hops between them.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.kernels.density import PLAIN, from_original
from pmx_samplers.core.move import Hamiltonian, Move, explained
from pmx_samplers.core.scales import scale_of
from pmx_samplers.core.slicing import REVIEW_AT, SCAN_AT, SLIDE_EVERY, Slider
from pmx_samplers.core.target import density_of
from pmx_samplers.core.verify import verify_density
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal.kernels.axis_jumps import Hop, find_hops, hop
from pmx_samplers.samplers.nuts.analysis import gradient_program
from pmx_samplers.samplers.nuts.kernels import adaptation, tree
from pmx_samplers.samplers.nuts.kernels.adaptation import StepSize
from pmx_samplers.samplers.nuts.kernels.dynamics import Metric, Target

_MEMORY = 128  # sweeps over which trouble is averaged in tuning
_TROUBLED = 0.02
_EARLY, _EARLY_DEPTH = 100, 7  # under a metric that is still poor, long trajectories are wasted
_ENOUGH = 20  # sweeps that a step size needs under a new metric
_KEPT_NUMBERS, _KEPT_DRAWS = 4_000_000, 100  # a window is thinned to the larger of these


class Settings(Hamiltonian, Protocol):
    """The step's own arguments."""

    max_treedepth: int


@dataclass
class Tuning:
    """What a chain has learned. `fallback` is the metric and step size before the latest."""

    metric: Metric
    step: StepSize
    centre: np.ndarray
    sweeps: int = 0
    divergences: int = 0
    trouble: float = 0.0
    window_end: int = adaptation.next_window(0)
    window: list[np.ndarray] = field(default_factory=list)
    fallback: tuple[Metric, StepSize] | None = None
    hops: list[Hop] = field(default_factory=list)
    has_hopped: bool = False


class NUTSMove(Move):
    """One trajectory. `last` has its `Transition`, with its present and settled step size."""

    learned: Tuning | None

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable], step: Settings) -> None:
        self._step, self._deepest = step, step.max_treedepth
        self._program = program = gradient_program(graph, rvs)
        self.programs, self._names = [program], names_of(rvs)
        self._block, size = Block(graph, rvs, program.state), program.state.size
        axes = np.concatenate([scale_of(graph, rv).axes() for rv in rvs])
        self._density, self._has_angles = density_of(program, axes), (axes["kind"] != PLAIN).any()
        with explained(program):
            verify_density(graph, rvs, program, self._density, np.arange(size))

        self._target = Target(program.handle, program.state, *program.outputs)
        self._draw, self._scratch = tree.Draw.empty(size), tree.Scratch.empty(size, self._deepest)
        self._is_stale, x = True, np.zeros(size)
        arguments = (adaptation.diagonal(x), self._draw, self._scratch, 1.0, 1, True, step.stream)
        self._transition = entry(tree.transition, self._target, *arguments)
        self._slide = Slider(self._density, step.stream)

    def refresh(self) -> None:
        super().refresh()
        self._is_stale = True

    def restore(self, learned: Tuning | None) -> None:
        fits = learned is not None and learned.centre.size == self._program.state.size
        self.learned, self._is_stale = copy.deepcopy(learned) if fits else None, True

    def draw(self, point: Point) -> None:
        self._program.load(point)
        self._is_stale |= bool(self._program.parents)
        chain, tune = self.learned or self._start(), self._step.tune
        if chain.fallback and not tune:
            self._end_tuning(chain)
        chain.sweeps += 1
        if chain.hops:
            start = self._program.state.copy()
            self._program.state[:] = end = hop(self._density, start, chain.hops, self._step.rng)
            chain.has_hopped |= end is not start
        has_failed = False
        if chain.trouble > _TROUBLED or chain.sweeps % SLIDE_EVERY == 0:
            axis = int(self._step.rng.random() * chain.centre.size)
            has_failed = not self._slide(axis, chain.centre[axis], chain.metric.scales[axis])
        size = chain.step.now if tune else chain.step.settled
        is_early = tune and chain.sweeps < _EARLY
        result = self._move(
            chain.metric, size, min(self._deepest, _EARLY_DEPTH if is_early else 99)
        )
        if has_failed:
            result = (tree.DIVERGED, *result[1:])
        self.last = result, size, chain.step.settled
        if self._has_angles:
            self._program.state[:] = from_original(self._density.axes, self._program.state)
        self._block.store(point)
        if tune:
            self._learn(chain, result)

    def _move(self, metric: Metric, size: float, deepest: int) -> tree.Transition:
        arguments = (self._draw, self._scratch, size, deepest, self._is_stale, self._step.stream)
        result: tree.Transition = self._transition(self._target, metric, *arguments)
        self._is_stale = False
        if result[0] == tree.BAD_START:
            self._is_stale = True
            self._program.raise_cause()
            raise ValueError(
                f"NUTS cannot start from the logp of {self._names}: it is not finite at the "
                "present point. Pass `initvals` of positive density"
            )
        return result

    def _start(self) -> Tuning:
        state = self._program.state
        metric = adaptation.diagonal(np.ones(state.size))
        if self._step.tune:
            run(self._program.handle)
            metric = adaptation.first_metric(self._target.gradient)
        centre = state.copy()
        self.learned = Tuning(metric, self._first_step(metric, 1.0), centre)
        return self.learned

    def _first_step(self, metric: Metric, size: float) -> StepSize:
        """Double or halve, until the acceptance of one leapfrog step crosses a half."""
        is_short = self._move(metric, size, 1)[4] > 0.5
        for _ in range(20 if is_short else 200):  # on a plateau any step is accepted
            size *= 2.0 if is_short else 0.5
            if (self._move(metric, size, 1)[4] > 0.5) != is_short:
                break
        size *= 0.5 if is_short else 1.0
        return StepSize(size, 0.5 * size)

    def _learn(self, chain: Tuning, result: tree.Transition) -> None:
        chain.step.learn(result[4], self._step.target_accept)
        is_trouble = result[0] != tree.TURNED and chain.step.count > _ENOUGH
        chain.trouble += (is_trouble - chain.trouble) / _MEMORY
        kept = max(_KEPT_DRAWS, _KEPT_NUMBERS // chain.centre.size)
        if chain.sweeps % (1 + chain.window_end // (3 * kept)) == 0:
            chain.window.append(self._draw.rows.copy())
        if chain.sweeps == chain.window_end:
            draws, gradients = np.swapaxes(chain.window, 0, 1)
            chain.fallback, chain.centre = (chain.metric, chain.step), np.median(draws, axis=0)
            chain.metric = adaptation.fitted_metric(draws, gradients, chain.metric)
            chain.step = self._first_step(chain.metric, chain.centre.size**-0.25)
            chain.window, chain.window_end = [], adaptation.next_window(chain.window_end)
        if chain.sweeps == SCAN_AT:
            x = from_original(self._density.axes, self._draw.rows[0])
            chain.hops = find_hops(self._density, x, chain.metric.scales, self._step.rng)
        elif chain.sweeps == REVIEW_AT and not chain.has_hopped:
            chain.hops = []

    def _end_tuning(self, chain: Tuning) -> None:
        if chain.fallback and chain.step.count < min(_ENOUGH, chain.fallback[1].count):
            chain.metric, chain.step = chain.fallback
        chain.fallback, chain.window = None, []
