"""What RatioOfUniforms and PiecewiseRejection offer the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.graph.dependence.colouring import colour_terms
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.collapsing import marginals
from pmx_samplers.samplers.rejection.piecewise import PiecewiseRejection
from pmx_samplers.samplers.rejection.ratio_of_uniforms import COMFORTABLE_DIMENSION, RatioOfUniforms

_AROUND = 1500  # the cost of a proposal beside that of the logp, with its share of all searches
_SEARCH = 6  # factorisations in the search for a box, for each draw of a usual run
_QUICK = 20_000  # the cost of one, up to which nobody notices that search
_PIECEWISE = 300  # evaluations for the bins of one colour


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """A box on each marginal of few dimensions; and bins for a variable that no gradient serves."""
    graph = problem.graph
    for rvs, collapse in marginals(problem, first, rest):
        if (size := graph.size(rvs)) <= COMFORTABLE_DIMENSION:
            jumps = min(size, 2) * any(map(problem.jumps, rvs))
            each = _AROUND + evaluation_cost(graph, rvs) + collapse.cost
            yield Candidate(
                RatioOfUniforms,
                rvs,
                f"rejection, d = {size}{collapse.each}",
                2 * (2.5 if collapse.each else 3) ** size * each  # a marginal is nearer to normal
                + _SEARCH * max(collapse.cost - _QUICK, 0) * bool(collapse.each),
                collapse.rvs,
                slowed_by=[*collapse.slowed_by(problem, rvs), *["discontinuity"] * jumps],
                is_generic=not collapse.rvs,
                burden=f"rejection would have to take {size} values ({names_of(rvs)})"
                if 3**size > collapse.cost / _AROUND
                else collapse.burden,
            )
    if not is_discrete(first) and (problem.jumps(first) or problem.failed):
        colours = colour_terms(graph, [first], graph.terms([first]))[1].count
        cost = _PIECEWISE * colours * evaluation_cost(graph, [first])
        path, tied = (
            "rejection under bins, an element at a time",
            ["discontinuity", *["one parameter"] * (colours > 1)],
        )
        yield Candidate(PiecewiseRejection, [first], path, cost, slowed_by=tied, is_generic=True)
