"""The log density of a block of variables with a Gaussian block integrated out."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.density import total
from pmx_samplers.conditionals.gaussian import GaussianConditional, gaussian_conditional
from pmx_samplers.conditionals.graph.ops import positions
from pmx_samplers.conditionals.model import ModelGraph, names_of
from pmx_samplers.conditionals.program import Program
from pmx_samplers.distributions.ops import BandedOp
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.kernels import bordered


class BorderedMean(BandedOp):
    """(bands, coupling, corner, α) → Ω⁻¹α and log det Ω, which is +inf unless Ω is definite."""

    kernel = bordered.mean_and_log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[-1], ()]


def integrable(
    graph: ModelGraph, rvs: Sequence[Variable], block: Sequence[Variable]
) -> GaussianConditional:
    """The conditional of a block that is to be integrated out of `rvs`, or a refusal."""
    try:
        return gaussian_conditional(graph, block)
    except UnsupportedModelError as obstacle:
        refusal = f"{names_of(block)} cannot be integrated out of {names_of(rvs)}"
        raise UnsupportedModelError(f"{refusal}: {obstacle}") from None


def marginal_density(
    graph: ModelGraph, rvs: Sequence[Variable], gaussian: GaussianConditional
) -> Program:
    """As `block_density`, of p(θ | y) ∝ p(θ, x*, y) / p(x* | θ, y) with x* the conditional mean.

    The denominator is then det(Ω)^½, but for a constant.
    """
    layout = gaussian.layout
    mean, log_determinant = BorderedMean()(*layout.split(gaussian.precision), gaussian.location)
    ranks, start, at_mean = np.argsort(layout.order), 0, {}
    for x in (graph.inputs[rv] for rv in gaussian.rvs):
        at_mean[x] = mean[ranks[positions(x, start)]]
        start += positions(x).size
    joint = graph.fold.substitute(total(graph, graph.terms([*rvs, *gaussian.rvs])), at_mean)
    logp = pt.switch(log_determinant < np.inf, joint - 0.5 * log_determinant, -np.inf)
    return Program(graph, [[graph.fold(logp)]], rvs)
