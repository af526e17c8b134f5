"""Symmetric precision matrices that are stored by their diagonals."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.distributions.bands import (
    add_bands,
    array_or_tensor,
    bands_of_array,
    best_shape,
    differ,
    finite,
    static_shape,
)
from pmx_samplers.distributions.matrix_graphs import bands_of_tensor

# A fixed stencil may overhang a very short series; more rows than this mean transposed bands.
_MOST_IDLE_ROWS = 5


class Banded:
    """A symmetric T×T matrix Ω that is zero more than b places from its diagonal.

    Precisions add and subtract, whatever their bandwidths, and are multiplied or divided by a
    scalar, which may be a model's variable.

    Parameters
    ----------
    bands : array_like or tensor of shape (b + 1, T)
        The lower form of `scipy.linalg.cholesky_banded`: ``bands[k, t] = Ω[t + k, t]``. The last k
        entries of row k lie outside the matrix and are ignored.

    Attributes
    ----------
    bands : numpy.ndarray or tensor
        A tensor if any entry is symbolic, and otherwise an array that the precision owns.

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
        self.bands = bands

    @staticmethod
    def from_matrix(m: Any) -> "Banded":
        """The band of a symmetric matrix, out to its last nonzero diagonal.

        Parameters
        ----------
        m : array_like, SciPy sparse matrix or tensor, of shape (T, T)
            A sparse matrix is never made dense. A tensor keeps the band of its constant and
            diagonal parts through sums and scalar factors, and is otherwise dense.
        """
        if isinstance(m, Banded):
            return m
        if isinstance(m, list | tuple):
            m = array_or_tensor(m, "precision")
        return Banded._of(bands_of_tensor(m) if isinstance(m, Variable) else bands_of_array(m))

    @classmethod
    def _of(cls, bands: Any) -> "Banded":
        """Wrap bands that have been checked already."""
        precision = object.__new__(cls)
        precision.bands = bands
        return precision

    def __add__(self, other: Any) -> "Banded":
        other = Banded.from_matrix(other)
        kind = type(self) if type(self) is type(other) else Banded
        return kind._of(add_bands(self.bands, other.bands))

    def __sub__(self, other: Any) -> "Banded":
        return self + -Banded.from_matrix(other)

    def __rsub__(self, other: Any) -> "Banded":
        return -self + other

    def __neg__(self) -> "Banded":
        return self._of(-self.bands)

    def __mul__(self, factor: Any) -> "Banded":
        return self._of(_scalar(factor) * self.bands)

    def __truediv__(self, divisor: Any) -> "Banded":
        return self._of(self.bands / _scalar(divisor))

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        width, length = static_shape(self.bands)
        bandwidth = "?" if width is None else width - 1
        return f"{type(self).__name__}(length={length or '?'}, bandwidth={bandwidth})"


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
            self.bands = np.zeros((2, length))
            self.bands[0], self.bands[1, :-1] = diag, off_diag
            return
        if off_diag.ndim == 0:
            below = pt.alloc(off_diag, length)
        else:
            below = pt.concatenate([off_diag, np.zeros(1, off_diag.dtype)])
        self.bands = pt.stack([diag if diag.ndim else pt.alloc(diag, length), below])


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
