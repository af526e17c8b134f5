"""The log density of a block of variables with a Gaussian block integrated out."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.compiler.program import Program
from pmx_samplers.conditionals.gaussian.conditional import GaussianConditional, gaussian_conditional
from pmx_samplers.conditionals.gaussian.rows import without
from pmx_samplers.conditionals.rejection.density import strict, total
from pmx_samplers.distributions.ops import BandedOp
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.graph.ops import positions
from pmx_samplers.kernels.gaussian import bordered


class BorderedMean(BandedOp):
    """(bands, coupling, corner, α, *rows) → Ω⁻¹α, and log det Ω plus the rows' squares there."""

    kernel = bordered.marginal

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[3], ()]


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

    The denominator is then det(Ω)^½, but for a constant. The kernel adds the stiff squares, since
    x* is too coarse for them.
    """
    fold, layout = graph.fold, gaussian.layout
    mean, rest = BorderedMean()(
        *layout.split(gaussian.precision), gaussian.location, *gaussian.rows
    )
    ranks, start, at_mean = np.argsort(layout.order), 0, {}
    for x in (graph.inputs[rv] for rv in gaussian.rvs):
        at_mean[x] = mean[ranks[positions(x, start)]]
        start += positions(x).size
    terms = [without(graph, term, gaussian.squares) for term in graph.terms([*rvs, *gaussian.rvs])]
    joint = fold.substitute(total(graph, strict(graph, rvs, terms)), at_mean)
    return Program(
        graph, [[fold(pt.switch(pt.eq(joint, -np.inf), joint, joint - 0.5 * rest))]], rvs
    )
