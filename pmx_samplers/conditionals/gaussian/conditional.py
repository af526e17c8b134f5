"""Read the precision Ω and location α of a conditionally Gaussian block from the model's logp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers.conditionals.gaussian.layout import Layout, find_layout
from pmx_samplers.conditionals.gaussian.rows import Square, stacked, stiff_squares
from pmx_samplers.conditionals.rejection.density import require_continuous
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.affine import Affine
from pmx_samplers.graph.expand import MAX_ENTRIES, as_scalar
from pmx_samplers.graph.model import ModelGraph, names_of, remembered, whole_of
from pmx_samplers.graph.ops import NoRule, equals, positions, shape_of, size_of
from pmx_samplers.graph.quadratic import Product, QuadraticForms
from pmx_samplers.graph.reads import find_reads, own_elements

_GAUSSIAN = (
    *(pm.Normal, pm.LogNormal, pm.MvNormal, PrecisionMvNormal),
    *(pm.CAR, pm.ICAR, RandomWalkRV, AutoRegressiveRV),
)


@dataclass(frozen=True)
class GaussianConditional:
    """The variables, laid end to end and put in `layout.order`, are N(Ω⁻¹α, Ω⁻¹).

    `precision` is the storage of Ω in that layout, and `location` is α. `rows` has the fields of
    `kernels.gaussian.stiff.Rows`: the same once more, with the `squares` kept apart from the rest.
    """

    rvs: Sequence[Variable]
    layout: Layout
    precision: Variable
    location: Variable
    squares: Sequence[Square]
    rows: tuple[Any, ...]


@remembered
def gaussian_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> GaussianConditional:
    """The joint conditional of these variables, or a refusal."""
    require_continuous(rvs, "PrecisionGibbs")
    assembly = _Assembly(graph, rvs)
    products = []
    for term in graph.terms(rvs):
        try:
            products += [(term.owner, product) for product in assembly.forms(term.logp)]
        except NoRule as obstacle:
            raise _not_gaussian(graph, rvs, term.owner, obstacle) from None
    return assembly.assemble(products)


def _not_gaussian(
    graph: ModelGraph, rvs: Sequence[Variable], owner: Variable, obstacle: NoRule
) -> WrongStepError:
    transform = graph.model.rvs_to_transforms.get(owner) if owner in rvs else None
    refusal = f"the logp of {graph.describe(owner)} is not Gaussian in {names_of(rvs)}"
    if transform:
        refusal += f": it has the transform '{transform.name}'"
    elif owner in graph.model.potentials or is_gaussian(owner):
        refusal += f": {obstacle}"  # any other distribution is the cause itself
    return WrongStepError(refusal, rvs)


def is_gaussian(rv: Variable) -> bool:
    """Whether the variable's distribution can be Gaussian in its value or its mean."""
    return isinstance(whole_of(rv).owner.op, _GAUSSIAN)


class _Assembly:
    """Σ w·(l₀ + l′x)(r₀ + r′x) gives Ω = −Σ w·(lr′ + rl′) and α = Σ w·(r₀l + l₀r)."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self.graph, self.rvs, self.fold = graph, rvs, graph.fold
        self.inputs = [graph.inputs[rv] for rv in rvs]
        self.size = sum(map(size_of, self.inputs))
        self.forms = QuadraticForms(self.inputs, graph.fold)

    def assemble(self, owned: list[tuple[Variable, Product]]) -> GaussianConditional:
        products = [product for _, product in owned]
        pattern = sum(
            map(self.pattern, products), sparse.eye_array(self.size, dtype=bool, format="csr")
        )
        layout = find_layout((pattern + pattern.T).tocsr())
        self.require_room(layout.size)
        squares = stiff_squares(self.graph, self.forms.affine, owned, self.size)
        apart = [square.product for square in squares]
        rest = self.summed([p for p in products if not any(p is x for x in apart)], layout)
        rows = (
            *stacked(self.graph, squares, layout),
            *(rest if apart else [self.fold(np.zeros(0))] * 2),
        )
        return GaussianConditional(self.rvs, layout, *self.summed(products, layout), squares, rows)

    def summed(self, products: list[Product], layout: Layout) -> tuple[Variable, Variable]:
        """The storage of Ω, and α."""
        precisions, locations = [np.zeros(layout.size)], [np.zeros(self.size + 1)]
        for product in products:
            left, right = self.sides(product)
            scale = product.scale * left.scale * right.scale
            if (uniform := as_scalar(product.weights)) is not None:
                scale, weights = scale * uniform, pt.ones(size_of(left.offset), dtype="float64")
            else:
                weights = pt.broadcast_to(product.weights, _shape(product)).ravel()
                masked = self.masked(left, weights)
                left, right = masked, masked if left is right else self.masked(right, weights)
            if left.slots and right.slots:
                precisions.append(-scale * self.fold(self.outer(left, right, weights, layout)))
            pairs = (
                [(left, right, 2.0)] if left is right else [(left, right, 1.0), (right, left, 1.0)]
            )
            for one, other, count in pairs:
                if one.slots and not equals(other.offset, 0):
                    pull = count * weights * other.offset
                    locations.append(scale * self.fold(self.inner(one, pull, layout)))
        precision, location = (
            self.fold(pt.add(*x) if x[1:] else x[0]) for x in (precisions, locations)
        )
        return precision, self.fold(location[:-1])

    def sides(self, product: Product) -> tuple[Affine, Affine]:
        left = self.forms.affine.broadcast(product.left, _shape(product))
        if product.right is product.left:
            return left, left
        return left, self.forms.affine.broadcast(product.right, _shape(product))

    def masked(self, form: Affine, weights: Variable) -> Affine:
        """The form with zeros in the rows that have no weight, since those may well hold NaN."""
        unused, parts = pt.eq(weights, 0), {}
        for name, flags in (("offset", unused), ("weights", unused[:, None])):
            part = getattr(form, name)
            if not (isinstance(part, Constant) and np.isfinite(part.data).all()):
                parts[name] = self.fold(pt.switch(flags, 0.0, part))
        return replace(form, **parts)

    def pattern(self, product: Product) -> sparse.csr_array:
        """The entries of Ω that a product can touch, at any value of the other variables."""
        left, right = self.sides(product)
        if not (left.slots and right.slots) or (left is right and left.slots == 1):
            return sparse.csr_array((self.size, self.size), dtype=bool)
        self.require_room(min(size_of(left.positions) * right.slots, self.size**2))
        reads = self.reads(left, product.left, _shape(product))
        return reads.T @ (
            reads if left is right else self.reads(right, product.right, _shape(product))
        )

    def reads(self, form: Affine, variable: Variable, shape: tuple[int, ...]) -> sparse.csr_array:
        if isinstance(form.positions, Constant):
            rows, slots = np.nonzero(form.positions.data >= 0)
            entries = (np.ones(rows.size, dtype=bool), (rows, form.positions.data[rows, slots]))
            return sparse.csr_array(entries, shape=(size_of(form.offset), self.size))
        [reads] = find_reads([variable], own_elements(self.inputs), self.size, self.fold)
        if reads is None:
            self.require_room(size_of(form.offset) * self.size)
            return sparse.csr_array(np.ones((size_of(form.offset), self.size), dtype=bool))
        return reads[np.broadcast_to(positions(variable), shape).ravel()]

    def outer(self, left: Affine, right: Affine, weights: Variable, layout: Layout) -> Variable:
        """The storage of Σ w·(lr′ + rl′)."""
        if min(left.slots, right.slots) > max(4, self.size // 4):  # as in a regression
            matrix = (self.dense(left, layout) * weights[:, None]).T @ self.dense(right, layout)
            rows, columns = np.tril_indices(self.size)
            stored = np.flatnonzero((rows >= layout.length) | (rows - columns <= layout.bandwidth))
            rows, columns = rows[stored], columns[stored]
            values = matrix[rows, columns] + matrix[columns, rows]
            return _scatter(
                layout.size, layout.cells(pt.as_tensor(rows), pt.as_tensor(columns)), values
            )
        self.require_room(size_of(left.positions) * right.slots, times=5)
        one, other = (
            layout.ranks(left.positions)[:, :, None],
            layout.ranks(right.positions)[:, None, :],
        )
        values = (left.weights * weights[:, None])[:, :, None] * right.weights[:, None, :]
        return _scatter(layout.size, layout.cells(one, other), values * (1.0 + pt.eq(one, other)))

    def inner(self, form: Affine, pull: Variable, layout: Layout) -> Variable:
        """Σ pull·l, with one more cell for unused slots."""
        if form.slots > max(4, self.size // 4):
            return pull @ self.dense(form, layout)
        return _scatter(self.size + 1, layout.ranks(form.positions), form.weights * pull[:, None])

    def dense(self, form: Affine, layout: Layout) -> Variable:
        count, width = size_of(form.offset), self.size + 1
        cells = width * np.arange(count)[:, None] + layout.ranks(form.positions)
        return self.fold(_scatter(count * width, cells, form.weights).reshape((count, width)))

    def require_room(self, entries: int, times: int = 1) -> None:
        if entries > times * MAX_ENTRIES:
            raise UnsupportedModelError(
                f"the precision of {names_of(self.rvs)} has no narrow band: it takes {entries:,} "
                f"numbers, and the limit is {times * MAX_ENTRIES:,}; split the block, or use "
                "CompiledNUTS"
            )


def _shape(product: Product) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(shape_of, (product.left, product.right, product.weights)))


def _scatter(size: int, cells: Variable, values: Variable) -> Variable:
    return pt.zeros(size, dtype="float64")[cells.ravel()].inc(values.ravel())
