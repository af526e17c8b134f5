"""The step for change points."""

import logging
from typing import Any

from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.dependence import linked_groups
from pmx_samplers.conditionals.discrete.collapsed import collapsed_conditional
from pmx_samplers.conditionals.discrete.conditional import (
    DiscreteConditional,
    changepoint_conditional,
)
from pmx_samplers.conditionals.discrete.order import find_order
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.steps.arguments import Variables
from pmx_samplers.steps.base import ExactStep
from pmx_samplers.updates.base import Update
from pmx_samplers.updates.discrete.collapsed import CollapsedUpdate
from pmx_samplers.updates.discrete.ordered import OrderedUpdate
from pmx_samplers.updates.discrete.tables import ColourUpdate

_log = logging.getLogger("pmx_samplers")


class ChangePointGibbs(ExactStep):
    """Draw integer change points from their exact full conditionals.

    Where k enters the likelihood only through comparisons with fixed times,

        log p(k | ·) = log prior(k) + Σ_{i ≤ k} ℓ_before(i) + Σ_{i > k} ℓ_after(i) + const

    costs O(n) for all k together. Any other use of k is evaluated at each candidate, which is as
    exact and is logged. K change points tied only by their order are drawn jointly in O(nK).

    Parameters
    ----------
    vars
        Discrete variables of finite support and any shape, or their names.
    integrate_out
        Segment parameters with conjugate priors. The change points are drawn with these
        integrated out, and then the step draws them too.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    References
    ----------
    Carlin, Gelfand and Smith (1992), Hierarchical Bayesian analysis of changepoint problems.
    """

    name = "changepoint_gibbs"

    def __init__(self, vars: Variables, *, integrate_out: Variables | None = None, **options: Any):
        self._logged: set[str] = set()
        super().__init__(vars, integrate_out=integrate_out, **options)

    def _build_without(self, graph: ModelGraph, integrated: list[Variable]) -> list[Update]:
        if not integrated:
            return [self._plain(graph, rvs) for rvs in linked_groups(graph, self._rvs)]
        conditional = collapsed_conditional(graph, self._rvs, integrated)
        self._log_slow_terms(graph, conditional.discrete)
        return [CollapsedUpdate(graph, conditional, self)]

    def _plain(self, graph: ModelGraph, rvs: list[Variable]) -> Update:
        conditional = changepoint_conditional(graph, rvs)
        self._log_slow_terms(graph, conditional)
        if order := find_order(graph, conditional):
            return OrderedUpdate(graph, conditional, order, self)
        return ColourUpdate(graph, conditional, self)

    def _log_slow_terms(self, graph: ModelGraph, conditional: DiscreteConditional) -> None:
        owners = dict.fromkeys(term.owner for term in conditional.slow_terms(graph))
        message = (
            f"ChangePointGibbs takes its slower path for {names_of(conditional.rvs)}: the logp of "
            f"{names_of(owners)} reads it other than by one comparison with fixed times, and is "
            "evaluated at each candidate. The draws are still exact."
        )
        if owners and message not in self._logged:
            self._logged.add(message)
            _log.warning(message)
