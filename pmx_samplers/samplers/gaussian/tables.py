"""Squares whose rows cross a few sets of elements with a few vectors of coefficients.

So it is with persons and items in a factor model, long or wide. With the weights of the rows in a
table W of sets by vectors, and their weighted offsets in R, the sums for all sets are two products
of matrices: W times each vector's aa′, and R times the vectors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmx_samplers.core.layout import Layout
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.distinct import classes, distinct
from pmx_samplers.graph.algebra.expand import as_scalar
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import shape_of, size_of

_FEWEST_ROWS, _EMPTIEST = 1000, 8  # that repay the search; cells of the table for each row


@dataclass(frozen=True)
class TwoWayTable:
    """Row i has the flat cell ``cells[i]``, and adds ``-weights * (offsets + a′x)**2 / 2``."""

    fold: Folder
    sets: np.ndarray
    vectors: Variable
    cells: np.ndarray
    weights: Variable
    offsets: Variable

    @property
    def work(self) -> float:
        """The multiplications in both products."""
        return self.sets.size * shape_of(self.vectors)[0] * (self.sets.shape[1] + 3) / 2

    def precision(self, layout: Layout) -> Variable:
        """Its share of the storage. Sets with the same weights are computed once."""
        fold, (first, second) = self.fold, np.tril_indices(self.sets.shape[1])
        of_sets, of_cells, of_vectors = self._factors
        values, places = distinct(self._tabulated(of_cells), fold)
        own, kinds = classes(places.T)
        table, vectors = values[fold(places[own])], of_vectors * self.vectors
        if own.size == 1:
            sums = ((vectors.T * table) @ self.vectors)[fold(first), fold(second)][None]
        else:
            sums = table @ (vectors[:, first] * self.vectors[:, second])
        ranks = layout.ranks(self.sets)
        cells = layout.cells(ranks[:, first], ranks[:, second])
        return placed(layout.size, cells, of_sets * sums[fold(kinds)], fold)

    def location(self, layout: Layout) -> Variable:
        """Its share of α, with one more cell for unused slots."""
        of_sets, of_cells, of_vectors = self._factors
        sums = of_sets * (self._tabulated(of_cells * self.offsets) @ (of_vectors * self.vectors))
        return -placed(layout.order.size + 1, layout.ranks(self.sets), sums, self.fold)

    @cached_property
    def _factors(self) -> tuple[Any, Variable, Any]:
        """The weights as a product. Mostly they belong to the items, and the table is constant."""
        values, places = distinct(self.weights, self.fold)
        ones = self.fold(np.ones(self.cells.size))
        sets, vectors = np.divmod(self.cells, shape_of(self.vectors)[0])
        for index in (vectors, sets):
            own = places[np.unique(index, return_index=True)[1]]
            if np.array_equal(own[index], places):
                weights = values[self.fold(own)][:, None]
                return (weights, ones, 1) if index is sets else (1, ones, weights)
        return 1, self.weights, 1

    def _tabulated(self, values: Variable) -> Variable:
        shape = len(self.sets), shape_of(self.vectors)[0]
        return self.fold(placed(shape[0] * shape[1], self.cells, values, self.fold).reshape(shape))


def two_way_table(product: Product, forms: AffineForms, fold: Folder) -> TwoWayTable | None:
    """None if the product is of another kind, or if its table would be mostly empty."""
    factor, shape = as_scalar(product.weights), product.shape
    if product.size < _FEWEST_ROWS or product.left is not product.right:
        return None
    residuals, divisor = product.quotient
    form, rows = forms.broadcast(residuals, shape), np.arange(product.size)
    if form.is_constant or form.slots < 2 or not isinstance(form.positions, Constant):
        return None
    if factor is None:
        if not isinstance(factor := product.weights, Constant):
            return None
        rows = np.flatnonzero(np.broadcast_to(factor.data, shape))  # the others may hold NaN
    sets, set_of = classes(form.positions.data[rows].T)
    if 2 * sets.size > rows.size:
        return None
    values, places = distinct(form.weights, fold)
    vectors, vector_of = classes(places[rows].T)
    if 2 * vectors.size > rows.size or sets.size * vectors.size > _EMPTIEST * rows.size:
        return None
    weights = pt.broadcast_to(-2 * product.scale * factor * (form.scale / divisor) ** 2, shape)
    return TwoWayTable(
        *(fold, form.positions.data[rows[sets]], fold(values[fold(places[rows[vectors]])])),
        set_of * vectors.size + vector_of,
        *(fold(x.ravel()[fold(rows)]) for x in (weights, form.offset)),
    )


def placed(size: int, cells: np.ndarray, values: Variable, fold: Folder) -> Variable:
    """`scattered`, but as a gather if no cell gets two values: that is quicker, and `distinct`."""
    if np.bincount(cells.ravel()).max() > 1:
        return scattered(size, fold(cells), values)
    origins, values = np.full(size, cells.size), fold(values.ravel())
    origins[cells.ravel()] = np.arange(cells.size)
    return (values if size_of(values) == size else pt.concatenate([values, [0.0]]))[fold(origins)]


def scattered(size: int, cells: Variable, values: Variable) -> Variable:
    """The sum of the values in each cell."""
    return pt.zeros(size, dtype="float64")[cells.ravel()].inc(values.ravel())
