"""A block with a Gaussian prior under any smooth likelihood, and its Gaussian approximation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.gradient import stable
from pmx_samplers.core.requirements import require_continuous
from pmx_samplers.core.totals import gradient_of, strict, total
from pmx_samplers.core.views import View
from pmx_samplers.errors import UnsupportedModelError, WrongStepError, attempt
from pmx_samplers.graph.algebra.quadratic import QuadraticForms
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly, not_gaussian
from pmx_samplers.samplers.gaussian.assembly import Assembly, Owned
from pmx_samplers.samplers.gaussian.blocks import gaussian_blocks
from pmx_samplers.samplers.gaussian.centring import centred
from pmx_samplers.samplers.gaussian.turns import Turn, turns_of
from pmx_samplers.samplers.latent_gaussian.predictors import Predictors

MAX_HYPERPARAMETERS = 30

_ROUNDS = 8  # of a level and its volatility, which hold each other for ten to fifty


@dataclass(frozen=True)
class LatentBlock:
    """The `assembly` of Ω and α, with the `predictors`' approximation for the likelihood."""

    rvs: Sequence[Variable]
    assembly: Assembly
    predictors: Predictors


@dataclass(frozen=True)
class LatentConditional:
    """The `logp` of a block and its hyperparameters, and its `gradient` in the block.

    `slopes` is the likelihood's gradient in the predictors, with the `nudges` added to those.
    """

    block: LatentBlock
    hyperparameters: Sequence[Variable]
    logp: Variable
    gradient: list[Variable]
    nudges: np.ndarray
    slopes: list[Variable]


@remembered
def latent_block(
    graph: ModelGraph, rvs: Sequence[Variable], hyperparameters: Sequence[Variable] = ()
) -> LatentBlock:
    """The approximation for the conditional of these variables, or a refusal."""
    require_continuous(rvs, "LatentGaussian")
    varying, found = graph.varying(rvs), []

    def products_of(forms: QuadraticForms) -> list[Owned]:
        products, likelihood = [], []
        for term in graph.terms(rvs):
            try:
                products += [(term.owner, product) for product in forms(term.logp)]
            except NoRule as obstacle:
                if term.owner in rvs:
                    raise not_gaussian(graph, rvs, term.owner, obstacle) from None
                likelihood.append(term)
        found.append(Predictors(graph, likelihood, forms.affine, varying, hyperparameters))
        return products + [(likelihood[0].owner, x) for x in found[-1].approximation()]

    return LatentBlock(rvs, Assembly(graph, rvs, products_of), found[-1])


@remembered
def blocks_of(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """The variables as one block, or in several that take turns.

    A large block that is Gaussian given the others, as a level is given its volatility, goes apart
    unless their joint approximation would leave it exact.
    """
    exact = [rv for rv in rvs if graph.size([rv]) > MAX_HYPERPARAMETERS]
    fits = partial(attempt, gaussian_assembly, graph)
    if len(exact) < 2 or fits(rvs) or not any(fits([rv]) for rv in exact):
        return [list(rvs)]
    others = [rv for rv in rvs if not fits([rv])]
    for _ in rvs:  # with what is in their priors
        parents = graph.parents([graph.folded(rv) for rv in others])
        others = [rv for rv in rvs if rv in others or rv in parents]
    exact, joint = [rv for rv in rvs if rv not in others], attempt(latent_block, graph, rvs)
    if not exact or (joint and not any(x in graph.varying(exact) for x in joint.predictors.arrays)):
        return [list(rvs)]
    blocks = gaussian_blocks(graph, exact)
    others = [rv for rv in rvs if not any(rv in block for block in blocks)]
    return blocks + [others] * bool(others)


class Sweep(NamedTuple):
    """The `views` that centre the variables, the `turns` in the last, and how many `times`."""

    views: Sequence[View]
    turns: list[Turn]
    times: int
    has_sub_blocks: bool


@remembered
def latent_sweep(
    graph: ModelGraph, rvs: Sequence[Variable], hyperparameters: Sequence[Variable]
) -> Sweep:
    """Or a refusal."""
    graph = [graph, *(views := centred(graph, rvs))][-1]
    blocks = blocks_of(graph, rvs)
    turns = turns_of(graph, [block_assembly(graph, x) for x in blocks], hyperparameters)
    has_volatility = len(blocks) > 1 and not attempt(gaussian_assembly, graph, blocks[-1])
    return Sweep(views, turns, _ROUNDS if has_volatility else 1, len(turns) > len(blocks))


def block_assembly(graph: ModelGraph, rvs: Sequence[Variable]) -> Assembly:
    """That of their conditional if it is Gaussian, and else that of its approximation."""
    try:
        return gaussian_assembly(graph, rvs)
    except WrongStepError:
        return latent_block(graph, rvs).assembly


@remembered
def latent_conditional(
    graph: ModelGraph, rvs: Sequence[Variable], hyperparameters: Sequence[Variable] = ()
) -> LatentConditional:
    """The joint conditional of the block and these, or a refusal."""
    require_continuous(hyperparameters, "LatentGaussian")
    block, both = latent_block(graph, rvs, hyperparameters), [*hyperparameters, *rvs]
    logp = stable(total(graph, strict(graph, both, graph.logps_reading(both))), graph.fold)
    nudges = np.zeros(block.predictors.size)
    try:
        inputs = [graph.inputs[rv] for rv in rvs]
        gradient = gradient_of(graph, graph.terms(rvs), inputs) if rvs else []
        slopes = block.predictors.gradient(nudges) if nudges.size else []
    except NoRule as obstacle:
        raise UnsupportedModelError(
            f"LatentGaussian needs the gradient of the logp in {names_of(rvs)}, and {obstacle}; "
            "use RatioOfUniforms or PiecewiseRejection, which need none"
        ) from None
    return LatentConditional(block, hyperparameters, logp, gradient, nudges, slopes)
