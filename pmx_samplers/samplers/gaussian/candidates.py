"""What PrecisionGibbs offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly, is_linear
from pmx_samplers.samplers.gaussian.blocks import burden, gaussian_block, has_gaussian_prior
from pmx_samplers.samplers.gaussian.step import PrecisionGibbs


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """The Gaussian block, given all else."""
    if is_discrete(first):
        return
    rvs, assembly = gaussian_block(problem, first, rest)
    if assembly and first in rvs:
        cost = assembly.cost + evaluation_cost(problem.graph, rvs)
        yield Candidate(
            PrecisionGibbs,
            rvs,
            assembly.describe(),
            cost,
            slowed_by=["sub-blocks"] * bool(assembly.sub_blocks),
            burden=burden(assembly),
        )
    elif is_linear(problem.graph, first) and has_gaussian_prior(first):
        problem.attempt(gaussian_assembly, [first], blame=[first])
        problem.attempt(gaussian_assembly, [*rvs, first], blame=[first])
