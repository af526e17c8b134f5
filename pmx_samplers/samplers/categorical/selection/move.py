"""The move of a variable selection: its scales, its indicators, and then its coefficients."""

from typing import Any

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.selection import kernel
from pmx_samplers.samplers.categorical.selection.plan import MOST_PASSES, SelectionPlan
from pmx_samplers.samplers.categorical.selection.regression import Regression

_FIRST = 32  # columns that may come in, in the first sweep of tuning
_DOUBT, _SLOW = 0.3, 2.5  # 4p(1 − p) of an indicator that counts; the time that it may take
_BRACKET, _SHRINKS = 20.0, 200  # a slice's width, in its mean moves; floating point ends before


class SelectionMove(Move):
    """The coefficients stay integrated out until they are drawn.

    The scales get slice updates (Neal 2003), from brackets whose ``widths`` are tuned. Tuning also
    adds ``passes`` over the indicators until the slowest of them mixes, by a window's ``counts``.
    """

    name = "selection"

    def __init__(self, graph: ModelGraph, plan: SelectionPlan, random: Randomness) -> None:
        self._found, self._passes, self._random = plan.selection, plan.passes, random
        self._regression = regression = Regression(graph, plan.selection, plan.scales)
        self.programs, self._scales = [regression.program], Block(graph, plan.scales)
        with np.errstate(all="ignore"):
            examples = regression.rows().problem(), self._found.is_flat, 0, 0, random.stream
        self._sweep = entry(kernel.sweep, *examples)

    def init(self, point: Point) -> State:
        widths, size = np.full(self._scales.buffer.size, 2.0), self._found.is_flat.size
        counts = np.zeros((3, size))
        return {"widths": widths, "passes": self._passes, "counts": counts, "is_new": True}

    def step(self, point: Point, state: State, sweep: int) -> tuple[Any, ...]:
        regression, numbers, rng = self._regression, self._regression.numbers, self._random.rng
        most = self._thin(point) + _FIRST if state["is_new"] else numbers.odds.size
        moves = [self._slice(point, axis, width) for axis, width in enumerate(state["widths"])]
        was_in, state["is_new"] = regression.load(point), False
        if np.isnan(numbers.odds).any() or not numbers.noises.min() > 0:
            raise self._failure()
        is_in, rows = np.where(np.isinf(numbers.odds), numbers.odds > 0, was_in), regression.rows()
        try:
            slabs = self._sweep(rows.problem(), is_in, state["passes"], most, self._random.stream)
        except FloatingPointError:
            raise self._failure() from None
        factors, sds = regression.given(is_in)
        drawn = sds * rng.standard_normal(sds.size)  # from the prior, where the data see nothing
        np.divide(rows.effects(slabs, rng), factors, out=drawn, where=factors != 0)
        if not np.isfinite(np.add(numbers.means, drawn, out=regression.coefficients.buffer)).all():
            raise self._failure()
        regression.store(point, is_in)
        regression.coefficients.store(point)
        return moves, was_in, is_in

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        (moves, was_in, is_in), (sweeps, ones, flips) = info, state["counts"]
        for axis, move in enumerate(moves):
            state["widths"][axis] = schedule.averaged(state["widths"][axis], _BRACKET * abs(move))
        sweeps += 1
        ones += is_in
        flips += is_in != was_in
        if schedule.ends_window:
            # The autocorrelation time of a Markov chain on two states.
            spread = 4 * ones * (1 - ones / sweeps)
            time = np.max(spread / (flips + 1), where=spread > _DOUBT * sweeps, initial=1.0) - 1
            passes = round(state["passes"] * time / _SLOW)
            state["passes"], state["counts"][:] = min(max(passes, self._passes), MOST_PASSES), 0

    def freeze(self, point: Point, state: State) -> None:
        state["is_new"] = False

    def resume(self, state: State) -> State | None:
        sizes = self._scales.buffer.size, self._found.is_flat.size
        return state if (state["widths"].size, state["counts"].shape[1]) == sizes else None

    def _thin(self, point: Point) -> int:
        """Empty a start with more columns than rows, whose sweep costs k²p. Count what is left."""
        if (is_in := self._regression.load(point)).sum() > len(self._found.design):
            self._regression.store(point, is_in := self._regression.numbers.odds == np.inf)
        return int(is_in.sum())

    def _slice(self, point: Point, axis: int, width: float) -> float:
        """Update one element of the scales, and return how far it has moved."""
        rng, scales = self._random.rng, self._scales
        level = self._regression.log_marginal(point) - rng.exponential()
        scales.load(point)
        start, bracket = scales.buffer[axis], width * rng.lognormal() * ([0, 1] - rng.random(1))
        for _ in range(_SHRINKS):
            scales.buffer[axis] = start + (move := rng.uniform(*bracket))
            scales.store(moved := dict(point))
            if self._regression.log_marginal(moved) > level:
                point.update(moved)
                return move
            bracket[int(move > 0)] = move
        return 0.0

    def _failure(self) -> ValueError:
        return ValueError(
            f"the conditional of {names_of([*self._found.rvs, *self._found.coefficients])} is "
            "improper or not finite: columns with flat or vast priors are collinear, or a scale or "
            "a probability is invalid, 0 or infinite. Give them, and their scales, proper priors"
        )
