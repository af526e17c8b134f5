"""The move of labels whose conjugate parameters are integrated out."""

from collections.abc import Iterator

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Randomness, State
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.counts import Collapsed
from pmx_samplers.samplers.categorical.factors import Plate
from pmx_samplers.samplers.categorical.kernels import counts as kernels
from pmx_samplers.samplers.categorical.kernels.counts import TOTAL, Counts, Entries
from pmx_samplers.samplers.categorical.kernels.ordering import Scopes
from pmx_samplers.samplers.categorical.moves.addends import FactorTables
from pmx_samplers.samplers.categorical.moves.base import Sweep, TableMove
from pmx_samplers.samplers.categorical.plan import CountsPlan
from pmx_samplers.samplers.conjugate.kernels.families import (
    BETA,
    DIRICHLET,
    GAMMA,
    NORMAL,
    Contributions,
    gather_statistics,
)

_MIXER = 0x2545F4914F6CDD1D  # of a hash
_MOST_SHARES = 24  # of a label, whose product cannot underflow where it matters


class CountsMove(TableMove):
    """Draw each label in turn. It is checked against the `marginal` graph."""

    def __init__(
        self, graph: ModelGraph, plan: CountsPlan, marginal: ModelGraph, random: Randomness
    ) -> None:
        super().__init__(graph, (collapsed := plan.collapsed).labels, random)
        self._collapsed, self._sweeps = collapsed, plan.sweeps
        self._steps, self._widths = np.zeros_like(self._lower), self._upper - self._lower + 1
        self._space, elements = np.zeros((2, self._widths.max())), self._elements(self._steps)
        self._factor_tables = {
            name: FactorTables(x, self._program, elements)
            for name, x in (("others", collapsed.others), ("factors", collapsed.factors))
            if x
        }
        programs = {id(x.terms): x.terms for x in collapsed.counts}
        self._places = {key: self._program(terms) for key, terms in programs.items()}
        self._loaded = [x for x in self._loaded if x not in self._places.values()]
        self._floors = Program(graph, [*zip(*collapsed.floors, strict=True)][:3])
        self.programs.append(self._floors)
        self._loaded.append(self._floors)
        self._others = _entries(
            collapsed.others.factors if collapsed.others else None, self._steps.size
        )
        self.statistics = _statistics(collapsed, 2 * np.diff(self._others.starts).max() + 2)
        contributions = Contributions(self._floors.handle, *self._floors.outputs)
        self._gather = bind(gather_statistics, contributions, self.statistics.floors.reshape(-1, 2))
        self._finish(marginal)

    def init(self, point: Point) -> State:
        if self._collapsed.others:
            self._refer(point)
        return {}

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        factors, size = self._collapsed.factors, self._steps.size
        additions, logs = (
            x.values if (x := self._factor_tables.get(y)) else np.zeros(0)
            for y in ("others", "factors")
        )
        self._labels = kernels.Labels(
            *(self._steps, self._widths, self._counts(), self._collapsed.sticks),
            *(self._others, additions, _entries(factors.factors if factors else None, size), logs),
        )
        arguments = self._labels, self.statistics
        self._add_all = bind(kernels.add_all, *arguments)
        self._draw = bind(kernels.draw_labels, *arguments, self._space, self._sweeps, self._stream)
        self._refer(self._graph.point)

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one label, from its lower bound up."""
        self._load(point)
        self._prepare()
        kernels.weights_of(self._labels, element, self.statistics, self._space)
        return self._space[1].copy()

    def _load(self, point: Point) -> None:
        super()._load(point)
        self._block.load(point)

    def _bind(self, width: int) -> Sweep:
        def sweep() -> tuple[int, int]:
            self._prepare()
            failure = self._draw()
            np.add(self._lower, self._steps, out=self._block.buffer)
            return failure

        return sweep

    def _prepare(self) -> None:
        """The tables, and the statistics of the present labels."""
        np.clip(self._block.buffer - self._lower, 0, self._widths - 1, out=self._steps)
        for tables in self._factor_tables.values():
            tables.fill()
        self._gather()
        self._add_all()

    def _refer(self, point: Point) -> None:
        """Move each reference to the centre of all data that could go to it, for their digits."""
        collapsed, settings = self._collapsed, self._graph.settings
        for parameter in collapsed.parameters:
            settings[parameter.pooled[0]][...] = 1.0
            settings[parameter.pooled[1]][...] = parameter.prior.family in (GAMMA, BETA)
        for family in (NORMAL, GAMMA, None) if collapsed.others else (None,):
            self._load(point)
            for tables in self._factor_tables.values():
                tables.refresh()
            for parameter in (x for x in collapsed.parameters if x.prior.family == family):
                self._factor_tables["others"].fill()
                self._gather()
                targets, *parts = self._factor_tables["others"].values.reshape(-1, 3).T
                is_used = (targets >= 0) & np.isfinite(parts).all(axis=0)
                for setting, part, floors in zip(
                    parameter.pooled, parts, self.statistics.floors.reshape(-1, 2).T, strict=True
                ):
                    sums = floors + np.bincount(
                        targets[is_used].astype(int), part[is_used], floors.size
                    )
                    settings[setting].flat[:] = sums[parameter.span]
        units = np.ones(self.statistics.units.size)
        for parameter in (x for x in collapsed.parameters if x.prior.family == GAMMA):
            units[parameter.span] = np.ravel(
                settings[parameter.pooled[1]] / settings[parameter.pooled[0]]
            )
        self.statistics.units[:] = units[self.statistics.partners]

    def _counts(self) -> Counts:
        """Entries whose places differ only by a shift share a pattern, as all words do."""
        size, plates, start = self._steps.size, self._collapsed.counts, 0
        none, pairs = np.zeros(0, np.int64), np.zeros((2, 0), np.int64)
        sources, seats = self._order(), np.zeros(self.statistics.values.size + 1, np.int32)
        seats[sources] = np.arange(sources.size)
        origins, patterns, strides, bases = [pairs], [pairs], [none], [none]
        for plate in plates:
            hashes, entries = np.zeros(plate.shape[1], np.int64), np.flatnonzero(plate.columns >= 0)
            origins.append(origin := seats[next(self._rows(plate, entries))])
            for row in self._rows(plate, entries):
                for shifts in seats[row] - origin:
                    hashes = (hashes ^ hashes >> 29) * _MIXER + shifts
            _, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
            rows = [seats[row] - origin[:, firsts] for row in self._rows(plate, entries[firsts])]
            patterns.append(np.stack(rows, axis=2).reshape(2, -1))
            bases.append(start + kinds * plate.shape[0])
            strides.append(plate.strides)
            start += patterns[-1].shape[1]
        lengths = np.concatenate([[0], *(np.diff(x.scopes.indptr) for x in plates)])
        parts = [lengths.cumsum()], [none, *(x.scopes.indices for x in plates)], strides, bases
        scopes = Scopes(*(np.concatenate(x, dtype=np.int32) for x in parts))
        places = [np.hstack(x, dtype=np.int32).T.copy() for x in (origins, patterns)]
        copies = np.zeros(sources.size), np.zeros(sources.size), sources
        counts = Counts._make([*copies, _entries(scopes, size), *places, np.zeros(size, bool)])
        kernels.find_apart(counts, self._widths, _MOST_SHARES, np.full(sources.size, -1))
        return counts

    def _order(self) -> np.ndarray:
        """The places that are counted at: by an entry's first one, and then by its cell."""
        keys = np.full((2, self.statistics.values.size + 1), -1)
        for plate in self._collapsed.counts:
            origin = next(self._rows(plate, entries := np.flatnonzero(plate.columns >= 0)))
            for cell, row in enumerate(self._rows(plate, entries)):
                keys[0][row], keys[1][row] = cell, origin
        places = np.flatnonzero(keys[0, :-1] >= 0)
        return np.append(-1, places[np.lexsort(keys[:, places])])

    def _rows(self, plate: Plate, entries: np.ndarray) -> Iterator[np.ndarray]:
        """For each state of its axes, the places of these entries' counts and of their totals."""
        program = self._places[id(plate.terms)]
        totals = np.append(2 * self.statistics.partners.repeat(2), -1).astype(np.int32)
        program.load(self._graph.point)
        for digits in plate.digits:
            np.minimum(self._lower + digits[plate.axes], self._upper, out=self._block.buffer)
            run(program.handle)
            places = program.outputs[0][entries].astype(np.int32)
            yield np.stack([places, totals[places]])


def _entries(scopes: Scopes | None, size: int) -> Entries:
    scopes = scopes or Scopes(np.zeros(1, np.int64), *np.zeros((3, 0), np.int64))
    owners = np.arange(scopes.bases.size, dtype=np.int32).repeat(np.diff(scopes.starts))
    starts = np.append(0, np.bincount(scopes.members, minlength=size).cumsum())
    return Entries(scopes, starts, owners[np.argsort(scopes.members, kind="stable")])


def _statistics(collapsed: Collapsed, most_touched: int) -> kernels.Statistics:
    """After the parameters' elements come the totals."""
    families = np.concatenate(
        [np.full(x.span.stop - x.start, x.prior.family) for x in collapsed.parameters]
    )
    partners, count = collapsed.scales.copy(), families.size
    for x in collapsed.parameters:
        if x.prior.family in (BETA, DIRICHLET):
            length = shape_of(x.reference)[-1] if x.prior.family == DIRICHLET else 1
            partners[x.span] = count + np.arange(x.span.stop - x.start) // length
            count = partners[x.span.stop - 1] + 1
    more = count - families.size
    return kernels.Statistics(
        values=np.zeros(2 * count),
        floors=np.zeros(2 * count),
        families=np.append(families, np.full(more, TOTAL)),
        partners=np.append(partners, np.full(more, -1)),
        units=np.zeros(count),
        normalisers=np.zeros(count),
        is_touched=np.zeros(count, bool),
        touched=np.zeros(most_touched, np.int64),
        saved=np.zeros((most_touched, 2)),
    )
