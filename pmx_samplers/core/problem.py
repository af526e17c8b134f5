"""A model as the samplers see it when they are asked for candidates: what depends on what."""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, reduce
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.dependence.smoothness import has_jumps, is_stepwise
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import kind_of, whole_of
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import (
    ValueSources,
    has_fixed_shape,
    nodes_up_to,
    op_of,
    scalar_op,
    shape_of,
    size_of,
)

MANY = 8
"""Components or effects that are enough for a funnel, beside labels."""

_TIED = (pm.CAR, pm.ICAR, PrecisionMvNormal, RandomWalkRV, AutoRegressiveRV)


class Problem:
    """The `variables` of a graph that has no childless ones.

    Attributes
    ----------
    parts
        For a variable, all those of its part of the model. The parts are independent.
    refusals
        For a variable, why the exact step of its kind does not take it.
    failed
        The kinds of step of which one could not be built or run.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        self.variables = [rv for rv in graph.inputs if rv in graph.logps and graph.size([rv])]
        self.parts = {rv: part for part in linked_groups(graph, self.variables) for rv in part}
        self.refusals: dict[Variable, str] = {}
        self.failed: set[type] = set()
        self._sources = ValueSources(graph.model.basic_RVs)
        self._blanket, self._links = cache(self._blanket_of), cache(self._links_of)
        self.jumps, self._is_bilinear = cache(self._jumps_of), cache(self._is_bilinear_of)

    def attempt(
        self, analysis: Callable[..., Any], *arguments: Any, blame: Sequence[Variable] = ()
    ) -> Any:
        """The result of an analysis of the graph, or None. The first refusal stands for `blame`."""
        try:
            return analysis(self.graph, *arguments)
        except UnsupportedModelError as refusal:
            for rv in blame:
                self.refusals.setdefault(rv, str(refusal))
            return None

    @cached_property
    def is_smooth(self) -> bool:
        """Whether NUTS could have the whole model."""
        return not any(
            is_discrete(rv) or self.jumps(rv) == "steps" or self.has_walls(rv)
            for rv in self.variables
        )

    def has_walls(self, rv: Variable) -> bool:
        """Whether a Potential bounds each of its many elements, as it does a probit's normals."""
        graph, x = self.graph, self.graph.inputs[rv]
        for term in graph.terms([rv]) if size_of(x) >= 2 * MANY else ():
            guard = term.owner in graph.model.potentials and as_guarded(term.logp)
            if guard and guard[2] not in graph.varying([rv]) and size_of(term.logp) == size_of(x):
                return True
        return False

    def markov_blanket(self, rvs: Sequence[Variable]) -> list[Variable]:
        """The other variables that share an addend of the logp with these."""
        found = set().union(*map(self._blanket, rvs)).difference(rvs)
        return [rv for rv in self.variables if rv in found]

    def dependence(self, one: Variable, other: Variable) -> str:
        """How two variables of one addend hold each other back, as a key of the policy's delays."""
        if self._is_parent(other, one):
            one, other = other, one
        is_parent, size = self._is_parent(one, other), self.graph.size
        if is_parent and is_discrete(other):
            return "weights of many" if self.is_many_weights(one) else "prior of labels"
        if not (is_parent or any(self._sources(other) & bits for bits in self._links(one)[0])):
            return "location and scale"
        are_real = not (is_parent or is_discrete(one) or is_discrete(other))
        if are_real and (self._is_bilinear(one) or self._is_bilinear(other)):
            return "loadings and scores"
        if not (is_discrete(one) or is_discrete(other)) and self.has_local_scales([one, other]):
            return "local scales"
        if not (is_discrete(one) or is_discrete(other)) and size([one]) != size([other]):
            larger = max(one, other, key=lambda rv: size([rv]))
            if self.has_local_scales(
                [x for x in self._blanket(larger) if size([x]) == size([larger])]
            ):
                return "global scale"
        if is_discrete(one) == is_discrete(other):
            return "tied labels" if is_discrete(one) else "funnel" if is_parent else "one parameter"
        labels, values = (one, other) if is_discrete(one) else (other, one)
        return "labels" if size([labels]) > size([values]) else "choice"

    def has_local_scales(self, rvs: Sequence[Variable]) -> bool:
        """Whether one of these has a positive element for each of another variable's many."""
        size, transforms = self.graph.size, self.graph.model.rvs_to_transforms
        return any(
            size([x]) == size([rv]) and not transforms[x]
            for rv in rvs
            if transforms[rv]
            and size([rv]) >= max(2 * MANY, *(size([x]) for x in self._blanket(rv)))
            for x in self._blanket(rv)
            if self._is_parent(rv, x) or any(self._sources(rv) & y for y in self._links(x)[1])
        )

    def has_funnel(self, block: Sequence[Variable], others: Iterable[Variable]) -> bool:
        """Whether one of the others is in the prior of the block's effects, or multiplies them."""
        others = set(others)
        for rv in block:
            for other in others & self._blanket(rv):
                is_factor = any(self._sources(other) & bits for bits in self._links(rv)[1])
                is_fewer = self.graph.size([other]) < self.graph.size([rv])
                is_alone = self.graph.size([rv]) == 1 and len(self._blanket(other)) < 3
                if (self._is_parent(other, rv) and not is_alone) or (is_factor and is_fewer):
                    return True
        return False

    def is_many_weights(self, rv: Variable) -> bool:
        """Whether it gives the weights of so many components that some are all but empty."""
        is_stick = isinstance(op_of(rv), pm.Beta) and self._links(rv)[2]
        is_weights = is_stick or isinstance(op_of(rv), pm.Dirichlet | pm.StickBreakingWeights)
        return is_weights and max(shape_of(self.graph.inputs[rv])[-1:], default=1) >= MANY

    def is_path(self, rv: Variable) -> bool:
        """Whether the prior makes each element lean on its neighbours, as on a path or a map."""
        return isinstance(op_of(rv), _TIED) or self._links(rv)[2]

    def alike(self, first: Variable, rvs: Sequence[Variable]) -> list[list[Variable]]:
        """The group of linked variables with the `first`, and those of the same distributions.

        A model that is written in a loop has many, and planning each would take exponential time.
        """
        groups = linked_groups(self.graph, rvs)
        kinds = [{kind_of(rv) for rv in [*group, *self.markov_blanket(group)]} for group in groups]
        own = next(kind for kind, group in zip(kinds, groups, strict=True) if first in group)
        return [group for kind, group in zip(kinds, groups, strict=True) if kind == own]

    def _blanket_of(self, rv: Variable) -> set[Variable]:
        return set(self.graph.parents([term.logp for term in self.graph.terms([rv])]))

    def _is_bilinear_of(self, rv: Variable) -> bool:
        """Whether each of its many elements is multiplied by many of another variable's."""
        graph, own = self.graph, self.graph.size([rv])
        for x in ancestors([term.logp for term in graph.terms([rv])] if own >= 2 * MANY else []):
            if has_fixed_shape(x) and (
                isinstance(op_of(x), Dot) or isinstance(scalar_op(x), ps.Mul)
            ):
                sides = [graph.parents([y]) for y in x.owner.inputs]
                others = [y for side in sides if rv not in side for y in side if not is_discrete(y)]
                is_outer = 2 * MANY <= graph.size(others) <= size_of(x) / 2 >= own
                if is_outer and any(rv in side for side in sides):
                    return True
        return False

    def _jumps_of(self, rv: Variable) -> str:
        """'steps' if no gradient shows what the data say of it; 'jumps' if it misses some."""
        graph = self.graph
        terms = [
            term for term in graph.logps_reading([rv]) if has_jumps(term.logp, graph.varying([rv]))
        ]
        if is_discrete(rv) or not terms:
            return ""
        logps = [term.logp for term in graph.logps_reading([rv]) if term.owner is not rv]
        in_data = any(term.owner not in [rv, *graph.model.potentials] for term in terms)
        return (
            "steps" if in_data and all(is_stepwise(x, graph.inputs[rv]) for x in logps) else "jumps"
        )

    def _links_of(self, rv: Variable) -> tuple[list[int], list[int], bool]:
        """The sources of its children's parameters, and of its factors; whether it is summed up."""
        bit, potentials = self._sources(rv), self.graph.model.potentials
        children = self.graph.children(rv)
        # The parameters of a count trade off, as trials and their chance do.
        wholes = [x for x in children if x in potentials or is_discrete(x)]
        inputs = [
            y for x in children for y in ([x] if x in potentials else whole_of(x).owner.inputs)
        ]
        parameters = [x for x in inputs if self._sources(x) & bit]
        nodes = [
            x for x in nodes_up_to(parameters, self._random) if self._sources(x.outputs[0]) & bit
        ]
        products = [node for node in nodes if isinstance(scalar_op(node.outputs[0]), ps.Mul)]
        factors = [
            bits for node in products for bits in map(self._sources, node.inputs) if not bits & bit
        ]
        is_summed = any(isinstance(node.op, CumOp) for node in nodes)
        together = [
            reduce(operator.or_, map(self._sources, x.owner.inputs)) for x in wholes if x.owner
        ]
        return [*map(self._sources, parameters), *together], factors, is_summed

    @cached_property
    def _random(self) -> set[Variable]:
        return set(self.graph.model.basic_RVs)

    def _is_parent(self, parent: Variable, child: Variable) -> bool:
        return any(self._sources(x) & self._sources(parent) for x in child.owner.inputs)


def is_discrete(rv: Variable) -> bool:
    """Whether its values are integers."""
    return "float" not in rv.dtype
