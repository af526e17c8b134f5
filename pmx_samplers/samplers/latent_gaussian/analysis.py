"""A block with a Gaussian prior under any smooth likelihood, and its Gaussian approximation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.gradient import stable
from pmx_samplers.core.requirements import require_continuous
from pmx_samplers.core.totals import gradient_of, strict, total
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.quadratic import QuadraticForms
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule
from pmx_samplers.samplers.gaussian.analysis import not_gaussian
from pmx_samplers.samplers.gaussian.assembly import Assembly, Owned
from pmx_samplers.samplers.latent_gaussian.predictors import Predictors


@dataclass(frozen=True)
class LatentBlock:
    """The `assembly` of Ω and α, with the `predictors`' approximation for the likelihood."""

    rvs: Sequence[Variable]
    assembly: Assembly
    predictors: Predictors

    @property
    def is_exact(self) -> bool:
        """Whether the block is Gaussian given the rest."""
        return not self.predictors.likelihood


@dataclass(frozen=True)
class LatentConditional:
    """The `logp` of a block and its hyperparameters, and its `gradient` in the block if needed.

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
        return products + [(rvs[0], product) for product in found[-1].approximation()]

    return LatentBlock(rvs, Assembly(graph, rvs, products_of), found[-1])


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
        gradient = [] if block.is_exact else gradient_of(graph, graph.terms(rvs), inputs)
        slopes = block.predictors.gradient(nudges) if nudges.size else []
    except NoRule as obstacle:
        raise UnsupportedModelError(
            f"LatentGaussian needs the gradient of the logp in {names_of(rvs)}, and {obstacle}; "
            "use RatioOfUniforms or PiecewiseRejection, which need none"
        ) from None
    return LatentConditional(block, hyperparameters, logp, gradient, nudges, slopes)
