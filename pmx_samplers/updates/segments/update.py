"""The joint update of change points, series by series."""

from typing import Any

import numpy as np

from pmx_samplers.conditionals.logp_check import LogpCheck
from pmx_samplers.conditionals.segments.choice import SegmentConditional
from pmx_samplers.conditionals.segments.times import Times
from pmx_samplers.graph.model import Point, names_of
from pmx_samplers.updates.base import Owner, Update, explained
from pmx_samplers.updates.segments.carried import CarryingMoves
from pmx_samplers.updates.segments.indicators import IndicatorMoves
from pmx_samplers.updates.segments.series import SeriesMoves
from pmx_samplers.updates.segments.tables import Tables
from pmx_samplers.updates.segments.target import Target
from pmx_samplers.updates.segments.times import TimeMoves

_ATTEMPTS = 100  # sweeps in search of the support, from a start of zero density


class SegmentUpdate(Update):
    """The recursion proposes and the model's marginal decides. Where the two agree, as they do
    for independent segments under an order or a hazard, that is a Gibbs draw.
    """

    def __init__(self, conditional: SegmentConditional, step: Owner) -> None:
        self._conditional, self._graph = conditional, conditional.marginal
        clock = conditional.clock
        self._target, tables = Target(conditional, step), Tables(conditional)
        self.programs = self._target.programs + tables.programs
        of_times = CarryingMoves if conditional.marks else TimeMoves
        kind = of_times if isinstance(clock, Times) else IndicatorMoves
        with explained(*self.programs):
            self._target.load(dict(self._graph.point))
            self._moves: list[SeriesMoves] = [
                kind(conditional, number, self._target, tables, step)
                for number in range(len(clock.axes))
            ]
            self.refresh()
            self._check()

    def draw(self, point: Point) -> None:
        if not (due := [moves for moves in self._moves if moves.is_due()]):
            return None
        self._target.load(point)
        for _ in range(_ATTEMPTS):
            for moves in due:
                moves.sweep()
            if self._target.weight > -np.inf:
                return self._target.store()
        rvs = self._conditional.clock.rvs
        raise ValueError(
            f"every value of {names_of(rvs)} has zero probability: its support and the constraints "
            f"in {names_of(self._graph.owners_reading(rvs))} cannot all be met, or not from this "
            "start. Loosen them, or pass valid `initvals`"
        )

    def refresh(self) -> None:
        super().refresh()
        self._target.load(dict(self._graph.point))
        for moves in self._moves:
            moves.refresh()

    @property
    def learned(self) -> Any:  # type: ignore[override]
        return [moves.learned for moves in self._moves]

    def restore(self, learned: Any) -> None:
        is_mine = isinstance(learned, list) and len(learned) == len(self._moves)
        for i, moves in enumerate(self._moves):
            moves.restore(learned[i] if is_mine else None)

    def _check(self) -> None:
        """Compare the target with the model's logp, at states that the moves consider."""
        clock, target = self._conditional.clock, self._target
        check = LogpCheck(self._graph, [*clock.rvs, *self._conditional.marks])
        for point in check.points():
            target.load(dict(point))
            points, weights = [], []
            for state in [target.state, *self._moves[0].examples(check.rng)]:
                if (weight := target.weight_at(state)) > -np.inf:
                    target.state = state
                    target.store()
                    points.append(dict(target.point))
                    weights.append(weight + target.log_jacobian)
            if points:
                check.compare(points, weights)
