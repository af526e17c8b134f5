"""What LatentGaussian offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import GRADIENT, MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import MANY, Problem, is_discrete
from pmx_samplers.errors import attempt, most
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
    """The largest block of Gaussian priors, with its Markov blanket or the small part of that."""
    graph, reals = problem.graph, [rv for rv in rest if not is_discrete(rv)]
    if is_discrete(first) or not (rvs := _block(problem, first, reals)):
        return
    if problem.failed and rvs == gaussian_block(problem, first, rest)[0]:
        return  # it would meet the arithmetic on which the exact step has failed
    blanket = set(problem.markov_blanket(rvs))
    hyper = [rv for rv in reals if rv not in rvs and (rv in blanket or problem.is_smooth)]
    few = [rv for rv in hyper if graph.size([rv]) < 2 * MANY]
    for own in dict.fromkeys(map(tuple, (hyper, few))):
        if first in [*rvs, *own] and (found := attempt(_candidate, problem, rvs, list(own))):
            yield found


def _candidate(problem: Problem, rvs: list[Variable], hyper: list[Variable]) -> Candidate | None:
    graph, both = problem.graph, [*rvs, *hyper]
    if graph.size(hyper) > MAX_HYPERPARAMETERS or any(
        problem.jumps(x) or problem.has_walls(x) for x in both
    ):
        return None
    is_generic = not (problem.has_funnel(rvs, hyper) or any(map(problem.is_path, rvs)))
    if is_generic and not problem.is_smooth:
        return None  # a plain regression beside other steps, which NUTS serves with less to compile
    _, turns, times, _ = latent_sweep(graph, rvs, hyper)
    costs = sorted(map(_cost, turns), key=lambda pair: -pair[0])
    size, dearest = max(turn.graph.size(turn.hyperparameters) for turn in turns), costs[0][1]
    path = "; ".join(dict.fromkeys(assembly.describe() for _, assembly in costs))
    is_exact = all(attempt(gaussian_assembly, turn.graph, turn.block) for turn in turns)
    if not is_exact:
        path = f"through a Gaussian approximation: {path}"
    return Candidate(
        LatentGaussian,
        rvs,
        f"{len(turns)} blocks in turn, {path}" if len(turns) > 1 else path,
        times * sum(cost for cost, _ in costs),
        options={"hyperparameters": hyper},
        slowed_by=[
            "proposals of scales" if is_exact else "approximation",
            *["hyperparameter"] * size,
        ],
        is_generic=is_generic,
        needs_trial=True,
        burden=burden(dearest)
        if dearest.cost > _STEPS * evaluation_cost(graph, both)
        else f"LatentGaussian would have {size} hyperparameters ({names_of(hyper)})" * (size > 1),
    )


def _cost(turn: Turn) -> tuple[float, Assembly]:
    graph, hyper = turn.graph, turn.hyperparameters
    is_exact = attempt(gaussian_assembly, graph, turn.block) is not None
    assembly, logp = block_assembly(graph, turn.block), evaluation_cost(graph, turn.block + hyper)
    again = assembly.cost - assembly.cost_of_weights * (not is_exact)  # those are then numbers
    proposals = max(proposals_for(graph.size(hyper)), 1)
    cost = 4 * MOVE_COST + assembly.cost - again + proposals * (again + logp)
    if isinstance(graph, Reduced):
        cost += evaluation_cost(graph.outer, turn.block)
    if is_exact:
        return cost + assembly.cost + logp, assembly
    return cost + _STEPS * (GRADIENT * logp + assembly.layout.size), assembly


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
