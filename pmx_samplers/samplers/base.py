"""The base of the public steps: what one sampler may ask of the others."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, Literal

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.backend.callbacks import Variables
from pmx_samplers.core.arguments import free_variables
from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.marginal import redraws, without_leaves
from pmx_samplers.core.move import Move
from pmx_samplers.core.problem import is_discrete
from pmx_samplers.core.requirements import require_continuous
from pmx_samplers.core.step import Step
from pmx_samplers.errors import UnsupportedModelError, WrongStepError, attempt
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.multimodal.analysis import (
    JumpConditional,
    jump_conditional,
    labels_among,
    small_blanket,
)
from pmx_samplers.multimodal.move import JumpMove, search_budget
from pmx_samplers.samplers.advice import other_steps
from pmx_samplers.samplers.elementwise.analysis import Conditional
from pmx_samplers.samplers.elementwise.directions import (
    direction_moves,
    directions,
    shifts_between_factors,
)
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly
from pmx_samplers.samplers.gaussian.assembly import Assembly
from pmx_samplers.samplers.gaussian.pitfalls import pitfalls
from pmx_samplers.samplers.gaussian.turns import moves_in, turns_of
from pmx_samplers.samplers.marginals import marginal_graph, without_labels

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
    carry
        Variables of other steps that jump between modes together with this one's. By default a step
        for continuous variables takes their Markov blanket, if that is small. With ``[]`` it jumps
        alone, and with False not at all.
    interweave
        Continuous variables, mostly of other steps. The step also moves along the shifts and
        stretches among those and its own, such as of loadings against scores.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. Graphs are compiled by Numba unless `compile_kwargs` has a `mode`.
    """

    _takes_marginals = False  # whether `_build` can work from a `MarginalGraph`
    _needs_gradient = False
    evaluations = 0  # of the logp in a sweep, if the step looks for other modes unasked
    _tunes_in_one_mode = False
    _has_sub_blocks = False
    _interwoven: Sequence[Variable] = ()

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        carry: Variables | Literal[False] | None = None,
        interweave: Variables = (),
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self._rvs = free_variables(vars, model)
        self._integrated = [] if integrate_out is None else free_variables(integrate_out, model)
        self._searches = carry is not False
        carry = [] if carry is False else carry
        self._carried = None if carry is None else free_variables(carry, model)
        self._interwoven = free_variables(interweave, model)
        require_continuous(self._interwoven, "`interweave`")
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
            own, last = self._build_without(pruned := without_leaves(graph, leaves), others)
            moves = self._with_jumps(pruned, others, own, last)
        except UnsupportedModelError as refusal:
            if not (advice := other_steps(graph, refusal, self._integrated)):
                raise
            raise UnsupportedModelError(f"{refusal}; {advice}") from None
        rvs = dict.fromkeys([*self._rvs, *others, *self._interwoven])
        reals = [rv for rv in rvs if rv in pruned.logps and not is_discrete(rv)]
        moves += direction_moves(pruned, self._directions(pruned, reals), self._random)
        return moves + [DirectMove(graph, rv, self._random) for rv in leaves]

    def _directions(self, graph: ModelGraph, rvs: list[Variable]) -> list[Conditional]:
        """Those among these variables that it moves along. Sub-blocks need the shifts."""
        if self._interwoven:
            return directions(graph, rvs)
        return shifts_between_factors(graph, rvs) if self._has_sub_blocks else []

    def _build_without(
        self, graph: ModelGraph, integrated: list[Variable]
    ) -> tuple[list[Move], list[Move]]:
        """The moves from the marginal, and those of what is `integrated` out."""
        if integrated and not self._takes_marginals:
            raise WrongStepError(
                f"{type(self).__name__} integrates out only what can be drawn from its own "
                f"distribution and is read by nothing, unlike {names_of(integrated)}",
                integrated,
            )
        if (whole := self._in_sub_blocks(graph, integrated)) is not None:
            turns, self._has_sub_blocks = turns_of(graph, [whole], self._rvs, True), True
            return moves_in(
                (), turns, lambda x: [*chain(*self._marginal_moves(x.graph, x.block))]
            ), []
        return self._marginal_moves(graph, integrated)

    def _in_sub_blocks(self, graph: ModelGraph, integrated: list[Variable]) -> Assembly | None:
        """Crossed effects have no affordable marginal, so each sub-block goes out in its turn."""
        is_plain = not (self._needs_gradient or any(map(is_discrete, self._own)))
        whole = attempt(gaussian_assembly, graph, integrated) if integrated and is_plain else None
        return whole if whole and whole.sub_blocks else None

    def _marginal_moves(
        self, graph: ModelGraph, integrated: list[Variable]
    ) -> tuple[list[Move], list[Move]]:
        marginal = marginal_graph(graph, self._rvs, integrated, self._needs_gradient)
        last = redraws(marginal, self._random)  # first, so that their refusals are heard
        return self._build(marginal), last

    def _may_search(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """Whether it may look for other modes at all."""
        return self._searches

    def _may_miss_modes(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """Whether its own moves are local."""
        return bool(self.evaluations)

    def _renumbered(self, graph: ModelGraph, integrated: list[Variable]) -> list[Variable]:
        """Other steps' variables that its own moves permute. It carries those unasked."""
        return []

    def _with_jumps(
        self, graph: ModelGraph, integrated: list[Variable], own: list[Move], last: list[Move]
    ) -> list[Move]:
        """Its `own` moves and the `last` ones, with jumps between modes where a search can pay."""
        if not self._may_search(graph, integrated) or self._in_sub_blocks(graph, integrated):
            return own + last
        renumbered = self._renumbered(graph, integrated)
        carried = [*renumbered, *(self._carried or ())]
        if not (carried or self._may_miss_modes(graph, integrated)):
            return own + last
        rvs = list(dict.fromkeys([*self._rvs, *integrated, *carried]))
        labels = [rv for rv in labels_among(graph, rvs) if not (renumbered and rv in self._rvs)]
        rvs = [rv for rv in rvs if rv not in labels]
        choices = list(filter(is_discrete, rvs))
        if self.evaluations and not (choices or carried):
            return [*own, *self._jumps_in_marginal(graph, integrated), *last]
        marginal, drawn = without_labels(graph, labels), set(choices).difference(integrated)
        found, after = jump_conditional(marginal, rvs, True), redraws(marginal, self._random)
        is_held = bool(renumbered or drawn.intersection(carried) or (carried and not integrated))
        are_weighed = bool(drawn or is_held) and not renumbered
        return [*own, *last, *self._jumps(found, are_weighed, after=after, is_held=is_held)]

    def _jumps_in_marginal(self, graph: ModelGraph, integrated: list[Variable]) -> Iterator[Move]:
        """Of its variables alone; and unless it is told what to carry, with those near them."""
        marginal = marginal_graph(graph, self._rvs, integrated, self._needs_gradient)
        yield from self._jumps(jump_conditional(marginal, self._rvs, self._needs_gradient))
        if self._carried is None and (near := small_blanket(marginal, self._rvs)):
            found = jump_conditional(marginal, self._rvs + near, self._needs_gradient)
            yield from self._jumps(found, unasked=near)

    def _jumps(
        self, conditional: JumpConditional, are_weighed: bool = False, **options: Any
    ) -> Iterator[Move]:
        if budget := search_budget(conditional, self.evaluations, are_weighed):
            in_tuning = not self._tunes_in_one_mode
            yield JumpMove(conditional, self._random, budget, in_tuning=in_tuning, **options)

    def _review(self, graph: ModelGraph) -> None:
        for warning in pitfalls(graph, self._rvs, self._integrated):
            _log.warning(warning)
