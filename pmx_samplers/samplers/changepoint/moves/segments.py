"""Which moves draw the changes of a `SegmentConditional`."""

from pmx_samplers.core.move import Move, Randomness, explained
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.moves.gibbs import GibbsMove
from pmx_samplers.samplers.changepoint.moves.indicators import IndicatorMove
from pmx_samplers.samplers.changepoint.moves.series import Shared
from pmx_samplers.samplers.changepoint.moves.tables import Tables
from pmx_samplers.samplers.changepoint.moves.target import ChangeTarget
from pmx_samplers.samplers.changepoint.moves.times import TimeMove


def segment_moves(conditional: SegmentConditional, random: Randomness) -> list[Move]:
    """Gibbs draws where the tables are proved. Else they propose, and the marginal decides."""
    tables = Tables(conditional)
    if conditional.is_gibbs:
        return [GibbsMove(conditional, tables, batch, random) for batch in conditional.batches]
    kind = IndicatorMove if isinstance(conditional.index, Indicators) else TimeMove
    target = ChangeTarget(conditional, random)
    with explained(*target.programs, *tables.programs):
        target.enter(dict(target.graph.point))
        shared = Shared(conditional, target, tables, random)
        moves = [kind(shared, i) for i in range(len(conditional.index.axes))]
        for move in moves:
            move.refresh(None)
        target.check_at(moves[0].examples)
    return list(moves)
