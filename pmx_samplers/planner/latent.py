"""The rule for a Gaussian block under another likelihood, or a path with many scales."""

from collections.abc import Sequence
from contextlib import suppress

import pymc as pm
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp

from pmx_samplers.core.marginal import without_leaves
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import op_of
from pmx_samplers.planner.awkward import is_jumpy
from pmx_samplers.planner.discrete import leaves_of
from pmx_samplers.planner.plan import MAX_REJECTION_DIMENSION, Choice, Plan
from pmx_samplers.samplers.categorical.analysis import CALL_COST
from pmx_samplers.samplers.gaussian.analysis import is_gaussian
from pmx_samplers.samplers.latent_gaussian.adaptation import proposals_for
from pmx_samplers.samplers.latent_gaussian.analysis import LatentBlock, latent_block
from pmx_samplers.samplers.latent_gaussian.step import LatentGaussian

_MOST_HYPERPARAMETERS, _MOST_IF_TIED = 6, 10
_FEW = 4  # values that are better moved as hyperparameters than as a block
_LONG = 50  # values that make a path, even with a fixed prior
_FACTOR_BUDGET = 6000  # the arithmetic of a sweep's factorisations, in passes over the logp

# Effective draws per draw that a trial has to show: for a path or a map, on which NUTS is slow;
# for independent effects, with the cheapest sweep; and at most.
_LEAST_IF_TIED, _LEAST, _ENOUGH = 0.04, 0.18, 0.6
_TIED = (pm.CAR, pm.ICAR, PrecisionMvNormal, RandomWalkRV, AutoRegressiveRV, CumOp)


def carry_latent_block(plan: Plan) -> None:
    """With all that governs it; and with all else, if the model is smooth."""
    leaves = leaves_of(plan) if plan.is_smooth else []
    graph = without_leaves(plan.graph, leaves)
    rvs = [rv for rv in plan.open if "float" in rv.dtype and rv not in leaves]
    if not (block := _largest_block(plan, graph, rvs)):
        return
    near = rvs if plan.is_smooth else plan.neighbours(block.rvs)
    hyper = [rv for rv in rvs if rv in near and rv not in block.rvs]
    if not _is_latent(plan, block, hyper) or any(is_jumpy(plan, x) for x in [*block.rvs, *hyper]):
        return
    layout, size = block.layout.describe(), plan.graph.size(hyper)
    if size > (most := _MOST_IF_TIED if _is_tied(block) else _MOST_HYPERPARAMETERS):
        plan.blame(
            block.rvs,
            f"LatentGaussian would have {size} hyperparameters ({names_of(hyper)}), and beyond "
            f"{most} NUTS is faster",
        )
    elif (cost := _cost(graph, block, hyper, proposals_for(size))) > _FACTOR_BUDGET:
        plan.blame(block.rvs, f"its precision ({layout}) costs more to factor than NUTS does")
    else:
        slowness = max(1.0, (2 + proposals_for(size)) / 4) * (1 + cost / 200)
        least = _LEAST_IF_TIED if _is_tied(block) else min(_LEAST * slowness, _ENOUGH)
        path = f"through a Gaussian stand-in: {layout}"
        plan.take(Choice(LatentGaussian, block.rvs, path, (), leaves, hyper, least))


def _largest_block(plan: Plan, graph: ModelGraph, rvs: Sequence[Variable]) -> LatentBlock | None:
    """The largest variable, and all that leave its sites whole, as a log scale would not."""
    rvs = [rv for rv in rvs if is_gaussian(rv) or isinstance(rv.owner.op, pm.Flat)]
    rvs.sort(key=lambda rv: -plan.graph.size([rv]))

    def grown(block: LatentBlock | None, more: list[Variable]) -> LatentBlock | None:
        with suppress(UnsupportedModelError):
            found = latent_block(graph, [*block.rvs, *more] if block else more)
            old, new = (set(x.sites.arrays) for x in (block or found, found))
            if old == new or (old < new and plan.graph.size(more[-1:]) > _FEW):
                return found
        return None

    if plan.graph.size(rvs) <= _FEW or not (block := grown(None, rvs[:1])):
        return None
    if whole := grown(block, rvs[1:]):  # the usual case
        return whole
    for rv in rvs[1:]:
        block = grown(block, [rv]) or block
    return block


def _is_latent(plan: Plan, block: LatentBlock, hyper: Sequence[Variable]) -> bool:
    """Unlike the coefficients of a small regression, or a block that the Gibbs steps serve."""
    size = plan.graph.size(block.rvs)
    if not block.sites.size:
        is_held = plan.is_hierarchical or not set(hyper).isdisjoint(plan.awkward)
        return (
            is_held and _is_tied(block) and size > plan.graph.size(hyper) > MAX_REJECTION_DIMENSION
        )
    is_governed = not set(hyper).isdisjoint(plan.graph.parents([block.precision]))
    return size > (_FEW if is_governed else _LONG)


def _cost(graph: ModelGraph, block: LatentBlock, hyper: list[Variable], proposals: int) -> float:
    passes = max(graph.work(term.logp, [*block.rvs, *hyper]) for term in graph.terms(block.rvs))
    each = block.layout.cost + graph.work(block.precision, hyper)
    return max(proposals, 1) * each / (passes + 10 * CALL_COST)


def _is_tied(block: LatentBlock) -> bool:
    """Whether the prior makes each element lean on its neighbours."""
    return any(isinstance(op_of(x), _TIED) for x in [*block.rvs, *ancestors(block.sites.arrays)])
