"""The step for conditionally Gaussian blocks."""

from pmx_samplers.core.move import Move
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly, gaussian_conditional
from pmx_samplers.samplers.gaussian.centring import centred
from pmx_samplers.samplers.gaussian.move import GaussianMove
from pmx_samplers.samplers.gaussian.turns import Turn, moves_in, turns_of


class PrecisionGibbs(ExactStep):
    """Draw a conditionally Gaussian block at once, as N(Ω⁻¹α, Ω⁻¹): the simulation smoother.

    Ω and α are read from the model's logp, which has to be quadratic in the block. Its structure
    picks the solver: a band for a path, a sparse factor for a map, a batch for independent rows, or
    a rows × rows system for a wide regression. Large crossed effects are drawn by overlapping
    sub-blocks in turn.

    Parameters
    ----------
    vars
        Variables or their names. They make one joint block.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If a prior, a child or a Potential is not Gaussian in the block.

    References
    ----------
    Chan and Jeliazkov (2009), Efficient simulation and integrated likelihood estimation in state
    space models.

    Examples
    --------
    >>> with pm.Model():
    ...     level = pm.GaussianRandomWalk("level", init_dist=pm.Normal.dist(0, 10), shape=3)
    ...     y = pm.Normal("y", level, 0.1, observed=[1.0, 3.0, 2.0])
    ...     idata = pm.sample(step=PrecisionGibbs(level), chains=1, progressbar=False)
    >>> idata.posterior["level"].values[0].mean(axis=0).round()
    array([1., 3., 2.])
    """

    name = "precision_gibbs"

    def _build(self, graph: ModelGraph) -> list[Move]:
        graph = [graph, *(views := centred(graph, self._rvs))][-1]
        turns = turns_of(graph, [gaussian_assembly(graph, self._rvs)])
        self._has_sub_blocks = len(turns) > 1
        return moves_in(views, turns, self._draw)

    def _draw(self, turn: Turn) -> list[Move]:
        conditional = gaussian_conditional(turn.graph, turn.block)
        return [GaussianMove(turn.graph, conditional, self._random)]
