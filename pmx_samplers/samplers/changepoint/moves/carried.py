"""A move of change times together with the parameters that do not integrate out of their segments.

Given those, a change cannot leave for a place where its segments would need other values. So each
segment gets a *pool* of values: a lattice, placed at random among those that hold its present one.
The recursion then sums over the pools (Neal 2003, Markov chain sampling for non-linear state space
models using embedded hidden Markov models).
"""

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.move import State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import Point
from pmx_samplers.samplers.changepoint.kernels.evidence import Series
from pmx_samplers.samplers.changepoint.moves.embedded_hmm import CandidateStates
from pmx_samplers.samplers.changepoint.moves.series import Shared
from pmx_samplers.samplers.changepoint.moves.times import TimeMove

_MEMBERS = 16
_SPANS = np.log([0.25, 8.0])  # of a lattice, in the range of the segments' values
_EVERY, _EARLY = 6, 2  # the sweeps from one move to the next; early in tuning


class CarriedTimeMove(TimeMove):
    """Each move varies one element for each label: the first of each, or the second, and so on."""

    name = "carried_times"

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        self._parameters = Block(self._index.graph, list(shared.conditional.parameters))
        owners = self._index.owners(list(shared.conditional.parameters), number)
        self._owned = [np.flatnonzero(owners == j) for j in range(self._ranks.size + 1)]
        self._kinds = max(map(len, self._owned))

    def init(self, point: Point) -> State:
        return super().init(point) | {"ranges": np.ones(self._kinds), "period": _EARLY}

    def step(self, point: Point, state: State, sweep: int) -> bool | None:
        if sweep % state["period"] or not self._kinds:
            return None
        self._state = state
        self._target.enter(point)
        is_accepted = self._target.weight > -np.inf and self._jump()
        self._target.leave()
        return is_accepted

    def adapt(self, point: Point, state: State, info: bool | None, schedule: Schedule) -> None:
        super().adapt(point, state, info, schedule)
        state["period"] = _EARLY if schedule.is_early else _EVERY
        if info is not None:
            self._parameters.load(point)
            kind = int(self._random.rng.integers(self._kinds))
            if spread := np.ptp(self._parameters.buffer[self._of_kind(kind)[1]]):
                state["ranges"][kind] += 0.25 * (spread - state["ranges"][kind])

    def freeze(self, point: Point, state: State) -> None:
        state["period"] = _EVERY

    def _renew(self) -> None:
        self._tables.load(self._target.point)
        self._own = self._prior()

    def _of_kind(self, kind: int) -> tuple[list[int], list[int]]:
        """The labels that have an element of this number, and those elements."""
        labels = [j for j, owned in enumerate(self._owned) if kind < len(owned)]
        return labels, [self._owned[j][kind] for j in labels]

    def _tabulate(self) -> None:
        rng, labels = self._random.rng, range(len(self._owned))
        self._parameters.load(self._target.point)
        kind, values = int(rng.integers(self._kinds)), self._parameters.buffer.copy()
        self._labels, self._varied = self._of_kind(kind)
        self._members = rng.integers(_MEMBERS, size=len(labels))
        steps = self._state["ranges"][kind] * np.exp(rng.uniform(*_SPANS)) / _MEMBERS
        moves = steps * (np.arange(_MEMBERS)[:, None] - self._members[self._labels])
        self._lattices, blocks = values[self._varied] + moves, []
        for member in range(_MEMBERS):
            self._tables.load(self._target.point | self._marks_of(np.full(len(labels), member)))
            tables, groups = self._tables.of_labels(self._target.current, self._number, labels)
            blocks.append(tables)
        if self._tables.has_moving_prior:
            self._own = self._prior()
        self._pools = CandidateStates(blocks, groups)
        self._series = Series(*self._pools.for_recursion, self._own, self._gaps)

    def _completed(self, before: np.ndarray, drawn: np.ndarray) -> tuple[float, Point | None]:
        """Draw a member for each segment. The ratio is that of the proposals with the members."""
        members = self._pools.draw_members(drawn, self._random.rng)
        log_ratio = self._log_share(before, self._members) - self._log_share(drawn, members)
        return log_ratio, self._marks_of(members)

    @np.errstate(invalid="ignore")
    def _log_share(self, places: np.ndarray, members: np.ndarray) -> float:
        rows = self._pools.log_evidences(places)
        own = rows[np.arange(members.size), members]
        return float(np.sum(own - np.logaddexp.reduce(rows, axis=1)))

    def _marks_of(self, members: np.ndarray) -> Point:
        chosen = self._lattices[members[self._labels], np.arange(len(self._labels))]
        self._parameters.buffer[self._varied], parameters = chosen, Point()
        self._parameters.store(parameters)
        return parameters
