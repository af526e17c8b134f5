"""The moves of a fixed number of change times in one series."""

from math import log

import numpy as np

from pmx_samplers.graph.model import Point
from pmx_samplers.samplers.changepoint.kernels.evidence import Series
from pmx_samplers.samplers.changepoint.kernels.recursion import Stretch
from pmx_samplers.samplers.changepoint.moves.series import SeriesMoves, Shared, exactly
from pmx_samplers.samplers.changepoint.times import Times

_NODES = {0.0625: 0.25, 0.5: 0.5, 0.9375: 0.25}  # shares of an interval, and their weights


class TimeMoves(SeriesMoves):
    """The recursion places the changes by rank. If they have no order, each keeps its rank there,
    and a move of its own shuffles them. A real time is proposed evenly within its interval.
    """

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        clock = shared.conditional.clock
        assert isinstance(clock, Times)
        self._clock, self._axis = clock, clock.axes[number]
        axis, count = self._axis, self._axis.elements.size
        self._lengths, self._ranks = np.diff(axis.edges), np.arange(count)
        self._gaps = np.zeros(count + 1, np.int64)
        self._gaps[1:-1] = 0 if axis.gaps is None else axis.gaps
        self._whole = Stretch(-1, axis.width, 0, exactly(count), 0.0)
        self._scales = np.log([self._lengths.min(), axis.edges[-1] - axis.edges[0]])
        self._scales[0] = max(self._scales[0], self._scales[1] - 25)

    def refresh(self) -> None:
        self._tables.load(self._target.point)
        self._own = self._prior()
        self._tabulate()
        is_alike = self._axis.gaps is not None or np.all(self._own == self._own[0])
        if self._tables.is_fixed and is_alike:
            self._weigh_once(self._whole, self._ranks.size - 1)

    def examples(self, rng: np.random.Generator) -> list[np.ndarray]:
        """In two, an outer segment is as short as can be, which a flat prior may not bear."""
        seen = np.arange(self._width)[self._axis.seen]
        places = np.sort(rng.choice(seen, (4, self._ranks.size)))
        for row, end in enumerate((0, -1)):
            if (allowed := np.flatnonzero(self._own[end] > -np.inf)).size:
                places[row, end] = allowed[end]
        states = [self._moved(self._ranks, self._values(self._ranks, x, rng)) for x in places]
        return [state for state in states if self._is_inside(state)]

    def _jump(self) -> bool:
        target, axis, rng = self._target, self._axis, self._step.rng
        if not self._tables.is_fixed:
            self._tabulate()
        places, ranks = axis.places(target.state), self._ranks
        if axis.gaps is None:
            ranks = np.lexsort((rng.random(ranks.size), target.state[axis.elements] - axis.shifts))
            places = places[ranks]
            if self._forward is None:
                self._series = self._series._replace(own=self._own[ranks])
        if target.weight == -np.inf:
            places = np.sort(places).clip(0, self._width - 1)
        elif (
            places[0] < 0
            or places[-1] >= self._width
            or (before := self._density(places)) == -np.inf
        ):
            return False  # no proposal leads here, so none may lead away
        drawn = self._proposal(places, self._whole, self._with_labels_kept)
        log_ratio = 0.0 if target.weight == -np.inf else before - self._density(drawn)
        further, marks = self._completed(places, drawn)
        state = self._moved(ranks, self._values(ranks, drawn, rng))
        is_accepted = self._try(state, log_ratio + further, marks)
        if axis.gaps is None:
            self._try(self._moved(rng.permutation(ranks), target.state[axis.elements]))
        return is_accepted

    def _completed(self, before: np.ndarray, drawn: np.ndarray) -> tuple[float, Point | None]:
        """What else a proposal adds to the log ratio, and moves."""
        return 0.0, None

    def _plain_move(self) -> None:
        """Move one change, or all, by a step of any scale."""
        rng, values = self._step.rng, self._target.state[self._axis.elements]
        length = np.exp(rng.uniform(*self._scales)) * rng.standard_normal()
        j = int(rng.random() * (values.size + 1))
        chosen = slice(None) if j == values.size else j
        values[chosen] += length if self._clock.is_real else int(length + np.sign(length))
        self._try(self._moved(self._ranks, values))

    def _density(self, places: np.ndarray) -> float:
        """The log of what the recursion gives a state. Ties arise in several ways."""
        total = self._log_weight(self._series, places)
        if self._clock.is_real:
            total -= np.log(self._lengths[places]).sum()
        if self._axis.gaps is None or self._clock.is_real:
            listed = places.tolist()
            total += sum(log(i + 1 - listed.index(place)) for i, place in enumerate(listed))
        return total

    def _values(
        self, ranks: np.ndarray, places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        values = self._axis.edges[places]
        if self._clock.is_real:
            values = np.sort(values + self._lengths[places] * rng.random(places.size))
        return values + self._axis.shifts[ranks]

    def _moved(self, ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
        state = self._target.state.copy()
        state[self._axis.elements[ranks]] = values
        return state

    def _try(self, state: np.ndarray, log_ratio: float = 0.0, marks: Point | None = None) -> bool:
        return self._is_inside(state) and self._target.accepts(state, log_ratio, marks)

    def _is_inside(self, state: np.ndarray) -> bool:
        return bool(((state >= self._clock.lower) & (state <= self._clock.upper)).all())

    def _tabulate(self) -> None:
        self._tables.load(self._target.point)
        labels = range(self._ranks.size + 1)
        tables, groups = self._tables.of_labels(self._target.state, self._number, labels)
        if self._tables.has_moving_prior:
            self._own = self._prior()
        self._series = Series(tables, groups, self._own, self._gaps)

    def _prior(self) -> np.ndarray:
        """Each element's log prior at each place; for a real time, its mass in that interval."""
        axis, is_real = self._axis, self._clock.is_real
        lower, upper = self._clock.lower[axis.elements], self._clock.upper[axis.elements]
        own = np.full((self._width, self._ranks.size), -np.inf)
        states = np.tile(self._target.state, (self._width, 1))
        for share, weight in _NODES.items() if is_real else [(0, 1)]:
            values = (axis.edges[:-1] + share * self._lengths)[:, None] + axis.shifts
            states[:, axis.elements] = inside = values.clip(lower, upper)
            prior = (
                self._tables.prior_at(states)[:, axis.elements]
                + np.log(weight * self._lengths)[:, None]
            )
            own = np.logaddexp(own, np.where((values == inside) & (prior < np.inf), prior, -np.inf))
        if is_real:  # without a prior of its own, the far intervals would have all the mass
            is_far = np.ones(self._width, dtype=bool)
            is_far[axis.seen] = False
            own[np.ix_(is_far, ~self._tables.has_prior[axis.elements])] = -np.inf
        return np.ascontiguousarray(own.T)
