"""Sum products of affine forms into the storage of a precision Ω, and a location α."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers.core.cost import FLOP
from pmx_samplers.core.layout import BatchLayout, Layout, SparseLayout
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.affine import Affine, AffineForms
from pmx_samplers.graph.algebra.distinct import distinct
from pmx_samplers.graph.algebra.expand import as_scalar
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.algebra.separable import separated
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, equals, size_of
from pmx_samplers.samplers.gaussian.tables import placed, scattered, two_way_table

_MOST_PRODUCTS = 100_000_000  # of coefficients that vary


class Sums:
    """Σ w·(l₀ + l′x)(r₀ + r′x) gives Ω = −Σ w·(lr′ + rl′) and α = Σ w·(r₀l + l₀r)."""

    def __init__(
        self, forms: AffineForms, fold: Folder, layout: Layout, dense_squares: Sequence[Product]
    ) -> None:
        self._forms, self._fold, self._layout = forms, fold, layout
        self._size, self._dense_squares = layout.order.size, dense_squares
        self._table = cache(lambda product: two_way_table(product, forms, fold))

    def __call__(self, *groups: Sequence[Product]) -> tuple[Layout, list[Variable], list[Variable]]:
        """A storage of Ω and an α for each group. Rows that all have one Ω may share its cells."""
        precisions, locations = map(list, zip(*map(self._summed, groups), strict=True))
        if isinstance(layout := self._layout, BatchLayout):
            tables = [distinct(x, self._fold) for x in precisions]
            places = [own[:-1].reshape(-1, layout.count) for _, own in tables]
            if all((own == own[:, :1]).all() for own in places):
                layout = replace(layout, is_shared=True)
                precisions = [
                    self._fold(x[np.append(i[: -1 : layout.count], 0)]) for x, i in tables
                ]
        return layout, precisions, locations

    def work(self, product: Product) -> float:
        """What a product adds to each evaluation, or a refusal."""
        left, right = self._forms(product.left), self._forms(product.right)
        if left.is_constant and right.is_constant and as_scalar(product.weights) is not None:
            return 0.0
        if product in self._dense_squares:
            return product.size * left.slots
        if table := self._table(product):
            return product.size + FLOP * table.work
        products = product.size * left.slots * right.slots
        if self._is_dense(left) and self._is_dense(right):
            return FLOP * products
        products -= product.size * left.slots * (left.slots - 1) // 2 * (left is right)
        if products > _MOST_PRODUCTS:
            raise UnsupportedModelError(
                f"the precision is a sum of over {_MOST_PRODUCTS:,} products that vary; split the "
                "block, or use CompiledNUTS"
            )
        return products

    def _summed(self, products: Sequence[Product]) -> tuple[Variable, Variable]:
        fold, layout, precisions, locations, rows = self._fold, self._layout, [], [], []
        for product in products:
            self.work(product)
            is_row = product in self._dense_squares
            if not is_row and (table := self._table(product)):
                precisions.append(table.precision(layout))
                locations.append(table.location(layout))
                continue
            for left, right, weights, scale in self._pieces(product, is_row):
                if is_row:
                    rows.append((self._dense(left)[:, :-1].T, -2 * scale * weights))
                elif left.slots and right.slots:
                    precisions.append(-scale * fold(self._outer(left, right, weights)))
                for one, other in [(left, right)] + [(right, left)] * (left is not right):
                    if one.slots and not equals(other.offset, 0):
                        pull = fold((2.0 if left is right else 1.0) * weights * other.offset)
                        locations.append(scale * fold(self._inner(one, pull)))
        precision, location = _total(precisions, layout.size), _total(locations, self._size + 1)
        if isinstance(layout, SparseLayout) and rows:
            matrix, weights = (pt.concatenate(x, axis=-1) for x in zip(*rows, strict=True))
            precision = pt.concatenate([precision[: layout.stored], matrix.ravel(), weights, [0.0]])
        return fold(precision), fold(location[:-1])

    def _pieces(
        self, whole: Product, is_kept_whole: bool
    ) -> Iterator[tuple[Affine, Affine, Variable, Variable]]:
        """Two sides, flat weights and a scalar, as far as possible with all but that constant."""
        for product in [whole] if is_kept_whole else self._split(whole):
            pairs = [(*self._sides(product), 1.0)] if is_kept_whole else self._pairs(product)
            for left, right, count in pairs:
                scale = count * product.scale * left.scale * right.scale
                if (uniform := as_scalar(product.weights)) is not None:
                    yield left, right, self._fold(np.ones(product.size)), scale * uniform
                    continue
                weights = self._fold(pt.broadcast_to(product.weights, product.shape).ravel())
                masked = self._masked(left, weights)
                yield (
                    masked,
                    masked if left is right else self._masked(right, weights),
                    weights,
                    scale,
                )

    def _split(self, product: Product) -> list[Product]:
        """Products with constant weights that add up to it, if that leaves less to compute."""
        left, right = self._sides(product)
        if left.is_constant and right.is_constant and as_scalar(product.weights) is None:
            with suppress(NoRule):
                addends = separated(product.weights, self._fold)
                if 0 < len(addends) * self._layout.size < 4 * size_of(left.weights) * right.slots:
                    return [
                        replace(product, weights=self._fold(weights), scale=product.scale * scalar)
                        for scalar, weights in addends
                    ]
        return [product]

    def _pairs(self, product: Product) -> list[tuple[Affine, Affine, float]]:
        """Its two sides; or their parts with how often they meet, if that leaves less to compute.

        The product of constant parts is then a constant array, which only has to be scaled.
        """
        left, right = self._sides(product)
        if left.is_constant and right.is_constant:
            return [(left, right, 1.0)]
        ones, others = (
            self._forms.broadcast_parts(x, product.shape) for x in (product.left, product.right)
        )
        if left is right:
            pairs = [(x, y, 2.0 - (x is y)) for x, y in combinations_with_replacement(ones, 2)]
        else:
            pairs = [(x, y, 1.0) for x in ones for y in others]
        entries = size_of(left.weights) * (right.slots or left.slots)
        is_less = len(pairs) * self._layout.size < 8 * entries
        are_constant = all(part.is_constant for part in ones + others)
        return pairs if is_less and are_constant else [(left, right, 1.0)]

    def _sides(self, product: Product) -> tuple[Affine, Affine]:
        left = self._forms.broadcast(product.left, product.shape)
        if product.right is product.left:
            return left, left
        return left, self._forms.broadcast(product.right, product.shape)

    def _masked(self, form: Affine, weights: Variable) -> Affine:
        """The form with zeros in the rows that have no weight, since those may well hold NaN."""
        unused, parts = pt.eq(weights, 0), {}
        for name, flags in (("offset", unused), ("weights", unused[:, None])):
            part = getattr(form, name)
            if not (isinstance(part, Constant) and np.isfinite(part.data).all()):
                parts[name] = self._fold(pt.switch(flags, 0.0, part))
        return replace(form, **parts)

    def _outer(self, left: Affine, right: Affine, weights: Variable) -> Variable | np.ndarray:
        """The storage of Σ w·(lr′ + rl′)."""
        fold, layout = self._fold, self._layout
        if self._is_dense(left) and self._is_dense(right):  # as in a regression
            matrix = (self._dense(left) * weights[:, None]).T @ self._dense(right)
            cells, (one, other) = layout.cells(*layout.entries), map(fold, layout.entries)
            return placed(layout.size, cells, matrix[one, other] + matrix[other, one], fold)
        if left.is_constant and right.is_constant and isinstance(weights, Constant):
            one, other = (self._forms.matrix(x) for x in (left, right))
            half = sparse.coo_array(one.T @ (sparse.diags_array(weights.data) @ other))
            cells = layout.cells(layout.ranks(half.row), layout.ranks(half.col))
            return np.bincount(cells, half.data * (1.0 + (half.row == half.col)), layout.size)
        if left is right:  # then half of the products suffice
            first, second = np.tril_indices(left.slots)
        else:
            first, second = np.indices((left.slots, right.slots)).reshape(2, -1)
        one, other = (
            layout.ranks(getattr(x.positions, "data", x.positions)[:, slots])
            for x, slots in ((left, first), (right, second))
        )
        if isinstance(one, Variable) or isinstance(other, Variable):
            one, other = fold(one), fold(other)
        is_diagonal = pt.eq(one, other) if isinstance(one, Variable) else fold(one == other)
        counts = (1.0 + is_diagonal) * np.where((left is right) & (first != second), 2.0, 1.0)
        values = (left.weights * weights[:, None])[:, first] * right.weights[:, second]
        return scattered(layout.size, fold(layout.cells(one, other)), values * counts)

    def _inner(self, form: Affine, pull: Variable) -> Variable | np.ndarray:
        """Σ pull·l, with one more cell for unused slots."""
        if form.is_constant and isinstance(pull, Constant):
            return np.append((pull.data @ self._forms.matrix(form))[self._layout.order], 0.0)
        if self._is_dense(form):
            return pull @ self._dense(form)
        ranks = self._layout.ranks(form.positions)
        return scattered(self._size + 1, ranks, form.weights * pull[:, None])

    def _is_dense(self, form: Affine) -> bool:
        return form.slots > max(4, self._size // 4)

    def _dense(self, form: Affine) -> Variable:
        count, width = size_of(form.offset), self._size + 1
        cells = width * np.arange(count)[:, None] + self._layout.ranks(form.positions)
        return self._fold(scattered(count * width, cells, form.weights).reshape((count, width)))


def _total(arrays: list[Variable], size: int) -> Variable:
    return reduce(pt.add, arrays) if arrays else pt.zeros(size, "float64")
