"""The model's own marginal of the changes, which has the last word on every move."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import weighing_terms
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Randomness, undefined
from pmx_samplers.core.target import Target
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.times import Times


class ChangeTarget(Target):
    """Between `enter` and `leave` it has the `current` changes, untransformed, and their `weight`.

    Attributes
    ----------
    point
        The values of all other variables. A move may replace its segment parameters.
    """

    def __init__(self, conditional: SegmentConditional, random: Randomness) -> None:
        index, graph, self._random = conditional.index, conditional.marginal, random
        self._moved = [*index.rvs, *conditional.parameters]
        terms = weighing_terms(graph, self._moved)
        transforms = [graph.model.rvs_to_transforms[rv] for rv in index.rvs]
        self._to_own, values, jacobians = None, list[Variable](), list[Term]()
        if isinstance(index, Times) and any(transforms):
            self._to_own = Program(graph, [index.own_values])
            terms, values, jacobians = _untransformed(graph, index, terms)
        super().__init__(
            graph, index.rvs, [[total(graph, terms)], values, [total(graph, jacobians)]]
        )
        self._run = bind(run, self.program.handle)
        self._block = Block(graph, index.rvs, self.program.outputs[1]) if values else self.values
        self.current, self.weight, self.point = self.state.copy(), 0.0, graph.point

        self.ties = None
        if isinstance(index, Indicators) and index.ties.others:
            self.ties = Program(graph, [[total(graph, index.ties.others)]], index.rvs, self.state)
            self._run_ties = bind(run, self.ties.handle)
        self.programs = [x for x in (self.program, self.ties, self._to_own) if x]

    def enter(self, point: Point) -> None:
        """Take up a point. `leave` writes to the same one."""
        self.point = point
        self._load(point)
        self.current = (self._to_own(point)[0] if self._to_own else self.state).copy()
        self.weight = self.weight_at(self.current)

    def leave(self) -> None:
        """Put the current changes into the point."""
        self.state[:] = self.current
        if self._to_own:
            self._run()
        self._block.store(self.point)

    def check_at(self, examples: Callable[[np.random.Generator], list[np.ndarray]]) -> None:
        """Compare it with the model's logp, at states that a move considers."""
        check = LogpCheck(self.graph, self._moved)
        for point in check.points():
            self.enter(dict(point))
            points, weights = [], []
            for state in [self.current, *examples(check.rng)]:
                if (weight := self.weight_at(state)) > -np.inf:
                    self.current = state
                    self.leave()
                    points.append(dict(self.point))
                    weights.append(weight - self.program.outputs[2].item())  # with the Jacobians
            if points:
                check.compare(points, weights)

    def _check(self) -> None:
        """That is left to `check_at`, since nearly all changes near a start break their order."""

    def accepts(
        self, state: np.ndarray, log_ratio: float = 0.0, parameters: Point | None = None
    ) -> bool:
        """Move there by Metropolis–Hastings, with this `log_ratio` of the proposals."""
        if parameters:
            self._load(self.point | parameters)
        weight = self.weight_at(state)
        is_lost = self.weight == -np.inf  # as from a start that breaks an order
        if is_lost or weight - self.weight + log_ratio > -self._random.rng.standard_exponential():
            self.current, self.weight = state, weight
            self.point.update(parameters or {})
            return True
        if parameters:
            self._load(self.point)
        return False

    def weight_at(self, state: np.ndarray) -> float:
        """The log marginal, but for a constant."""
        if self.ties and self.ties_at(state) == -np.inf:
            return -np.inf  # a cap on the count also keeps the labels within their arrays
        self.state[:] = state
        self._run()
        if not (weight := self.logp.item()) < np.inf:
            raise undefined(names_of(self.rvs))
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
        self.load(point)


def _untransformed(
    graph: ModelGraph, index: Times, terms: list[Term]
) -> tuple[list[Term], list[Variable], list[Term]]:
    """The terms on the variables' own scale; the values that PyMC holds; what the terms lost."""
    values, jacobians, barriers = {}, [], []
    for rv, x in zip(index.rvs, index.inputs, strict=True):
        values[x] = x
        if transform := graph.model.rvs_to_transforms[rv]:
            inputs, value = rv.owner.inputs, graph.model.rvs_to_values[rv]
            parts = [transform.forward(rv, *inputs), transform.log_jac_det(value, *inputs)]
            forward, log_jacobian = graph.expressions(parts)
            values[x] = index.on_own_scale(forward)
            jacobians.append(Term(rv, graph.fold(-log_jacobian)))
            barriers.append(Term(rv, graph.fold(pt.switch(abs(values[x]) < np.inf, 0.0, -np.inf))))
    terms, jacobians = (
        [Term(term.owner, graph.fold.substitute(term.logp, values)) for term in part]
        for part in (terms, jacobians)
    )
    return terms + jacobians + barriers, list(values.values()), jacobians
