"""The base of the public steps: what one sampler may ask of the others."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.backend.callbacks import Variables
from pmx_samplers.core.arguments import free_variables
from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.marginal import redraws, without_leaves
from pmx_samplers.core.move import Move
from pmx_samplers.core.step import Step
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.multimodal.analysis import MAX_CHOICES, JumpConditional, are_few, jump_conditional
from pmx_samplers.multimodal.move import JumpMove
from pmx_samplers.samplers.advice import other_steps
from pmx_samplers.samplers.gaussian.pitfalls import pitfalls
from pmx_samplers.samplers.marginals import marginal_graph

_log = logging.getLogger("pmx_samplers")


class ExactStep(Step):
    """A step whose moves a subclass builds from the model's graph in `_build`.

    Parameters
    ----------
    vars
        Free variables of the model, or their names; one or several.
    integrate_out
        Variables that the step draws after `vars`, and leaves out of their conditional. Any step
        takes those that nothing reads.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. Graphs are compiled by Numba unless `compile_kwargs` has a `mode`.
    """

    _takes_marginals = False  # whether `_build` can work from a `MarginalGraph`
    _needs_gradient = False
    _carried: Sequence[Variable] = ()  # variables of other steps, which jump with this one's

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self._rvs = free_variables(vars, model)
        self._integrated = [] if integrate_out is None else free_variables(integrate_out, model)
        if both := [rv for rv in self._rvs if rv in self._integrated]:
            raise UnsupportedModelError(f"{names_of(both)} is in both `vars` and `integrate_out`")
        own = self._rvs + self._integrated
        super().__init__(own, model, rng, initial_point, compile_kwargs, blocked)

    def _build(self, graph: ModelGraph) -> list[Move]:
        """The moves of `self._rvs`. They draw from `self._random` and nothing else."""
        raise NotImplementedError

    def _build_moves(self, graph: ModelGraph) -> list[Move]:
        leaves = childless_among(graph, self._integrated)
        others = [rv for rv in self._integrated if rv not in leaves]
        try:
            moves = self._build_without(pruned := without_leaves(graph, leaves), others)
            if modes := self._modes(pruned, others):
                moves.append(JumpMove(modes, self._random))
        except UnsupportedModelError as refusal:
            if not (advice := other_steps(graph, refusal, self._integrated)):
                raise
            raise UnsupportedModelError(f"{refusal}; {advice}") from None
        return moves + [DirectMove(graph, rv, self._random) for rv in leaves]

    def _build_without(self, graph: ModelGraph, integrated: list[Variable]) -> list[Move]:
        """The moves from the marginal, then those of what is `integrated` out."""
        if integrated and not self._takes_marginals:
            raise WrongStepError(
                f"{type(self).__name__} integrates out only what can be drawn from its own "
                f"distribution and is read by nothing, unlike {names_of(integrated)}",
                integrated,
            )
        marginal = marginal_graph(graph, self._rvs, integrated, self._needs_gradient)
        last = redraws(marginal, self._random)  # first, so that their refusals are heard
        return self._build(marginal) + last

    def _modes(self, graph: ModelGraph, integrated: list[Variable]) -> JumpConditional | None:
        """What jumps between modes: the step with what it carries, or with a few that it sums."""
        if self._carried:
            return jump_conditional(graph, self._rvs, [*self._carried, *integrated])
        continuous = [rv for rv in self._rvs + integrated if "float" in rv.dtype]
        few = [rv for rv in integrated if rv not in continuous and graph.size([rv]) <= MAX_CHOICES]
        is_held = few and self._rvs[0] in continuous and are_few(graph, few, continuous)
        return jump_conditional(graph, few, continuous) if is_held else None

    def _review(self, graph: ModelGraph) -> None:
        for warning in pitfalls(graph, self._rvs, self._integrated):
            _log.warning(warning)
