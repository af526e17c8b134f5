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
from pmx_samplers.multimodal.move import may_search
from pmx_samplers.samplers.categorical.analysis import (
    ENUMERATION_BUDGET,
    FREE,
    WORTH,
    DiscreteConditional,
    all_pointwise,
    arity,
    can_hold,
    factors_of,
    label_blocks,
)
from pmx_samplers.samplers.categorical.counts import Collapsed, collapsed
from pmx_samplers.samplers.categorical.factors import FactorGraph
from pmx_samplers.samplers.categorical.ties import Ties, find_ties
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional, find_prior
from pmx_samplers.samplers.conjugate.kernels.families import GAMMA

_WIDE = 5000  # the cost for each element, from which moves along ties may beat elimination
_IDLE_FOR_STICKS, _MOST = 400_000, 8  # arithmetic that further cycles may take; and their number
_PLANNING, _LEAST_CELLS = 300, 64  # for each element of a random block; that a bucket may have


class Blocking(NamedTuple):
    """Random blocks whose buckets have at most so many cells, in a `share` of the sweeps."""

    conditional: DiscreteConditional
    factors: FactorGraph
    most_cells: float
    share: float
    cost: float


@remembered
def blocking(graph: ModelGraph, rvs: Sequence[Variable]) -> Blocking | None:
    """For elements that are too widely tied to be drawn at once, if their tables are affordable.

    Blocks take about as long as the draws of single elements, unless a factor can hold those.
    """
    found = all_pointwise(graph, rvs)
    if not (factors := factors_of(graph, rvs, False)):
        return None
    most_cells = max(_LEAST_CELLS, max(x.shape[0] for x in factors.plates) * factors.widths.max())
    filling = factors.cost(graph, rvs)
    cost = _PLANNING * (100 + found.size) + filling + 3 * factors.elimination(most_cells).cells
    budget = found.cost(graph) + found.size * WORTH
    budget += ENUMERATION_BUDGET if any(can_hold(graph, rvs)) else FREE
    share = min(budget / cost, 1.0)
    is_local = 2 * arity(found.reads) <= found.size and share > 1 / WORTH**2
    return Blocking(found, factors, most_cells, share, share * cost) if is_local else None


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
    is_whole, cost = plain.is_exact and not has_tiles, plain.cost(graph)
    are_independent = all_pointwise(graph, rvs).colouring.count == 1
    if are_independent or (is_whole and cost < FREE + _WIDE * graph.size(rvs)):
        return plain
    ties = find_ties(graph, rvs)
    if ties and ties.are_all and (ties.sums.nnz or not plain.is_exact):
        # A few integers may be choices, with modes that only their whole tables show.
        is_few = graph.size(rvs) <= FEW_CHOICES and not plain.is_exact
        return LabelPlan(ties, None, tables if is_few or cost < ties.cost(graph) + FREE else [])
    if is_whole:
        return plain
    blocks = None if has_tiles else blocking(graph, rvs)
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

    def may_search(self, graph: ModelGraph) -> bool:
        """Topics have too many parameters for a search, and sticks have moves of their own."""
        return not self.has_sticks and may_search(graph, self.integrated + self.held)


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
    found, held = attempt(collapsed, graph, rvs, near) if near else None, list[Variable]()
    if not found:
        for i, rv in enumerate(near):
            more = attempt(collapsed, graph, rvs, [x for x in near[: i + 1] if x not in held])
            found, held = (more, held) if more else (found, [*held, rv])
    if not found:
        return None
    tables, sweep = found.cost(graph)
    around = tables + MOVE_COST * (4 + 2 * len(near)) + evaluation_cost(graph, near)
    # Components come and go slowly, and their order and the held variables hold them back.
    has_sticks = bool(found.sticks.of.size)
    idle = _IDLE_FOR_STICKS if has_sticks else FREE
    sweeps = int(np.clip((around if held or has_sticks else around + idle) // sweep, 1, _MOST))
    cycles = int(np.clip(idle // (around + sweeps * sweep), 1, _MOST))
    return CountsPlan(found, held, sweeps, cycles, cycles * (around + sweeps * sweep))
