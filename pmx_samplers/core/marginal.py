"""A model's graph with some of its variables integrated out.

Each kind of block offers an `Integral`. The analyses read a `MarginalGraph` as they read any other,
so a step draws from the marginal without knowing what it is the marginal of.

This is marginalisation, or collapsing: van Dyk and Park (2008), Partially collapsed Gibbs samplers,
JASA 103, 790–796.
"""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from pytensor.graph.basic import Variable

from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term


class Integral(Protocol):
    """A block of variables, and the `terms` that stand for all logps that read it."""

    @property
    def rvs(self) -> Sequence[Variable]: ...

    @property
    def terms(self) -> list[Term]: ...

    def log_conditional(self, point: Point) -> float:
        """The normalised log density of the block's own values, given the others."""

    def move(self, random: Randomness) -> Move:
        """The draw of the block from that conditional."""


class MarginalGraph(ModelGraph):
    """The graph `joint` without the block of `integral`."""

    def __init__(self, joint: ModelGraph, integral: Integral) -> None:
        replaced = joint.logps_reading(integral.rvs)
        vars(self).update(vars(joint), findings={})
        self.joint, self.integral, self._replaced = joint, integral, replaced

    def logps_reading(self, rvs: Sequence[Variable]) -> list[Term]:
        varying = self.varying(rvs)
        kept = [term for term in self.joint.logps_reading(rvs) if term not in self._replaced]
        return kept + [term for term in self.integral.terms if term.logp in varying]

    def owners_reading(self, rvs: Iterable[Variable]) -> list[Variable]:
        owners, hidden = (self.joint.owners_reading(x) for x in (rvs, self.integral.rvs))
        return owners if set(owners).isdisjoint(hidden) else list(dict.fromkeys(owners + hidden))

    def origin(self, rv: Variable) -> tuple[ModelGraph, Any]:
        return self.joint.origin(rv)

    def model_point(self, point: Point) -> Point:
        return self.joint.model_point(point)

    def log_integrated(self, point: Point) -> float:
        return self.joint.log_integrated(point) + self.integral.log_conditional(point)


def redraws(graph: ModelGraph, random: Randomness) -> list[Move]:
    """One for each block, the last to go first: it is drawn with the earlier ones still out."""
    moves = []
    while isinstance(graph, MarginalGraph):
        moves.append(graph.integral.move(random))
        graph = graph.joint
    return moves


@remembered
def without_leaves(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    """The graph without variables that no other reads. Their logps integrate to 1."""
    if not rvs:
        return graph
    logps, pruned = graph.logps, copy.copy(graph)
    pruned.logps, pruned.findings = {x: logp for x, logp in logps.items() if x not in rvs}, {}
    return pruned
