"""Which moves a group of linked integers gets, and how often."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.cost import MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import is_discrete
from pmx_samplers.errors import attempt
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.multimodal.analysis import FEW_CHOICES
from pmx_samplers.samplers.categorical.analysis import (
    FREE,
    Blocking,
    DiscreteConditional,
    all_pointwise,
    blocking,
    label_blocks,
)
from pmx_samplers.samplers.categorical.counts import Collapsed, collapsed
from pmx_samplers.samplers.categorical.ties import Ties, find_ties
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional, find_prior
from pmx_samplers.samplers.conjugate.kernels.families import GAMMA

_WIDE = 5000  # the cost for each element, from which moves along ties may beat elimination
_IDLE_FOR_STICKS, _MOST = 400_000, 8  # arithmetic that further cycles may take; and their number


class LabelPlan(NamedTuple):
    """In the order of a sweep. The `tables` draw all elements at once, or a colour at a time."""

    ties: Ties | None
    blocks: Blocking | None
    tables: list[DiscreteConditional]

    @property
    def is_exact(self) -> bool:
        """Whether it draws all elements at once, within their windows."""
        return len(self.tables) == 1 and self.tables[0].is_exact

    @property
    def keeps_all_ties(self) -> bool:
        """Whether nothing else holds the elements back, and they are too many to be choices."""
        return bool(self.ties and self.ties.are_all and self.ties.conditional.size > FEW_CHOICES)

    def cost(self, graph: ModelGraph) -> float:
        """Of a sweep."""
        costs = [x.cost(graph) for x in (self.ties, *self.tables) if x]
        return sum(MOVE_COST + x for x in costs) + (self.blocks.cost if self.blocks else 0)


@remembered
def label_plan(graph: ModelGraph, rvs: Sequence[Variable], windows: bool | None) -> LabelPlan:
    """What cannot be drawn at once also gets random blocks, or moves that keep its ties."""
    plain = LabelPlan(None, None, tables := label_blocks(graph, rvs, windows))
    has_tiles = any(x.tiles for x in tables)
    is_cheap = plain.cost(graph) < FREE + _WIDE * graph.size(rvs)
    if plain.is_exact and is_cheap and not has_tiles:
        return plain
    if all_pointwise(graph, rvs).colouring.count == 1:
        return plain
    ties = find_ties(graph, rvs)
    if ties and ties.are_all and (ties.sums.nnz or not plain.is_exact):
        # A few integers may be choices, with modes that only their whole tables show.
        is_few = graph.size(rvs) <= FEW_CHOICES and not plain.is_exact
        are_kept = is_few or plain.cost(graph) < ties.cost(graph) + FREE
        return LabelPlan(ties, None, tables if are_kept else [])
    blocks = None if has_tiles or plain.is_exact else blocking(graph, rvs)
    if plain.is_exact and not has_tiles:
        return plain
    is_served = plain.is_exact or (blocks and blocks.share == 1)
    return LabelPlan(ties if ties and (ties.are_kept or not is_served) else None, blocks, tables)


class CountsPlan(NamedTuple):
    """So many `cycles`, each of so many `sweeps` and a draw of the parameters.

    The `held` ones are conjugate only given the others, and are not integrated out.
    """

    collapsed: Collapsed
    held: list[Variable]
    sweeps: int
    cycles: int
    cost: float

    @property
    def integrated(self) -> list[Variable]:
        return [x.rv for x in self.collapsed.parameters]

    @property
    def has_sticks(self) -> bool:
        return bool(self.collapsed.sticks.of.size)


@remembered
def counts_plan(
    graph: ModelGraph, rvs: Sequence[Variable], among: Sequence[Variable]
) -> CountsPlan | None:
    """With as many of these variables integrated out as have sufficient statistics together."""
    near = graph.parents([term.logp for term in graph.terms(rvs)])
    near = [rv for rv in among if rv in near and not is_discrete(rv)]
    near = [rv for rv in near if attempt(conjugate_conditional, graph, [rv])]
    # A mean goes before its precision, since it holds the labels more.
    near.sort(key=lambda rv: find_prior(graph, rv).family == GAMMA)
    found, own, held = None, list[Variable](), []
    for rv in () if near and (found := attempt(collapsed, graph, rvs, near)) else near:
        if more := attempt(collapsed, graph, rvs, [*own, rv]):
            found, own = more, [*own, rv]
        else:
            held.append(rv)
    if not found:
        return None
    tables, sweep = found.cost(graph)
    around = tables + MOVE_COST * (4 + 2 * len(near)) + evaluation_cost(graph, near)
    # Components come and go slowly, and their order and the held variables hold them back.
    idle = _IDLE_FOR_STICKS if found.sticks.of.size else FREE
    sweeps = int(
        np.clip((around if held or found.sticks.of.size else around + idle) // sweep, 1, _MOST)
    )
    cycles = int(np.clip(idle // (around + sweeps * sweep), 1, _MOST))
    return CountsPlan(found, held, sweeps, cycles, cycles * (around + sweeps * sweep))
