"""What ConjugateGibbs offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.samplers.conjugate.choice import (
    are_independent,
    closed_form,
    conjugate_among,
    has_conjugate_prior,
)
from pmx_samplers.samplers.conjugate.step import ConjugateGibbs
from pmx_samplers.samplers.gaussian.blocks import has_gaussian_prior


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """All that have a closed form."""
    if is_discrete(first) or not has_conjugate_prior(problem.graph, first):
        return
    if problem.attempt(closed_form, [first], blame=[] if has_gaussian_prior(first) else [first]):
        rvs = conjugate_among(problem.graph, rest)
        cost, in_turn = evaluation_cost(problem.graph, rvs), not are_independent(problem.graph, rvs)
        yield Candidate(
            ConjugateGibbs, rvs, "closed form, O(n)", cost, in_turn=in_turn, can_merge=True
        )
