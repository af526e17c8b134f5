"""What LatentGaussian offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import GRADIENT, MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.errors import UnsupportedModelError, attempt, most
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly
from pmx_samplers.samplers.gaussian.assembly import Assembly
from pmx_samplers.samplers.gaussian.blocks import burden, gaussian_block, has_gaussian_prior
from pmx_samplers.samplers.gaussian.centring import centred
from pmx_samplers.samplers.gaussian.statistics import Reduced
from pmx_samplers.samplers.gaussian.turns import Turn
from pmx_samplers.samplers.latent_gaussian.adaptation import proposals_for
from pmx_samplers.samplers.latent_gaussian.analysis import (
    MAX_HYPERPARAMETERS,
    block_assembly,
    blocks_of,
    latent_block,
    latent_sweep,
)
from pmx_samplers.samplers.latent_gaussian.step import LatentGaussian

_STEPS = 4  # of a trajectory of u
_FEW = 4  # values that are better moved as hyperparameters than as a block


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """The largest block with a Gaussian prior, with all of its Markov blanket that is left."""
    graph, reals = problem.graph, [rv for rv in rest if not is_discrete(rv)]
    if is_discrete(first) or not (rvs := _block(problem, first, reals)):
        return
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
    if not (found := attempt(latent_sweep, graph, rvs, hyper)):
        return
    try:
        costs = sorted(map(_cost, found.turns), key=lambda pair: -pair[0])
    except UnsupportedModelError:
        return
    assembly, is_split = costs[0][1], len(costs) > 1
    is_dear = assembly.cost > _STEPS * evaluation_cost(graph, both)
    structures = "; ".join(dict.fromkeys(x.describe() for _, x in costs))
    size = max(turn.graph.size(turn.hyperparameters) for turn in found.turns)
    yield Candidate(
        LatentGaussian,
        rvs,
        f"{len(costs)} blocks in turn, " * is_split
        + f"through a Gaussian approximation: {structures}",
        found.times * sum(cost for cost, _ in costs),
        options={"hyperparameters": hyper},
        slowed_by=["approximation", *["hyperparameter"] * size],
        is_generic=is_generic,
        burden=burden(assembly)
        if is_dear
        else f"LatentGaussian would have {size} hyperparameters ({names_of(hyper)})" * (size > 1),
    )


def _cost(turn: Turn) -> tuple[float, Assembly]:
    graph, hyper = turn.graph, turn.hyperparameters
    assembly, logp = block_assembly(graph, turn.block), evaluation_cost(graph, turn.block + hyper)
    cost = 4 * MOVE_COST + max(proposals_for(graph.size(hyper)), 1) * (assembly.cost + logp)
    passes = evaluation_cost(graph.outer, turn.block) if isinstance(graph, Reduced) else 0.0
    return cost + passes + _STEPS * (GRADIENT * logp + assembly.layout.size), assembly


def _block(problem: Problem, near: Variable, rvs: Sequence[Variable]) -> list[Variable]:
    rvs = sorted(filter(has_gaussian_prior, rvs), key=lambda rv: -problem.graph.size([rv]))
    if problem.graph.size(rvs) <= _FEW:
        return []
    graph = [problem.graph, *centred(problem.graph, rvs)][-1]
    if graph is problem.graph and gaussian_block(problem, near, rvs)[0] == rvs:
        return rvs
    *exact, last = blocks_of(graph, rvs)
    return [rv for block in exact for rv in block] + _approximable(graph, last)


def _approximable(graph: ModelGraph, rvs: list[Variable]) -> list[Variable]:
    if attempt(gaussian_assembly, graph, rvs):
        return rvs
    if not (smallest := attempt(latent_block, graph, rvs[:1])):
        return []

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

    return most(fits, rvs[1:], rvs[:1])
