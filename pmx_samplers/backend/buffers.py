"""Arrays laid end to end in one buffer, which is how kernels hold them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import shape_of, size_of


def buffer_for(variables: Sequence[Variable]) -> np.ndarray:
    """Of int64 if all are integers, and of float64 otherwise."""
    integer = bool(variables) and all("int" in x.dtype for x in variables)
    return np.zeros(sum(map(size_of, variables)), np.int64 if integer else np.float64)


def views_of(variables: Sequence[Variable], buffer: np.ndarray) -> list[np.ndarray]:
    """The part of each variable, in its shape. A variable may come twice."""
    ends = np.cumsum([size_of(x) for x in variables], dtype=int)
    return [
        buffer[end - size_of(x) : end].reshape(shape_of(x))
        for x, end in zip(variables, ends, strict=True)
    ]


class Block:
    """The values of some variables, flattened and laid end to end in `buffer`."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable], buffer: Any = None) -> None:
        inputs = [graph.inputs[rv] for rv in rvs]
        dtypes = [np.dtype(graph.model.rvs_to_values[rv].dtype) for rv in rvs]
        self.buffer: np.ndarray = buffer_for(inputs) if buffer is None else buffer
        self._parts = [  # with the dtype to cast to, if any: a plain copy is twice as fast
            (x.name, view, None if dtype == view.dtype else dtype)
            for x, view, dtype in zip(inputs, views_of(inputs, self.buffer), dtypes, strict=True)
        ]

    def load(self, point: Mapping[str, Any]) -> None:
        """Copy the values out of a point."""
        for name, view, _ in self._parts:
            view[...] = point[name]

    def store(self, point: dict[str, np.ndarray]) -> None:
        """Put copies of the values into the point, in the dtypes that PyMC expects."""
        for name, view, dtype in self._parts:
            point[name] = view.copy() if dtype is None else view.astype(dtype)

    def element_name(self, position: int) -> str:
        """An element as it is named in messages, such as 'z[2, 0]'."""
        for name, view, _ in self._parts:
            if position < view.size:
                index = list(map(int, np.unravel_index(position, view.shape)))
                return f"'{name}{index or ''}'"
            position -= view.size
        raise IndexError(position)
