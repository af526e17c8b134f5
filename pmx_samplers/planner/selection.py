"""Cover a model with the samplers' candidates, at the least cost for an effective draw."""

import math
from collections.abc import Container, Hashable, Iterator, Sequence
from functools import cache
from importlib import import_module
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pmx_samplers._compat import nutpie_is_default
from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import MOVE_COST
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.planner import policy
from pmx_samplers.samplers.collapsing import Collapse
from pmx_samplers.samplers.nuts.candidates import nuts

SAMPLERS = (
    "changepoint",
    "categorical",
    "conjugate",
    "gaussian",
    "latent_gaussian",
    "elementwise",
    "rejection",
    "nuts",
)
"""The folders whose `candidates` are asked. Of two that cost the same, the earlier is taken."""


class Plan(NamedTuple):
    """Steps in the order of a sweep. Each adds its own delay, less 1, to that of the others."""

    candidates: tuple[Candidate, ...] = ()
    arithmetic: float = 0.0
    delay: float = 1.0

    @property
    def cost(self) -> float:
        """Of an effective draw."""
        return (policy.DRAW_COST + self.arithmetic) * self.delay

    def after(self, candidate: Candidate, delay: float) -> "Plan":
        """With one more step in front."""
        arithmetic = self.arithmetic + MOVE_COST + candidate.arithmetic
        return Plan((candidate, *self.candidates), arithmetic, self.delay + delay - 1)


def offered(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """All candidates that draw the `first` of the variables that are left."""
    for name in SAMPLERS:
        module = import_module(f"pmx_samplers.samplers.{name}.candidates")
        yield from (x for x in module.candidates(problem, first, rest) if first in x.drawn)


def own_delay(candidate: Candidate) -> float:
    """If it were the only step."""
    return math.prod(policy.DELAYS[name] for name in candidate.slowed_by)


def worst_tie(
    problem: Problem, candidate: Candidate, others: Container[Variable]
) -> tuple[float, Variable | None, Variable | None]:
    """The longest delay between one of its variables and one of the `others`, and those two."""
    drawn, worst = set(candidate.drawn), (1.0, None, None)
    for rv in (rv for rv in candidate.drawn if rv not in others):
        for other in problem.markov_blanket([rv]):
            if candidate.in_turn if other in drawn else other in others:
                delay = policy.DELAYS[problem.dependence(rv, other)]
                worst = (delay, rv, other) if delay > worst[0] else worst
    return worst


def plain_nuts(problem: Problem, sampler: str = "") -> Plan:
    """What `pm.sample` would do with a smooth model."""
    overhead = policy.GRADIENT_OVERHEAD[sampler or ("nutpie" if nutpie_is_default() else "pymc")]
    candidate = nuts(problem, problem.variables, Collapse([], 0.0), overhead)
    return Plan((), candidate.arithmetic, own_delay(candidate))


def select(problem: Problem, excluded: Container[Hashable]) -> Plan:
    """The best plan without the candidates of these keys. It is empty if plain `pm.sample` is."""
    plain = plain_nuts(problem) if problem.is_smooth else Plan(delay=math.inf)
    most = policy.MOST_SLOWING * plain.delay
    parts = [
        min(_Search(problem, part, excluded).plans, key=lambda x: (x.delay > most, x.cost))
        for rv, part in problem.parts.items()
        if rv is part[0]
    ]
    candidates = tuple(candidate for plan in parts for candidate in plan.candidates)
    arithmetic, delay = sum(x.arithmetic for x in parts), max((x.delay for x in parts), default=1)
    plan = Plan(candidates, arithmetic, delay)
    if not problem.is_smooth:
        return plan
    if all(candidate.is_generic for candidate in candidates):
        return (
            plan
            if policy.MARGIN_IF_GENERIC * plan.cost < plain_nuts(problem, "nutpie").cost
            else plain
        )
    margin = 1.0 if [x.needs_trial for x in candidates] == [True] else policy.MARGIN
    return plan if plan.delay <= most and margin * plan.cost < plain.cost else plain


class _Search:
    """Over one independent part of the model. Each tie is charged to the later of its two steps."""

    def __init__(
        self, problem: Problem, part: list[Variable], excluded: Container[Hashable]
    ) -> None:
        self._problem, self._excluded, self._part = problem, excluded, set(part)
        self._plans = cache(self._covering)
        size = problem.graph.size

        def rank(rv: Variable) -> tuple[bool, bool, int]:
            """A change point before the labels beside it, and a block before its scales."""
            return (
                not is_discrete(rv),
                not problem.jumps(rv),
                size([rv]) * (1 if is_discrete(rv) else -1),
            )

        self._rank = rank
        self.plans = self._plans(tuple(part))

    def _covering(self, rest: tuple[Variable, ...]) -> list[Plan]:
        """The plans for these variables that no other beats in both arithmetic and delay."""
        if not rest:
            return [Plan()]
        problem, first, plans = self._problem, min(rest, key=self._rank), []
        earlier = self._part.difference(rest)
        for candidate in offered(problem, first, rest):
            if candidate.key not in self._excluded:
                delay = own_delay(candidate) + worst_tie(problem, candidate, earlier)[0] - 1
                drawn = set(candidate.drawn)
                later = self._plans(tuple(rv for rv in rest if rv not in drawn))
                plans += [plan.after(candidate, delay) for plan in later]
        if not plans:  # it is left to PyMC
            later = self._plans(tuple(rv for rv in rest if rv is not first))
            return [x._replace(delay=x.delay + policy.DELAYS["no exact step"]) for x in later]
        best: list[Plan] = []
        for plan in sorted(plans, key=lambda plan: (plan.delay, plan.arithmetic)):
            best += [plan] if not best or plan.arithmetic < best[-1].arithmetic else []
        return best
