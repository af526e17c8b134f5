"""The conditional log density of continuous variables, with its gradient."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.backend.gradient import with_gradient
from pmx_samplers.core.totals import strict, total
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule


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
