"""Symmetric precision matrices, and their arithmetic."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.distributions.bands import (
    array_or_tensor,
    best_shape,
    differ,
    finite,
    static_shape,
)
from pmx_samplers.distributions.entries import Entries, add, as_bands, from_array
from pmx_samplers.distributions.matrix_graphs import from_tensor

# A fixed stencil may overhang a very short series; more rows than this mean transposed bands.
_MOST_IDLE_ROWS = 5


class Banded:
    """A symmetric T×T matrix Ω that is zero more than b places from its diagonal.

    Precisions add and subtract, whatever their bandwidths, and are multiplied or divided by a
    scalar, which may be a model's variable. One made by `from_matrix` may have any pattern: if its
    bands are mostly zeros, it holds the other entries alone.

    Parameters
    ----------
    bands : array_like or tensor of shape (b + 1, T)
        The lower form of `scipy.linalg.cholesky_banded`: ``bands[k, t] = Ω[t + k, t]``. The last k
        entries of row k lie outside the matrix and are ignored.

    Examples
    --------
    >>> Banded([[2.0, 2.0, 2.0], [-1.0, -1.0, 0.0]]) + 3 * Banded.from_matrix(np.eye(3))
    Banded(length=3, bandwidth=1)
    """

    __array_ufunc__ = None  # makes NumPy leave `array * precision` to us

    def __init__(self, bands: Any) -> None:
        bands = array_or_tensor(bands, "bands", check_finite=False)
        shape = static_shape(bands)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"bands must have shape (b + 1, T), a row for each diagonal, not {shape}."
            )
        if None not in shape and shape[0] > max(shape[1], _MOST_IDLE_ROWS):
            raise ValueError(
                f"bands has {shape[0]} diagonals, but a matrix of length {shape[1]} has no more "
                f"than {shape[1]}. Its shape must be (b + 1, T): try its transpose."
            )
        if isinstance(bands, np.ndarray):
            bands = bands[: shape[1]].copy()
            for k in range(1, len(bands)):
                bands[k, -k:] = 0.0
            finite(bands, "bands")
        self._stored = bands

    @property
    def bands(self) -> Any:
        """A tensor if any entry is symbolic, and otherwise an array.

        If they are mostly zeros they are made on demand, and are read-only.
        """
        return as_bands(self._stored)

    @staticmethod
    def from_matrix(m: Any) -> "Banded":
        """A symmetric matrix with any pattern, in any order.

        Parameters
        ----------
        m : array_like, SciPy sparse matrix or tensor, of shape (T, T)
            A sparse matrix is never made dense. A tensor keeps the zeros of its constant and
            diagonal parts through sums and scalar factors, and is otherwise dense.
        """
        if isinstance(m, Banded):
            return m
        if isinstance(m, list | tuple):
            m = array_or_tensor(m, "precision")
        return Banded._of(from_tensor(m) if isinstance(m, Variable) else from_array(m))

    @classmethod
    def _of(cls, stored: Any) -> "Banded":
        """Wrap bands or entries that have been checked already."""
        precision = object.__new__(cls)
        precision._stored = stored
        return precision

    def __setstate__(self, state: dict[str, Any]) -> None:
        [self._stored] = state.values()  # under whichever name

    def __add__(self, other: Any) -> "Banded":
        other = Banded.from_matrix(other)
        kind = type(self) if type(self) is type(other) else Banded
        return kind._of(add(self._stored, other._stored))

    def __sub__(self, other: Any) -> "Banded":
        return self + -Banded.from_matrix(other)

    def __rsub__(self, other: Any) -> "Banded":
        return -self + other

    def __neg__(self) -> "Banded":
        return self._of(-self._stored)

    def __mul__(self, factor: Any) -> "Banded":
        return self._of(self._stored * _scalar(factor))

    def __truediv__(self, divisor: Any) -> "Banded":
        return self._of(self._stored / _scalar(divisor))

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        width, length = static_shape(stored := self._stored)
        bandwidth = "?" if width is None else width - 1
        count = f", nonzeros={2 * stored.cells.size - length}" if type(stored) is Entries else ""
        return f"{type(self).__name__}(length={length or '?'}, bandwidth={bandwidth}{count})"


class Tridiagonal(Banded):
    """A symmetric T×T matrix Ω with one sub-diagonal, as a Markov chain's precision has.

    Parameters
    ----------
    diag : array_like or tensor of shape (T,)
        Ω[t, t]. May be a scalar if `off_diag` is a vector.
    off_diag : scalar, array_like or tensor of shape (T − 1,)
        Ω[t + 1, t], which is also Ω[t, t + 1].

    Examples
    --------
    A stationary AR(1) with coefficient 0.9 and unit innovations:

    >>> Tridiagonal([1.0, 1.81, 1.81, 1.0], -0.9)
    Tridiagonal(length=4, bandwidth=1)
    """

    def __init__(self, diag: Any, off_diag: Any) -> None:
        diag, off_diag = array_or_tensor(diag, "diag"), array_or_tensor(off_diag, "off_diag")
        length = _tridiagonal_length(diag, off_diag)
        if isinstance(diag, np.ndarray) and isinstance(off_diag, np.ndarray):
            self._stored = np.zeros((2, length))
            self._stored[0], self._stored[1, :-1] = diag, off_diag
            return
        if off_diag.ndim == 0:
            below = pt.alloc(off_diag, length)
        else:
            below = pt.concatenate([off_diag, np.zeros(1, off_diag.dtype)])
        self._stored = pt.stack([diag if diag.ndim else pt.alloc(diag, length), below])


def stored_form(precision: Any) -> Any:
    """The bands or the entries of a precision in any form."""
    return Banded.from_matrix(precision)._stored


def _tridiagonal_length(diag: Any, off_diag: Any) -> Any:
    """T, symbolic if need be. Refuses diagonals that do not fit each other."""
    main, off = static_shape(diag), static_shape(off_diag)
    misfit = main and off and off[0] is not None and differ(main[0], off[0] + 1)
    if max(len(main), len(off)) != 1 or main == (0,) or misfit:
        raise ValueError(
            f"diag must have shape (T,) and off_diag shape (T - 1,), not {main} and {off}. "
            "One of the two may be a scalar."
        )
    return best_shape(diag)[0] if main else best_shape(off_diag)[0] + 1


def _scalar(factor: Any) -> Any:
    if not isinstance(factor, Banded):
        factor = array_or_tensor(factor, "a precision's factor")
        if all(length == 1 for length in static_shape(factor)):
            return factor.squeeze() if factor.ndim else factor
    raise ValueError(
        "A precision can be scaled only by a scalar, since other factors would break its "
        "symmetry. Scale the entries that you pass to Tridiagonal or Banded."
    )
