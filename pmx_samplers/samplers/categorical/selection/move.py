"""The move of a variable selection: its scales, its indicators, and then its coefficients."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.selection import kernel
from pmx_samplers.samplers.categorical.selection.modes import Modes
from pmx_samplers.samplers.categorical.selection.plan import MOST_PASSES, SelectionPlan
from pmx_samplers.samplers.categorical.selection.regression import Regression
from pmx_samplers.samplers.categorical.selection.rows import Rows

_FIRST = 32  # columns that may come in, in the first sweep of tuning
_DOUBT, _SLOW = 0.3, 2.5  # 4p(1 − p) of an indicator that counts; the time that it may take
_BRACKET = 20.0  # a slice's width, in its mean moves


class SelectionMove(Move):
    """The coefficients stay integrated out until they are drawn.

    The scales get slice updates, from brackets whose ``widths`` are tuned. Tuning also
    adds ``passes`` over the indicators until the slowest of them mixes, by a window's ``counts``,
    and finds the ``jumps`` between modes, which move the `carried` scales too. Without those it
    does not search.
    """

    name = "selection"

    def __init__(
        self,
        graph: ModelGraph,
        plan: SelectionPlan,
        random: Randomness,
        carried: Sequence[Variable] | None,
    ) -> None:
        self._found, self._passes, self._random = plan.selection, plan.passes, random
        self._regression = regression = Regression(graph, plan.selection, plan.scales)
        self.programs, self._scales, self.searches = (
            [regression.program],
            regression.scales,
            carried is not None,
        )
        if carried is not None and list(carried) != plan.scales:
            self.programs.append((regression := Regression(graph, plan.selection, carried)).program)
        self._modes = Modes(regression, self._draw)
        with np.errstate(all="ignore"):
            examples = regression.rows().problem(), self._found.is_flat, 0, 0, random.stream
        self._sweep = entry(kernel.sweep, *examples)

    def init(self, point: Point) -> State:
        widths, size = np.full(self._scales.buffer.size, 2.0), self._found.is_flat.size
        counts = np.zeros((3, size))
        return {
            "widths": widths,
            "passes": self._passes,
            "counts": counts,
            "is_new": True,
            "jumps": [],
        }

    def step(self, point: Point, state: State, sweep: int) -> tuple[Any, ...]:
        regression, numbers, rng = self._regression, self._regression.numbers, self._random.rng
        most = self._thin(point) + _FIRST if state["is_new"] else numbers.odds.size
        if jumps := state["jumps"]:
            self._modes.jump(point, jumps[rng.integers(len(jumps))], rng)
        moves = [
            regression.slice(point, axis, width, rng) for axis, width in enumerate(state["widths"])
        ]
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
        if self.searches and schedule.is_search:
            with np.errstate(all="ignore"), suppress(FloatingPointError):
                state["jumps"] = self._modes.search(point, self._random.rng)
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

    def _draw(self, rows: Rows, is_in: np.ndarray, most: int) -> None:
        self._sweep(rows.problem(), is_in, 1, int(most), self._random.stream)

    def _thin(self, point: Point) -> int:
        """Empty a start with more columns than rows, whose sweep costs k²p. Count what is left."""
        if (is_in := self._regression.load(point)).sum() > len(self._found.design):
            self._regression.store(point, is_in := self._regression.numbers.odds == np.inf)
        return int(is_in.sum())

    def _failure(self) -> ValueError:
        return ValueError(
            f"the conditional of {names_of([*self._found.rvs, *self._found.coefficients])} is "
            "improper or not finite: columns with flat or vast priors are collinear, or a scale or "
            "a probability is invalid, 0 or infinite. Give them, and their scales, proper priors"
        )
