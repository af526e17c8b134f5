"""Where the entries of a sparse symmetric matrix are stored: a band with a dense border.

Cuthill and McKee (1969), Reducing the bandwidth of sparse symmetric matrices.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee


@dataclass(frozen=True)
class Layout:
    """An order of the elements in which the first `length` make a band, and the rest a border.

    The storage is flat: the bands, then the border's rows against the band, then the bands of the
    border's own block, and a last cell for entries that do not exist.
    """

    order: np.ndarray
    length: int
    bandwidth: int

    @property
    def border(self) -> int:
        """The number of elements outside the band."""
        return self.order.size - self.length

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        """The shapes of the three parts of the storage."""
        border = self.border
        return (self.bandwidth + 1, self.length), (border, self.length), (border, border)

    @property
    def size(self) -> int:
        """The length of the storage."""
        return sum(rows * columns for rows, columns in self.shapes) + 1

    @property
    def cost(self) -> float:
        """The work of a factorisation, roughly."""
        return self.length * float(self.bandwidth + self.border + 1) ** 2 + self.border**3 / 3

    @property
    def is_dense(self) -> bool:
        """Whether all entries are stored."""
        return self.bandwidth + 1 >= self.length > 1 and not self.border

    def ranks(self, positions: Variable) -> Variable:
        """The place of each element in the order; one past the end for the position −1."""
        return pt.as_tensor(np.append(np.argsort(self.order), self.order.size))[positions]

    def cells(self, one: Variable, other: Variable) -> Variable:
        """The place in the storage of the entry between two ranks."""
        high, low, length = pt.maximum(one, other), pt.minimum(one, other), self.length
        band, coupling, _ = np.cumsum([rows * columns for rows, columns in self.shapes])
        cell = (high - low) * length + low
        if self.border:
            in_corner = coupling + (high - low) * self.border + low - length
            in_border = pt.switch(low < length, band + (high - length) * length + low, in_corner)
            cell = pt.switch(high < length, cell, in_border)
        return pt.clip(pt.switch(high < self.order.size, cell, self.size - 1), 0, self.size - 1)

    def split(self, storage: Variable) -> list[Variable]:
        """The three parts of the storage, which may be an array or a tensor."""
        ends = np.cumsum([rows * columns for rows, columns in self.shapes]).tolist()
        pairs = zip([0, *ends], ends, self.shapes, strict=False)
        return [storage[start:end].reshape(shape) for start, end, shape in pairs]

    def describe(self) -> str:
        """The structure and its cost, in a few words."""
        if self.is_dense:
            return f"dense block of {self.length}, O(d³)"
        kind = {0: "diagonal", 1: "tridiagonal"}.get(
            self.bandwidth, f"{self.bandwidth} sub-diagonals"
        )
        border = f" with a border of {self.border}" if self.border else ""
        return f"{kind}{border}, O(Tb²)"


def find_layout(pattern: sparse.csr_array, ranks: np.ndarray | None = None) -> Layout:
    """The cheapest layout found for a symmetric pattern of nonzero entries.

    Elements tied to far more others than the rest, such as an intercept beside a path, go to the
    border. The others keep their order or that of their `ranks`, or take the reverse Cuthill–McKee
    one if that is narrower.
    """
    degrees = np.diff(pattern.indptr)
    if degrees.min(initial=0) == degrees.size > 0 and ranks is None:
        return Layout(np.arange(degrees.size), degrees.size, degrees.size - 1)
    busiest = np.argsort(-degrees, kind="stable")
    ratios = (degrees[busiest][:-1] + 1) / (degrees[busiest][1:] + 1)
    cuts = [cut + 1 for cut in np.argsort(-ratios)[:4] if ratios[cut] > 1.5]
    layouts = []
    for border in [0, *cuts]:
        inner = busiest[border:]
        inner = inner[np.argsort(inner if ranks is None else ranks[inner])]
        block = pattern[inner][:, inner]
        rows, columns = block.nonzero()
        for order in (np.arange(inner.size), reverse_cuthill_mckee(block, symmetric_mode=True)):
            rank = np.argsort(order)
            bandwidth = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
            layouts.append(Layout(np.append(inner[order], busiest[:border]), inner.size, bandwidth))
    return min(layouts, key=lambda layout: layout.cost)
