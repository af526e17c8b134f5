"""The move of many groups along a direction, and what it learns of each."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.gradient import with_gradient
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.totals import gradient_of
from pmx_samplers.graph.dependence.smoothness import has_jumps
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.jit.callback import NOTHING, attempt
from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.elementwise import kernel
from pmx_samplers.samplers.elementwise.analysis import Conditional
from pmx_samplers.samplers.elementwise.predictors import Kept, addends

_CLIMBING, _MEASURE_EVERY, _SLICE_EVERY = 15, 6, 32  # sweeps
_ACCEPT, _POOR = 0.6, 0.1  # what a group's share aims at; the usual share below which slices win
_WIDTH = 6.0  # of a slice, in mean jumps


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
        moved = list(conditional.direction.moved.values())
        if self.has_gradient:
            first = self._compiled(
                self._summed(conditional.quadratic), self._gradient(conditional.quadratic), moved
            )
        else:
            self.kept, first = (
                [],
                self._compiled(self._summed(list(conditional.terms)), None, moved),
            )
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
        conditional, fold = self._conditional, self._conditional.graph.fold
        plain = [term for term in rest if not any(term == x.term for x in self.kept)]
        values, gradients, news = (
            [[self._summed(plain)] for _ in range(2)],
            [[self._gradient(plain)] for _ in range(2)],
            [],
        )
        for kept in self.kept:
            count, groups = len(kept.predictors), conditional.groups[conditional.terms[kept.term]]
            predictors = list(map(self._moved, kept.predictors, kept.arrays[1:]))
            news.append(new := kept.at(predictors))
            pull = sum((x * y).sum() for x, y in zip(kept.arrays[-count:], predictors, strict=True))
            [gradient] = with_gradient(fold(pull), [conditional.direction.t], fold)[1]
            for i, arrays in enumerate((new, kept.arrays)):
                values[i].append(conditional.by_group(arrays[0], groups))
                gradients[i].append(
                    fold.substitute(
                        gradient, dict(zip(kept.arrays[-count:], arrays[-count:], strict=True))
                    )
                )
        proposed = self._compiled(pt.add(*values[0]), pt.add(*gradients[0]), *news)
        self.proposed = self.programs[-1].outputs[2:]
        return [
            proposed,
            self._compiled(pt.add(*values[1]), pt.add(*gradients[1])) if self.kept else proposed,
        ]

    def _moved(self, predictor: Variable, kept: Variable) -> Variable:
        """Addends that stay are taken from what is kept, if there are several."""
        conditional, parts = self._conditional, addends(predictor)
        moving = conditional.graph.varying(conditional.direction.moved)
        own = [sign * x for x, sign in parts if x in moving]
        fold = conditional.graph.fold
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


class Outcome(NamedTuple):
    """The evaluations that failed, and the axes that were sliced along."""

    failures: int
    axes: Sequence[int]


class GroupMove(Move):
    """Newton proposals or slices, in one of every `period` sweeps.

    Its state has each group's ``curvature`` in the terms that are not quadratic, and its ``share``
    of a Newton step; the ``widths`` of its slices; and whether it ``is_sliced`` throughout.
    """

    name, least_tuning = "groups", 100

    def __init__(
        self,
        graph: ModelGraph,
        conditional: Conditional,
        random: Randomness,
        observations: Observations | None = None,
        period: tuple[int, int] = (0, 1),
    ) -> None:
        self._random, self._period, self._shape = random, period, conditional.elements.shape
        self._own = own = Evaluation(conditional, observations)
        self._observations = observations if own.kept else None
        self.keeps_observations = bool(own.kept)
        self.programs = [
            *own.programs,
            *([self._observations.program] if self._observations else []),
        ]
        self._is_exact = own.has_gradient and not own.groups.rest.handle[0]
        self._accepted, self._jumps = (
            np.zeros(self._shape[0] + 1, bool),
            np.zeros(self._shape[::-1]),
        )
        state, groups = self.init(graph.point), own.groups
        self._slices = entry(
            kernel.slices, groups, 0, self._jumps[0], self._jumps[0], random.stream
        )
        if own.has_gradient:
            learned = state["curvature"], state["share"]
            self._newton = entry(
                kernel.newton, groups, *learned, True, self._accepted, random.stream
            )
        self._keep = [
            bind(
                kernel.keep_accepted,
                x.buffer,
                new,
                conditional.groups[conditional.terms[x.term]][x.addend_of].astype(np.uint32),
                self._accepted,
            )
            for x, new in zip(own.kept, own.proposed if own.kept else (), strict=True)
        ]
        with explained(*self.programs):
            self._check(graph, conditional)

    def init(self, point: Point) -> State:
        count, width = self._shape
        return {
            "curvature": np.zeros((count, width, width)),
            "share": np.ones(count),
            "widths": np.full((width, count), 2.0),
            "is_sliced": not self._own.has_gradient,
            "count": 0,
        }

    def step(self, point: Point, state: State, sweep: int) -> Outcome | None:
        turn, phase = divmod(sweep, self._period[1])
        if phase != self._period[0]:
            return None
        own, stream, failures = self._own, self._random.stream, 0
        self._load(point, sweep)
        axes: Sequence[int] = range(self._shape[1]) if state["is_sliced"] else ()
        if not (axes or self._is_exact) and turn % _SLICE_EVERY == 1:
            axes = [int(self._random.rng.random() * self._shape[1])]
        for axis in axes:
            failures += self._slices(
                own.groups, axis, state["widths"][axis], self._jumps[axis], stream
            )
        if not axes:
            if not (state["count"] or self._is_exact):
                self._measure(state, 1.0)
            arguments = state["curvature"], state["share"], state["count"] < _CLIMBING
            failures = self._newton(own.groups, *arguments, self._accepted, stream)
        own.values.store(point)
        if self._observations and not axes:
            for keep in self._keep:
                keep()
            self._observations.follow(point, sweep)
        return Outcome(failures, axes)

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        if info is None or self._is_exact:
            return
        count = state["count"] = state["count"] + 1
        rate = (max(count - _CLIMBING, 0) + 1) ** -0.5
        for axis in info.axes:
            jumps, widths = abs(self._jumps[axis]), state["widths"][axis]
            widths += min(rate, 0.3) * (_WIDTH * np.minimum(jumps, widths) - widths)
        if info.axes:
            return
        state["share"] = np.minimum(
            state["share"] * 4.0 ** (rate * (self._accepted[:-1] - _ACCEPT)), 1.0
        )
        if count < _CLIMBING or count % (_MEASURE_EVERY + self._shape[1]) == 0:
            self._load(point, schedule.sweep)
            self._measure(state, min(2 * rate, 1.0))
        if schedule.ends_window and not schedule.is_early:
            state["is_sliced"] = bool(
                np.quantile(state["share"], 0.05) < _POOR and self._shape[1] <= 2
            )

    def freeze(self, point: Point, state: State) -> None:
        state["count"] = max(state["count"], _CLIMBING)

    def resume(self, state: State) -> State | None:
        return state if state["widths"].shape == self._shape[::-1] else None

    def _load(self, point: Point, sweep: int) -> None:
        if self._observations:
            self._observations.update(point, sweep)
        self._own.load(point)

    @np.errstate(all="ignore")
    def _measure(self, state: State, rate: float) -> None:
        """Over a standard deviation or less, so that a kink shows. Negative parts are dropped."""
        old = state["curvature"]
        steps = (
            np.minimum(old.diagonal(axis1=1, axis2=2) ** -0.5, 1.0)
            if old.any()
            else np.full(self._shape, 1e-4)
        )
        steps *= self._random.rng.choice([-0.5, 0.5], self._shape)
        found = np.nan_to_num(kernel.curvatures(self._own.groups, steps), nan=0, posinf=0, neginf=0)
        new = old + rate * ((found + found.swapaxes(1, 2)) / 2 - old)
        values, vectors = (
            np.linalg.eigh(new) if self._shape[1] > 1 else (new[:, 0], np.ones(new.shape))
        )
        state["curvature"] = (vectors * abs(values)[:, None]) @ vectors.swapaxes(1, 2)
        state["widths"][:] = _WIDTH * np.minimum(
            state["curvature"].diagonal(axis1=1, axis2=2).T ** -0.5, 1.0
        )

    def _check(self, graph: ModelGraph, conditional: Conditional) -> None:
        """Some groups move and the others do not, so groups that are not independent show."""
        own, direction = self._own, conditional.direction
        check, (t, elements, first, rest, _) = LogpCheck(graph, list(direction.moved)), own.groups
        for sweep, point in enumerate(check.points()):
            self._load(point, -2 - sweep)
            steps, values, points, totals = check.noise(t.size), [], [], []
            is_chosen = check.rng.random(len(elements)) < 0.5
            some = np.isin(np.arange(t.size), elements[is_chosen])
            for t[:] in (0 * steps, steps, steps * some):
                has_run = attempt(first.handle) & attempt(rest.handle)
                values.append(
                    first.values + rest.values if has_run else np.full(len(elements), np.nan)
                )
                own.values.store(moved := dict(point))
                points.append(moved)
                totals.append(-np.sum(direction.jacobian * t))
            values[2] = np.where(is_chosen, values[1], values[0])
            with np.errstate(all="ignore"):
                check.compare_where_defined(points, list(np.sum(values, axis=1) + totals))
