"""Read the precision Ω and location α of a conditionally Gaussian block from the model's logp."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable

from pmx_samplers.core.layout import Layout
from pmx_samplers.core.requirements import require_continuous
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.errors import WrongStepError
from pmx_samplers.graph.algebra.quadratic import QuadraticForms
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of, whole_of
from pmx_samplers.graph.ops import NoRule
from pmx_samplers.samplers.gaussian.assembly import Assembly, Owned
from pmx_samplers.samplers.gaussian.basis import Basis
from pmx_samplers.samplers.gaussian.rows import Square, stacked, stiff_squares

_GAUSSIAN = (
    *(pm.Normal, pm.LogNormal, pm.ZeroSumNormal, pm.MvNormal, PrecisionMvNormal),
    *(pm.CAR, pm.ICAR, RandomWalkRV, AutoRegressiveRV),
)


@dataclass(frozen=True)
class GaussianConditional:
    """The variables, laid end to end and in the coordinates of `basis`, are N(Ω⁻¹α, Ω⁻¹).

    `precision` is the storage of Ω in that layout, and `location` is α. `rows` has the fields of
    `linalg.stiff.Rows`: the same once more, with the `squares` kept apart from the rest.
    """

    rvs: Sequence[Variable]
    layout: Layout
    basis: Basis
    precision: Variable
    location: Variable
    squares: Sequence[Square]
    rows: tuple[Any, ...]


@remembered
def gaussian_assembly(graph: ModelGraph, rvs: Sequence[Variable]) -> Assembly:
    """The structure of their joint conditional, or a refusal. Its precision is not yet summed."""
    require_continuous(rvs, "PrecisionGibbs")

    def products_of(forms: QuadraticForms) -> list[Owned]:
        products = []
        for term in graph.terms(rvs):
            try:
                products += [(term.owner, product) for product in forms(term.logp)]
            except NoRule as obstacle:
                raise not_gaussian(graph, rvs, term.owner, obstacle) from None
        return products

    return Assembly(graph, rvs, products_of)


@remembered
def gaussian_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> GaussianConditional:
    """The joint conditional of these variables, or a refusal."""
    assembly = gaussian_assembly(graph, rvs)
    products, squares = [x for _, x in assembly.products], stiff_squares(graph, assembly)
    rest = [x for x in products if x not in [square.product for square in squares]]
    layout, precisions, locations = assembly.sums(products, *[rest] * bool(squares))
    others = [precisions[1], locations[1]] if squares else [graph.fold(np.zeros(0))] * 2
    rows = *stacked(graph, squares, layout), *others
    return GaussianConditional(
        rvs, layout, assembly.basis, precisions[0], locations[0], squares, rows
    )


def not_gaussian(
    graph: ModelGraph, rvs: Sequence[Variable], owner: Variable, obstacle: NoRule
) -> WrongStepError:
    """The refusal of a block, because of this owner's logp."""
    transform = graph.model.rvs_to_transforms.get(owner) if owner in rvs else None
    refusal = f"the logp of {graph.describe(owner)} is not Gaussian in {names_of(rvs)}"
    if transform and not is_linear(graph, owner):
        refusal += f": it has the transform '{transform.name}'"
    elif owner in graph.model.potentials or is_gaussian(owner):
        refusal += f": {obstacle}"  # any other distribution is the cause itself
    return WrongStepError(refusal, rvs)


def is_linear(graph: ModelGraph, rv: Variable) -> bool:
    """Whether the variable has no transform, or one that keeps a Gaussian so."""
    return isinstance(graph.model.rvs_to_transforms[rv], ZeroSumTransform | None)


def is_gaussian(rv: Variable) -> bool:
    """Whether the variable's distribution can be Gaussian in its value or its mean."""
    return isinstance(whole_of(rv).owner.op, _GAUSSIAN)
