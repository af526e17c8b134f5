"""The moves along shifts and stretches, which any step can make."""

from collections.abc import Hashable, Iterable, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.cost import MOVE_COST
from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.samplers.elementwise.analysis import (
    LARGEST_GROUP,
    Conditional,
    Direction,
    terms_of,
)
from pmx_samplers.samplers.elementwise.move import GroupMove
from pmx_samplers.samplers.elementwise.shifts import shifts
from pmx_samplers.samplers.elementwise.stretches import shears, stretches

_MOST = 24  # of the cheapest, since each is compiled


@remembered
def directions(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Conditional]:
    """Those among these variables whose groups are small, the cheapest first."""
    terms = terms_of(graph, rvs)
    kinds = (_conditionals(graph, terms, f(graph, rvs, terms)) for f in (shifts, stretches, shears))
    return sorted((x for found in kinds for x in found), key=lambda x: x.cost)[:_MOST]


def shifts_between_factors(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Conditional]:
    """Those that move two sets of many effects against each other."""
    terms, many = terms_of(graph, rvs), [rv for rv in rvs if graph.size([rv]) > LARGEST_GROUP]
    found = shifts(graph, rvs, terms, many)
    return _conditionals(graph, terms, (x for x in found if len(x.moved.keys() & set(many)) > 1))


def _conditionals(
    graph: ModelGraph, terms: Sequence[Term], found: Iterable[Direction]
) -> list[Conditional]:
    distinct: dict[Hashable, Conditional] = {}
    for own in (Conditional(graph, terms, direction) for direction in found):
        if own.terms and own.is_affordable:
            key = frozenset(own.direction.moved), own.direction.turn, own.cost, own.elements.shape
            distinct.setdefault(key, own)
    return list(distinct.values())


def direction_moves(
    graph: ModelGraph, found: Sequence[Conditional], random: Randomness
) -> list[Move]:
    """Those that take a pass over much data have one sweep each in turn."""
    dear = [
        x
        for x in found
        if x.cost > 10 * MOVE_COST and any(term.owner not in graph.inputs for term in x.terms)
    ]
    periods = [(dear.index(x), len(dear)) if x in dear else x.direction.turn for x in found]
    return [GroupMove(graph, x, random, None, own) for x, own in zip(found, periods, strict=True)]
