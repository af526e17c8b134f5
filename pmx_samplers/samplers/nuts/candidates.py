"""What CompiledNUTS offers the planner, and what any NUTS is estimated to take."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

from pytensor.graph.basic import Variable

from pmx_samplers._compat import nutpie_is_default
from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import GRADIENT, MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import MANY, Problem, is_discrete
from pmx_samplers.core.totals import smooth_conditional
from pmx_samplers.samplers.collapsing import Collapse, marginals
from pmx_samplers.samplers.nuts.step import CompiledNUTS

_STATS_COST = 7 * MOVE_COST


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """On each marginal that has a gradient. It is no match for nutpie where that can run."""
    if problem.is_smooth and nutpie_is_default():
        return
    for rvs, collapse in marginals(problem, first, rest):
        if CompiledNUTS in problem.failed:  # only then is it worth deriving each one's gradient
            rvs = [rv for rv in rvs if problem.attempt(smooth_conditional, [rv], blame=[rv])]
        if rvs and not collapse.each:
            yield nuts(problem, rvs, collapse)


def nuts(
    problem: Problem, rvs: Sequence[Variable], collapse: Collapse, overhead: float = 0.0
) -> Candidate:
    """With this `overhead` of each gradient.

    A trajectory grows as the fourth root of the dimension (Beskos et al. 2013), and again with
    each path or map, whose precision is badly conditioned.
    """
    graph = problem.graph
    steps = 6 * graph.size(rvs) ** 0.25
    steps *= math.prod(sorted(graph.size([rv]) ** 0.3 for rv in filter(problem.is_path, rvs))[-3:])
    gradient = overhead + GRADIENT * (evaluation_cost(graph, rvs) + collapse.cost)
    slowed_by = ["trajectory", *collapse.slowed_by(problem, rvs)]
    least = MANY * any(map(is_discrete, collapse.rvs))
    effects = [rv for rv in rvs if graph.size([rv]) >= least]
    slowed_by += ["trajectory in a funnel"] * problem.has_funnel(effects, rvs)
    funnels = (rv for rv in effects if graph.size([rv]) >= MANY and problem.has_funnel([rv], rvs))
    slowed_by += ["three funnels"] * (len(list(islice(funnels, 3))) == 3)
    slowed_by += ["local scales"] * problem.has_local_scales(rvs)
    slowed_by += ["discontinuity"] * 2 * (not problem.is_smooth and any(map(problem.jumps, rvs)))
    slowed_by += ["discontinuity"] * 3 * any(map(problem.has_walls, rvs))
    return Candidate(
        CompiledNUTS,
        rvs,
        f"NUTS, d = {graph.size(rvs)}",
        _STATS_COST + steps * gradient,
        collapse.rvs,
        slowed_by=slowed_by,
        is_generic=not collapse.rvs,
        can_merge=True,
    )
