"""The sum of some terms, as a step evaluates it, and its gradient."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.compiler.gradient import with_gradient
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.graph.rounding import with_failures
from pmx_samplers.graph.terms import as_guarded


def strict(graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]) -> list[Term]:
    """The terms, with NaN wherever values of these variables leave them mere rounding."""
    varying = graph.varying(rvs)
    return [Term(term.owner, with_failures(term.logp, varying, graph.fold)) for term in terms]


def total(graph: ModelGraph, terms: Sequence[Term]) -> Variable:
    """The sum of all terms: −inf if any one is, even where another is NaN."""
    sums = [pt.cast(term.logp, "float64").sum() for term in terms] or [pt.constant(np.float64(0))]
    if len(sums) == 1:
        return graph.fold(sums[0])
    impossible = pt.eq(sums[0], -np.inf)
    for part in sums[1:]:
        impossible |= pt.eq(part, -np.inf)
    return graph.fold(pt.switch(impossible, -np.inf, pt.add(*sums)))


def gradient_of(graph: ModelGraph, terms: Sequence[Term], inputs: list[Variable]) -> list[Variable]:
    """That of the terms' sum, without the cost of their values or of their parameter checks."""
    sums = [pt.constant(np.float64(0))]
    for logp in (term.logp for term in terms):
        while (guard := as_guarded(logp)) and shape_of(guard[2]) == shape_of(logp):
            logp = guard[2]
        sums.append(logp.sum())
    return with_gradient(graph.fold(sum(sums)), inputs, graph.fold)[1]
