"""Coordinates in which long sums of a block's elements leave its precision sparse.

A sum to zero ties each element to all others, and so does a walk that is written by its increments.
In the running sums y, an element is yₜ − yₜ₋₁ and the sum is one y. So a band widens by one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pmx_samplers.graph.algebra.affine import Affine, AffineForms, lines_of
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.normalise.slots import Slots, to_slots
from pmx_samplers.graph.ops import size_of

_LONG = 16  # elements beyond which a sum is worth new coordinates


class Basis:
    """The block's values from the kernels' coordinates, which are in a layout's order, and back."""

    def __init__(self, change: sparse.csr_array | None, order: np.ndarray) -> None:
        self.change, self._order = change, order

    @cached_property
    def slots(self) -> Slots:
        """For each value, the coordinates that it is made of and their weights."""
        identity = sparse.eye_array(self._order.size, format="csr")
        change = identity if self.change is None else self.change
        positions, weights = to_slots(change[:, self._order])
        return positions.clip(0), weights

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """A new array."""
        return (values if self.change is None else self._factor.solve(values))[self._order]

    @cached_property
    def _factor(self) -> SuperLU:
        return splu(sparse.csc_matrix(self.change))


class Rebase(Exception):
    """The forms have to be read again, in the `basis` that this holds."""

    def __init__(self, basis: sparse.csr_array) -> None:
        self.basis = basis


class RebasingForms(AffineForms):
    """Raises `Rebase` at each long sum, unless it has been `seen`.

    The elements of a plain sum may be taken in any order, and that of the band is best. So until
    their `ranks` in it are known, such a sum is `left_out`.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        fold: Folder,
        basis: sparse.csr_array | None,
        seen: set[tuple[Variable, Variable]],
        ranks: np.ndarray | None,
    ) -> None:
        super().__init__(inputs, fold, basis)
        self._seen, self._ranks = seen, ranks
        self.left_out: list[tuple[Variable, Variable]] = []

    def _accumulated(self, variable: Variable, form: Affine) -> Affine:
        lines = lines_of(variable)
        if lines.shape[1] > _LONG and (variable, form.scale) not in self._seen:
            self._seen.add((variable, form.scale))
            entries = self.matrix(form)[lines.ravel()].tocoo()
            [own] = np.nonzero(np.bincount(entries.col)[entries.col] == 1)
            own = own[np.unique(entries.row[own], return_index=True)[1]]
            own = own[_are_long(entries.row[own] // lines.shape[1])]
            if own.size:
                raise self._chained(
                    entries.row[own] // lines.shape[1], entries.col[own], entries.data[own]
                )
        return super()._accumulated(variable, form)

    def _summed(self, variable: Variable, form: Affine) -> Affine:
        total = self._tidy(super()._summed(variable, form))
        if total.slots <= _LONG or not total.is_constant or (variable, form.scale) in self._seen:
            return total
        kinds, columns, weights = _alike(self.matrix(total))
        if not columns.size:
            return total
        if self._ranks is None:
            self.left_out.append((variable, form.scale))
            return replace(self._free(total.offset, size_of(variable)), scale=total.scale)
        self._seen.add((variable, form.scale))
        order = np.lexsort((self._ranks[columns], kinds))
        raise self._chained(kinds[order], columns[order], weights[order])

    def _chained(self, chains: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Rebase:
        """Within each chain, a column gives way to the weighted sum of those up to it."""
        diagonal = np.ones(self.size)
        diagonal[columns] = 1 / weights
        later = 1 + np.flatnonzero(np.diff(chains) == 0)
        entries = 1 / weights[later], (columns[later], columns[later - 1])
        change = sparse.diags_array(diagonal) - sparse.csr_array(entries, shape=(self.size,) * 2)
        return Rebase(sparse.csr_array(change if self.basis is None else self.basis @ change))


def _alike(sums: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind, number and first entry of each column that is a multiple of many others."""
    by_column = sums.tocsc()
    [columns] = np.nonzero(np.diff(by_column.indptr))
    weights = by_column.data[by_column.indptr[columns]]
    marks = (np.random.default_rng(0).random(sums.shape[0]) @ by_column)[columns] / weights
    order = np.argsort(marks)
    kinds = np.empty(columns.size, int)
    kinds[order] = np.cumsum(~np.isclose(marks[order], np.roll(marks[order], 1), 1e-12, 0))
    kept = _are_long(kinds)
    return kinds[kept], columns[kept], weights[kept]


def _are_long(chains: np.ndarray) -> np.ndarray:
    return np.bincount(chains)[chains] > _LONG
