"""The moves along shifts and stretches, which any step can make."""

from collections.abc import Hashable, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.cost import MOVE_COST
from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.elementwise.analysis import Conditional, terms_of
from pmx_samplers.samplers.elementwise.move import GroupMove
from pmx_samplers.samplers.elementwise.shifts import shifts
from pmx_samplers.samplers.elementwise.stretches import stretches

_MOST = 24  # of the cheapest, since each is compiled
_DEAR = 0.5  # of a pass over the data


@remembered
def directions(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Conditional]:
    """Those among these variables whose groups are small, the cheapest first."""
    terms, found = terms_of(graph, rvs), dict[Hashable, Conditional]()
    for find in (shifts, stretches):
        for direction in find(graph, rvs, terms):
            own = Conditional(graph, terms, direction)
            if own.terms and own.is_affordable:
                found.setdefault(
                    (find, frozenset(direction.moved), own.cost, own.elements.shape), own
                )
    return sorted(found.values(), key=lambda x: x.cost)[:_MOST]


def direction_moves(graph: ModelGraph, rvs: Sequence[Variable], random: Randomness) -> list[Move]:
    """Those that take a pass over much data have one sweep each in turn."""
    found, whole = directions(graph, rvs), graph.work([x.logp for x in terms_of(graph, rvs)], rvs)
    dear = [x for x in found if x.cost > max(_DEAR * whole, 10 * MOVE_COST)]
    return [
        GroupMove(graph, x, random, None, (dear.index(x), len(dear)) if x in dear else (0, 1))
        for x in found
    ]
