"""The moves of an unknown number of changes in one series.

Births and deaths are reversible jumps: Green (1995), Reversible jump Markov chain Monte Carlo
computation and Bayesian model determination, Biometrika 82, 711–732.
"""

from bisect import bisect_left
from math import log

import numpy as np

from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import State
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.kernels.evidence import Series, log_evidences
from pmx_samplers.samplers.changepoint.kernels.recursion import Stretch
from pmx_samplers.samplers.changepoint.moves.series import ANY_COUNT, SeriesMove, Shared, exactly

_ANCHORED = 1 / 32  # the share of changes that stay in a draw, which bounds its cost
_COUNTS = 16  # numbers of changes among which a draw chooses, where each has a weight of its own
_CROWDED = 32
_CERTAIN = 700.0  # log odds


class IndicatorMove(SeriesMove):
    """If all labels are alike, the recursion draws the number of changes too.

    Otherwise it keeps the number, which plain births and deaths change. Those shift the segment
    parameters of the later segments along with their labels.
    """

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        index = shared.conditional.index
        assert isinstance(index, Indicators)
        self._index, self._idle = index, index.idle[number : number + 1]
        self._elements = index.axes[number].elements
        self._both = self._tables.prior_at(self._elements, np.tile([0, 1], (self._width, 1)))
        self._parameters = {
            index.graph.inputs[rv].name: axis for rv, axis in shared.conditional.parameters.items()
        }
        lengths = [
            shape_of(index.graph.inputs[rv])[axis]
            for rv, axis in shared.conditional.parameters.items()
        ]
        self._slices = min(lengths, default=0)
        point = LogpCheck(index.graph, index.rvs).moved(index.graph.point)
        self._are_alike = not self._parameters and self._labels_agree(point)
        self._gaps = np.array([self._least_gap()])

    def init(self, point: Point) -> State:
        """A scattered start has a change at every other place. Few are a far shorter way off."""
        self._target.enter(point)
        if (changes := self._changes()).size > max(_CROWDED, self._width / 256):
            fewer = self._state_of(self._random.rng.choice(changes, _CROWDED // 2, replace=False))
            if self._target.weight_at(fewer) > -np.inf:
                self._target.accepts(fewer, np.inf)
                self._target.leave()
        return super().init(point)

    def _renew(self) -> None:
        self._count_weights: dict[int, float] = {}
        self._tabulate(0)
        if self._are_alike and self._tables.is_fixed and not self._target.ties:
            self._weigh_once(Stretch(-1, self._width, 0, ANY_COUNT, 0.0), 1)

    def examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        counts = (0, 1, 1, 2)
        return [
            self._state_of(rng.choice(self._width, n)) for n in counts if n < self._index.labels
        ]

    def _is_enough(self) -> bool:
        return self._are_alike and super()._is_enough()

    def _jump(self) -> bool:
        target, rng = self._target, self._random.rng
        changes = self._changes()
        if self._idle.size and rng.random() < 0.5:
            state = target.current.copy()
            state[self._idle] ^= 1
            target.accepts(state)
        if target.ties and (target.ties.parents or self._width < target.current.size):
            self._count_weights.clear()
        if not (self._are_alike and self._tables.is_fixed):
            self._tabulate(changes.size)
        if self._are_alike:
            whole, together = Stretch(-1, self._width, 0, ANY_COUNT, 0.0), self._between_anchors
        else:
            whole, together = (
                Stretch(-1, self._width, 0, exactly(changes.size), 0.0),
                self._with_labels_kept,
            )
        before = self._density(changes)
        if before == -np.inf < target.weight:
            return False  # no proposal leads here, so none may lead away
        drawn = self._proposal(changes, whole, together)
        if np.array_equal(drawn, changes):
            return True
        return target.accepts(self._state_of(drawn), before - self._density(drawn))

    def _between_anchors(self, changes: np.ndarray) -> np.ndarray:
        """Keep each change with a small chance, and draw any number between those."""
        rng, count = self._random.rng, changes.size
        anchors = np.flatnonzero(rng.random(count) < _ANCHORED).tolist()
        ends = [-1, *changes[anchors].tolist(), self._width]
        parts = [changes[i + 1 : j] for i, j in zip([-1, *anchors], [*anchors, count], strict=True)]
        counts = weights = ANY_COUNT
        if self._target.ties:
            first = count - int(rng.random() * _COUNTS)
            weights = np.full(first + _COUNTS, -np.inf)
            for total in range(max(first, 0), min(weights.size, self._width + 1)):
                weights[total] = self._count_weight(total)
        for i in rng.permutation(len(parts)):
            others = count - parts[i].size
            counts = weights[others:] if weights.size else counts
            stretch = Stretch(ends[i], ends[i + 1], 0, counts, log(1 - _ANCHORED))
            parts[i] = self._redrawn(stretch, parts[i], self._chances)
            count = others + parts[i].size
        return np.sort(np.concatenate([*parts, changes[anchors]]))

    def _plain_move(self) -> None:
        """A birth, a death, or the shift of one change."""
        rng, changes, choice = self._random.rng, self._changes(), self._random.rng.random()
        chances, count = self._chances, changes.size
        state, parameters, log_ratio = self._target.current.copy(), None, 0.0
        if choice < 0.4:
            totals = chances.cumsum()
            place = int(totals.searchsorted(rng.random() * totals[-1], "right"))
            if state[self._elements[place]]:
                return
            state[self._elements[place]] = 1
            log_ratio = -log((count + 1) * chances[place] / totals[-1])
            parameters = self._relabelled(count, int(changes.searchsorted(place)), is_birth=True)
        elif count:
            rank = int(rng.random() * count)
            state[self._elements[place := changes[rank]]] = 0
            if choice < 0.8:
                log_ratio = log(count * chances[place] / chances.sum())
                parameters = self._relabelled(count - 1, rank, is_birth=False)
            else:
                place += int(self._width ** rng.random()) * (1 if choice < 0.9 else -1)
                if not 0 <= place < self._width or state[self._elements[place]]:
                    return
                state[self._elements[place]] = 1
        else:
            return
        self._target.accepts(state, log_ratio, parameters)

    def _relabelled(self, count: int, rank: int, is_birth: bool) -> Point | None:
        """The parameters once either side of a new change has an unused slice, or the reverse."""
        if count + 1 >= self._slices:
            return None
        rng = self._random.rng
        label, unused = rank + int(rng.random() < 0.5), int(rng.integers(count + 1, self._slices))
        parameters = {}
        for name, axis in self._parameters.items():
            order = np.arange(self._target.point[name].shape[axis])
            order[label : unused + 1] = np.roll(order[label : unused + 1], 1 if is_birth else -1)
            parameters[name] = self._target.point[name].take(order, axis)
        return parameters

    def _changes(self) -> np.ndarray:
        return np.flatnonzero(self._target.current[self._elements])

    def _state_of(self, changes: np.ndarray) -> np.ndarray:
        state = self._target.current.copy()
        state[self._elements] = 0
        state[self._elements[changes]] = 1
        return state

    def _density(self, changes: np.ndarray) -> float:
        weight = self._count_weight(changes.size) if self._are_alike else 0.0
        return self._log_weight(self._series, changes) + weight

    def _count_weight(self, count: int) -> float:
        """What the ties give so many changes, if those are evenly spread."""
        if not self._target.ties:
            return 0.0
        if count not in self._count_weights:
            spread = (np.arange(1, count + 1) * (self._width + 1)) // (count + 1) - 1
            weight = self._target.ties_at(self._state_of(spread))
            self._count_weights[count] = weight if weight < np.inf else -np.inf
        return self._count_weights[count]

    def _least_gap(self) -> int:
        """The least distance that the ties allow between two changes."""

        def is_allowed(gap: int) -> bool:
            pair = (self._width - gap) // 2 + np.array([0, gap])
            return self._target.ties_at(self._state_of(pair)) > -np.inf

        gaps = range(1, self._width // 2)
        index = bisect_left(gaps, True, key=is_allowed)
        return gaps[index] if index < len(gaps) else 1

    def _tabulate(self, count: int) -> None:
        self._tables.load(self._target.point)
        labels = range(1 if self._are_alike else count + 1)
        tables, groups = self._tables.of_labels(self._target.current, self._number, labels)
        self._series = Series(tables, groups, self._odds()[None], self._gaps)

    @np.errstate(invalid="ignore")
    def _odds(self) -> np.ndarray:
        """The log prior odds of a change at each place, once the tables are loaded."""
        off, on = self._both().T
        return np.where(on > -np.inf, np.fmin(on - off, _CERTAIN), -np.inf)

    def _labels_agree(self, point: Point) -> bool:
        """Whether the first, the second and a late label give the last cells the same evidence."""
        self._tables.load(point)
        last, found = min(self._index.labels, self._width // 2 + 1) - 1, []
        for label in sorted({0, min(1, self._index.labels - 1), last}):
            [table], [groups] = self._tables.of_labels(
                self._target.current, self._number, range(label, label + 1)
            )
            tails = table[-1] + table[-2 : max(last, 1) - 1 : -1][:64].cumsum(axis=0)
            found.append(log_evidences(tails, groups))
        return all(np.allclose(x, found[0], rtol=1e-6, atol=1e-3) for x in found)
