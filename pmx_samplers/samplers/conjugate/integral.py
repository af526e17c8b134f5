"""Conjugate variables integrated out: p(rest) = p(θ*, rest) / p(θ* | rest) at any θ*.

θ* is the centre of the conditional, where both keep their digits.

Besag (1989), A candidate's formula: a curious result in Bayesian prediction, Biometrika 76, 183.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.samplers.conjugate.analysis import (
    ConjugateConditional,
    conjugate_conditional,
    find_prior,
)
from pmx_samplers.samplers.conjugate.densities import centre, log_constant, log_kernel
from pmx_samplers.samplers.conjugate.kernels.families import DIRICHLET
from pmx_samplers.samplers.conjugate.move import ConjugateMove


@dataclass(frozen=True)
class ConjugateIntegral:
    """An `Integral`. The conditional's `densities` and `centres` are on the unconstrained scale."""

    graph: ModelGraph
    conditional: ConjugateConditional
    terms: list[Term]
    densities: list[Variable]
    centres: dict[Variable, Variable]

    @property
    def rvs(self) -> Sequence[Variable]:
        return self.conditional.rvs

    def log_conditional(self, point: Point) -> float:
        return float(sum(map(np.sum, self.graph.evaluate(self.densities, point))))

    def move(self, random: Randomness) -> Move:
        return ConjugateMove(self.graph, self.conditional, random)


@remembered
def conjugate_integral(graph: ModelGraph, rvs: Sequence[Variable]) -> ConjugateIntegral:
    """The integral over variables that are independent and conjugate, or a refusal."""
    return integral_of(graph, conjugate_conditional(graph, rvs))


def integral_of(graph: ModelGraph, conditional: ConjugateConditional) -> ConjugateIntegral:
    """The integral over the variables of this conditional."""
    rvs, fold = conditional.rvs, graph.fold
    sums = [pt.zeros(len(conditional.kinds) + 1, "float64")] * 2  # the last is for target −1
    for found in conditional.contributions:
        cells = pt.maximum(found.targets.ravel(), -1)
        sums = [x[cells].inc(part.ravel()) for x, part in zip(sums, found[1:3], strict=True)]
    densities, centres, start = [], {}, 0
    for rv in rvs:
        x, log_jacobian = graph.untransformed(rv)
        a, b = (fold(total[start : start + size_of(x)].reshape(shape_of(x))) for total in sums)
        prior = find_prior(graph, rv)
        middle, density = (
            centre(prior, a, b),
            log_kernel(prior, a, b, x) - log_constant(prior, a, b),
        )
        density = density.sum(axis=-1) if prior.family == DIRICHLET else density
        if transform := graph.model.rvs_to_transforms[rv]:
            [middle] = graph.expressions([transform.forward(middle, *rv.owner.inputs)])
        centres[graph.inputs[rv]] = pt.specify_shape(middle, shape_of(graph.inputs[rv]))
        densities.append(fold(density + log_jacobian))
        start += size_of(x)
    terms = graph.logps_reading(rvs)
    terms += [Term(rv, fold(-density)) for rv, density in zip(rvs, densities, strict=True)]
    terms = [Term(term.owner, fold.substitute(term.logp, centres)) for term in terms]
    return ConjugateIntegral(graph, conditional, terms, densities, centres)
