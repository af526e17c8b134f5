"""Where the entries of a sparse symmetric matrix are stored, for each solver of `linalg`.

Cuthill and McKee (1969), Reducing the bandwidth of sparse symmetric matrices.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pmx_samplers.linalg import symbolic
from pmx_samplers.linalg.batched import Batch
from pmx_samplers.linalg.bordered import Bordered
from pmx_samplers.linalg.gaussian import Solver
from pmx_samplers.linalg.sparse import Sparse

NEGLIGIBLE_WORK = 50_000
"""Up to which a band is kept: no other solver would repay its compilation."""

_COLUMN, _ENTRY = 20, 6  # what a sparse factor spends on each, beside its arithmetic
_BLAS = 5  # times as fast as a plain loop


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    """An `order` of the elements, and a flat storage whose last cell is for absent entries.

    A *rank* is a place in the order. Methods take arrays or tensors, and return the same.
    """

    order: np.ndarray

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the storage."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of a factorisation, roughly."""

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """What kernels need to know of it."""

    @property
    @abstractmethod
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of all entries of the factor, column by column."""

    @abstractmethod
    def describe(self) -> str:
        """The structure and its cost, in a few words."""

    @abstractmethod
    def _cells(self, high: Any, low: Any, xp: Any) -> tuple[Any, Any]:
        """The place of each entry, and whether it exists."""

    def ranks(self, positions: Any) -> Any:
        """That of each element; one past the end for the position −1."""
        ranks = np.append(np.argsort(self.order), self.order.size)
        return (ranks if isinstance(positions, np.ndarray) else pt.as_tensor(ranks))[positions]

    def cells(self, one: Any, other: Any) -> Any:
        """The place in the storage of the entry between two ranks."""
        xp: Any = np if isinstance(one, np.ndarray) else pt
        high, last = xp.maximum(one, other), self.size - 1
        cells, exists = self._cells(high, xp.minimum(one, other), xp)
        return xp.clip(xp.where(exists & (high < self.order.size), cells, last), 0, last)

    def times(self, storage: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Ωx."""
        rows, columns = self.entries
        values = np.append(storage[:-1], 0.0)[self.cells(rows, columns)] / (1 + (rows == columns))
        halves = [np.bincount(i, values * x[j]) for i, j in ((rows, columns), (columns, rows))]
        return np.add(*halves)


@dataclass(frozen=True, eq=False)
class BandLayout(Layout):
    """The first `length` elements make a band, and the rest a dense border."""

    length: int
    bandwidth: int

    @property
    def border(self) -> int:
        """The number of elements outside the band."""
        return self.order.size - self.length

    @property
    def size(self) -> int:
        return (self.bandwidth + 1 + self.border) * self.length + self.border**2 + 1

    @property
    def cost(self) -> float:
        return self.length * float(self.bandwidth + self.border + 1) ** 2 + self.border**3 / 3

    @property
    def is_dense(self) -> bool:
        """Whether all entries are stored."""
        return self.bandwidth + 1 >= self.length > 1 and not self.border

    @cached_property
    def solver(self) -> Bordered:
        return Bordered(np.array([self.bandwidth + 1, self.length, self.border]))

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        columns, size = np.arange(self.order.size)[:, None], self.order.size
        band, border = columns + np.arange(self.bandwidth + 1), np.arange(self.length, size)
        rows = np.hstack([band, np.broadcast_to(border, (size, self.border))])
        exist = np.hstack([band < self.length, border >= columns])
        return rows[exist], np.nonzero(exist)[0]

    def describe(self) -> str:
        if self.is_dense:
            return f"dense block of {self.length}, O(d³)"
        kinds = {0: "diagonal", 1: "tridiagonal"}
        border = f" with a border of {self.border}" if self.border else ""
        return f"{kinds.get(self.bandwidth, f'{self.bandwidth} sub-diagonals')}{border}, O(Tb²)"

    def _cells(self, high: Any, low: Any, xp: Any) -> tuple[Any, Any]:
        length, width, border = self.length, self.bandwidth + 1, self.border
        cells = (high - low) * length + low
        if border:
            in_corner = (width + border) * length + (high - low) * border + low - length
            in_border = xp.where(low < length, (width + high - length) * length + low, in_corner)
            cells = xp.where(high < length, cells, in_border)
        return cells, np.True_


@dataclass(frozen=True, eq=False)
class BatchLayout(Layout):
    """Independent rows of `width` elements, which may all have one precision."""

    width: int
    is_shared: bool = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.order.size // self.width

    @property
    def size(self) -> int:
        return self.width * (self.width + 1) // 2 * (1 if self.is_shared else self.count) + 1

    @property
    def cost(self) -> float:
        return self.order.size * self.width + self.size * self.width / 3

    @cached_property
    def solver(self) -> Batch:
        return Batch(np.array([self.width, self.count]))

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(self.order.size)[:, None] + self.count * np.arange(self.width)
        return rows[rows < self.order.size], np.nonzero(rows < self.order.size)[0]

    def describe(self) -> str:
        return f"{self.count} independent rows of {self.width}, O(rows × k²)"

    def _cells(self, high: Any, low: Any, xp: Any) -> tuple[Any, Any]:
        row, column = high // self.count, low // self.count
        cells = row * (row + 1) // 2 + column
        return cells if self.is_shared else cells * self.count + low % self.count, np.True_


@dataclass(frozen=True, eq=False)
class SparseLayout(Layout):
    """Any `pattern`, whose factor has columns of these `lengths`, and some `dense_rows`."""

    pattern: sparse.csr_array
    lengths: np.ndarray
    dense_rows: int = 0

    @property
    def size(self) -> int:
        return self.stored + self.dense_rows * (self.order.size + 1) + 1

    @property
    def stored(self) -> int:
        """The cells before those of the dense rows."""
        return int(self.pattern.nnz + self.order.size) // 2

    @property
    def cost(self) -> float:
        size, rows, lengths = self.order.size, self.dense_rows, self.lengths.astype(float)
        dense = rows * (lengths.sum() + size * (_ENTRY + rows / _BLAS))
        return float(lengths @ lengths / 2 + _ENTRY * lengths.sum() + _COLUMN * size + dense)

    @cached_property
    def solver(self) -> Sparse:
        return symbolic.analysed(self.pattern[self.order][:, self.order], self.lengths)

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return self.solver.rows.astype(int), np.repeat(np.arange(self.order.size), self.lengths)

    def describe(self) -> str:
        rows, total = self.dense_rows, self.lengths.sum()
        if total == self.order.size and rows > 1:
            return f"{total} columns through {rows} rows, O(rows² × columns)"
        dense = f" and {rows} dense row{'s' * (rows > 1)}" * (rows > 0)
        return f"sparse factor of {total:,} entries{dense}"

    def times(self, storage: np.ndarray, x: np.ndarray) -> np.ndarray:
        dense = storage[self.stored : -1].reshape(x.size + 1, self.dense_rows)
        return super().times(storage, x) + dense[:-1] @ (dense[-1] * (x @ dense[:-1]))

    @cached_property
    def _keys(self) -> np.ndarray:
        rows, columns = self.entries
        return np.append((columns * self.order.size + rows)[self.solver.places], 2**62)

    def _cells(self, high: Any, low: Any, xp: Any) -> tuple[Any, Any]:
        keys = low * self.order.size + high
        cells = xp.searchsorted(self._keys, keys)
        return cells, xp.take(self._keys, cells) - keys < 1


def find_layout(
    pattern: sparse.csr_array,
    ranks: np.ndarray | None = None,
    dense_rows: int = 0,
    most_work: float = np.inf,
) -> Layout | None:
    """The cheapest for a symmetric pattern; None if all take too much memory, or `most_work`."""
    layouts: list[Layout] = [] if dense_rows else [narrowest_band(pattern, ranks)]
    work, size = min((x.cost for x in layouts), default=np.inf), pattern.shape[0]
    if work > NEGLIGIBLE_WORK and pattern.nnz < size**2 / 2:
        count, labels = connected_components(pattern, directed=False)
        width = size // count
        if 1 < width < count and np.all(np.bincount(labels) == width) and not dense_rows:
            order = np.argsort(labels, kind="stable").reshape(count, width).T.ravel()
            layouts.append(BatchLayout(order, width))
            work = min(work, layouts[-1].cost)
    if dense_rows or work > max(NEGLIGIBLE_WORK, _COLUMN * size + _ENTRY * pattern.nnz / 2):
        is_full = pattern.nnz > size**2 / 2 and not dense_rows
        if not is_full and (
            found := symbolic.fill_reducing_order(pattern, 2 * min(work, most_work))
        ):
            layouts.append(SparseLayout(found[0], pattern, found[1], dense_rows))
    fitting = [x for x in layouts if x.size <= symbolic.MAX_ENTRIES and x.cost <= most_work]
    return min(fitting, key=lambda layout: layout.cost, default=None)


def narrowest_band(pattern: sparse.csr_array, ranks: np.ndarray | None = None) -> BandLayout:
    """The cheapest band with a border that is found for a symmetric pattern.

    Elements tied to far more others than the rest, such as an intercept beside a path, go to the
    border. The others keep their order or that of their `ranks`, or take the reverse Cuthill–McKee
    one if that is narrower.
    """
    degrees = np.diff(pattern.indptr)
    if np.all(degrees == degrees.size) and ranks is None:
        return BandLayout(np.arange(degrees.size), degrees.size, max(degrees.size - 1, 0))
    busiest = np.argsort(-degrees, kind="stable")
    ratios = (degrees[busiest][:-1] + 1) / (degrees[busiest][1:] + 1)
    cuts = [cut + 1 for cut in np.argsort(-ratios)[:4] if ratios[cut] > 1.5]
    layouts: list[BandLayout] = []
    for border in [*cuts, 0]:
        inner = busiest[border:]
        narrowest = BandLayout(busiest, inner.size, max(degrees[inner[0]] - border, 0) // 2)
        if any(layout.cost < narrowest.cost for layout in layouts):
            continue  # ordering takes long around a busy element
        inner = inner[np.argsort(inner if ranks is None else ranks[inner])]
        block = pattern[inner][:, inner]
        rows, columns = block.nonzero()
        for order in (np.arange(inner.size), reverse_cuthill_mckee(block, symmetric_mode=True)):
            rank = np.argsort(order)
            width = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
            layouts.append(BandLayout(np.append(inner[order], busiest[:border]), inner.size, width))
    return min(layouts, key=lambda layout: (layout.cost, layout.border))
