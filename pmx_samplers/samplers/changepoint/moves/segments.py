"""The joint update of change points, series by series."""

from typing import Any

import numpy as np

from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import SEARCHES, Move, Owner, explained, nowhere_possible
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.moves.carried import CarryingMoves
from pmx_samplers.samplers.changepoint.moves.indicators import IndicatorMoves
from pmx_samplers.samplers.changepoint.moves.pooled import PooledMoves
from pmx_samplers.samplers.changepoint.moves.series import SeriesMoves, Shared
from pmx_samplers.samplers.changepoint.moves.tables import Tables
from pmx_samplers.samplers.changepoint.moves.target import Target
from pmx_samplers.samplers.changepoint.moves.times import TimeMoves
from pmx_samplers.samplers.changepoint.times import Times


class SegmentMove(Move):
    """The recursion proposes and the model's marginal decides. Where the two agree, as they do
    for independent segments under an order or a hazard, that is a Gibbs draw.
    """

    def __init__(self, conditional: SegmentConditional, step: Owner) -> None:
        self._conditional, self._graph = conditional, conditional.marginal
        clock = conditional.clock
        self._target, tables = Target(conditional, step), Tables(conditional)
        self.programs = self._target.programs + tables.programs
        kinds: list[type[SeriesMoves]] = [CarryingMoves if conditional.marks else TimeMoves]
        if not isinstance(clock, Times):
            kinds = [IndicatorMoves, PooledMoves] if conditional.marks else [IndicatorMoves]
        with explained(*self.programs):
            self._target.load(dict(self._graph.point))
            shared = Shared(conditional, self._target, tables, step)
            self._moves = [kind(shared, i) for i in range(len(clock.axes)) for kind in kinds]
            self.programs += [x for moves in self._moves for x in moves.programs]
            self.refresh()
            self._check()

    def draw(self, point: Point) -> None:
        if not (due := [moves for moves in self._moves if moves.is_due()]):
            return None
        self._target.load(point)
        for _ in range(SEARCHES):
            for moves in due:
                moves.sweep()
            if self._target.weight > -np.inf:
                return self._target.store()
        rvs = self._conditional.clock.rvs
        raise nowhere_possible(names_of(rvs), self._graph.owners_reading(rvs))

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
