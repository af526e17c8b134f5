"""The move of a variable selection: its scales, its indicators, and then its coefficients."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.selection import kernel
from pmx_samplers.samplers.categorical.selection.analysis import Numbers
from pmx_samplers.samplers.categorical.selection.plan import MOST_PASSES, SelectionPlan
from pmx_samplers.samplers.categorical.selection.rows import Rows, are_alike, shapes_of

_FIRST = 32  # columns that may come in, in the first sweep of tuning
_DOUBT, _SLOW = 0.3, 2.5  # 4p(1 − p) of an indicator that counts; the time that it may take
_BRACKET, _SHRINKS = 8.0, 200  # a slice's width, in its mean moves; floating point ends before


class SelectionMove(Move):
    """The coefficients stay integrated out until they are drawn.

    The scales get slice updates (Neal 2003), from brackets whose ``widths`` are tuned. Given the
    coefficients, the many that are out would hold them in place. Tuning also adds ``passes`` over the
    indicators, until the slowest of them mixes.
    """

    name = "selection"

    def __init__(self, graph: ModelGraph, plan: SelectionPlan, random: Randomness) -> None:
        found = self._found = plan.selection
        self._passes, self._random = plan.passes, random
        self._indicators, self._coefficients, self._scales = (
            Block(graph, rvs) for rvs in (found.rvs, found.coefficients, plan.scales)
        )
        others = [term for term in graph.terms(plan.scales) if term.owner not in found.owners]
        others += [Term(rv, pt.switch(found.is_valid, 0.0, -np.inf)) for rv in plan.scales[:1]]
        self._program = Program(graph, [[x] for x in (*found.numbers, total(graph, others))])
        self.programs, (*outputs, self._log_prior) = [self._program], self._program.outputs
        pairs = zip(outputs, found.numbers, strict=True)
        self._numbers = Numbers(*(x.reshape(shape_of(y)) for x, y in pairs))
        with explained(self._program), np.errstate(all="ignore"):
            self._check(graph, [*found.rvs, *found.coefficients], False)
            if plan.scales:
                self._check(graph, plan.scales, True)
            self._program(graph.point)
            self._usual = Rows(found.design, shapes_of(self._numbers))
            examples = self._rows().problem(), found.is_flat, 0, 0, random.stream
        self._sweep = entry(kernel.sweep, *examples)

    def init(self, point: Point) -> State:
        widths, counts = (
            np.full(self._scales.buffer.size, 2.0),
            np.zeros((3, self._found.columns.size)),
        )
        return {"widths": widths, "passes": self._passes, "counts": counts, "is_new": True}

    def step(self, point: Point, state: State, sweep: int) -> np.ndarray:
        found, numbers, rng = self._found, self._numbers, self._random.rng
        most = found.is_flat.size
        if state["is_new"]:
            most, state["is_new"] = self._thin(point) + _FIRST, False
        widths = enumerate(state["widths"])
        moves = np.array([self._slice(point, axis, width) for axis, width in widths])
        self._program(point)
        if np.isnan(numbers.odds).any() or not numbers.noises.min() > 0:
            raise self._failure()
        is_in, rows = self._is_in(point), self._rows()
        is_in = np.where(np.isinf(numbers.odds), numbers.odds > 0, is_in)
        try:
            slabs = self._sweep(rows.problem(), is_in, state["passes"], most, self._random.stream)
        except FloatingPointError:
            raise self._failure() from None
        values = is_in == numbers.wider
        factors, sds = (np.where(values, x[1], x[0]) for x in (numbers.factors, numbers.sds))
        drawn = sds * rng.standard_normal(sds.size)  # from the prior, where the data see nothing
        np.divide(rows.effects(slabs, rng), factors, out=drawn, where=factors != 0)
        if not np.isfinite(np.add(numbers.means, drawn, out=self._coefficients.buffer)).all():
            raise self._failure()
        self._before, self._indicators.buffer[:] = (
            self._indicators.buffer.copy(),
            values[found.columns],
        )
        self._indicators.store(point)
        self._coefficients.store(point)
        return moves

    def adapt(self, point: Point, state: State, info: np.ndarray, schedule: Schedule) -> None:
        state["widths"] = schedule.averaged(state["widths"], _BRACKET * abs(info))
        values, (sweeps, ones, flips) = self._indicators.buffer, state["counts"]
        sweeps += 1
        ones += values
        flips += values != self._before
        if schedule.ends_window:
            # The autocorrelation time of a chain on two states, for those that are in doubt.
            spread = 4 * ones * (1 - ones / sweeps)
            time = np.max(spread / (flips + 1), where=spread > _DOUBT * sweeps, initial=1.0) - 1
            passes = round(state["passes"] * time / _SLOW)
            state["passes"] = min(max(passes, self._passes), MOST_PASSES)
            state["counts"][:] = 0

    def freeze(self, point: Point, state: State) -> None:
        state["is_new"] = False

    def resume(self, state: State) -> State | None:
        sizes = self._scales.buffer.size, self._found.columns.size
        return state if (state["widths"].size, state["counts"].shape[1]) == sizes else None

    def _rows(self) -> Rows:
        usual, shapes = self._usual, shapes_of(self._numbers)
        rows = usual if are_alike(usual.shapes, shapes) else Rows(self._found.design, shapes)
        return rows.loaded(self._numbers)

    def _is_in(self, point: Point) -> np.ndarray:
        self._indicators.load(point)
        is_in, columns = np.ones(self._found.is_flat.size, bool), self._found.columns
        is_in[columns] = self._indicators.buffer == self._numbers.wider[columns]
        return is_in

    def _thin(self, point: Point) -> int:
        """Empty a start with more columns than rows, whose sweep costs k²p. Count what is left."""
        self._program(point)
        if self._is_in(point).sum() > len(self._found.design):
            is_forced = self._numbers.odds == np.inf
            self._indicators.buffer[:] = (is_forced == self._numbers.wider)[self._found.columns]
            self._indicators.store(point)
        return int(self._is_in(point).sum())

    @np.errstate(all="ignore")
    def _slice(self, point: Point, axis: int, width: float) -> float:
        """Update one element of the scales, and return how far it has moved."""
        rng, scales = self._random.rng, self._scales
        scales.load(point)
        start, width = scales.buffer[axis], width * rng.lognormal()

        def log_density(move: float) -> float:
            scales.buffer[axis] = start + move
            scales.store(point)
            self._program(point)
            if not self._log_prior[0] > -np.inf:
                return -np.inf
            return self._log_prior[0] + self._rows().log_evidence(self._is_in(point))

        level = log_density(0.0) - rng.exponential()
        bracket = width * (np.arange(2) - rng.random())
        for _ in range(_SHRINKS):
            if log_density(move := rng.uniform(*bracket)) > level:
                return move
            bracket[int(move > 0)] = move
        log_density(0.0)
        return 0.0

    def _failure(self) -> ValueError:
        return ValueError(
            f"the conditional of {names_of([*self._found.rvs, *self._found.coefficients])} is "
            "improper or not finite: columns with flat or vast priors are collinear, or a scale or "
            "a probability is invalid, 0 or infinite. Give them, and their scales, proper priors"
        )

    def _check(self, graph: ModelGraph, rvs: Sequence[Variable], are_scales: bool) -> None:
        check, found, numbers = LogpCheck(graph, rvs), self._found, self._numbers

        def logp(point: Point) -> float:
            self._program(point)
            self._coefficients.load(point)
            is_in, away = self._is_in(point), self._coefficients.buffer - numbers.means
            values = is_in == numbers.wider
            factors, sds = (np.where(values, x[1], x[0]) for x in (numbers.factors, numbers.sds))
            errors = np.append(
                away[~found.is_flat], numbers.target - found.design @ (factors * away)
            )
            sds = np.append(sds[~found.is_flat], numbers.noises)
            odds = numbers.odds[is_in & np.isfinite(numbers.odds)].sum()
            prior = self._log_prior[0] if are_scales else odds
            return prior - np.log(sds).sum() - 0.5 * np.sum((errors / sds) ** 2)

        for point in check.points():
            points = check.around(point)
            check.compare(points, list(map(logp, points)))
