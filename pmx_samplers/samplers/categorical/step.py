"""The step for labels, hidden states, counts and any other integers."""

from collections.abc import Mapping
from typing import Any, Literal

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.core.arguments import Variables
from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.marginal import redraws
from pmx_samplers.core.move import Move
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.multimodal.analysis import FEW_CHOICES, labels_among
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.categorical.moves.counts import CountsMove
from pmx_samplers.samplers.categorical.moves.elimination import BlockMove
from pmx_samplers.samplers.categorical.moves.relabel import RelabelMove
from pmx_samplers.samplers.categorical.moves.tables import table_move
from pmx_samplers.samplers.categorical.moves.ties import TieMove
from pmx_samplers.samplers.categorical.plan import CountsPlan, counts_plan, label_plan
from pmx_samplers.samplers.categorical.selection.move import SelectionMove
from pmx_samplers.samplers.categorical.selection.plan import SelectionPlan, selection_plan
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.conjugate.move import ConjugateMove
from pmx_samplers.samplers.marginals import marginal_graph


class CategoricalGibbs(ExactStep):
    """Draw integer variables from their exact full conditionals.

    The weights are the model's own logp at each value, handled in log space. Elements are drawn
    at once where the graph proves that this is exact: all N in O(NK) if they are conditionally
    independent; chains, pedigrees and other graphs of small width by variable elimination; random
    blocks and colours on a lattice; and one at a time otherwise. Totals, margins and matchings get
    moves that keep them. With conjugate parameters integrated out, a label costs O(K). Indicators
    of the columns of a normal linear model get swaps, and a sweep that is linear in the columns.

    Parameters
    ----------
    vars
        Variables of any shape, or their names. They are drawn one after the other, unless they
        are tied together.
    integrate_out : variables or their names, optional
        Conjugate variables, a Gaussian block, other discrete variables, or any that nothing reads.
        `vars` are drawn with these integrated out, and then the step draws them. In a variable
        selection, add the slab's scale: it is then drawn without the coefficients too.
    windows : bool, optional
        Whether to draw within windows around the present values, in place of the whole support.
        That is as exact and truncates nothing, but may pass over a narrow mode far away. By default
        it is done only where the support is infinite, or one table would have over 5×10⁷ weights.
    interweave : variables or their names, optional
        Continuous ones, along whose shifts and stretches it moves too.
    carry : variables or their names, or False, optional
        Variables that do not integrate out and hold these in place, as coefficients do their
        indicators. Other steps draw them. This one also jumps with them between modes.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If even a table of windows is too large.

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
        interweave: Variables = (),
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
            interweave=interweave,
            model=model,
            rng=rng,
            initial_point=initial_point,
            compile_kwargs=compile_kwargs,
            blocked=blocked,
        )

    def _build_without(
        self, graph: ModelGraph, integrated: list[Variable]
    ) -> tuple[list[Move], list[Move]]:
        """As a variable selection or by sufficient statistics, if either takes them all."""
        if selection := self._selection_plan(graph, integrated):
            allowed = graph.inputs if self._carried is None else [*integrated, *self._carried]
            carried = [rv for rv in selection.levels(graph) if rv in allowed]
            move = SelectionMove(
                graph, selection, self._random, carried if self._searches else None
            )
            return [move], self._conjugate_moves(graph, selection.conjugate)
        if not (plan := self._counts_plan(graph, integrated)):
            return super()._build_without(graph, integrated)
        marginal = marginal_graph(graph, self._rvs, plan.integrated, False)
        last = redraws(marginal, self._random) + self._conjugate_moves(graph, plan.held)
        own: list[Move] = [counts := CountsMove(graph, plan, marginal, self._random)]
        if plan.has_sticks:
            others, floors = self._components(marginal, plan), counts.statistics.floors
            own.append(RelabelMove(marginal, plan.collapsed, floors, others, self._random))
        return (own + last) * (plan.cycles - 1) + own, last

    def _conjugate_moves(self, graph: ModelGraph, rvs: list[Variable]) -> list[Move]:
        return [ConjugateMove(graph, conjugate_conditional(graph, [x]), self._random) for x in rvs]

    def _selection_plan(
        self, graph: ModelGraph, integrated: list[Variable]
    ) -> SelectionPlan | None:
        plan = selection_plan(graph, self._rvs, integrated) if integrated else None
        return plan if plan and len(plan.drawn) == len(integrated) else None

    def _counts_plan(self, graph: ModelGraph, integrated: list[Variable]) -> CountsPlan | None:
        plan = (
            counts_plan(graph, self._rvs, integrated) if integrated and not self._windows else None
        )
        return plan if plan and len(plan.integrated + plan.held) == len(integrated) else None

    def _components(self, marginal: ModelGraph, plan: CountsPlan) -> list[Variable]:
        """What may be permuted with the labels: its own variables, and those that it carries."""
        near = marginal.parents([x.logp for x in marginal.logps_reading(self._rvs)])
        carried = (
            [x for x in near if x not in self._own] if self._carried is None else self._carried
        )
        return [*plan.held, *(x for x in carried if x not in self._own)]

    def _may_search(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        if selection := self._selection_plan(graph, integrated):  # it searches for itself
            return not set(self._carried or ()) <= set(selection.levels(graph))
        plan = self._counts_plan(graph, integrated)
        return self._searches and (not plan or plan.may_search(graph))

    def _may_miss_modes(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """Choices that are drawn in turn or through windows can."""
        if self._counts_plan(graph, integrated):
            return True
        if labels_among(graph, self._rvs + integrated):
            return False
        marginal = marginal_graph(graph, self._rvs, integrated, False)
        plans = [label_plan(marginal, x, self._windows) for x in linked_groups(marginal, self._rvs)]
        return any(
            not (plan.is_exact or plan.keeps_all_ties)
            or any(x.tiles and x.size <= FEW_CHOICES for x in plan.tables)
            for plan in plans
        )

    def _build(self, graph: ModelGraph) -> list[Move]:
        moves: list[Move] = []
        for group in linked_groups(graph, self._rvs):
            plan = label_plan(graph, group, self._windows)
            moves += [TieMove(graph, plan.ties, self._random)] if plan.ties else []
            moves += [BlockMove(graph, plan.blocks, self._random)] if plan.blocks else []
            for block in plan.tables:
                if block.tiles and childless_among(graph, block.rvs) == block.rvs:
                    moves.append(DirectMove(graph, block.rvs[0], self._random))
                else:
                    moves.append(table_move(graph, block, self._random))
        return moves
