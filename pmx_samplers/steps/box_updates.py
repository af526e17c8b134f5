"""The two ways in which RatioOfUniforms keeps its box: fixed, or moving with the conditional."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.model import ModelGraph, Point, names_of
from pmx_samplers.conditionals.program import Block, Program
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.kernels import box_tuning
from pmx_samplers.kernels.box_cox import choose_powers
from pmx_samplers.kernels.box_search import find_envelope
from pmx_samplers.kernels.box_transition import follow, transition
from pmx_samplers.kernels.density import (
    EXCEEDED,
    UNDEFINED,
    Density,
    EnvelopeError,
    from_original,
    log_density,
    restore,
)
from pmx_samplers.kernels.native import bind
from pmx_samplers.kernels.ratio_of_uniforms import Envelope
from pmx_samplers.steps.base import Update, explained
from pmx_samplers.steps.rejection import RejectionStep, search_origin, undefined_logp

_MARGIN = 0.002
_REFIT_EVERY = 32


@dataclass(frozen=True)
class BoxOptions:
    """The user's choices, and for each coordinate how far out a true mode can lie."""

    r: float | None
    rotate: bool
    axes: np.ndarray
    choose_powers: bool
    limits: np.ndarray


class _Box(Update):
    """`program` maps its state, the values of `rvs`, to their log density in ``outputs[0][0]``."""

    def __init__(
        self,
        step: RejectionStep,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        program: Program,
        options: BoxOptions,
        stream: np.ndarray,
    ) -> None:
        self.programs = [program]
        self._step, self._program, self._options, self._stream = step, program, options, stream
        self._names, self._origin = names_of(rvs), search_origin(graph)
        self._block = Block(graph, rvs, program.state)
        axes = options.axes.copy()
        self.density = Density(program.handle, program.state, program.outputs[0], axes)
        self._last = np.full(2 * axes.size + 1, np.nan)
        self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def _position(self) -> np.ndarray:
        """The program's state, in the kernels' coordinates."""
        return from_original(self.density.axes, self.density.point)

    def _search(self) -> Envelope:
        """The envelope of the conditional at the point that the step was built with."""
        density, options = self.density, self._options
        density.axes[:] = options.axes
        self._program.load(self._origin)
        start, position = density.point.copy(), self._position()
        search = functools.partial(
            find_envelope, r=options.r, rotate=options.rotate, margin=_MARGIN, must_cover=False
        )
        with explained(self):
            if not np.isfinite(value := log_density(density, position)):
                raise EnvelopeError(
                    f"The logp is {value} at the initial point. Start inside the support, with "
                    "`initval` in the model or `initial_point` in the step."
                )
            if options.choose_powers:
                envelope = choose_powers(density, start, search)
            else:
                envelope = search(density, [position])
        if np.any(np.abs(restore(density.axes, np.array([envelope.center]))) > options.limits):
            raise EnvelopeError("The density looks improper: it rises until it overflows.")
        return envelope

    def _conclude(self, point: Point, outcome: int, proposals: int) -> None:
        if outcome == UNDEFINED:
            raise undefined_logp(self._names, self.density.point)
        self._block.store(point)
        self._step.report(outcome, proposals)


class FixedBox(_Box):
    """A conditional that reads no other variable. A chain learns a box that has been enlarged."""

    def _prepare(self) -> None:
        try:
            self.envelope = self._search()
        except EnvelopeError as error:
            raise UnsupportedModelError(
                f"RatioOfUniforms has no box for {self._names}. {error}"
            ) from None
        self._bind(self.envelope)

    def refresh(self) -> None:
        """New observations need a new box, in the middle of a chain too."""
        super().refresh()
        self._prepare()
        self.learned = self.learned and self.envelope

    def draw(self, point: Point) -> None:
        """Replace the block by a draw that is independent of it wherever the box covers."""
        self._program.load(point)
        if self.learned is None:
            outcome, proposals = self._begin()
        else:
            if self.learned is not self._bound:
                self._bind(self.learned)
            outcome, proposals = self._transition()
        self._conclude(point, outcome, proposals)
        if outcome == EXCEEDED and self._step.tune:
            position = self._position()
            envelope = box_tuning.enlarged(self.density, self.learned, position[None])
            self.learned = box_tuning.enlarged_by_mode(self.density, envelope, position)

    def _begin(self) -> tuple[int, int]:
        """A chain's start may know of a mode that the search missed."""
        start = self.density.point.copy()
        self.learned = box_tuning.enlarged_by_mode(self.density, self.envelope, self._position())
        self.density.point[:] = start
        self._last[:] = np.nan
        return transition(self.density, self.learned, self._last, True, self._stream)

    def _bind(self, envelope: Envelope) -> None:
        self._bound, self._last[:] = envelope, np.nan
        arguments = (self.density, envelope, self._last, False, self._stream)
        self._transition = bind(transition, *arguments)


class MovingBox(_Box):
    """A conditional that changes with other variables.

    A chain learns the ``envelope`` that `follow` starts from, out of the ``history`` of its
    states, and counts the ``sweeps`` that it has recorded there.
    """

    def _prepare(self) -> None:
        d = self.density.point.size
        self._frame, self._stale = np.empty((d + 1, d)), False
        try:
            found = self._search()
            standard = box_tuning.standard_envelope(found.center, found.r)
            sides = standard.sides * np.maximum(1.1 * found.sides / standard.sides, 1.0)
            self.envelope = standard._replace(columns=found.columns, sides=sides)
        except EnvelopeError:
            # An initial point is often degenerate, as when all effects start at their mean.
            self._program.load(self._origin)
            self.envelope = box_tuning.standard_envelope(self._position(), self._options.r or 0.5)
        bind(follow, *self._arguments(self.envelope, False))  # compiles outside sampling time

    def refresh(self) -> None:
        """A running chain follows new observations like any change; the next one searches anew."""
        super().refresh()
        self._stale = True

    def draw(self, point: Point) -> None:
        """Replace the block by a draw that is independent of it wherever the box covers."""
        first = self.learned is None
        if first:
            if self._stale:
                self._prepare()
            history = np.zeros((box_tuning.MEMORY, len(self._frame)))
            self.learned = {"envelope": self.envelope, "history": history, "sweeps": 0}
        self._program.load(point)
        outcome, proposals = follow(*self._arguments(self.learned["envelope"], first))
        self._conclude(point, outcome, proposals)
        if self._step.tune or first:
            self._learn(self.learned)

    def _arguments(self, envelope: Envelope, first: bool) -> tuple[Any, ...]:
        options = self._options
        buffers = (self._frame, self._last)
        return self.density, envelope, options.rotate, options.limits, *buffers, first, self._stream

    def _learn(self, learned: dict[str, Any]) -> None:
        envelope, d = learned["envelope"], self.density.point.size
        height = self._last[-1]
        if not -np.inf < height < 1.0:  # the search found no mode, or not the highest
            learned["envelope"] = envelope = envelope._replace(center=self._position())
            if not np.isfinite(height):
                return
        learned["history"][learned["sweeps"] % box_tuning.MEMORY] = self._last[d:]
        learned["sweeps"] += 1
        if learned["sweeps"] % _REFIT_EVERY == 0:
            if height < 1.0:
                center, columns = self._frame[d].copy(), self._frame[:d].copy()
                envelope = envelope._replace(center=center, columns=columns)
            history = learned["history"][: learned["sweeps"]]
            learned["envelope"] = box_tuning.fitted_to(envelope, history)
