"""The numerics, in NumPy and Numba. Nothing here imports PyMC or PyTensor."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Stored pickles look for these names in modules that have since moved into `rejection`.
_MOVED = {"box_search": "find_envelope", "piecewise": "Bins", "ratio_of_uniforms": "Envelope"}


def _moved(module: str, name: str) -> Any:
    if name != _MOVED[module]:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.rejection.{module}"), name)


for _module in _MOVED:
    _former = sys.modules[f"{__name__}.{_module}"] = ModuleType(f"{__name__}.{_module}")
    vars(_former)["__getattr__"] = partial(_moved, _module)
