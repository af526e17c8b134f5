"""Turn a graph into a callback that reads and writes given arrays."""

import hashlib
import logging
import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort

from pmx_samplers._compat import function_from_source, is_numba_mode, numba_function
from pmx_samplers.kernels.callback import SIGNATURE, PythonCallback, store
from pmx_samplers.kernels.native import pointer_to

_log = logging.getLogger("pmx_samplers")

# Code by the structure of its graph, so that new data or a second step compiles nothing.
_COMPILED: dict[Hashable, Any] = {}

# On Python 3.11 Numba's compile time explodes with the code inside a `try`, so there is one call.
_ADAPTER = """
def adapter(handle):
    arguments = ({arguments},)
    try:
        outputs = graph(*arguments)
    except Exception:
        return 1
    {stores}
    return 0
"""


def make_callback(
    inputs: Mapping[Variable, np.ndarray],
    outputs: Sequence[tuple[Variable, np.ndarray]],
    compile_kwargs: Mapping[str, Any],
) -> tuple[np.ndarray, PythonCallback | None]:
    """A handle, and the Python callback behind it if there is one; keep that and the arrays alive.

    The graph is compiled by Numba, unless `compile_kwargs` asks for another mode or it holds an Op
    that Numba cannot compile. Then kernels call it through Python.
    """
    variables, results = list(inputs), [variable for variable, _ in outputs]
    key = (_structure(variables, results), repr(sorted(compile_kwargs.items())))
    if key not in _COMPILED:
        _COMPILED[key] = _compile(variables, results, compile_kwargs)
    code = _COMPILED[key]
    if hasattr(code, "address"):
        entries = [n for array in inputs.values() for n in (array.ctypes.data, *array.shape)]
        entries += [array.ctypes.data for _, array in outputs]
        return np.array([code.address, *entries], dtype=np.intp), None
    targets = [array for _, array in outputs]
    callback = PythonCallback(partial(_call_and_store, code, list(inputs.values()), targets))
    return callback.handle, callback


def _call_and_store(function: Any, inputs: list[np.ndarray], targets: list[np.ndarray]) -> None:
    with np.errstate(all="ignore"):
        for target, value in zip(targets, function(*inputs), strict=True):
            target[...] = value


def _structure(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Hashable:
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def name(variable: Variable) -> Hashable:
        return variable.signature() if isinstance(variable, Constant) else numbers[variable]

    steps = []
    for node in toposort(outputs):
        steps.append((node.op, *map(name, node.inputs)))
        for output in node.outputs:
            numbers[output] = len(numbers)
    return tuple(x.type for x in inputs), tuple(steps), tuple(map(name, outputs))


def _compile(inputs: list[Variable], outputs: list[Variable], options: Mapping[str, Any]) -> Any:
    borrowed = [pytensor.Out(output, borrow=True) for output in outputs]
    options = {**options, "on_unused_input": "ignore", "trust_input": True}
    mode = options.get("mode") or "NUMBA"
    with warnings.catch_warnings():
        if is_numba_mode(mode):
            warnings.filterwarnings("error", "Numba will use object mode")
            warnings.simplefilter("ignore", numba.NumbaWarning)
            try:
                function = pytensor.function(inputs, borrowed, **options | {"mode": mode})
                return _adapter(function, inputs, outputs)
            except (UserWarning, NotImplementedError, numba.errors.NumbaError) as obstacle:
                _log.info("Calling the model through Python, which is slower: %s", obstacle)
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return pytensor.function(inputs, borrowed, **options)


def _adapter(function: Any, inputs: list[Variable], outputs: list[Variable]) -> Any:
    """A C function that finds its arrays in the handle: address and shape of each, in order."""
    arguments, slot = [], 1
    for x in inputs:
        shape = "".join(f"handle[{slot + 1 + axis}], " for axis in range(x.ndim))
        arguments.append(
            f"carray(pointer_to(handle[{slot}]), ({shape}), np.{np.dtype(x.dtype).type.__name__})"
        )
        slot += 1 + x.ndim
    # Numba's `flat` is empty for a 0-d array of unknown layout, which a fused sum returns.
    stores = [
        f"store(handle[{slot + i}], np.atleast_1d(outputs[{i}]))" for i in range(len(outputs))
    ]
    source = _ADAPTER.format(arguments=", ".join(arguments), stores="; ".join(stores))
    graph, key = numba_function(function)
    key = key and hashlib.sha256((key + source).encode()).hexdigest()
    names = {"graph": graph, "carray": numba.carray, "pointer_to": pointer_to, "store": store}
    names |= {"np": np, "__name__": __name__}
    adapter = function_from_source(source, "adapter", names, key)
    return numba.cfunc(SIGNATURE, cache=key is not None and pytensor.config.numba__cache)(adapter)
