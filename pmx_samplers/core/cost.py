"""Estimates of arithmetic. The unit is one element of an array in a logp: about 5 ns."""

from collections.abc import Iterable, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.graph.model import ModelGraph, Term

CALL_COST = 100
"""One evaluation of compiled code, however small."""

MOVE_COST = 1000
"""The Python around one move."""

LOOP_COST = 12_000
"""A sweep of `pm.sample` that computes nothing."""

FLOP = 0.1
"""One multiplication in a factorisation, or in a product of matrices."""

GRADIENT = 2.5
"""A logp with its gradient, in logps."""


def evaluation_cost(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Iterable[Term] | None = None
) -> float:
    """Of these terms, or of all logps that read the variables, when those have changed."""
    terms = graph.logps_reading(rvs) if terms is None else terms
    return CALL_COST + graph.work([term.logp for term in terms], rvs)
