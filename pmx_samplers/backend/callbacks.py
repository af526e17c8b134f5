"""Turn a graph into a callback that reads and writes given arrays."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.tensor.blockwise import Blockwise

from pmx_samplers.backend import fallback
from pmx_samplers.backend.fallback import Callback, Code
from pmx_samplers.backend.fingerprint import Fingerprint
from pmx_samplers.backend.flat.lowering import lowered
from pmx_samplers.backend.flat.memory import ALIGNMENT, ARENA, Function, View
from pmx_samplers.backend.flat.schedule import is_array
from pmx_samplers.backend.flat.writer import Foreign, write
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.native import COMPILING, assemble

Variables = Sequence[Variable]
Options = Mapping[str, Any]

# Code by its graph, so that new data or a second step compiles nothing.
_COMPILED: dict[tuple[Callable[..., Code], Fingerprint], Code] = {}


def make_callback(
    inputs: Mapping[Variable, np.ndarray],
    outputs: Sequence[tuple[Variable, np.ndarray]],
    compile_kwargs: Options,
    is_gradient: bool = False,
) -> Callback:
    """The arrays are in C order and of their variables' types, and no output overlaps another.

    The graph becomes one flat function, which calls PyTensor's backend for the Ops that it lacks.
    With a `mode` in `compile_kwargs`, PyTensor compiles all of it.
    """
    variables, results = list(inputs), [variable for variable, _ in outputs]
    is_flat = not compile_kwargs.get("mode") and all(map(is_array, variables + results))
    make = (_FlatGradient if is_gradient else _Flat) if is_flat else fallback.compile_graph
    code = _compiled(make, variables, results, compile_kwargs)
    return code(list(inputs.values()), [array for _, array in outputs])


def _compiled(
    make: Callable[..., Code], inputs: Variables, outputs: Variables, options: Options
) -> Code:
    key = make, Fingerprint.of(inputs, outputs, options)
    with COMPILING:
        if key not in _COMPILED:
            _COMPILED[key] = make(inputs, outputs, options)
        return _COMPILED[key]


class _Flat:
    """The `Code` of a flat function. Each of its callbacks has an arena of its own."""

    _is_gradient = False

    def __init__(self, inputs: Variables, outputs: Variables, options: Options) -> None:
        self._listing = listing = write(inputs, lowered(inputs, outputs, self._is_gradient))
        folder = Path(pytensor.config.compiledir, "pmx_samplers")
        self._address = assemble(listing.text, Function.NAME, folder)
        self._foreign = [
            _compiled(fallback.compile_graph, *_on_its_own(part), options)
            for part in listing.foreign
        ]

    def __call__(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> Callback:
        arena = np.zeros(self._listing.arena_bytes + ALIGNMENT, np.uint8)
        buffers = [arena[-arena.ctypes.data % ALIGNMENT :], *inputs, *outputs]

        def array(view: View) -> np.ndarray:
            offset = view.start + view.offset * np.dtype(view.dtype).itemsize
            buffer = buffers[view.slot - ARENA]
            return np.ndarray(view.shape, view.dtype, buffer, min(offset, buffer.nbytes))

        for view, value in self._listing.constants:
            array(view)[...] = value
        parts = [
            code(*([array(view) for _, view in side] for side in (part.inputs, part.outputs)))
            for code, part in zip(self._foreign, self._listing.foreign, strict=True)
        ]
        held = [*buffers, *(part.handle for part in parts)]
        handle = np.array([self._address, *(x.ctypes.data for x in held)], dtype=np.intp)
        return Callback(handle, (held, parts), [x for part in parts for x in part.in_python])


class _FlatGradient(_Flat):
    _is_gradient = True


def _on_its_own(part: Foreign) -> tuple[Variables, Variables]:
    """The part's graph, from arrays to arrays."""
    outputs = [x for x, _ in part.outputs]
    node = outputs[0].owner
    if part.is_for_any_length:
        is_stretched = isinstance(node.op, Blockwise)
        shapes = [
            [1 if n == 1 and is_stretched else None for n in shape_of(x)] for x in node.inputs
        ]
        inputs = [
            pt.tensor(dtype=x.dtype, shape=s) for x, s in zip(node.inputs, shapes, strict=True)
        ]
        return inputs, node.op.make_node(*inputs).outputs
    inputs = [pt.tensor(dtype=x.dtype, shape=shape_of(x)) for x, _ in part.inputs]
    new = {
        old: x if isinstance(old.type, pt.TensorType) else pt.scalar_from_tensor(x)
        for (old, _), x in zip(part.inputs, inputs, strict=True)
    }
    return inputs, list(map(pt.as_tensor, clone_replace(outputs, new)))
