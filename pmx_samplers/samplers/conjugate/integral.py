"""Conjugate variables integrated out: p(rest) = p(θ*, rest) / p(θ* | rest) at any θ*.

θ* is the centre of the conditional, where both keep their digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.samplers.conjugate.analysis import (
    ConjugateConditional,
    conjugate_conditional,
    find_prior,
)
from pmx_samplers.samplers.conjugate.kernels.families import BETA, GAMMA, NORMAL
from pmx_samplers.samplers.conjugate.pairs import Prior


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


@remembered
def conjugate_integral(graph: ModelGraph, rvs: Sequence[Variable]) -> ConjugateIntegral:
    """The integral over variables that are independent and conjugate, or a refusal."""
    return integral_of(graph, conjugate_conditional(graph, rvs))


def integral_of(graph: ModelGraph, conditional: ConjugateConditional) -> ConjugateIntegral:
    """The integral over the variables of this conditional."""
    rvs, fold = conditional.rvs, graph.fold
    sums = [pt.zeros(len(conditional.kinds) + 1, "float64")] * 2  # the last is for target −1
    for targets, *parts in conditional.contributions:
        cells = pt.maximum(targets.ravel(), -1)
        sums = [x[cells].inc(part.ravel()) for x, part in zip(sums, parts, strict=True)]
    densities, centres, start = [], {}, 0
    for rv in rvs:
        x, log_jacobian = graph.untransformed(rv)
        a, b = (fold(total[start : start + size_of(x)].reshape(shape_of(x))) for total in sums)
        centre, density = _centre_and_density(find_prior(graph, rv), a, b, x)
        if transform := graph.model.rvs_to_transforms[rv]:
            [centre] = graph.expressions([transform.forward(centre, *rv.owner.inputs)])
        centres[graph.inputs[rv]] = pt.specify_shape(centre, shape_of(graph.inputs[rv]))
        densities.append(fold(density + log_jacobian))
        start += size_of(x)
    terms = graph.logps_reading(rvs)
    terms += [Term(rv, fold(-density)) for rv, density in zip(rvs, densities, strict=True)]
    terms = [Term(term.owner, fold.substitute(term.logp, centres)) for term in terms]
    return ConjugateIntegral(graph, conditional, terms, densities, centres)


def _centre_and_density(
    prior: Prior, a: Variable, b: Variable, x: Variable
) -> tuple[Variable, Variable]:
    """Of the distribution with the statistics (a, b); the log density is at x."""
    if prior.family == NORMAL:
        return b / a, 0.5 * (pt.log(a / (2 * np.pi)) - a * (x - b / a) ** 2)
    if prior.family == GAMMA:
        kernel = (prior.power * a - 1) * pt.log(x) - b * x**prior.power
        return (a / b) ** prior.power, kernel + a * pt.log(b) - pt.gammaln(a)
    kernel = (a - 1) * pt.log(x) - pt.gammaln(a)
    if prior.family == BETA:
        return a / (a + b), kernel + (b - 1) * pt.log1p(-x) - pt.gammaln(b) + pt.gammaln(a + b)
    return a / a.sum(axis=-1, keepdims=True), kernel.sum(axis=-1) + pt.gammaln(a.sum(axis=-1))
