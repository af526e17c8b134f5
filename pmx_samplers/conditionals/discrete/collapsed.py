"""The conditional of change points with conjugate segment parameters integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.conjugate.conditional import (
    ConjugateConditional,
    conjugate_conditional,
)
from pmx_samplers.conditionals.discrete.candidates import check_table_size
from pmx_samplers.conditionals.discrete.conditional import (
    DiscreteConditional,
    changepoint_conditional,
    join_breaks,
)
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, names_of, remembered
from pmx_samplers.graph.thresholds import Breaks, find_breaks


@dataclass(frozen=True)
class CollapsedConditional:
    """Both conditionals, and the breaks of the conjugate contributions laid end to end."""

    discrete: DiscreteConditional
    conjugate: ConjugateConditional
    breaks: Breaks


@remembered
def collapsed_conditional(
    graph: ModelGraph, rvs: Sequence[Variable], parameters: Sequence[Variable]
) -> CollapsedConditional:
    """The conditional of `rvs` without `parameters`, or a refusal."""
    refusal = f"{names_of(parameters)} cannot be integrated out of {names_of(rvs)}"
    discrete = changepoint_conditional(graph, rvs)
    try:
        conjugate = conjugate_conditional(graph, parameters)
    except UnsupportedModelError as obstacle:
        raise UnsupportedModelError(f"{refusal}: {obstacle}") from None
    if conjugate.is_dirichlet:
        raise WrongStepError(f"{refusal}: it is a Dirichlet", parameters)
    # The sum reads whatever any of the three arrays reads.
    outputs = [graph.fold(targets + a + b) for targets, a, b in conjugate.contributions]
    candidates, inputs = discrete.candidates, [graph.inputs[rv] for rv in rvs]
    found = find_breaks(outputs, inputs, candidates.lower, candidates.upper, graph.fold)
    stepwise = [breaks for breaks in found if breaks is not None]
    if len(stepwise) < len(found):
        raise WrongStepError(
            f"{refusal}: the likelihood reads the change point other than by one comparison with "
            "fixed times",
            parameters,
        )
    if candidates.moving is None:
        check_table_size(rvs, 4 * len(conjugate.kinds), candidates.width)
    return CollapsedConditional(discrete, conjugate, join_breaks(outputs, stepwise))
