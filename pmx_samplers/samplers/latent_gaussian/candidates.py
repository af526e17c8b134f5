"""What LatentGaussian offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import GRADIENT, MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.errors import attempt, most
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.gaussian.assembly import Assembly
from pmx_samplers.samplers.gaussian.blocks import burden, gaussian_block, has_gaussian_prior
from pmx_samplers.samplers.latent_gaussian.adaptation import proposals_for
from pmx_samplers.samplers.latent_gaussian.analysis import latent_block
from pmx_samplers.samplers.latent_gaussian.step import MAX_HYPERPARAMETERS, LatentGaussian

_STEPS = 4  # of a trajectory of u
_FEW = 4  # values that are better moved as hyperparameters than as a block


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """The largest block with a Gaussian prior, with all of its Markov blanket that is left."""
    graph, reals = problem.graph, [rv for rv in rest if not is_discrete(rv)]
    if is_discrete(first) or not (found := _block(problem, first, reals)):
        return
    rvs, assembly = found
    if problem.failed and rvs == gaussian_block(problem, first, rest)[0]:
        return  # it would meet the arithmetic on which the exact step has failed
    blanket = set(problem.markov_blanket(rvs))
    hyper = [rv for rv in reals if rv not in rvs and (rv in blanket or problem.is_smooth)]
    both, size = [*rvs, *hyper], graph.size(hyper)
    if first not in both or size > MAX_HYPERPARAMETERS or any(map(problem.jumps, both)):
        return
    is_generic = not (problem.has_funnel(rvs, hyper) or any(map(problem.is_path, rvs)))
    if is_generic and not problem.is_smooth:
        return  # a plain regression beside other steps, which NUTS serves with less to compile
    logp, solve = evaluation_cost(graph, both), assembly.pattern.nnz
    cost = max(proposals_for(size), 1) * (assembly.cost + logp) + _STEPS * (GRADIENT * logp + solve)
    is_dear = assembly.cost > _STEPS * logp
    yield Candidate(
        LatentGaussian,
        rvs,
        f"through a Gaussian approximation: {assembly.describe()}",
        4 * MOVE_COST + cost,
        options={"hyperparameters": hyper},
        slowed_by=["approximation", *["hyperparameter"] * size],
        is_generic=is_generic,
        burden=burden(assembly)
        if is_dear
        else f"LatentGaussian would have {size} hyperparameters ({names_of(hyper)})" * (size > 1),
    )


def _block(
    problem: Problem, near: Variable, rvs: Sequence[Variable]
) -> tuple[list[Variable], Assembly] | None:
    graph = problem.graph
    rvs = sorted(filter(has_gaussian_prior, rvs), key=lambda rv: -graph.size([rv]))
    if graph.size(rvs) <= _FEW:
        return None
    exact, assembly = gaussian_block(problem, near, rvs)
    if assembly and exact == rvs:
        return exact, assembly
    if not (smallest := attempt(latent_block, graph, rvs[:1])):
        return None

    def fits(more: list[Variable]) -> bool:
        """They have to leave the linear predictors whole, as a log scale would not."""
        found = attempt(latent_block, graph, more)
        old, new = (set(x.predictors.arrays) if x else set() for x in (smallest, found))
        if not found or not old <= new:
            return False
        alone = [
            rv
            for rv in more
            if graph.size([rv]) <= _FEW and not any(x in graph.varying([rv]) for x in old)
        ]
        large = graph.varying([rv for rv in more if rv not in alone])
        return all(x in large for x in new) or graph.size(more) == len(more)

    block = latent_block(graph, most(fits, rvs[1:], rvs[:1]))
    return list(block.rvs), block.assembly
