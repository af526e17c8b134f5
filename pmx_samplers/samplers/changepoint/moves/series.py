"""What the moves of one series share: the recursion's proposal, and when other moves follow it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Owner
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.kernels import recursion
from pmx_samplers.samplers.changepoint.kernels.evidence import Series, log_weight
from pmx_samplers.samplers.changepoint.kernels.recursion import Forward, Stretch
from pmx_samplers.samplers.changepoint.moves.chances import Chances
from pmx_samplers.samplers.changepoint.moves.tables import Tables
from pmx_samplers.samplers.changepoint.moves.target import Target

ANY_COUNT = np.zeros(0)

_ONCE = 50_000_000  # segments that a forward pass may weigh, if it is made once: a second or two
_TOGETHER = 12  # changes of fixed labels in one draw
_LONG = 20_000  # places beyond which not every sweep tries them all
_PLAIN_MOVES = 16
_SELDOM = 0.125


class Shared(NamedTuple):
    """What the moves of all series have in common."""

    conditional: SegmentConditional
    target: Target
    tables: Tables
    step: Owner


class SeriesMoves:
    """A subclass makes the `Series`, proposes in `_jump`, and has plain moves that need neither."""

    programs: Sequence[Program] = ()  # of its own

    def __init__(self, shared: Shared, number: int) -> None:
        conditional, self._target, self._tables, step = shared
        self._number, self._step = number, step
        self._width = width = conditional.clock.axes[number].width
        self._chances, self._everywhere = Chances(width), np.ones(width)
        self._forward: Forward | None = None
        self._tried = self._accepted = 0

        one, places = np.zeros((1, 1)), np.zeros(0, np.int64)
        self._series = Series(one[None], np.zeros((1, 1, 2), np.int64), one, places)
        examples = self._series, Stretch(0, 0, 0, ANY_COUNT, 0.0)
        forward = Forward(places, ANY_COUNT, one[None], one)
        self._weigh = entry(recursion.weigh, *examples, places, ANY_COUNT, step.stream)
        self._draw = entry(recursion.draw_changes, *examples, forward, step.stream)
        self._log_weight = entry(log_weight, self._series, places)

    def is_due(self) -> bool:
        """Whether the sweep that begins has these moves."""
        return True

    def sweep(self) -> None:
        """The recursion's proposal, then plain moves: a few if that fits badly, or else seldom."""
        is_accepted = self._jump()
        if self._step.tune:
            self._tried, self._accepted = self._tried + 1, self._accepted + is_accepted
        if not self._is_enough():
            for _ in range(_PLAIN_MOVES):
                self._plain_move()
        elif self._step.rng.random() < _SELDOM:
            self._plain_move()

    def refresh(self) -> None:
        """Follow new observations."""

    def examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Some states at which to check the target."""
        raise NotImplementedError

    @property
    def learned(self) -> dict[str, Any]:
        """All that the chain has learned."""
        return self._chances.learned | {"tried": self._tried, "accepted": self._accepted}

    def restore(self, learned: dict[str, Any] | None) -> None:
        """Take up a saved `learned`, or start a chain."""
        self._chances.restore(learned)
        self._tried, self._accepted = (learned["tried"], learned["accepted"]) if learned else (0, 0)

    def _jump(self) -> bool:
        """Propose by the recursion, and say whether the target accepted."""
        raise NotImplementedError

    def _plain_move(self) -> None:
        raise NotImplementedError

    def _is_enough(self) -> bool:
        return 2 * self._accepted > self._tried

    def _weigh_once(self, stretch: Stretch, inner_segments: int) -> None:
        """Keep the forward pass over all places if affordable. All draws are then independent."""
        self._forward = None
        if inner_segments * self._width**2 / 2 <= _ONCE:
            nothing, stream = np.zeros(0, np.int64), self._step.stream
            self._forward = self._weigh(self._series, stretch, nothing, self._everywhere, stream)

    def _proposal(
        self, changes: np.ndarray, whole: Stretch, together: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A draw of all changes. Its parts come in a random order, so that it is reversible."""
        if self._forward is not None:
            drawn, has_mass = self._draw(self._series, whole, self._forward, self._step.stream)
            return drawn if has_mass else changes
        if whole.counts.size == 2:
            return self._redrawn(whole, changes, self._everywhere)
        self._chances.learn(self._series, changes, self._step.tune)
        is_spared = self._step.rng.random() > max(_LONG / self._width, _SELDOM)
        if self._chances.is_complete or is_spared:
            return together(changes)
        if self._step.rng.random() < 0.5:
            return together(self._in_runs(changes, 1, self._everywhere))
        return self._in_runs(together(changes), 1, self._everywhere)

    def _with_labels_kept(self, changes: np.ndarray) -> np.ndarray:
        return self._in_runs(changes, _TOGETHER, self._chances.values)

    def _in_runs(self, changes: np.ndarray, length: int, chances: np.ndarray) -> np.ndarray:
        """Draw each run of so many changes, between single ones that stay."""
        ends, drawn = [-1, *changes.tolist(), self._width], changes.copy()
        offset = int(self._step.rng.random() * (length + 1)) if changes.size > length else 0
        for first in range(-offset, changes.size, length + 1):
            low, high = max(first, 0), min(first + length, changes.size)
            if low < high:
                stretch = Stretch(ends[low], ends[high + 1], low, exactly(high - low), 0.0)
                drawn[low:high] = self._redrawn(stretch, changes[low:high], chances)
        return drawn

    def _redrawn(self, stretch: Stretch, present: np.ndarray, chances: np.ndarray) -> np.ndarray:
        stream = self._step.stream
        forward = self._weigh(self._series, stretch, present, chances, stream)
        drawn, has_mass = self._draw(self._series, stretch, forward, stream)
        return drawn if has_mass else present


def exactly(count: int) -> np.ndarray:
    """The `counts` of a stretch with so many changes."""
    counts = np.full(count + 1, -np.inf)
    counts[count] = 0.0
    return counts
