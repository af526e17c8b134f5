"""What ElementwiseGibbs offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import MOVE_COST
from pmx_samplers.core.problem import MANY, Problem, is_discrete
from pmx_samplers.errors import attempt
from pmx_samplers.graph.ops import size_of
from pmx_samplers.samplers.elementwise.analysis import centred_conditionals
from pmx_samplers.samplers.elementwise.directions import directions
from pmx_samplers.samplers.elementwise.step import ElementwiseGibbs
from pmx_samplers.samplers.gaussian.blocks import gaussian_block, has_gaussian_prior

_PASSES = 4  # the cost of a move, in evaluations of its terms, with its share of the directions


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """All reals that are left; or those with many elements, beside the block that they govern."""
    graph, reals = problem.graph, [rv for rv in rest if not is_discrete(rv)]
    large = [rv for rv in reals if graph.size([rv]) >= 2 * MANY]
    if is_discrete(first) or not large:
        return
    block = gaussian_block(problem, first, problem.parts[first])[0]
    others = [
        [rv for rv in large if rv not in block],
        [x for x in large if not has_gaussian_prior(x)],
    ]
    for rvs in dict.fromkeys(map(tuple, (reals, *others))):
        if first not in rvs or any(map(problem.is_path, rvs)):
            continue
        if any(map(is_discrete, blanket := problem.markov_blanket(rvs))):
            continue  # labels are better summed out, and may read all elements
        near = tuple(filter(has_gaussian_prior, blanket))
        views, found = attempt(centred_conditionals, graph, rvs, near) or ((), [])
        is_coloured = any(size_of(x.direction.t) < graph.size(x.direction.moved) for x in found)
        if (
            count := max((len(x.elements) for x in found), default=0)
        ) >= 2 * MANY and not is_coloured:
            few = [rv for rv in rvs if rv not in large]
            slowed_by = ["elementwise", *["one at a time"] * (len(found) > 1)]
            slowed_by += ["scales of elements"] * problem.has_funnel(large, few)
            yield Candidate(
                ElementwiseGibbs,
                rvs,
                f"up to {count:,} independent groups at once, with shifts and stretches",
                sum(
                    8 * MOVE_COST + (_PASSES + min(x.elements.shape[1], MANY)) * x.cost
                    for x in found
                ),
                options={"interweave": near} if views else {},
                slowed_by=slowed_by,
                is_generic=count < 25 * MANY,
                # Alone, it would hold their effects at 0, where local scales are improper.
                needs_trial=not (blanket and problem.has_local_scales(rvs)),
            )


def shared_directions(problem: Problem, steps: Sequence[Sequence[Variable]]) -> list[Variable]:
    """The variables of the directions that move many elements, and that none of the `steps` has."""
    graph = problem.graph
    reals = list(dict.fromkeys(rv for own in steps for rv in own))
    if not any(graph.size([rv]) >= 2 * MANY for rv in reals):
        return []
    moved = [
        x.direction.moved
        for x in directions(graph, reals)
        if graph.size(x.direction.moved) >= 2 * MANY
        and not any(x.direction.moved.keys() <= set(own) for own in steps)
    ]
    return [rv for rv in reals if any(rv in x for x in moved)]
