"""A user's log density, plain Python or Numba, as the callback of a kernel."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from pmx_samplers import migrations
from pmx_samplers.core.kernels.density import POWER, Density, plain_axes, restored
from pmx_samplers.core.kernels.failure import UndefinedError
from pmx_samplers.jit.callback import (
    SIGNATURE,
    CallbackError,
    PythonCallback,
    raise_interruption,
)
from pmx_samplers.jit.interrupts import uninterrupted
from pmx_samplers.jit.native import pointer_to

Function = Callable[[Any], Any]


class Logf:
    """`function` of one point, a float if `scalar`, behind the callback of `density`.

    An arithmetic error is a failure like NaN, since ``math.exp`` raises where ``np.exp`` overflows.
    """

    def __init__(self, function: Function, dimension: int = 1, scalar: bool = True) -> None:
        if not callable(function):
            raise TypeError(f"logf must be a function of one point, not {type(function).__name__}.")
        self.function, self.scalar = function, scalar
        self._point, self._value = np.zeros(dimension), np.zeros(1)
        self._python = PythonCallback(self._evaluate)
        handle = self._python.handle
        if is_jitted(function):
            self._compiled = _compile(function, scalar)
            buffers = (self._point.ctypes.data, dimension, self._value.ctypes.data)
            handle = np.array([self._compiled.address, *buffers], dtype=np.intp)
        axes, failures = plain_axes(dimension), np.zeros(1, int)
        self.density = Density(handle, self._point, self._value, axes, failures)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self._point.size, self.scalar), self.density.axes

    def __setstate__(self, axes: np.ndarray) -> None:
        self.density.axes[:] = migrations.axes(axes, self.density.axes, POWER)

    def __call__(self, point: np.ndarray) -> float:
        """The log density at `point`, a vector, with nothing that the function raises caught."""
        value = self.function(float(point[0]) if self.scalar else point.copy())
        if isinstance(value, float):
            return value
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"logf must return one real number for one point, not {value!r}.")
        return float(np.asarray(value).item())

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around kernels: silence NumPy's warnings, and raise what the function raised."""
        try:
            with np.errstate(all="ignore"):
                yield
        except CallbackError:
            raise_interruption()
            raise
        except UndefinedError as failure:
            [point] = restored(self.density.axes, failure.args[1][None])
            raise ValueError(
                f"logf is NaN or +inf at {point[0] if self.scalar else point}, or mere rounding, "
                "so the density is undefined or unbounded there. Give bounds that leave this "
                "point out, or return -inf where the density is zero."
            ) from self._python.error

    def _evaluate(self) -> None:
        self._value[0] = self(self._point)


def change_of_variables(logf: Function, to_x: Function, log_jacobian: Function) -> Function:
    """The log density of φ, where x = to_x(φ). It is compiled if all three functions are."""
    if not all(map(is_jitted, (logf, to_x, log_jacobian))):
        return functools.partial(_pulled_back, logf, to_x, log_jacobian)
    return numba.njit(lambda phi: logf(to_x(phi)) + log_jacobian(phi))


def _pulled_back(logf: Function, to_x: Function, log_jacobian: Function, phi: Any) -> Any:
    return logf(to_x(phi)) + log_jacobian(phi)


@numba.njit
def _as_float(point: np.ndarray) -> float:
    return point[0]


@numba.njit
def _as_vector(point: np.ndarray) -> np.ndarray:
    return point


@functools.lru_cache(maxsize=64)
def _compile(function: Function, scalar: bool) -> Any:
    """A callback whose handle goes on with the point's address, its size and the value's."""
    argument = _as_float if scalar else _as_vector

    def callback(handle: Any) -> int:
        point = numba.carray(pointer_to(handle[1]), handle[2], np.float64)
        value = numba.carray(pointer_to(handle[3]), 1, np.float64)
        try:
            value[:] = function(argument(point))
        except Exception:
            return 1
        return 0

    with uninterrupted():
        return numba.cfunc(SIGNATURE)(callback)
