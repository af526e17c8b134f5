"""The step for labels and other discrete variables of finite support."""

from pmx_samplers.conditionals.discrete.conditional import label_conditional
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.steps.base import ExactStep
from pmx_samplers.updates.base import Update
from pmx_samplers.updates.discrete.tables import ColourUpdate, OneAtATimeUpdate


class CategoricalGibbs(ExactStep):
    """Draw discrete variables of finite support from their exact full conditionals.

    The weights are the model's own logp at each value, handled in log space. Elements are drawn
    at once where the graph proves that no addend of the logp reads two of them: all N in O(NK) if
    they are conditionally independent, a colour at a time on a chain or a lattice, and one at a
    time otherwise.

    Parameters
    ----------
    vars
        Variables of any shape, or their names. They are drawn one after the other.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If a support is infinite, or one table would have over 5×10⁷ weights.
    """

    name = "categorical_gibbs"

    def _build(self, graph: ModelGraph) -> list[Update]:
        conditionals = [label_conditional(graph, rv) for rv in self._rvs]
        return [
            (OneAtATimeUpdate if c.is_coupled else ColourUpdate)(graph, c, self._stream)
            for c in conditionals
        ]
