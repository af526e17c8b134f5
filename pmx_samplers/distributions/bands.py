"""Bands in SciPy's lower form, ``bands[k, t] = Ω[t + k, t]``, as NumPy arrays or as tensors.

What is made of arrays alone stays an array. Tensors are combined by ordinary Ops, through which the
graph analysis can follow a scalar factor.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.basic import Variable

from pmx_samplers.jit.arrays import real_array

MAX_ENTRIES = 2**27
"""The most entries, (b + 1)T, to which a matrix is unpacked: 1 GiB."""


def array_or_tensor(values: Any, name: str, check_finite: bool = True) -> Any:
    """A tensor if `values` is or holds one, and otherwise a float64 array."""
    if _holds_tensor(values):
        return pt.as_tensor_variable(values)
    array = real_array(values, name)
    return finite(array, name) if check_finite else array


def _holds_tensor(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_tensor, values))
    return isinstance(values, Variable)


def finite(array: np.ndarray, name: str) -> np.ndarray:
    """`array`, unless it holds a NaN or an infinity."""
    if np.count_nonzero(np.isfinite(array)) < array.size:  # a microsecond quicker than all()
        index = np.argwhere(~np.isfinite(array))[0]
        where = f"{name}{index.tolist()}" if array.ndim else name
        raise ValueError(f"{where} is {array[tuple(index)]}, but every entry must be finite.")
    return array


def static_shape(values: Any) -> tuple[Any, ...]:
    """The shape, with None for a length that is not known until the graph runs."""
    return values.type.shape if isinstance(values, Variable) else values.shape


def best_shape(values: Any) -> tuple[Any, ...]:
    """The shape, with a symbolic length only where no number is known."""
    lengths = enumerate(static_shape(values))
    return tuple(values.shape[axis] if length is None else length for axis, length in lengths)


def differ(first: int | None, second: int | None) -> bool:
    """Whether two static lengths are known to differ."""
    return first is not None and second is not None and first != second


def add_bands(first: Any, second: Any) -> Any:
    """The bands of a sum, as wide as the wider term."""
    lengths = static_shape(first)[1], static_shape(second)[1]
    if differ(*lengths):
        raise ValueError(f"Cannot add precisions of lengths {lengths[0]} and {lengths[1]}.")
    widths = best_shape(first)[0], best_shape(second)[0]
    width = pt.maximum(*widths) if _holds_tensor(widths) else max(widths)
    return _widened(first, width) + _widened(second, width)


def _widened(bands: Any, width: Any) -> Any:
    rows, length = best_shape(bands)
    if isinstance(width, int) and width == rows:
        return bands
    if not _holds_tensor((bands, width)):
        return np.concatenate([bands, np.zeros((width - rows, length))])
    return pt.concatenate([bands, pt.zeros((width - rows, length), dtype=bands.dtype)])


def bands_of_array(matrix: Any) -> np.ndarray:
    """The bands of a symmetric dense or SciPy sparse matrix, out to its last nonzero diagonal."""
    sparse = scipy.sparse.issparse(matrix)
    tolerance = symmetry_tolerance(getattr(matrix, "dtype", None))
    if not sparse:
        matrix = finite(real_array(matrix, "precision"), "precision")
    require_square(matrix.shape)
    lower, upper = _sparse_triangles(matrix) if sparse else _dense_triangles(matrix)

    scales = np.sqrt(np.abs(lower[0]))
    gaps = upper - lower
    for k in np.flatnonzero(gaps.any(axis=1)):
        uneven = np.abs(gaps[k, :-k]) > tolerance * scales[k:] * scales[:-k]
        if uneven.any():
            t = uneven.argmax()
            raise AsymmetryError(
                f"The precision is not symmetric: entry [{t + k}, {t}] is {lower[k, t]} and entry "
                f"[{t}, {t + k}] is {upper[k, t]}. Pass both triangles; if the difference is "
                "rounding error, pass (m + m.T) / 2."
            )
        lower[k] += gaps[k] / 2
    return lower


class AsymmetryError(ValueError):
    """A matrix differs from its transpose by more than rounding."""


def symmetry_tolerance(dtype: Any) -> float:
    """The largest |Ωᵢⱼ − Ωⱼᵢ| / √(Ωᵢᵢ Ωⱼⱼ) that passes for rounding, as after an inversion."""
    return 1e-4 if dtype == "float32" else 1e-8


def require_square(shape: tuple[Any, ...]) -> None:
    """Refuse a static shape that is not that of one square matrix."""
    if len(shape) != 2 or differ(*shape) or 0 in shape:
        raise ValueError(
            f"The precision must be one square matrix, but has shape {shape}. "
            "For diagonals, use Tridiagonal(diag, off_diag) or Banded(bands)."
        )


def require_room(width: int, length: int) -> None:
    """Refuse bands of more than MAX_ENTRIES."""
    if width * length > MAX_ENTRIES:
        raise ValueError(
            f"The precision has length {length:,} and entries {width - 1:,} places from its "
            f"diagonal, so its bands would hold {width * length:,} numbers; the limit is "
            f"{MAX_ENTRIES:,}. Order the elements so that neighbours are close, for example by "
            "scipy.sparse.csgraph.reverse_cuthill_mckee."
        )


def _dense_triangles(matrix: np.ndarray) -> np.ndarray:
    """The bands of the matrix and of its transpose."""
    length, width = len(matrix), 1
    outside = np.count_nonzero(matrix != 0) - np.count_nonzero(matrix.diagonal())
    while outside:
        outside -= sum(np.count_nonzero(matrix.diagonal(k)) for k in (-width, width))
        width += 1
    require_room(width, length)
    triangles = np.zeros((2, width, length))
    for k in range(width):
        triangles[0, k, : length - k] = matrix.diagonal(-k)
        triangles[1, k, : length - k] = matrix.diagonal(k)
    return triangles


def _sparse_triangles(matrix: Any) -> np.ndarray:
    """The bands of the matrix and of its transpose, from its stored entries alone."""
    entries = matrix.tocoo()
    values = finite(real_array(entries.data, "precision"), "precision.data")
    nonzero = values != 0
    rows, columns, values = entries.row[nonzero], entries.col[nonzero], values[nonzero]
    offsets, starts = np.abs(rows - columns), np.minimum(rows, columns)
    width, length = int(offsets.max(initial=0)) + 1, matrix.shape[0]
    require_room(width, length)
    triangles = np.zeros((2, width, length))
    np.add.at(triangles, ((rows < columns).astype(int), offsets, starts), values)
    triangles[1, 0] = triangles[0, 0]
    return triangles


def factored(array: Variable) -> tuple[Variable, Variable]:
    """An array as a scalar times the rest, which is then often constant."""
    scalar, one = getattr(getattr(array.owner, "op", None), "scalar_op", None), np.float64(1)
    if isinstance(scalar, ps.Mul | ps.TrueDiv):
        first, *others = sorted(array.owner.inputs, key=lambda x: all(x.type.broadcastable))
        is_quotient = isinstance(scalar, ps.TrueDiv)
        is_divisor = is_quotient and first is not array.owner.inputs[0]
        if all(all(x.type.broadcastable) for x in others) and not is_divisor:
            factor, rest = factored(first)
            product = pt.mul(one, *(x.squeeze() for x in others))
            return factor / product if is_quotient else factor * product, rest
    return pt.constant(one), array
