"""Turn a graph into a callback that reads and writes given arrays."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.graph.basic import Variable

from pmx_samplers._compat import function_from_source, is_numba_mode, numba_function
from pmx_samplers.compiler.fingerprint import Fingerprint, with_exact_constants
from pmx_samplers.compiler.threads import filtered
from pmx_samplers.kernels.bridge.cache import identity
from pmx_samplers.kernels.bridge.callback import SIGNATURE, PythonCallback, store
from pmx_samplers.kernels.bridge.native import COMPILING, c_function, pointer_to

_log = logging.getLogger("pmx_samplers")

# Code by its graph, so that new data or a second step compiles nothing.
_COMPILED: dict[Fingerprint, Any] = {}

_OBJECT_MODE = "Numba will use object mode"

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
    fingerprint = Fingerprint.of(variables, results, compile_kwargs)
    with COMPILING:
        if fingerprint not in _COMPILED:
            _COMPILED[fingerprint] = _compile(variables, results, compile_kwargs, fingerprint)
    code, targets = _COMPILED[fingerprint], [array for _, array in outputs]
    if isinstance(code, _PythonCode):
        callback = PythonCallback(partial(code.run, list(inputs.values()), targets))
        return callback.handle, callback
    entries = [n for array in inputs.values() for n in (array.ctypes.data, *array.shape)]
    entries += [array.ctypes.data for array in targets]
    return np.array([code.address, *entries], dtype=np.intp), None


class _PythonCode:
    """PyTensor functions of one graph. Each holds its arrays, so it serves one call at a time."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._idle = [self._new()]

    def _new(self) -> Any:
        with COMPILING, filtered("ignore", _OBJECT_MODE):
            return self._make()

    def run(self, inputs: list[np.ndarray], targets: list[np.ndarray]) -> None:
        try:
            function = self._idle.pop()
        except IndexError:  # other threads have them all
            function = self._new()
        try:
            with np.errstate(all="ignore"):
                for target, value in zip(targets, function(*inputs), strict=True):
                    target[...] = value
        finally:
            self._idle.append(function)


def _compile(
    inputs: list[Variable],
    outputs: list[Variable],
    options: Mapping[str, Any],
    fingerprint: Fingerprint,
) -> Any:
    borrowed = [pytensor.Out(output, borrow=True) for output in with_exact_constants(outputs)]
    options = {**options, "on_unused_input": "ignore", "trust_input": True}
    make = partial(pytensor.function, inputs, borrowed, **options)
    if is_numba_mode(mode := options.get("mode") or "NUMBA"):
        try:
            with filtered("error", _OBJECT_MODE), filtered("ignore", "", numba.NumbaWarning):
                return _adapter(make(mode=mode), inputs, outputs, fingerprint.digest)
        except (UserWarning, NotImplementedError, numba.errors.NumbaError) as obstacle:
            _log.info("Calling the model through Python, which is slower: %s", obstacle)
    return _PythonCode(make)


def _adapter(function: Any, inputs: list[Variable], outputs: list[Variable], digest: str) -> Any:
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
    # Only PyTensor's key speaks for the rewrites and for the Numba forms of other people's Ops.
    key = key and identity(digest, key, source)
    names = {"graph": graph, "carray": numba.carray, "pointer_to": pointer_to, "store": store}
    names |= {"np": np, "__name__": __name__}
    return c_function(function_from_source(source, "adapter", names, key), SIGNATURE)
