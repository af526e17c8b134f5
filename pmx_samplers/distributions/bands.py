"""Bands in SciPy's lower form, ``bands[k, t] = Ω[t + k, t]``, as NumPy arrays or as tensors.

What is made of arrays alone stays an array. Tensors are combined by ordinary Ops, through which the
graph analysis can follow a scalar factor.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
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
            f"{MAX_ENTRIES:,}. A sparse precision needs no bands if it is built from constant "
            "matrices and from diagonals of a fixed number, as in tau * Banded.from_matrix(R)."
        )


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
