"""Users' arrays, made fit for a kernel."""

from typing import Any

import numpy as np


def real_array(values: Any, name: str) -> np.ndarray:
    """`values` in float64, copied only if need be. Refuses what a cast would silently lose."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Give them values with .filled().")
    array = np.asarray(values)
    if array.dtype.kind in "biufO":
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must hold real numbers, not {array.dtype} ({type(values).__name__}).")


def read_only(array: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view or copy, so that one compiled signature serves every input."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view
