"""The sum of some terms, as a step evaluates it, and its gradient."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.gradient import with_gradient
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.rounding import with_failures
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import NoRule, shape_of


def strict(graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]) -> list[Term]:
    """The terms, with NaN wherever values of these variables leave them mere rounding."""
    varying = graph.varying(rvs)
    return [Term(term.owner, with_failures(term.logp, varying, graph.fold)) for term in terms]


def total(graph: ModelGraph, terms: Sequence[Term]) -> Variable:
    """The `log_product` of the terms, each summed."""
    sums = [pt.cast(term.logp, "float64").sum() for term in terms]
    return graph.fold(log_product(sums or [pt.constant(np.float64(0))]))


def log_product(logs: Sequence[Variable]) -> Variable:
    """Their sum: −inf where any one is, even if another is NaN."""
    if len(logs) == 1:
        return logs[0]
    impossible = reduce(pt.or_, [pt.eq(x, -np.inf) for x in logs])
    return pt.switch(impossible, -np.inf, pt.add(*logs))


def gradient_of(graph: ModelGraph, terms: Sequence[Term], inputs: list[Variable]) -> list[Variable]:
    """That of the terms' sum, without the cost of their values or of their parameter checks."""
    sums = [pt.constant(np.float64(0))]
    for logp in (term.logp for term in terms):
        while (guard := as_guarded(logp)) and shape_of(guard[2]) == shape_of(logp):
            logp = guard[2]
        sums.append(logp.sum())
    return with_gradient(graph.fold(sum(sums)), inputs, graph.fold)[1]


@remembered
def smooth_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """All logps that read these variables in sum, and its gradient in each; or a refusal.

    The gradient is never checked: leapfrog steps along any field leave the chain exact.
    """
    logp = total(graph, strict(graph, rvs, graph.logps_reading(rvs)))
    try:
        logp, gradient = with_gradient(logp, [graph.inputs[rv] for rv in rvs], graph.fold)
    except NoRule as obstacle:
        raise UnsupportedModelError(
            f"NUTS needs the gradient of the logp in {names_of(rvs)}, and {obstacle}; use "
            "RatioOfUniforms or PiecewiseRejection, which need none"
        ) from None
    return [[logp], gradient]
