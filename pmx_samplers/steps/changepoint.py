"""The step for change points."""

import logging
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.collapsed import collapsed_conditional
from pmx_samplers.conditionals.discrete import (
    DiscreteConditional,
    changepoint_conditional,
    linked_groups,
)
from pmx_samplers.conditionals.model import ModelGraph, Point, names_of
from pmx_samplers.conditionals.order import Order, find_order
from pmx_samplers.kernels.native import bind
from pmx_samplers.kernels.ordered import draw_chains, fill_cells
from pmx_samplers.steps.arguments import Variables
from pmx_samplers.steps.base import ExactStep, Update, explained
from pmx_samplers.steps.collapsed import CollapsedUpdate
from pmx_samplers.steps.tables import ColourUpdate, DiscreteUpdate, OwnWeights, Sweep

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
        self._integrate_out = integrate_out
        super().__init__(vars, **options)

    def _build(self, graph: ModelGraph) -> list[Update]:
        if not self._integrated:
            return [self._plain(graph, rvs) for rvs in linked_groups(graph, self._rvs)]
        conditional = collapsed_conditional(graph, self._rvs, self._integrated)
        self._log_slow_terms(graph, conditional.discrete)
        return [CollapsedUpdate(graph, conditional, self._stream)]

    def _plain(self, graph: ModelGraph, rvs: list[Variable]) -> Update:
        conditional = changepoint_conditional(graph, rvs)
        self._log_slow_terms(graph, conditional)
        if order := find_order(graph, conditional):
            return OrderedUpdate(graph, conditional, order, self._stream)
        return ColourUpdate(graph, conditional, self._stream)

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


class OrderedUpdate(DiscreteUpdate):
    """Draw all the change points of each series jointly."""

    def __init__(
        self, graph: ModelGraph, conditional: DiscreteConditional, order: Order, stream: np.ndarray
    ) -> None:
        super().__init__(graph, conditional, stream)
        self._order = order
        self._as_one = self._elements(np.zeros(conditional.size, dtype=np.int64))
        self._stepwise = self._program(conditional.stepwise)
        self._priors = self._program(order.own)
        self._own = OwnWeights(self._priors, order.reads, self._as_one)
        series, count = order.chains.members.shape
        self._cells = np.empty((series, count + 1, order.width + 1))
        self._fit()
        with explained(*self.programs):
            self._check(self.weights_at)
            self.refresh()

    def draw(self, point: Point) -> None:
        if self._priors.parents:
            self._tabulate_priors(point)
        super().draw(point)

    def refresh(self) -> None:
        super().refresh()
        self._tabulate_priors(self._graph.point)

    def weights_at(self, point: Point, element: int) -> np.ndarray:
        """The log weights that the joint draw gives one element, from its lower bound up."""
        self._tabulate_priors(point)
        self._stepwise.load(point)
        chains, state = self._order.chains, self._block.buffer.copy()
        fill_cells(
            self._as_one, chains, self._stepwise.handle, self._stepwise.outputs[0], self._cells
        )
        [[s, j]] = np.argwhere(chains.members == element)
        values = np.arange(self._lower[element], self._upper[element] + 1)
        places, held = values - chains.origins[s, j], state[chains.members[s]] - chains.origins[s]
        # Between its neighbours, a change point moves cells from the segment after to that before.
        edges = np.concatenate([[-1], held, [self._order.width]])
        gaps = np.concatenate([[1], chains.gaps[s], [1]])
        cells = np.arange(self._order.width + 1)
        inside = (cells > edges[j]) & (cells <= edges[j + 2])
        before, after = np.where(inside, self._cells[s, j : j + 2], 0.0)
        allowed = (places >= edges[j] + gaps[j]) & (places <= edges[j + 2] - gaps[j + 1])
        with np.errstate(invalid="ignore"):
            weights = before.cumsum()[places] + after[::-1].cumsum()[::-1][places + 1]
            return np.where(allowed, weights + self._own.table[element, : values.size], -np.inf)

    def _tabulate_priors(self, point: Point) -> None:
        self._priors.load(point)
        self._own.compute()

    def _bind(self, width: int) -> Sweep:
        program = (self._stepwise.handle, self._stepwise.outputs[0])
        arguments = (self._as_one, self._order.chains, *program, self._own.table, self._cells)
        return bind(draw_chains, *arguments, self._stream)
