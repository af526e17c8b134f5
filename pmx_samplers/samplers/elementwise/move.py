"""The move of many groups along a direction, and what it learns of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.callback import attempt
from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.elementwise import kernel
from pmx_samplers.samplers.elementwise.analysis import Conditional
from pmx_samplers.samplers.elementwise.evaluation import Evaluation, Observations

_CLIMBING, _MEASURE_EVERY, _EXPLORING = 50, 6, 180  # turns
_ACCEPT, _POOR = 0.6, 0.1  # what a group's share aims at; the usual share below which slices win
_WIDTH, _WIDER = 6.0, 64.0  # of a slice, in mean jumps; of a wide one, in usual ones


class Outcome(NamedTuple):
    """The evaluations that failed, the axes that were sliced along, and whether a valley showed."""

    failures: int
    axes: Sequence[int]
    has_valley: bool


class GroupMove(Move):
    """Newton proposals or slices, in one of every `period` sweeps.

    Its state has each group's ``curvature`` in the terms that are not quadratic, and its ``share``
    of a Newton step; the ``radii`` of trust regions while it may climb; the ``widths`` of its
    slices; whether it ``is_sliced`` throughout; and whether any conditional ``has_valley``.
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
        self.is_exact = own.has_gradient and not own.groups.rest.handle[0]
        self._outcomes = np.zeros((2, self._shape[0] + 1), bool)
        self._jumps, self._sd = np.zeros(self._shape[::-1]), conditional.direction.largest_sd
        state, groups = self.init(graph.point), own.groups
        self._slices = entry(
            kernel.slices, groups, 0, self._jumps[0], self._jumps[0], random.stream
        )
        if own.has_gradient:
            learned = state["curvature"], state["share"], state["radii"]
            self._newton = entry(kernel.newton, groups, *learned, self._outcomes, random.stream)
        self._keep = [
            bind(
                kernel.keep_accepted,
                x.buffer,
                new,
                conditional.groups[conditional.terms[x.term]][x.addend_of].astype(np.uint32),
                self._outcomes[0],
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
            "radii": np.ones(count),
            "widths": np.full((width, count), 2.0),
            "is_sliced": not self._own.has_gradient,
            "has_valley": False,
            "count": 0,
        }

    def step(self, point: Point, state: State, sweep: int) -> Outcome | None:
        turn, phase = divmod(sweep, self._period[1])
        if phase != self._period[0]:
            return None
        own, stream, failures, has_valley = self._own, self._random.stream, 0, False
        self._load(point, sweep)
        every = 2 if state["has_valley"] else 16 if state["count"] < _EXPLORING else 64
        is_wide = turn % every == every - 1 and not (self.is_exact or state["radii"].size)
        axes: Sequence[int] = [int(self._random.rng.random() * self._shape[1])] if is_wide else ()
        if state["is_sliced"] or (is_wide and state["has_valley"]):
            axes = range(self._shape[1])
        for axis in axes:
            widths = state["widths"][axis] * (_WIDER if is_wide else 1)
            widths = np.minimum(widths, _WIDTH * self._sd)
            failed, has_seen = self._slices(own.groups, axis, widths, self._jumps[axis], stream)
            failures, has_valley = failures + failed, has_valley or has_seen
        if not axes:
            if not (state["count"] or self.is_exact):
                self._measure(state, 1.0)
            arguments = state["curvature"], state["share"], state["radii"]
            failures = self._newton(own.groups, *arguments, self._outcomes, stream)
        if np.isfinite(own.values.buffer).all():  # a shift divides by coefficients, which may be 0
            own.values.store(point)
        if self._observations and not axes:
            for keep in self._keep:
                keep()
            self._observations.follow(point, sweep)
        return Outcome(failures, axes, has_valley)

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        if info is None or self.is_exact:
            return
        count = state["count"] = state["count"] + 1
        rate = (max(count - _CLIMBING / 3, 0) + 1) ** -0.5
        if count == _CLIMBING:
            self.freeze(point, state)
        for axis in info.axes:
            jumps, widths = abs(self._jumps[axis]), state["widths"][axis]
            widths += min(rate, 0.3) * (_WIDTH * np.minimum(jumps, widths) - widths)
        state["has_valley"] |= info.has_valley and count > _CLIMBING
        if info.axes:
            return
        accepted, is_far = self._outcomes[:, :-1]
        factors = np.where(accepted, *(4.0 ** (rate * (x - _ACCEPT)) for x in (1, 0)))
        state["share"] = np.where(is_far, 1.0, np.minimum(state["share"] * factors, 1.0))
        if state["radii"].size:
            factors = np.where(is_far, np.where(accepted, 3.0, 0.25), 1.0)
            state["radii"] = np.minimum(state["radii"] * factors, self._sd)
        if rate == 1 or is_far.any() or count % (_MEASURE_EVERY + self._shape[1]) == 0:
            self._load(point, schedule.sweep)
            self._measure(state, np.where(is_far, 1.0, min(2 * rate, 1.0))[:, None, None])
        if schedule.ends_window and not schedule.is_early:
            state["is_sliced"] = bool(
                np.quantile(state["share"], 0.05) < _POOR and self._shape[1] <= 2
            )

    def freeze(self, point: Point, state: State) -> None:
        state["radii"] = np.zeros(0)

    def resume(self, state: State) -> State | None:
        return state if state["widths"].shape == self._shape[::-1] else None

    def _load(self, point: Point, sweep: int) -> None:
        if self._observations:
            self._observations.update(point, sweep)
        self._own.load(point)

    @np.errstate(all="ignore")
    def _measure(self, state: State, rate: Any) -> None:
        """Over a standard deviation or less, so that a kink shows. Negative parts are dropped."""
        old = state["curvature"]
        steps = _deviations(old) if old.any() else np.full(self._shape, 1e-4)
        steps *= self._random.rng.choice([-0.5, 0.5], self._shape)
        found = np.nan_to_num(kernel.curvatures(self._own.groups, steps), nan=0, posinf=0, neginf=0)
        new = old + rate * ((found + found.swapaxes(1, 2)) / 2 - old)
        values, vectors = (
            np.linalg.eigh(new) if self._shape[1] > 1 else (new[:, 0], np.ones(new.shape))
        )
        values = np.maximum(abs(values), self._sd**-2)
        state["curvature"] = (vectors * values[:, None]) @ vectors.swapaxes(1, 2)
        state["widths"][:] = _WIDTH * _deviations(state["curvature"]).T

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


def _deviations(curvatures: np.ndarray) -> np.ndarray:
    """At most 1. Not by a power, whose last bit in NumPy depends on where the array lies."""
    return 1 / np.sqrt(np.maximum(curvatures.diagonal(axis1=1, axis2=2), 1.0))
