"""What could be integrated out of a step, and at what cost, as the samplers tell the planner."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from pytensor.graph.basic import Variable

from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.errors import attempt
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.multimodal.analysis import FEW_CHOICES
from pmx_samplers.samplers.categorical.stepwise import block_conditional
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.conjugate.choice import conjugate_among
from pmx_samplers.samplers.gaussian.assembly import Assembly
from pmx_samplers.samplers.gaussian.blocks import burden, gaussian_block


class Collapse(NamedTuple):
    """Variables to integrate out, and the `cost` that this adds to each evaluation of the logp."""

    rvs: Sequence[Variable]
    cost: float
    each: str = ""  # what an evaluation then takes, in words
    burden: str = ""

    def slowed_by(self, problem: Problem, rvs: Sequence[Variable]) -> list[str]:
        """A sum over a few choices is a mixture, in which each may have a mode of its own.

        Of many components some are all but empty, and each of those makes a funnel.
        """
        graph, choices = problem.graph, list(filter(is_discrete, self.rvs))
        if choices and any(map(problem.is_many_weights, rvs)):
            return ["many components"]
        if not 0 < graph.size(choices) <= min(graph.size(rvs), FEW_CHOICES):
            return []
        return ["modes" if graph.size(rvs) <= 3 * FEW_CHOICES else "choice"]


def continuous_collapses(
    problem: Problem, rvs: Sequence[Variable], rest: Sequence[Variable]
) -> Iterator[Collapse]:
    """Those among the `rest` and in the Markov blanket of `rvs`: conjugate, or a Gaussian block."""
    graph, near = problem.graph, set(problem.markov_blanket(rvs)).intersection(rest)
    conjugate = conjugate_among(graph, [rv for rv in rest if rv in near])
    if conjugate and attempt(conjugate_conditional, graph, conjugate):
        yield Collapse(conjugate, 2 * evaluation_cost(graph, conjugate))
    block, assembly = gaussian_block(problem, rvs[0], rest)
    if assembly and not assembly.sub_blocks and not near.isdisjoint(block):
        yield _factored(graph, block, assembly)


def marginals(
    problem: Problem, first: Variable, rest: Sequence[Variable]
) -> Iterator[tuple[list[Variable], Collapse]]:
    """Continuous variables, each with what may be integrated out of their step. One is `first`."""
    graph, reals = problem.graph, [rv for rv in rest if not is_discrete(rv)]
    # A variable may be taken again although an earlier step has drawn it.
    others = [rv for rv in problem.parts[first] if not is_discrete(rv)]
    if is_discrete(first):
        sets = [reals] if reals == others else [reals, others]
        for collapse, among in product(_sums(problem, first, rest), sets):
            if rvs := _with_ties(problem, _near(problem, collapse.rvs, among), among):
                yield rvs, collapse
        return
    block, assembly = gaussian_block(problem, first, others)
    conjugate = conjugate_among(graph, others)
    effects = [rv for rv in conjugate if not set(graph.parents([graph.folded(rv)])) <= {rv}]
    if effects and not attempt(conjugate_conditional, graph, effects):
        effects = _near(problem, [first], effects)
    is_free = effects and attempt(conjugate_conditional, graph, effects)
    found = [Collapse(effects, 2 * evaluation_cost(graph, effects))] if is_free else []
    if assembly and not assembly.sub_blocks:
        found.append(_factored(graph, block, assembly))
    for collapse in found:
        rvs = _near(problem, collapse.rvs, reals)
        if rvs and first in [*rvs, *collapse.rvs]:
            yield rvs, collapse
    closed = {*block, *conjugate}
    own = [rv for rv in reals if rv not in closed]
    rough = [rv for rv in own if problem.jumps(rv)]
    smooth = [rv for rv in own if rv not in rough]
    tied = [rv for rv in _with_ties(problem, smooth or [first], reals) if rv not in rough]
    for subset in dict.fromkeys(map(tuple, (own, rough, smooth, tied, reals))):
        if first in subset:
            yield list(subset), Collapse([], 0.0)


def _factored(graph: ModelGraph, block: list[Variable], assembly: Assembly) -> Collapse:
    each = f"; each evaluation: {assembly.describe()}"
    return Collapse(block, assembly.cost + evaluation_cost(graph, block), each, burden(assembly))


def _sums(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Collapse]:
    """Over the groups that are like that of `first`, and over all that can be summed."""
    graph, discrete, costs = problem.graph, list(filter(is_discrete, rest)), {}
    for group in linked_groups(graph, discrete):
        found = problem.markov_blanket(group) and attempt(block_conditional, graph, group)
        if found and found.is_exact:
            costs[group[0]] = group, found.cost(graph)
        elif first in group:
            return
    for heads in dict.fromkeys([(*(x[0] for x in problem.alike(first, discrete)),), (*costs,)]):
        chosen = [costs[head] for head in heads if head in costs]
        yield Collapse([rv for group, _ in chosen for rv in group], sum(x for _, x in chosen))


def _near(problem: Problem, rvs: Sequence[Variable], among: Sequence[Variable]) -> list[Variable]:
    blanket = set(problem.markov_blanket(rvs))
    return [rv for rv in among if rv in blanket]


def _with_ties(
    problem: Problem, rvs: Sequence[Variable], among: Sequence[Variable]
) -> list[Variable]:
    """With all that they hold back, and all that those do."""
    tied, new, rest = set(rvs), list(rvs), set(among)
    while new:
        new = [rv for rv in problem.markov_blanket(new) if rv in rest and rv not in tied]
        tied.update(new)
    return [rv for rv in among if rv in tied]
