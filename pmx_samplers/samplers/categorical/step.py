"""The step for labels, hidden states, counts and any other integers."""

from collections.abc import Mapping
from typing import Any, Literal

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.core.arguments import Variables
from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.move import Move
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.multimodal.analysis import FEW_CHOICES, labels_among
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.categorical.analysis import label_blocks
from pmx_samplers.samplers.categorical.moves.tables import table_move
from pmx_samplers.samplers.categorical.moves.tuples import TupleMove
from pmx_samplers.samplers.categorical.tuples import tuple_conditional
from pmx_samplers.samplers.marginals import marginal_graph


class CategoricalGibbs(ExactStep):
    """Draw integer variables from their exact full conditionals.

    The weights are the model's own logp at each value, handled in log space. Elements are drawn
    at once where the graph proves that this is exact: all N in O(NK) if they are conditionally
    independent, whole chains in O(NK²) by forward filtering and backward sampling, a colour at a
    time on a lattice, and one at a time otherwise. Elements that a constraint ties together, or
    that have few joint states, are also drawn a few at a time.

    Parameters
    ----------
    vars
        Variables of any shape, or their names. They are drawn one after the other, unless they
        form chains together.
    integrate_out : variables or their names, optional
        Conjugate variables, a Gaussian block, other discrete variables, or any that nothing reads.
        `vars` are drawn with these integrated out, and then the step draws them.
    windows : bool, optional
        Whether to draw within windows around the present values, in place of the whole support.
        That is as exact and truncates nothing, but may pass over a narrow mode far away. By default
        it is done only where the support is infinite, or one table would have over 5×10⁷ weights.
    carry : variables or their names, or False, optional
        Variables that do not integrate out and hold these in place, as coefficients do their
        indicators. Other steps draw them. This one also jumps with them between modes.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If even a table of windows is too large, or counts have a fixed sum.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.Categorical("z", [0.5, 0.5], shape=3)
    ...     y = pm.Normal("y", 10 * z, observed=[0.2, 9.1, -0.7])
    ...     idata = pm.sample(step=CategoricalGibbs(z), chains=1, progressbar=False)
    >>> idata.posterior["z"].values[0, -1]
    array([0, 1, 0])
    """

    name = "categorical_gibbs"
    _takes_marginals = True

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        windows: bool | None = None,
        carry: Variables | Literal[False] | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._windows = None if windows is None else bool(windows)
        super().__init__(
            vars,
            integrate_out=integrate_out,
            carry=carry,
            model=model,
            rng=rng,
            initial_point=initial_point,
            compile_kwargs=compile_kwargs,
            blocked=blocked,
        )

    def _may_miss_modes(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """Choices that are drawn in turn or through windows can."""
        if labels_among(graph, self._rvs + integrated):
            return False
        marginal = marginal_graph(graph, self._rvs, integrated, False)
        groups = [
            label_blocks(marginal, x, self._windows) for x in linked_groups(marginal, self._rvs)
        ]
        return any(
            blocks[1:]
            or (x.colouring.count > 1 and not x.chains)
            or (x.tiles and x.size <= FEW_CHOICES)
            for blocks in groups
            for x in blocks
        )

    def _build(self, graph: ModelGraph) -> list[Move]:
        moves: list[Move] = []
        for group in linked_groups(graph, self._rvs):
            blocks = label_blocks(graph, group, self._windows)
            if tuples := tuple_conditional(graph, group):
                moves.append(TupleMove(graph, tuples, self._random))
            for block in blocks:
                if block.tiles and childless_among(graph, block.rvs) == block.rvs:
                    moves.append(DirectMove(graph, block.rvs[0], self._random))
                else:
                    moves.append(table_move(graph, block, self._random))
        return moves
