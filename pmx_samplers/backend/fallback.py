"""Callbacks by PyTensor's own backends, for the Ops that a flat function lacks."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import count
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Apply, Variable

from pmx_samplers._compat import function_from_source, is_numba_mode, numba_function
from pmx_samplers.backend.fingerprint import Fingerprint, with_exact_constants
from pmx_samplers.backend.settings import filtered
from pmx_samplers.distributions.ops import KernelOp
from pmx_samplers.graph import ops
from pmx_samplers.jit.cache import identity
from pmx_samplers.jit.callback import SIGNATURE, PythonCallback, store
from pmx_samplers.jit.interrupts import uninterrupted
from pmx_samplers.jit.native import COMPILING, c_function, pointer_to

_log = logging.getLogger("pmx_samplers")

_OBJECT_MODE = "Numba will use object mode"

# On Python 3.11 Numba's compile time explodes with the code inside a `try`, so there is one call.
_ADAPTER = """
def adapter(handle):
    arguments = ({arguments})
    try:
        outputs = graph(*arguments)
    except Exception:
        return 1
    return 0 if {stores} else 1
"""


class Callback(NamedTuple):
    """A `handle` that is valid while this is alive, and the parts of it that run `in_python`."""

    handle: np.ndarray
    held: object
    in_python: Sequence[PythonCallback] = ()


Code = Callable[[list[np.ndarray], list[np.ndarray]], Callback]
"""A compiled graph. Given arrays for its inputs and for its outputs, it makes a callback."""


def compile_graph(
    inputs: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
) -> Code:
    """By Numba. For another `mode`, or an Op that Numba lacks, kernels call through Python."""
    node = outputs[0].owner
    if node and isinstance(node.op, KernelOp) and (node.inputs, node.outputs) == (inputs, outputs):
        kernel = node.op.kernel_of(node)
        name = f"{kernel.__module__}.{kernel.__qualname__}"
        return _adapted(kernel, name, inputs, outputs, is_bare=node.nout == 1)
    digest = Fingerprint.of(inputs, outputs, options).digest
    exact = with_exact_constants(ops.rewritten(outputs, _with_few_operands))
    borrowed = [pytensor.Out(output, borrow=True) for output in exact]
    options = {**options, "on_unused_input": "ignore", "trust_input": True}
    make = partial(pytensor.function, inputs, borrowed, **options)
    if is_numba_mode(mode := options.get("mode") or "NUMBA"):
        try:
            with filtered("error", _OBJECT_MODE), filtered("ignore", "", numba.NumbaWarning):
                graph, key = numba_function(make(mode=mode))
                # Only PyTensor's key speaks for its rewrites, and for other people's Ops.
                return _adapted(graph, key and digest + key, inputs, outputs)
        except (UserWarning, NotImplementedError, numba.errors.NumbaError) as obstacle:
            _log.info("Calling a part of the model through Python, which is slower: %s", obstacle)
    elif mode == "FAST_COMPILE":  # or it would join the operands again
        make = partial(make, mode=get_mode(mode).excluding("local_add_canonizer"))
    return _PythonCode(make)


def _with_few_operands(node: Apply) -> Sequence[Variable]:
    """In Python, PyTensor cannot add over 31 at once, as the sum of that many logps would."""
    if not isinstance(ops.scalar_op(node.outputs[0]), ps.Add) or node.nin < 32:
        return node.outputs
    return [reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


class _PythonCode:
    """PyTensor functions of one graph. Each holds its arrays, so it serves one call at a time."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._idle = [self._new()]

    def __call__(self, inputs: list[np.ndarray], targets: list[np.ndarray]) -> Callback:
        callback = PythonCallback(partial(self._run, inputs, targets))
        return Callback(callback.handle, None, [callback])

    def _new(self) -> Any:
        with COMPILING, filtered("ignore", _OBJECT_MODE):
            return self._make()

    @uninterrupted()  # in none of its modes is PyTensor prepared for it
    def _run(self, inputs: list[np.ndarray], targets: list[np.ndarray]) -> None:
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


def _adapted(
    graph: Any,
    key: str | None,
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    is_bare: bool = False,
) -> Code:
    """A C function around a Numba one, which returns a tuple unless its one result `is_bare`."""
    arguments, slot = [], 1
    for x in inputs:
        shape = "".join(f"handle[{slot + 1 + axis}], " for axis in range(x.ndim))
        arguments.append(f"carray(pointer_to(handle[{slot}]), ({shape}), {_dtype(x)}), ")
        slot += 1 + x.ndim
    results = ["outputs"] if is_bare else [f"outputs[{i}]" for i in range(len(outputs))]
    # Numba's `flat` is empty for a 0-d array of unknown layout, which a fused sum returns.
    stores = [
        f"store(handle[{at}], handle[{at + 1}], {_dtype(x)}, np.atleast_1d({result}))"
        for at, x, result in zip(count(slot, 2), outputs, results)
    ]
    source = _ADAPTER.format(arguments="".join(arguments), stores=" and ".join(stores))
    names = {"graph": graph, "carray": numba.carray, "pointer_to": pointer_to, "store": store}
    names |= {"np": np, "__name__": __name__}
    adapter = function_from_source(source, "adapter", names, key and identity(key, source))
    return partial(_bound, c_function(adapter, SIGNATURE))


def _dtype(x: Variable) -> str:
    return "np.bool_" if x.dtype == "bool" else f"np.{x.dtype}"


def _bound(adapter: Any, inputs: list[np.ndarray], targets: list[np.ndarray]) -> Callback:
    entries = [n for array in inputs for n in (array.ctypes.data, *array.shape)]
    entries += [n for array in targets for n in (array.ctypes.data, array.size)]
    return Callback(np.array([adapter.address, *entries], dtype=np.intp), (inputs, targets))
