"""Metropolis–Hastings for the changes of one series, with the recursion as its proposal.

Where the tables are the conditional, as for independent segments under an order or a hazard, every
proposal is accepted. Fearnhead (2006), Exact and efficient Bayesian inference for multiple
changepoint problems, Statistics and Computing 16, 203–213.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmx_samplers.core.move import Move, Randomness, State, nowhere_possible
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.kernels import recursion
from pmx_samplers.samplers.changepoint.kernels.evidence import Series, log_weight
from pmx_samplers.samplers.changepoint.kernels.recursion import Forward, Stretch
from pmx_samplers.samplers.changepoint.moves import chances
from pmx_samplers.samplers.changepoint.moves.tables import Tables
from pmx_samplers.samplers.changepoint.moves.target import ChangeTarget

ANY_COUNT = np.zeros(0)

_ONCE = 50_000_000  # segments that a forward pass may weigh, if it is made once: a second or two
_TOGETHER = 12  # changes of fixed labels in one draw
_LONG = 20_000  # places beyond which not every sweep tries them all
_PLAIN_MOVES = 16
_SELDOM = 0.125


class Shared(NamedTuple):
    """What the moves of all series have in common."""

    conditional: SegmentConditional
    target: ChangeTarget
    tables: Tables
    random: Randomness


class SeriesMove(Move):
    """A subclass makes the `Series`, proposes in `_jump`, and has plain moves that need neither."""

    name = "series"

    def __init__(self, shared: Shared, number: int) -> None:
        conditional, self._target, self._tables, random = shared
        self.programs = [*self._target.programs, *self._tables.programs]
        self._number, self._random = number, random
        self._width = width = conditional.index.axes[number].width
        self._everywhere = np.ones(width)
        self._forward: Forward | None = None

        one, places = np.zeros((1, 1)), np.zeros(0, np.int64)
        self._series = Series(one[None], np.zeros((1, 1, 2), np.int64), one, places)
        examples = self._series, Stretch(0, 0, 0, ANY_COUNT, 0.0)
        forward = Forward(places, ANY_COUNT, one[None], one)
        self._weigh = entry(recursion.weigh, *examples, places, ANY_COUNT, random.stream)
        self._draw = entry(recursion.draw_changes, *examples, forward, random.stream)
        self._log_weight = entry(log_weight, self._series, places)

    def init(self, point: Point) -> State:
        return {"tried": 0, "accepted": 0} | chances.unlearned(self._width)

    def step(self, point: Point, state: State, sweep: int) -> bool | None:
        """The recursion's proposal, then plain moves: a few if that fits badly, or else seldom."""
        target, self._state = self._target, state
        target.enter(point)
        is_accepted = self._jump()
        is_enough = self._is_enough() and target.weight > -np.inf
        for _ in range(self._random.rng.random() < _SELDOM if is_enough else _PLAIN_MOVES):
            self._plain_move()
        target.leave()
        if target.weight == -np.inf:
            raise nowhere_possible(names_of(target.rvs), target.graph.owners_reading(target.rvs))
        return is_accepted

    def adapt(self, point: Point, state: State, info: bool | None, schedule: Schedule) -> None:
        if info is not None:
            state["tried"], state["accepted"] = state["tried"] + 1, state["accepted"] + info
            if state["chances"] is not None:
                chances.learn(state, self._series, self._changes(), schedule.ends_window)

    def resume(self, state: State) -> State | None:
        return state if state["visits"].size == self._width else None

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        self._target.enter(dict(self._target.graph.point))
        self._renew()

    def examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Some states at which to check the target."""
        raise NotImplementedError

    def _renew(self) -> None:
        """Tabulate what only the observations can change."""

    def _changes(self) -> np.ndarray:
        """The present places, sorted."""
        raise NotImplementedError

    def _jump(self) -> bool:
        """Propose by the recursion, and say whether the target accepted."""
        raise NotImplementedError

    def _plain_move(self) -> None:
        raise NotImplementedError

    @property
    def _chances(self) -> np.ndarray:
        """Those of the places to be candidates."""
        learned = self._state["chances"]
        return self._everywhere if learned is None else learned

    def _is_enough(self) -> bool:
        return 2 * self._state["accepted"] > self._state["tried"]

    def _weigh_once(self, stretch: Stretch, inner_segments: int) -> None:
        """Keep the forward pass over all places if affordable. All draws are then independent."""
        self._forward = None
        if inner_segments * self._width**2 / 2 <= _ONCE:
            nothing, stream = np.zeros(0, np.int64), self._random.stream
            self._forward = self._weigh(self._series, stretch, nothing, self._everywhere, stream)

    def _proposal(
        self, changes: np.ndarray, whole: Stretch, together: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A draw of all changes. Its parts come in a random order, so that it is reversible."""
        if self._forward is not None:
            drawn, has_mass = self._draw(self._series, whole, self._forward, self._random.stream)
            return drawn if has_mass else changes
        if whole.counts.size == 2:
            return self._redrawn(whole, changes, self._everywhere)
        if self._state["chances"] is None:
            chances.learn(self._state, self._series, changes, True)
        is_spared = self._random.rng.random() > max(_LONG / self._width, _SELDOM)
        if chances.is_complete(self._width) or is_spared:
            return together(changes)
        if self._random.rng.random() < 0.5:
            return together(self._in_runs(changes, 1, self._everywhere))
        return self._in_runs(together(changes), 1, self._everywhere)

    def _with_labels_kept(self, changes: np.ndarray) -> np.ndarray:
        return self._in_runs(changes, _TOGETHER, self._chances)

    def _in_runs(self, changes: np.ndarray, length: int, q: np.ndarray) -> np.ndarray:
        """Draw each run of so many changes, between single ones that stay."""
        ends, drawn = [-1, *changes.tolist(), self._width], changes.copy()
        offset = int(self._random.rng.random() * (length + 1)) if changes.size > length else 0
        for first in range(-offset, changes.size, length + 1):
            low, high = max(first, 0), min(first + length, changes.size)
            if low < high:
                stretch = Stretch(ends[low], ends[high + 1], low, exactly(high - low), 0.0)
                drawn[low:high] = self._redrawn(stretch, changes[low:high], q)
        return drawn

    def _redrawn(self, stretch: Stretch, present: np.ndarray, q: np.ndarray) -> np.ndarray:
        stream = self._random.stream
        forward = self._weigh(self._series, stretch, present, q, stream)
        drawn, has_mass = self._draw(self._series, stretch, forward, stream)
        return drawn if has_mass else present


def exactly(count: int) -> np.ndarray:
    """The `counts` of a stretch with so many changes."""
    counts = np.full(count + 1, -np.inf)
    counts[count] = 0.0
    return counts
