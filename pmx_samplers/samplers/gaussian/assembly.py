"""Sum products of affine forms into a sparse precision Ω and a location α."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import chain, combinations_with_replacement

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers.core.cost import FLOP
from pmx_samplers.core.layout import Layout, find_layout
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.affine import Affine
from pmx_samplers.graph.algebra.expand import MAX_ENTRIES, as_scalar
from pmx_samplers.graph.algebra.quadratic import Product, QuadraticForms
from pmx_samplers.graph.algebra.separable import separated
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule, equals, positions, shape_of, size_of
from pmx_samplers.samplers.gaussian.basis import Basis, Rebase, RebasingForms

Owned = tuple[Variable, Product]
"""A product, and the variable or Potential in whose logp it is."""


class Assembly:
    """Σ w·(l₀ + l′x)(r₀ + r′x) gives Ω = −Σ w·(lr′ + rl′) and α = Σ w·(r₀l + l₀r).

    The `products` are those that `find` gives for the `forms` in the `basis` that suits them.
    """

    def __init__(
        self,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        find: Callable[[QuadraticForms], list[Owned]],
    ) -> None:
        self.rvs, self.fold = rvs, graph.fold
        self.inputs = [graph.inputs[rv] for rv in rvs]
        self.size = sum(map(size_of, self.inputs))
        change, ranks = None, None
        seen: set[tuple[Variable, Variable]] = set()
        while True:
            self.forms = RebasingForms(self.inputs, self.fold, change, seen, ranks)
            try:
                self.products = find(QuadraticForms(self.inputs, self.fold, self.forms))
            except Rebase as better:
                change = better.basis
                continue
            identity = sparse.eye_array(self.size, dtype=bool, format="csr")
            pattern = sum((self.pattern(product) for _, product in self.products), identity)
            self.layout = find_layout((pattern + pattern.T).tocsr(), ranks)
            if not self.forms.incomplete:
                break
            ranks = np.argsort(self.layout.order)
        self.require_room(self.layout.size)
        self.basis = Basis(change, self.layout.order)

    @property
    def cost(self) -> float:
        """Of summing the precision and factoring it."""
        cost = FLOP * self.layout.cost + self.layout.size
        for _, product in self.products:
            left, right = self.sides(product)
            if not (
                left.is_constant and right.is_constant and as_scalar(product.weights) is not None
            ):
                is_dense = min(left.slots, right.slots) > max(4, self.size // 4)
                cost += size_of(left.weights) * right.slots * (FLOP if is_dense else 1)
        return cost

    def summed(self, products: Sequence[Product]) -> tuple[Variable, Variable]:
        """The storage of Ω, and α."""
        layout = self.layout
        precisions, locations = [], []
        for product in chain.from_iterable(map(self.split, products)):
            for left, right, count in self.pairs(product):
                scale = count * product.scale * left.scale * right.scale
                if (uniform := as_scalar(product.weights)) is not None:
                    scale, weights = scale * uniform, pt.ones(size_of(left.offset), "float64")
                else:
                    weights = pt.broadcast_to(product.weights, _shape(product)).ravel()
                    masked = self.masked(left, weights)
                    left, right = masked, masked if left is right else self.masked(right, weights)
                if left.slots and right.slots:
                    precisions.append(-scale * self.fold(self.outer(left, right, weights, layout)))
                for one, other in [(left, right)] + [(right, left)] * (left is not right):
                    if one.slots and not equals(other.offset, 0):
                        pull = (2.0 if left is right else 1.0) * weights * other.offset
                        locations.append(scale * self.fold(self.inner(one, pull, layout)))
        precision, location = _total(precisions, layout.size), _total(locations, self.size + 1)
        return self.fold(precision), self.fold(location[:-1])

    def split(self, product: Product) -> list[Product]:
        """Products with constant weights that add up to it, if that leaves less to compute."""
        left, right = self.sides(product)
        if left.is_constant and right.is_constant and as_scalar(product.weights) is None:
            with suppress(NoRule):
                addends = separated(product.weights, self.fold)
                entries = size_of(left.weights) * right.slots
                if 0 < len(addends) * self.layout.size < 4 * entries:
                    return [
                        replace(product, weights=self.fold(weights), scale=product.scale * scalar)
                        for scalar, weights in addends
                    ]
        return [product]

    def pairs(self, product: Product) -> list[tuple[Affine, Affine, float]]:
        """Its two sides; or their parts with how often they meet, if that leaves less to compute.

        The product of constant parts is then a constant array, which only has to be scaled.
        """
        left, right = self.sides(product)
        if left.is_constant or not (left is right or not right.slots):
            return [(left, right, 1.0)]
        parts = self.forms.broadcast_parts(product.left, _shape(product))
        meetings = list(combinations_with_replacement(parts, 2))
        is_less = len(meetings) * self.layout.size < 8 * size_of(left.weights) * left.slots
        if not (is_less and all(part.is_constant for part in parts)):
            return [(left, right, 1.0)]
        if left is not right:
            return [(part, right, 1.0) for part in parts]
        return [(one, other, 1.0 if one is other else 2.0) for one, other in meetings]

    def sides(self, product: Product) -> tuple[Affine, Affine]:
        left = self.forms.broadcast(product.left, _shape(product))
        if product.right is product.left:
            return left, left
        return left, self.forms.broadcast(product.right, _shape(product))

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
        if left is right and (full := np.diff(reads.indptr) == reads[:1].nnz).all():
            same = (reads.indices.reshape(full.size, -1) == reads[:1].indices).all()
            reads = reads[:1] if same else reads  # as in a regression, one row says it all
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
        if self.forms.basis is not None:
            reads = reads @ self.forms.basis.astype(bool)
        return reads[np.broadcast_to(positions(variable), shape).ravel()]

    def outer(self, left: Affine, right: Affine, weights: Variable, layout: Layout) -> Variable:
        """The storage of Σ w·(lr′ + rl′)."""
        if min(left.slots, right.slots) > max(4, self.size // 4):  # as in a regression
            matrix = (self.dense(left, layout) * weights[:, None]).T @ self.dense(right, layout)
            rows, columns = np.tril_indices(self.size)
            stored = np.flatnonzero((rows >= layout.length) | (rows - columns <= layout.bandwidth))
            one, other = self.fold(rows[stored]), self.fold(columns[stored])
            values = matrix[one, other] + matrix[other, one]
            return _scatter(layout.size, layout.cells(one, other), values)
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


def _total(arrays: list[Variable], size: int) -> Variable:
    return reduce(pt.add, arrays) if arrays else pt.zeros(size, "float64")


def _scatter(size: int, cells: Variable, values: Variable) -> Variable:
    return pt.zeros(size, dtype="float64")[cells.ravel()].inc(values.ravel())
