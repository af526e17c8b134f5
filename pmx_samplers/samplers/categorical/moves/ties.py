"""The move of elements that a total, margins, a matching or another constraint ties together."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import optimize

from pmx_samplers.backend.settings import for_building
from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.integers.support import check_table_size
from pmx_samplers.core.kernels.categorical import IMPOSSIBLE
from pmx_samplers.core.move import Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.dependence.colouring import components
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.violation import violation
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.categorical.analysis import FREE
from pmx_samplers.samplers.categorical.kernels import ties as kernels
from pmx_samplers.samplers.categorical.kernels.directions import lattice_of
from pmx_samplers.samplers.categorical.kernels.enumeration import fill_table
from pmx_samplers.samplers.categorical.kernels.ties import EXCHANGES, LINES, LOOSE, PUSHES
from pmx_samplers.samplers.categorical.kernels.windows import Tiles, place_evenly
from pmx_samplers.samplers.categorical.moves.addends import addends_of, breaks_of, no_addends
from pmx_samplers.samplers.categorical.moves.base import TableMove
from pmx_samplers.samplers.categorical.ties import Ties, ends_by_part, linear_constraints

_PASSES, _FAR = 3, 2.0**24  # through windows; and the longest stride
_TRIES, _ACCEPTED = (2.0, 32.0), 0.6  # for each element in a sweep; the share of rounds to aim at
_LEAST_ROUNDS, _DELAY = 8, 3.0  # of loose moves; and the autocorrelation time that they aim at
_PENALTY, _PATIENCE = 30.0, 20  # for a unit of violation; passes of a start that gain nothing


class TieMove(TableMove):
    """Moves that keep the ties, and looser ones that rest on nothing.

    Its state has for each kind the ``tries`` for an element and their ``batches`` in a round; the
    ``rounds`` of the loose ones, with the ``trace`` that sets those; and the ``reach`` of strides.
    """

    name, least_tuning = "ties", 100
    _is_solved = False

    def __init__(self, graph: ModelGraph, ties: Ties, random: Randomness) -> None:
        super().__init__(graph, found := ties.conditional, random)
        size, self._ties, self._random = found.size, ties, random
        check_table_size(found.rvs, size, ties.width)
        self._kinds = [LINES] * bool(ties.sums.nnz) + [EXCHANGES] * (ties.groups is not None)
        self._has_windows = ties.width < found.candidates.width
        self._support = Tiles(self._lower, self._upper, *np.zeros((2, size), np.int64))
        self._lower, self._upper = self._lower.copy(), self._upper.copy()
        self._all = self._elements(np.zeros(size, np.int64))
        (own, reads), (terms, self._reads) = ties.terms(True), ties.terms(False)
        self._own = addends_of(
            self._program(_defined(graph, own, terms)), breaks_of(reads), self._all
        )
        self._space = np.empty(size * ties.width)
        self._rest = self._rest_of(terms)
        self._largest = int(np.diff(self._rest.parts.starts).max())
        self._lattice, self._groups = lattice_of(ties.sums), _groups_of(ties)
        self._table = kernels.Table(
            np.empty((size, ties.width)),
            np.empty((size + 1, ties.width)),
            *np.zeros((3, size), np.int64),
        )
        self._prepare = bind(kernels.prepare, self._table, self._all, self._stream)
        self._kernel = entry(kernels.walk, *self._arguments(self._rest, LINES, 1, 1.0))
        cost = evaluation_cost(graph, found.rvs, terms) + size
        self._rounds = max(
            _LEAST_ROUNDS, min(FREE / cost / (1 + self._has_windows), 8 * self._largest)
        )
        self._finish()

    def init(self, point: Point) -> State:
        self._load(point)
        self._enter(point)
        self._is_solved = False
        self._climb(self._rest, _FAR)
        self._block.store(point)
        tries, rounds = np.full(2, _TRIES[0]), self._largest * (not self._kinds)
        return {
            "tries": tries,
            "batches": tries.copy(),
            "rounds": rounds,
            "trace": [],
            "reach": _FAR,
        }

    def step(self, point: Point, state: State, sweep: int) -> np.ndarray:
        self._load(point)
        info, passes = np.zeros((2, 2)), _PASSES if self._has_windows else 1
        for stride in self._strides_to(state["reach"], passes):
            if (
                self._tabulate(stride)
                or self._walk(self._rest, LOOSE, max(state["rounds"], self._rounds) / passes)[0]
            ):
                self._enter(point)
            for kind in self._kinds:
                share = state["batches"][kind]
                rounds = min(np.ceil(state["tries"][kind] / share), 4 * self._largest)
                info[kind] += self._walk(self._rest, kind, rounds, share)[1:]
        self._block.store(point)
        return info / [1, passes]

    def adapt(self, point: Point, state: State, info: np.ndarray, schedule: Schedule) -> None:
        values, (changed, accepted) = self._block.buffer, info.T
        rate, tries = min(10 / schedule.sweep, 1.0), state["tries"]
        # A round that keeps every term has all tries, and stays so if their number changes.
        is_whole = (state["batches"] >= tries) & (accepted > _ACCEPTED)
        tries[:] = np.clip(tries * np.exp(rate * (0.5 - changed / values.size).clip(-1)), *_TRIES)
        shares = np.clip(
            state["batches"] * np.exp(rate * (accepted - _ACCEPTED)), 1 / self._largest, tries
        )
        state["batches"] = np.where(is_whole, tries, shares)
        state["trace"].append(
            (float(self._rest.sums[0].sum()), float(values.sum()), float(abs(values).max()))
        )
        if schedule.ends_window and len(trace := np.array(state["trace"])) > 2:
            jumps = np.mean(np.diff(trace[:, :2], axis=0) ** 2, axis=0)
            delay = np.max(4 * trace[:, :2].var(axis=0) / (jumps + 1e-12))
            rounds = max(state["rounds"], self._rounds) * max(delay / _DELAY, 0.5)
            least = self._largest * (not self._kinds)
            state.update(
                rounds=np.clip(rounds, least, 4 * self._largest),
                trace=[],
                reach=2 + trace[:, 2].max(),
            )

    def resume(self, state: State) -> State:
        return state

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights of one element, from its lower bound up."""
        self._load(point)
        present, logs = self._block.buffer.copy(), self._fill()[element].copy()
        self._block.buffer[:] = present
        with np.errstate(invalid="ignore"):
            for step in range(self._upper[element] - self._lower[element] + 1):
                self._block.buffer[element] = self._lower[element] + step
                run(self._rest.handle)
                parts = np.append(self._rest.addends, logs[step])
                logs[step] = -np.inf if -np.inf in parts else parts.sum()
        return logs

    def _fit(self) -> None:
        """Its table has room for any bounds."""

    def _place_tiles(self) -> None:
        self._place(1)

    def _strides_to(self, reach: float, count: int) -> Iterator[int]:
        """Evenly on a log scale. A few rest on no tuning."""
        uniforms = self._random.rng.random(count + 1) * self._has_windows
        reach = _FAR if uniforms[-1] > 0.95 else reach
        return (
            int(reach ** max((1.1 * (i + u) / count - 0.1), 0)) for i, u in enumerate(uniforms[:-1])
        )

    def _place(self, stride: int) -> None:
        place_evenly(
            self._all, self._support, self._ties.width, stride, self._table.steps, self._stream
        )
        self._is_lenient[0] = stride > 1

    def _fill(self) -> np.ndarray:
        return fill_table(0, self._all, self._own, no_addends(1), self._space)

    def _tabulate(self, stride: int) -> bool:
        """The own weights. True if some element has no possible value in its window."""
        self._place(stride)
        logs = self._fill()
        self._table.logs[:, : logs.shape[1]] = logs
        return self._is_impossible(*self._prepare())

    def _arguments(self, rest: kernels.Rest, kind: int, rounds: float, share: float) -> tuple:
        fixed = self._table, self._all, rest, self._lattice, self._groups
        return *fixed, kind, int(np.ceil(rounds)), float(share), self._stream

    def _walk(
        self, rest: kernels.Rest, kind: int, rounds: float, share: float = 0.0
    ) -> tuple[bool, int, float]:
        status, element, changed, accepted = self._kernel(
            *self._arguments(rest, kind, rounds, share)
        )
        return self._is_impossible(status, element), changed, accepted

    def _is_impossible(self, status: int, element: int) -> bool:
        if status not in (0, IMPOSSIBLE):
            raise self._error(status, element)
        self._blamed = element
        return bool(status)

    def _enter(self, point: Point) -> None:
        """Find a possible state: by a descent of the violations, or else as an integer program."""
        if not (self._tabulate(1) or self._walk(self._rest, LOOSE, 0)[0]):
            return
        relaxed = self._relaxed
        self._block.store(point)
        self._load(point)
        if self._ties.groups is not None and not self._tabulate(1):
            self._match()
        self._walk(relaxed, PUSHES, 0)
        self._climb(relaxed, 2 - relaxed.sums[0].min() / _PENALTY)
        if relaxed.sums[0].any():
            self._solve(point)
        self._block.store(point)
        if self._tabulate(1) or self._walk(self._rest, LOOSE, 0)[0]:
            raise self._error(IMPOSSIBLE, self._blamed)

    def _climb(self, rest: kernels.Rest, reach: float) -> None:
        """Push many elements at once, until that gains nothing. Only a start may do so."""
        best, waited, is_relaxed = -np.inf, 0, rest is not self._rest
        while waited < _PATIENCE and not (is_relaxed and best == 0):
            for stride in self._strides_to(reach, _PASSES if self._has_windows else 1):
                if not self._tabulate(stride):
                    logs = self._table.logs
                    logs[is_relaxed & np.isfinite(logs)] = 0.0
                    self._walk(rest, PUSHES, self._rounds * (1 + 7 * is_relaxed))
            total = rest.sums[0].sum()
            best, waited = (total, 0) if total > best else (best, waited + (1 if is_relaxed else 5))

    def _solve(self, point: Point) -> None:
        """Meet the linear constraints. A search for a start comes here often, so only once."""
        if not self._is_solved and (
            found := list(linear_constraints(self._graph, self._ties, point))
        ):
            ends = np.clip(self._support[:2], -_FAR * 64, _FAR * 64)
            options = {"bounds": optimize.Bounds(*ends), "options": {"time_limit": 30}}
            result = optimize.milp(0 * ends[0], integrality=1, constraints=found, **options)
            if result.x is not None:
                self._block.buffer[:] = result.x.round()
        self._is_solved = True

    def _match(self) -> None:
        """Give the elements of each group different values, if those violate less."""
        groups, table, sums = self._groups, self._table, self._relaxed.sums
        self._walk(self._relaxed, PUSHES, 0)
        before, total = table.steps.copy(), sums[0].sum()
        for members in np.split(groups.parts.members, groups.parts.starts[1:-1]):
            offsets = groups.offsets[members] - groups.offsets[members].min()
            logs = np.full((members.size, offsets.max() + self._ties.width), -np.inf)
            for row, i, offset in zip(logs, members, offsets, strict=True):
                row[offset : offset + table.counts[i]] = table.logs[i, : table.counts[i]]
            with suppress(ValueError):  # there is no such matching
                noisy = logs + self._random.rng.gumbel(size=logs.shape)
                rows, values = optimize.linear_sum_assignment(-noisy)
                table.steps[members[rows]] = values - offsets[rows]
        np.add(self._lower, table.steps, out=self._block.buffer)
        self._walk(self._relaxed, PUSHES, 0)
        if sums[0].sum() < total:
            table.steps[:] = before

    @cached_property
    @for_building()
    def _relaxed(self) -> kernels.Rest:
        terms, fold = self._ties.terms(False)[0], self._graph.fold
        return self._rest_of([Term(x.owner, fold(-_PENALTY * violation(x.logp))) for x in terms])

    def _rest_of(self, terms: Sequence[Term]) -> kernels.Rest:
        program, reads, parts = self._program(terms), self._reads, _parts(components(self._reads))
        firsts = reads.indices[reads.indptr[:-1].clip(max=reads.nnz - 1)]
        owners = np.where(np.diff(reads.indptr) > 0, parts.of[firsts], -1)
        return kernels.Rest(
            program.handle, program.outputs[0], owners, parts, np.zeros((3, parts.starts.size))
        )


def _defined(graph: ModelGraph, own: list[Term], others: list[Term]) -> list[Term]:
    """A part of a logp may be NaN where another part makes it −inf."""
    owners = {term.owner for term in others}
    return [
        Term(x.owner, graph.fold(pt.switch(pt.isnan(x.logp), -np.inf, x.logp)))
        if x.owner in owners
        else x
        for x in own
    ]


def _parts(numbers: np.ndarray) -> kernels.Parts:
    starts = np.append(0, np.bincount(numbers).cumsum())
    return kernels.Parts(numbers.astype(np.int64), np.argsort(numbers, kind="stable"), starts)


def _groups_of(ties: Ties) -> kernels.Groups:
    support, size = ties.conditional.candidates, ties.conditional.size
    if ties.groups is None:
        return kernels.Groups(
            _parts(none := np.zeros(size, np.int64)), none, none, np.zeros((1, 2), np.int64)
        )
    parts, (low, high) = (
        _parts(ties.groups),
        ends_by_part(ties.groups, support.lower, support.upper),
    )
    spans = (high - low + 1)[parts.members[parts.starts[:-1]]]
    firsts, holders = (spans.cumsum() - spans)[parts.of], np.full(spans.sum(), -1)
    holders[np.column_stack([firsts, firsts + high - low])[ties.shared]] = -2
    return kernels.Groups(
        parts, firsts + support.lower - low, holders, np.zeros((size + 1, 2), np.int64)
    )
