"""The terms along a direction, compiled for the kernel, and the observations that they keep."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.gradient import with_gradient
from pmx_samplers.backend.program import Program
from pmx_samplers.core.totals import gradient_of
from pmx_samplers.graph.dependence.smoothness import has_jumps
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.jit.callback import NOTHING
from pmx_samplers.samplers.elementwise import kernel
from pmx_samplers.samplers.elementwise.analysis import Conditional
from pmx_samplers.samplers.elementwise.predictors import Kept, addends


class Observations:
    """What is `kept` of the data's terms. It is computed anew in each sweep, and when stale."""

    def __init__(self, graph: ModelGraph, kept: Sequence[Kept]) -> None:
        self.kept, self.program = (
            kept,
            Program(graph, [x.at(x.predictors) for x in kept], is_gradient=True),
        )
        self._names = [graph.inputs[rv].name for rv in self.program.parents]
        self._seen: list[Any] = []
        self._sweep = -1

    def update(self, point: Point, sweep: int) -> None:
        """For this point."""
        if sweep != self._sweep or any(
            point[x] is not y for x, y in zip(self._names, self._seen, strict=True)
        ):
            for kept, values in zip(self.kept, self.program(point), strict=True):
                kept.buffer[:] = values
            self.follow(point, sweep)

    def follow(self, point: Point, sweep: int) -> None:
        """The buffers are those of this point."""
        self._sweep, self._seen = sweep, [point[name] for name in self._names]


class Evaluation:
    """A conditional compiled. Without `has_gradient` its terms are for slices alone."""

    def __init__(self, conditional: Conditional, observations: Observations | None) -> None:
        self._conditional, graph, t = conditional, conditional.graph, conditional.direction.t
        self._count, self._state = len(conditional.elements), np.zeros(shape_of(t))
        self.programs: list[Program] = []
        rest = [term for term in conditional.terms if term not in conditional.quadratic]
        self.kept = self._usable(observations, rest)
        self.has_gradient, others = False, [self._compiled(None)] * 2
        with suppress(NoRule):
            if not rest or _suits_newton(conditional, rest):
                others = self._with_gradients(rest) if rest else others
                self.has_gradient = True
        moved, terms = list(conditional.direction.moved.values()), conditional.quadratic
        if self.has_gradient:
            first = self._compiled(self._summed(terms), self._gradient(terms), moved)
        else:
            first, self.kept = self._compiled(self._summed([*conditional.terms]), None, moved), []
        self.groups = kernel.Groups(self._state, conditional.elements, first, *others)
        self.values = Block(graph, list(conditional.direction.moved), self.programs[-1].outputs[2])
        self._zeros = {t.name: np.zeros(())}

    def load(self, point: Point) -> None:
        """With t at 0."""
        point = point | self._zeros
        for program in self.programs:
            program.load(point)

    def _usable(self, observations: Observations | None, rest: Sequence[Term]) -> list[Kept]:
        """All that it changes, if it changes them through their predictors alone."""
        conditional = self._conditional
        kept = [x for x in observations.kept if x.term in conditional.terms] if observations else []
        moving = conditional.graph.varying(conditional.direction.moved)
        return kept if all(x.term in rest and x.outputs[0] not in moving for x in kept) else []

    def _with_gradients(self, rest: Sequence[Term]) -> list[kernel.Terms]:
        """The rest at t, and at 0 by what is kept."""
        plain = [term for term in rest if not any(term == x.term for x in self.kept)]
        predictors = [list(map(self._moved, x.predictors, x.arrays[1:])) for x in self.kept]
        news = [x.at(own) for x, own in zip(self.kept, predictors, strict=True)]
        pulls = list(map(self._pulled_back, self.kept, predictors))

        def totals(buffers: Sequence[Sequence[Variable]]) -> tuple[Variable, Variable]:
            conditional, values, gradient = (
                self._conditional,
                self._summed(plain),
                self._gradient(plain),
            )
            for kept, arrays, pull in zip(self.kept, buffers, pulls, strict=True):
                groups = conditional.groups[conditional.terms[kept.term]]
                values += conditional.by_group(arrays[0], groups)
                slopes = dict(zip(kept.slopes, arrays[-len(kept.slopes) :], strict=True))
                gradient += conditional.graph.fold.substitute(pull, slopes)
            return values, gradient

        proposed = self._compiled(*totals(news), *news)
        self.proposed = self.programs[-1].outputs[2:]
        return [
            proposed,
            self._compiled(*totals([x.arrays for x in self.kept])) if news else proposed,
        ]

    def _pulled_back(self, kept: Kept, predictors: Sequence[Variable]) -> Variable:
        """The gradient in t, given the slopes in the predictors."""
        fold, pairs = self._conditional.graph.fold, zip(kept.slopes, predictors, strict=True)
        total = fold(pt.add(*((slope * predictor).sum() for slope, predictor in pairs)))
        return with_gradient(total, [self._conditional.direction.t], fold)[1][0]

    def _moved(self, predictor: Variable, kept: Variable) -> Variable:
        """Addends that stay are taken from what is kept, if there are several."""
        conditional, parts = self._conditional, addends(predictor)
        moving = conditional.graph.varying(conditional.direction.moved)
        own = [sign * x for x, sign in parts if x in moving]
        fold = conditional.graph.fold
        if not own:
            return kept
        if len(parts) - len(own) <= max(len(own), 1):
            return fold.substitute(predictor, conditional.replacements)
        before = fold(pt.add(*own))
        return fold((kept - before) + fold.substitute(before, conditional.replacements))

    def _summed(self, terms: Sequence[Term]) -> Variable:
        conditional = self._conditional
        arrays = [conditional.terms[term] for term in terms]
        sums = [conditional.by_group(x, conditional.groups[x]) for x in arrays]
        return pt.add(*sums) if sums else pt.zeros(self._count, "float64")

    def _gradient(self, terms: Sequence[Term]) -> Variable:
        conditional = self._conditional
        after = [Term(term.owner, conditional.terms[term]) for term in terms]
        return gradient_of(conditional.graph, after, [conditional.direction.t])[0]

    def _compiled(
        self, values: Variable | None, gradient: Variable | None = None, *more: Any
    ) -> kernel.Terms:
        if values is None:
            return kernel.Terms(NOTHING, np.zeros(self._count), self._state * 0)
        graph, t = self._conditional.graph, self._conditional.direction.t
        groups = [[graph.fold(values)], [] if gradient is None else [graph.fold(gradient)], *more]
        self.programs.append(
            program := Program(graph, groups, [t], self._state, gradient is not None)
        )
        return kernel.Terms(program.handle, *program.outputs[:2])


def _suits_newton(conditional: Conditional, rest: Sequence[Term]) -> bool:
    """Slices serve bounds and jumps; and priors alone, which are cheap and often heavy-tailed."""
    graph, varying = conditional.graph, conditional.graph.varying([conditional.direction.t])
    for term in rest:
        guard = as_guarded(logp := conditional.terms[term])
        is_bound = guard and guard[2] not in varying and term.owner in graph.model.potentials
        if is_bound or has_jumps(logp, varying):
            return False
    return any(term.owner not in graph.inputs for term in rest)
