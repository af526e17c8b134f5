"""A symmetric matrix is *stored* as its bands or, if those are mostly zeros, as their `Entries`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join

from pmx_samplers._compat import joined_inputs
from pmx_samplers.distributions.bands import (
    AsymmetryError,
    add_bands,
    differ,
    factored,
    finite,
    require_room,
    require_square,
    static_shape,
    symmetry_tolerance,
)
from pmx_samplers.jit.arrays import read_only, real_array

_CELLS_PER_ENTRY, _NEGLIGIBLE_WORK = 8, 50_000  # up to either, no other order is looked for


@dataclass(frozen=True, eq=False)
class Entries:
    """The `values` in these `cells` of the flat bands, which ascend from the whole diagonal on."""

    length: int
    cells: np.ndarray
    values: Any

    @property
    def shape(self) -> tuple[int, int]:
        """That of the bands."""
        return int(self.cells[-1]) // self.length + 1, self.length

    def __neg__(self) -> "Entries":
        return replace(self, values=-self.values)

    def __mul__(self, factor: Any) -> "Entries":
        return replace(self, values=factor * self.values)

    def __truediv__(self, divisor: Any) -> "Entries":
        return replace(self, values=self.values / divisor)


def from_array(matrix: Any) -> Any:
    """A symmetric dense or SciPy sparse matrix, stored. The second is never made dense."""
    length, rows, columns, values = _nonzeros(matrix)
    places = abs(rows - columns) * length + np.minimum(rows, columns)
    shape = int(places.max(initial=0)) // length + 1, length
    if is_band := is_narrow(shape, (places.size + length) // 2):
        require_room(*shape)
        cells = np.arange(prod(shape))
    else:
        cells = _union(np.arange(length), places)
        places = np.searchsorted(cells, places)
    pairs = np.bincount(2 * places + (rows < columns), values, 2 * cells.size)
    lower, upper = pairs[::2].astype(float), pairs[1::2]

    uneven = length + np.flatnonzero(lower[length:] != upper[length:])
    (k, t), gaps = np.divmod(cells[uneven], length), upper[uneven] - lower[uneven]
    scales, dtype = np.sqrt(abs(lower[:length])), getattr(matrix, "dtype", None)
    if (beyond := abs(gaps) > symmetry_tolerance(dtype) * scales[t + k] * scales[t]).any():
        i, j, place = (x[beyond.argmax()] for x in (t + k, t, uneven))
        raise AsymmetryError(
            f"The precision is not symmetric: entry [{i}, {j}] is {lower[place]} and entry "
            f"[{j}, {i}] is {upper[place]}. Pass both triangles; if the difference is rounding "
            "error, pass (m + m.T) / 2."
        )
    lower[uneven] += gaps / 2
    return lower.reshape(shape) if is_band else Entries(length, cells, lower)


def _nonzeros(matrix: Any) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The length, and the rows, columns and values, which may repeat a place."""
    if not scipy.sparse.issparse(matrix):
        matrix = finite(real_array(matrix, "precision"), "precision")
        require_square(matrix.shape)
        rows, columns = np.divmod(np.flatnonzero(kept := matrix != 0), len(matrix))
        return len(matrix), rows, columns, matrix[kept]
    require_square(matrix.shape)
    given = matrix.tocoo()
    kept = (values := finite(real_array(given.data, "precision"), "precision.data")) != 0
    return matrix.shape[0], given.row[kept].astype(int), given.col[kept].astype(int), values[kept]


def add(first: Any, second: Any) -> Any:
    """The sum of two stored matrices."""
    widths, lengths = zip(static_shape(first), static_shape(second), strict=True)
    if differ(*lengths):
        raise ValueError(f"Cannot add precisions of lengths {lengths[0]} and {lengths[1]}.")
    if None in widths or not any(isinstance(x, Entries) for x in (first, second)):
        return add_bands(as_bands(first), as_bands(second))
    terms = [as_entries(x, lengths[0] or lengths[1]) for x in (first, second)]
    cells = _union(*(x.cells for x in terms))
    one, other = (_placed(x.values, np.searchsorted(cells, x.cells), cells.shape) for x in terms)
    return Entries(terms[0].length, cells, one + other)


def as_bands(stored: Any) -> Any:
    """Its bands. Those made from entries are read-only, since an edit would be lost."""
    if not isinstance(stored, Entries):
        return stored
    require_room(*stored.shape)
    bands = _placed(stored.values, stored.cells, stored.shape)
    return read_only(bands) if isinstance(bands, np.ndarray) else bands


def as_entries(stored: Any, length: int) -> Entries:
    """Its diagonal, and the other entries that may differ from 0."""
    if isinstance(stored, Entries):
        kept = (stored.cells < length) | _support(stored.values)
        if kept.all():
            return stored
        return Entries(length, stored.cells[kept], _with_constant(stored.values, lambda x: x[kept]))
    k, t = np.ogrid[: static_shape(stored)[0], :length]
    k, t = np.nonzero((k == 0) | (_support(stored) & (t + k < length)))
    if isinstance(stored, Variable) and stored.type.shape[1] is None:
        stored = pt.specify_shape(stored, (None, length))
    return Entries(length, k * length + t, _with_constant(stored, lambda bands: bands[k, t]))


def is_narrow(shape: tuple[int, ...], count: int) -> bool:
    """Whether bands with this count of entries are too full or too small to be bettered."""
    width, length = shape
    return width * length <= _CELLS_PER_ENTRY * count or length * width**2 <= _NEGLIGIBLE_WORK


def _union(*cells: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.concatenate(cells))  # many times as fast as np.unique
    return ordered[np.append(True, ordered[1:] > ordered[:-1])]


def _placed(values: Any, places: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Zeros, but for the values in these flat places."""

    def place(values: Any) -> Any:
        if isinstance(values, Variable):
            return pt.zeros(prod(shape), values.dtype)[places].set(values).reshape(shape)
        array = np.zeros(shape)
        array.ravel()[places] = values
        return array

    return values if places.shape == shape else _with_constant(values, place)


def _with_constant(values: Any, move: Callable[[Any], Any]) -> Any:
    """`move(values)`, where a scalar times a constant stays that."""
    if isinstance(values, Variable) and isinstance((parts := factored(values))[1], Constant):
        return parts[0] * move(parts[1].data)
    return move(values)


def _support(values: Any) -> np.ndarray:
    """False where they are always 0, as the second band of ``Tridiagonal(v, 0)`` is."""
    found: dict[Variable, Any] = {}

    def of(x: Any) -> np.ndarray:
        if isinstance(x, Variable) and not isinstance(x, pt.TensorConstant):
            return found.get(x, np.True_)
        return np.asarray(x.data if isinstance(x, Variable) else x) != 0

    for node in toposort([values]) if isinstance(values, Variable) else ():
        op, output = getattr(node.op, "scalar_op", node.op), node.outputs[0]
        if isinstance(op, ps.Mul | ps.Add | ps.Sub | ps.Neg | ps.Cast):
            combine = np.logical_and if isinstance(op, ps.Mul) else np.logical_or
            found[output] = reduce(combine, map(of, node.inputs))
        elif isinstance(op, ps.TrueDiv | Alloc) or getattr(op, "is_left_expand_dims", False):
            found[output] = of(node.inputs[0])
        elif isinstance(op, Join):
            parts = [node.inputs[i] for i in joined_inputs(node)]
            heights = [x.type.shape[0] for x in parts]
            if None not in heights and sum(heights) == output.type.shape[0]:  # along the first axis
                masks = [np.array(of(x), ndmin=output.ndim) for x in parts]
                rest = np.broadcast_shapes(*(mask.shape[1:] for mask in masks))
                shapes = [(height, *rest) for height in heights]
                found[output] = np.concatenate([*map(np.broadcast_to, masks, shapes)])
    return of(values)
