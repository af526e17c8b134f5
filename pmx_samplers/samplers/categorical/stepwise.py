"""Integers that terms compare with fixed times, so that a cumulative sum fills their table."""

from collections.abc import Sequence
from contextlib import suppress

import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import SearchsortedOp

from pmx_samplers._compat import stock_op
from pmx_samplers.core.integers.support import (
    Support,
    check_table_size,
    find_support,
    may_have_spans,
)
from pmx_samplers.errors import attempt
from pmx_samplers.graph.dependence.spans import Spans
from pmx_samplers.graph.dependence.thresholds import Breaks, find_breaks
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import kind_of
from pmx_samplers.graph.ops import (
    COMPARISONS,
    EXTREMES,
    NoRule,
    Varying,
    op_of,
    scalar_op,
)
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    Lookup,
    conditional_of,
    is_costly_to_enumerate,
    label_conditional,
    nonflat_terms,
)

_COMPARING = (*COMPARISONS, *EXTREMES, ps.Clip, ps.EQ, ps.NEQ, SearchsortedOp, HasInnerGraph)


def is_compared(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    """Whether the model as it is written may compare them with something, unlike a plain index."""
    children, varying = [x for x in graph.owners_reading(rvs) if x not in rvs], Varying(rvs)
    return any(
        stock_op(x) is None or "CustomDist" in kind_of(x)
        for x in children
        if x in graph.model.basic_RVs
    ) or any(
        isinstance(scalar_op(x) or op_of(x), _COMPARING) and x in varying
        for x in ancestors(children, blockers=set(graph.model.basic_RVs) - set(children))
    )


@remembered
def block_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> DiscreteConditional:
    """That of independent change points if it is one, and that of labels otherwise."""
    found = is_compared(graph, rvs) and attempt(changepoint_conditional, graph, rvs)
    if (
        found
        and found.is_change_point
        and found.colouring.count == 1
        and not found.candidates.moving
    ):
        return found
    return label_conditional(graph, rvs, is_costly_to_enumerate(graph, rvs) or None)


@remembered
def changepoint_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> DiscreteConditional:
    """The joint conditional of change points, with as many terms stepwise as can be proved so."""
    candidates = find_support(graph, rvs, "ChangePointGibbs")
    found = with_breaks(graph, rvs, candidates, nonflat_terms(graph, rvs))
    pointwise = [term for term, breaks in found if breaks is None]
    stepwise = [(term, breaks) for term, breaks in found if breaks is not None and breaks.rows.size]
    conditional = conditional_of(
        graph, rvs, candidates, pointwise, [t for t, _ in stepwise], [b for _, b in stepwise]
    )
    if candidates.moving is None:
        check_table_size(rvs, conditional.colouring.largest, candidates.width)
    return conditional


def with_breaks(
    graph: ModelGraph, rvs: Sequence[Variable], candidates: Support, terms: Sequence[Term]
) -> list[tuple[Term, Breaks | None]]:
    """The terms with their breaks. One with several in a row gives way to others that have not."""
    space = [graph.inputs[rv] for rv in rvs], candidates.lower, candidates.upper, graph.fold
    found: list[tuple[Term, Breaks | None]] = []
    for term, breaks in zip(terms, find_breaks([t.logp for t in terms], *space), strict=True):
        parts = [(term, breaks)]
        if breaks is None and term.owner not in rvs and may_have_spans(candidates):
            with suppress(NoRule):
                *outer, inner = Spans([term.logp], *space).addends()
                pairs = zip(outer, find_breaks(outer, *space), strict=True)
                parts = [(Term(term.owner, x), own) for x, own in pairs]
                parts.append((Lookup(term.owner, inner), None))
        found += parts
    return found
