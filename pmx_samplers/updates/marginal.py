"""The updates that draw what a step has integrated out."""

from pmx_samplers.conditionals.conjugate.integral import ConjugateIntegral
from pmx_samplers.conditionals.conjugate.regression import RegressionIntegral
from pmx_samplers.conditionals.discrete.conditional import DiscreteConditional
from pmx_samplers.conditionals.discrete.summed import DiscreteSum
from pmx_samplers.conditionals.gaussian.integral import GaussianIntegral
from pmx_samplers.graph.marginal import MarginalGraph
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.updates.base import Owner, Update
from pmx_samplers.updates.conjugate import ConjugateUpdate
from pmx_samplers.updates.discrete.chains import ChainUpdate
from pmx_samplers.updates.discrete.tables import ColourUpdate, OneAtATimeUpdate
from pmx_samplers.updates.gaussian import GaussianUpdate
from pmx_samplers.updates.regression import RegressionUpdate


def redraws(graph: ModelGraph, step: Owner) -> list[Update]:
    """One for each block, the last to go first: it is drawn with the earlier ones still out."""
    updates: list[Update] = []
    while isinstance(graph, MarginalGraph):
        integral, graph = graph.integral, graph.joint
        match integral:
            case DiscreteSum():
                updates.append(discrete_update(graph, integral.conditional, step))
            case ConjugateIntegral():
                updates.append(ConjugateUpdate(integral.graph, integral.conditional, step.stream))
            case RegressionIntegral():
                updates.append(RegressionUpdate(integral, step))
            case GaussianIntegral():
                updates.append(GaussianUpdate(integral.graph, integral.conditional, step.stream))
    return updates


def discrete_update(graph: ModelGraph, conditional: DiscreteConditional, step: Owner) -> Update:
    """The update that draws the most elements at once."""
    if conditional.chains:
        return ChainUpdate(graph, conditional, step)
    is_coupled = conditional.is_coupled and not conditional.stepwise
    return (OneAtATimeUpdate if is_coupled else ColourUpdate)(graph, conditional, step)
