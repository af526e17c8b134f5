"""The model's own marginal of the changes, which has the last word on every move."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import weighing_terms
from pmx_samplers.core.move import Owner
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.times import Times


class Target:
    """Between `load` and `store` it holds a state on the variables' own scale, and its `weight`.

    Attributes
    ----------
    point
        The values of all other variables. A move may replace its marks.
    """

    def __init__(self, conditional: SegmentConditional, step: Owner) -> None:
        clock, graph = conditional.clock, conditional.marginal
        self._rvs, self._step = clock.rvs, step
        terms = weighing_terms(graph, [*clock.rvs, *conditional.marks])
        transforms = [graph.model.rvs_to_transforms[rv] for rv in clock.rvs]
        self._to_own, values, jacobians = None, list[Variable](), list[Term]()
        if isinstance(clock, Times) and any(transforms):
            self._to_own = Program(graph, [clock.own_values])
            terms, values, jacobians = _untransformed(graph, clock, terms)
        groups = [[total(graph, terms)], values, [total(graph, jacobians)]]
        self._program = program = Program(graph, groups, clock.rvs)
        self._run, self._result = bind(run, program.handle), program.outputs[0]
        self._block = Block(graph, clock.rvs, program.outputs[1] if values else program.state)
        self.state, self.weight, self.point = program.state.copy(), 0.0, graph.point

        self.ties = None
        if isinstance(clock, Indicators) and clock.ties.others:
            self.ties = Program(
                graph, [[total(graph, clock.ties.others)]], clock.rvs, program.state
            )
            self._run_ties = bind(run, self.ties.handle)
        self.programs = [x for x in (program, self.ties, self._to_own) if x]

    def load(self, point: Point) -> None:
        """Take up a point. `store` writes to the same one."""
        self.point = point
        self._load(point)
        self.state[:] = self._to_own(point)[0] if self._to_own else self._program.state
        self.weight = self.weight_at(self.state)

    @property
    def log_jacobian(self) -> float:
        """What PyMC's transforms add to the weight that was computed last."""
        return -self._program.outputs[2].item()

    def store(self) -> None:
        """Put the state into the point."""
        self._program.state[:] = self.state
        if self._to_own:
            self._run()
        self._block.store(self.point)

    def accepts(
        self, state: np.ndarray, log_ratio: float = 0.0, marks: Point | None = None
    ) -> bool:
        """Move there by Metropolis–Hastings, with this `log_ratio` of the proposals."""
        if marks:
            self._load(self.point | marks)
        weight = self.weight_at(state)
        is_lost = self.weight == -np.inf  # as from a start that breaks an order
        if is_lost or weight - self.weight + log_ratio > -self._step.rng.standard_exponential():
            self.state, self.weight = state, weight
            self.point.update(marks or {})
            return True
        if marks:
            self._load(self.point)
        return False

    def weight_at(self, state: np.ndarray) -> float:
        """The log marginal, but for a constant."""
        if self.ties and self.ties_at(state) == -np.inf:
            return -np.inf  # a cap on the count also keeps the labels within their arrays
        self._program.state[:] = state
        self._run()
        if not (weight := self._result.item()) < np.inf:
            raise ValueError(
                f"the logp is NaN or +inf at some value of {names_of(self._rvs)}; make every value "
                "in its support give valid parameters, and give the parameters of the segments "
                "proper priors"
            )
        return weight

    def ties_at(self, state: np.ndarray) -> float:
        """The terms that tie indicators together, such as a cap on their count."""
        if self.ties is None:
            return 0.0
        self.ties.state[:] = state
        self._run_ties()
        return self.ties.outputs[0].item()

    def _load(self, point: Point) -> None:
        if self.ties:
            self.ties.load(point)
        self._program.load(point)


def _untransformed(
    graph: ModelGraph, clock: Times, terms: list[Term]
) -> tuple[list[Term], list[Variable], list[Term]]:
    """The terms on the variables' own scale; the values that PyMC holds; what the terms lost."""
    values, jacobians, barriers = {}, [], []
    for rv, x in zip(clock.rvs, clock.inputs, strict=True):
        values[x] = x
        if transform := graph.model.rvs_to_transforms[rv]:
            inputs, value = rv.owner.inputs, graph.model.rvs_to_values[rv]
            parts = [transform.forward(rv, *inputs), transform.log_jac_det(value, *inputs)]
            forward, log_jacobian = graph.expressions(parts)
            values[x] = clock.on_own_scale(forward)
            jacobians.append(Term(rv, graph.fold(-log_jacobian)))
            barriers.append(Term(rv, graph.fold(pt.switch(abs(values[x]) < np.inf, 0.0, -np.inf))))
    terms, jacobians = (
        [Term(term.owner, graph.fold.substitute(term.logp, values)) for term in part]
        for part in (terms, jacobians)
    )
    return terms + jacobians + barriers, list(values.values()), jacobians
