"""A move of the number of changes together with the parameters that do not integrate out.

Births one at a time cannot make a short segment, whose two changes only pay together. So the
present values of a stretch's segments are hidden in a *pool* of independent draws from some density
g. With the weights prior/g the pool stands in for the integral over a segment's values, and the
recursion proposes any number of segments, each with a member of its own (Neal 2003).
"""

from math import log, perm
from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.core.move import State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.samplers.changepoint.kernels.evidence import Series
from pmx_samplers.samplers.changepoint.kernels.recursion import Stretch
from pmx_samplers.samplers.changepoint.moves.chances import hinted
from pmx_samplers.samplers.changepoint.moves.embedded_hmm import CandidateStates
from pmx_samplers.samplers.changepoint.moves.indicators import IndicatorMove
from pmx_samplers.samplers.changepoint.moves.series import ANY_COUNT, Shared

_MEMBERS = 48  # for each value in a slice, up to three
_EVERY = 4  # sweeps
_ANCHORED = 0.4  # the share of changes that stay
_STRETCHES, _TRIES = 3, 4  # in a move; in a stretch
_REMEMBERED, _CENTRES = 16, 24
_SHARES = np.array([0.45, 0.25, 0.15, 0.15])  # of g, from the narrowest parts to the prior's


class Visit(NamedTuple):
    """A state in tuning: its changes, its segments' slices, and the moments of all slices."""

    changes: np.ndarray
    slices: np.ndarray
    moments: np.ndarray

    def at(self, cells: Any) -> np.ndarray:
        return self.slices[self.changes.searchsorted(cells)]


class Logistics(NamedTuple):
    """A mixture of products of logistic densities, with a row for each part."""

    centres: np.ndarray
    scales: np.ndarray
    shares: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = rng.choice(self.shares.size, count, p=self.shares)
        return rng.logistic(self.centres[parts], self.scales[parts])

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        z = np.abs(rows[:, None] - self.centres) / self.scales
        logs = -(z + 2 * np.log1p(np.exp(-z)) + np.log(self.scales)).sum(axis=2)
        return np.logaddexp.reduce(logs + np.log(self.shares), axis=1)


class CarriedIndicatorMove(IndicatorMove):
    """A *slice* is a row of all the parameters' values for one label. g is learned in tuning."""

    name = "carried_indicators"

    def __init__(self, shared: Shared, number: int) -> None:
        super().__init__(shared, number)
        graph, parameters = shared.conditional.marginal, shared.conditional.parameters
        lengths = {rv: shape_of(graph.inputs[rv])[axis] for rv, axis in parameters.items()}
        terms = [term for term in graph.logps_reading(list(parameters)) if term.owner in parameters]
        each = sum(term.logp.sum() / lengths[term.owner] for term in terms)
        self._prior = Program(graph, [[graph.fold(each)]])
        self.programs = [*self.programs, self._prior]

    def init(self, point: Point) -> State:
        return {"visits": []}

    def adapt(self, point: Point, state: State, info: bool | None, schedule: Schedule) -> None:
        if info:
            state["visits"] = [*state["visits"][1 - _REMEMBERED :], self._visit()]

    def resume(self, state: State) -> State | None:
        return {"visits": [Visit(*visit) for visit in state["visits"]]}

    def _renew(self) -> None:
        """Nothing is kept from one move to the next."""

    def _visit(self) -> Visit:
        changes, slices = self._changes(), self._read()
        moments = np.array([slices.mean(axis=0), slices.std(axis=0)])
        return Visit(changes, slices[: changes.size + 1].copy(), moments)

    def step(self, point: Point, state: State, sweep: int) -> bool:
        """Returns whether it was made."""
        if sweep % _EVERY:
            return False
        self._target.enter(point)
        rng, changes, self._state = self._random.rng, self._changes(), state
        if self._target.weight == -np.inf or changes.size >= self._slices:
            return False
        state["visits"] = state["visits"] or [self._visit()]
        ends = [-1, *changes[rng.random(changes.size) < _ANCHORED].tolist(), self._width]
        for i in rng.permutation(len(ends) - 1)[:_STRETCHES]:
            if ends[i + 1] - ends[i] > 1:
                self._redraw(ends[i], ends[i + 1])
        self._target.leave()
        return True

    def _redraw(self, start: int, end: int) -> None:
        """All segments between two changes that stay."""
        rng, changes, slices = self._random.rng, self._changes(), self._read()
        first, last = changes.searchsorted([start + 1, end])
        present, size = changes[first:last] - start - 1, _MEMBERS * min(slices.shape[1], 3)
        if present.size >= size:
            return
        near, wide = self._densities(start, end)
        pool, members = near.draw(size, rng), rng.permutation(size)[: present.size + 1]
        pool[members] = slices[first : last + 1]
        log_g = near.log_density(pool)
        if not (tabulated := self._pools(pool, log_g, start, end)):
            return
        pools, odds = tabulated
        series = Series(*pools.for_recursion, odds[None], self._gaps)
        stretch = Stretch(-1, odds.size, 0, ANY_COUNT, log(1 - _ANCHORED))
        forward = self._weigh(series, stretch, present, hinted(series), self._random.stream)

        def log_excess(places: np.ndarray, members: np.ndarray) -> float:
            """The proposal over the density of the pool and of the members' places in it."""
            evidences = pools.log_evidences(places)[np.arange(members.size), members]
            proposal = evidences.sum() + odds[places].sum() + log_g[members].sum()
            return float(proposal + log(perm(size, members.size)))

        for _ in range(_TRIES if np.isfinite(log_excess(present, members)) else 0):
            drawn, has_mass = self._draw(series, stretch, forward, self._random.stream)
            chosen, growth = pools.draw_members(drawn, rng), drawn.size - present.size
            is_valid = np.unique(chosen).size == chosen.size and changes.size + growth < len(slices)
            if not (has_mass and is_valid):
                continue
            # Unused slices come and go at the end, and those that come are drawn like the prior.
            born, last = wide.draw(max(-growth, 0), rng), first + present.size
            rows = np.vstack([slices[:first], pool[chosen], slices[last + 1 :], born])
            new, dropped = np.split(rows, [len(slices)])
            log_ratio = log_excess(present, members) - log_excess(drawn, chosen)
            log_ratio += wide.log_density(dropped).sum() - wide.log_density(born).sum()
            moved = np.r_[changes[:first], drawn + start + 1, changes[last:]]
            if self._target.accepts(self._state_of(moved), log_ratio, self._written(new)):
                changes, slices, present, members = moved, new, drawn, chosen

    def _densities(self, start: int, end: int) -> tuple[Logistics, Logistics]:
        """g, around the values that the stretch had in tuning; and one like the prior."""
        visits, rng = self._state["visits"], self._random.rng
        cells = rng.integers(start + 1, end + 1, _CENTRES)
        seen = np.array([visit.at(cells) for visit in visits])
        middle, spread = np.mean([visit.moments for visit in visits], axis=0)
        spread = np.where(spread > 0, spread, 1.0)
        narrowest = np.median(seen.std(axis=0), axis=0).clip(1e-6 * spread, spread)
        scales = 0.6 * np.geomspace(narrowest, spread, _SHARES.size).repeat(_CENTRES, axis=0)
        centres = seen[np.arange(_CENTRES) % len(visits), np.arange(_CENTRES)]
        centres = np.vstack([*[centres] * (_SHARES.size - 1), *[middle] * _CENTRES])
        near = Logistics(centres, scales, _SHARES.repeat(_CENTRES) / _CENTRES)
        return near, Logistics(centres[-1:], scales[-1:], np.ones(1))

    def _pools(
        self, pool: np.ndarray, log_g: np.ndarray, start: int, end: int
    ) -> tuple[CandidateStates, np.ndarray] | None:
        """The weighted members over a stretch, and the log odds of its places; if they fit."""
        point, state, blocks, priors = self._target.point, self._target.current, [], []
        point = point | {x.name: np.zeros_like(point[x.name]) for x in self._index.inputs}
        rows = np.r_[start + 1 : end + 1, -1]
        for member in pool:  # in every slice, so that nothing depends on the present ones
            self._tables.load(point := point | self._written(member[None], everywhere=True))
            tables, groups = self._tables.of_labels(state, self._number, range(1))
            if rows.size * tables.shape[2] * len(pool) > MAX_WEIGHTS:
                return None
            blocks.append(tables[:, rows])
            priors.append(self._prior(point)[0][0])
        pools = CandidateStates(blocks, groups)
        pools.blocks[0, -1, :, 0] += priors - log_g - log(len(pool))
        return pools, self._odds()[start + 1 : end]

    def _read(self) -> np.ndarray:
        parts = [
            self._target.point[name].swapaxes(0, axis) for name, axis in self._parameters.items()
        ]
        return np.hstack([x[: self._slices].reshape(self._slices, -1) for x in parts])

    def _written(self, slices: np.ndarray, everywhere: bool = False) -> Point:
        parameters, start = {}, 0
        for name, axis in self._parameters.items():
            parameters[name] = self._target.point[name].copy()
            part = parameters[name].swapaxes(0, axis)[: None if everywhere else self._slices]
            part[:] = slices[:, start : start + part[0].size].reshape(-1, *part.shape[1:])
            start += part[0].size
        return parameters
