"""The updates that draw what a step has integrated out."""

from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.core.move import Move, Owner
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.moves.chains import ChainMove
from pmx_samplers.samplers.categorical.moves.tables import ColourMove, OneAtATimeMove
from pmx_samplers.samplers.categorical.summed import DiscreteSum
from pmx_samplers.samplers.conjugate.integral import ConjugateIntegral
from pmx_samplers.samplers.conjugate.move import ConjugateMove
from pmx_samplers.samplers.conjugate.regression import RegressionIntegral
from pmx_samplers.samplers.conjugate.regression_move import RegressionMove
from pmx_samplers.samplers.gaussian.integral import GaussianIntegral
from pmx_samplers.samplers.gaussian.move import GaussianMove


def redraws(graph: ModelGraph, step: Owner) -> list[Move]:
    """One for each block, the last to go first: it is drawn with the earlier ones still out."""
    updates: list[Move] = []
    while isinstance(graph, MarginalGraph):
        integral, graph = graph.integral, graph.joint
        match integral:
            case DiscreteSum():
                updates.append(table_move(graph, integral.conditional, step))
            case ConjugateIntegral():
                updates.append(ConjugateMove(integral.graph, integral.conditional, step.stream))
            case RegressionIntegral():
                updates.append(RegressionMove(integral, step))
            case GaussianIntegral():
                updates.append(GaussianMove(integral.graph, integral.conditional, step.stream))
    return updates


def table_move(graph: ModelGraph, conditional: DiscreteConditional, step: Owner) -> Move:
    """The update that draws the most elements at once."""
    if conditional.chains:
        return ChainMove(graph, conditional, step)
    is_coupled = conditional.is_coupled and not conditional.stepwise
    return (OneAtATimeMove if is_coupled else ColourMove)(graph, conditional, step)
