"""A move of change times together with the parameters that do not integrate out of their segments.

Given those, a change cannot leave for a place where its segments would need other values. So each
segment gets a *pool* of values: a lattice, placed at random among those that hold its present one.
The recursion then sums over the pools (Neal 2003, Markov chain sampling for non-linear state space
models using embedded hidden Markov models).
"""

from typing import Any

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.graph.model import Point
from pmx_samplers.samplers.changepoint.kernels.evidence import Series
from pmx_samplers.samplers.changepoint.moves.pools import Pools
from pmx_samplers.samplers.changepoint.moves.series import Shared
from pmx_samplers.samplers.changepoint.moves.times import TimeMoves

_MEMBERS = 16
_SPANS = np.log([0.25, 8.0])  # of a lattice, in the range of the segments' values
_EVERY, _EARLY = 6, 100  # the sweeps between two moves; those of tuning in which it is every other


class CarryingMoves(TimeMoves):
    """Each move varies one element for each label: the first of each, or the second, and so on."""

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        self._marks = Block(self._clock.graph, list(shared.conditional.marks))
        owners = self._clock.owners(list(shared.conditional.marks), self._axis)
        self._owned = [np.flatnonzero(owners == j) for j in range(self._ranks.size + 1)]
        self._kinds = max(map(len, self._owned))
        self.restore(None)

    def refresh(self) -> None:
        self._tables.load(self._target.point)
        self._own = self._prior()

    @property
    def learned(self) -> dict[str, Any]:
        return super().learned | {"clock": self._sweeps, "ranges": self._ranges.copy()}

    def restore(self, learned: dict[str, Any] | None) -> None:
        super().restore(learned)
        self._sweeps = learned["clock"] if learned else 0
        self._ranges = learned["ranges"].copy() if learned else np.ones(self._kinds)

    def is_due(self) -> bool:
        self._sweeps += 1
        return self._sweeps % (2 if self._step.tune and self._sweeps < _EARLY else _EVERY) == 0

    def sweep(self) -> None:
        if self._kinds and self._target.weight > -np.inf:
            self._jump()

    def _tabulate(self) -> None:
        rng, labels = self._step.rng, range(len(self._owned))
        self._marks.load(self._target.point)
        kind, values = int(rng.integers(self._kinds)), self._marks.buffer.copy()
        self._labels = [j for j in labels if kind < len(self._owned[j])]
        self._varied = [self._owned[j][kind] for j in self._labels]
        if self._step.tune and (spread := np.ptp(values[self._varied])):
            self._ranges[kind] += 0.25 * (spread - self._ranges[kind])
        self._members = rng.integers(_MEMBERS, size=len(labels))
        steps = self._ranges[kind] * np.exp(rng.uniform(*_SPANS)) / _MEMBERS
        moves = steps * (np.arange(_MEMBERS)[:, None] - self._members[self._labels])
        self._lattices, blocks = values[self._varied] + moves, []
        for member in range(_MEMBERS):
            self._tables.load(self._target.point | self._marks_of(np.full(len(labels), member)))
            tables, groups = self._tables.of_labels(self._target.state, self._number, labels)
            blocks.append(tables)
        if self._tables.has_moving_prior:
            self._own = self._prior()
        self._pools = Pools(blocks, groups)
        self._series = Series(*self._pools.for_recursion, self._own, self._gaps)

    def _completed(self, before: np.ndarray, drawn: np.ndarray) -> tuple[float, Point | None]:
        """Draw a member for each segment. The ratio is that of the proposals with the members."""
        members = self._pools.draw_members(drawn, self._step.rng)
        log_ratio = self._log_share(before, self._members) - self._log_share(drawn, members)
        return log_ratio, self._marks_of(members)

    @np.errstate(invalid="ignore")
    def _log_share(self, places: np.ndarray, members: np.ndarray) -> float:
        rows = self._pools.log_evidences(places)
        own = rows[np.arange(members.size), members]
        return float(np.sum(own - np.logaddexp.reduce(rows, axis=1)))

    def _marks_of(self, members: np.ndarray) -> Point:
        chosen = self._lattices[members[self._labels], np.arange(len(self._labels))]
        self._marks.buffer[self._varied], marks = chosen, Point()
        self._marks.store(marks)
        return marks
