"""The moves of a fixed number of change times in one series."""

from collections.abc import Callable
from functools import cached_property
from math import log

import numpy as np

from pmx_samplers.samplers.changepoint.kernels.evidence import Series
from pmx_samplers.samplers.changepoint.kernels.linear import weigh_one
from pmx_samplers.samplers.changepoint.kernels.recursion import Stretch
from pmx_samplers.samplers.changepoint.moves.series import SeriesMove, Shared, exactly
from pmx_samplers.samplers.changepoint.times import Times


class TimeMove(SeriesMove):
    """The recursion places the changes by rank. If they have no order, each keeps its rank there,
    and a move of its own shuffles them. Within a place, all values are as likely.
    """

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        index = shared.conditional.index
        assert isinstance(index, Times)
        self._index, self._axis = index, index.axes[number]
        axis, count = self._axis, self._axis.elements.size
        self._lengths, self._ranks = np.diff(axis.edges), np.arange(count)
        self._gaps = np.zeros(count + 1, np.int64)
        self._gaps[1:-1] = 0 if axis.gaps is None else axis.gaps
        self._masses = self._tables.masses([axis])
        self._whole = Stretch(-1, axis.width, 0, exactly(count), 0.0)
        self._scales = np.log([self._lengths.min(), axis.edges[-1] - axis.edges[0]])
        self._scales[0] = max(self._scales[0], self._scales[1] - 25)

    def _renew(self) -> None:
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
        target, axis, rng = self._target, self._axis, self._random.rng
        if not self._tables.is_fixed:
            self._tabulate()
        places, ranks = axis.places(target.current), self._ranks
        if axis.gaps is None:
            ranks = np.lexsort(
                (rng.random(ranks.size), target.current[axis.elements] - axis.shifts)
            )
            places = places[ranks]
            if self._forward is None:
                self._series = self._series._replace(own=self._own[ranks])
        if target.weight == -np.inf:
            places = np.sort(places).clip(0, self._width - 1)
        elif (
            places[0] < 0
            or places[-1] >= self._width
            or (before := self._density(places, target.current)) == -np.inf
        ):
            return False  # no proposal leads here, so none may lead away
        drawn = self._proposal(places, self._whole, self._with_labels_kept)
        state = self._moved(ranks, self._values(ranks, drawn, rng))
        log_ratio = 0.0 if target.weight == -np.inf else before - self._density(drawn, state)
        is_accepted = self._try(state, log_ratio)
        if axis.gaps is None:
            self._try(self._moved(rng.permutation(ranks), target.current[axis.elements]))
        return is_accepted

    def _plain_move(self) -> None:
        """Move one change, or all, by a step of any scale."""
        rng, values = self._random.rng, self._target.current[self._axis.elements]
        length = np.exp(rng.uniform(*self._scales)) * rng.standard_normal()
        j = int(rng.random() * (values.size + 1))
        chosen = slice(None) if j == values.size else j
        values[chosen] += length if self._index.is_real else int(length + np.sign(length))
        self._try(self._moved(self._ranks, values))

    def _changes(self) -> np.ndarray:
        return np.sort(self._axis.places(self._target.current)).clip(0, self._width - 1)

    def _density(self, places: np.ndarray, state: np.ndarray) -> float:
        """The log of what the recursion gives a state. Ties arise in several ways."""
        axis, total = self._axis, self._log_weight(self._series, places)
        if axis.is_coarse:
            total -= np.log(self._lengths[places]).sum()
            total -= 0 if axis.gaps is None else _log_orders(state[axis.elements] - axis.shifts)
        return total + (_log_orders(places) if axis.is_coarse or axis.gaps is None else 0)

    def _values(
        self, ranks: np.ndarray, places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        values = self._axis.edges[places]
        if self._axis.is_coarse:
            within = self._lengths[places] * rng.random(places.size)
            values = np.sort(values + within.astype(values.dtype))
        return values + self._axis.shifts[ranks]

    def _moved(self, ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
        state = self._target.current.copy()
        state[self._axis.elements[ranks]] = values
        return state

    def _try(self, state: np.ndarray, log_ratio: float = 0.0) -> bool:
        return self._is_inside(state) and self._target.accepts(state, log_ratio)

    def _is_inside(self, state: np.ndarray) -> bool:
        return bool(((state >= self._index.lower) & (state <= self._index.upper)).all())

    def _tabulate(self) -> None:
        self._tables.load(self._target.point)
        if self._tables.has_moving_prior:
            self._own = self._prior()
        if self._index.labels == 2:
            self._series = self._as_prior()
        else:
            labels = range(self._ranks.size + 1)
            tables, groups = self._tables.of_labels(self._target.current, self._number, labels)
            self._series = Series(tables, groups, self._own, self._gaps)

    def _as_prior(self) -> Series:
        """With the evidence of both segments in the prior, since they may share parameters."""
        tabulate, sums, groups = self._both
        self._tables.state[:], weights = self._target.current, np.empty_like(self._own)
        tabulate()
        weigh_one(sums, groups, self._own[None], weights, np.empty((3, sums.shape[3])))
        own, nothing = np.where(weights < np.inf, weights, -np.inf), np.zeros((1, sums.shape[2], 1))
        return Series(nothing, np.zeros((1, 0, 2), np.int64), own, self._gaps)

    @cached_property
    def _both(self) -> tuple[Callable[[], None], np.ndarray, np.ndarray]:
        return self._tables.bound([self._number], range(2))

    @np.errstate(invalid="ignore")
    def _prior(self) -> np.ndarray:
        [own] = self._masses()
        return np.where(own < np.inf, own, -np.inf)


def _log_orders(values: np.ndarray) -> float:
    """The log of the number of orders of those that are equal, among sorted ones."""
    listed = values.tolist()
    return sum(log(i + 1 - listed.index(value)) for i, value in enumerate(listed))
