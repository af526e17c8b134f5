"""Write the loops of a graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pmx_samplers._compat import GATHERS
from pmx_samplers.backend.flat import reductions
from pmx_samplers.backend.flat.indexing import Selection, entries_of
from pmx_samplers.backend.flat.memory import ARENA, Function, Index, Reader, Shape, View
from pmx_samplers.backend.flat.numbers import Number
from pmx_samplers.backend.flat.schedule import (
    Kind,
    deferred,
    formula_of,
    is_array,
    join_axis,
    kind_of,
)
from pmx_samplers.distributions.ops import KernelOp
from pmx_samplers.graph.ops import shape_of, sources


class Foreign(NamedTuple):
    """A part of the graph that is another callback's, with where its inputs and outputs lie.

    One that `is_for_any_length` is a single node, whose code can serve other models too.
    """

    inputs: list[tuple[Variable, View]]
    outputs: list[tuple[Variable, View]]
    is_for_any_length: bool


@dataclass(frozen=True)
class Listing:
    """The text of a function, and what its handle has to hold.

    That is the addresses of the function, the arena, each input, each output, and the handle of
    each `foreign` part. The arena has to begin with its `constants` in place.
    """

    text: str
    arena_bytes: int
    constants: list[tuple[View, Any]]
    foreign: list[Foreign]


def write(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Listing:
    """The function from inputs to outputs, for each of which `is_array` holds."""
    slots = enumerate([*inputs, *outputs], ARENA + 1)
    views = [View.whole(slot, 0, x.dtype, shape_of(x)) for slot, x in slots]
    kinds = {node: kind_of(node) for node in toposort(outputs)}
    writer = _Writer(dict(zip(inputs, views, strict=False)), kinds, deferred(kinds, outputs))
    for node in kinds:
        writer.run(node, ARENA + 1 + len(views))
    for output, view in zip(outputs, views[len(inputs) :], strict=True):
        writer.put(output, view)
    function = writer.function
    return Listing(function.finish(), function.arena_bytes, writer.constants, writer.foreign)


class _Writer:
    """Each variable is `stored` in a view, or `put` into one, or given by its `reader`."""

    def __init__(self, views: dict[Variable, View], kinds: dict[Apply, Kind], late: set[Variable]):
        self.function = Function()
        self.constants: list[tuple[View, Any]] = []
        self.foreign: list[Foreign] = []
        self._views, self._kinds, self._deferred = views, kinds, late
        self._readers: dict[Variable, Reader] = {}

    def run(self, node: Apply, first_foreign_slot: int) -> None:
        """Compute the node now, unless that is left to those who use it."""
        kind, output = self._kinds[node], node.outputs[0]
        if kind is Kind.FOREIGN:
            self._call(node, first_foreign_slot + len(self.foreign))
        elif kind is Kind.VIEW:
            self._views[output] = self._view(node)
        elif kind is Kind.CHECK:
            for condition in node.inputs[1:]:
                self.function.require(self.reader(condition)(()))
            self._views[output] = self.stored(node.inputs[0])
        elif output not in self._deferred:
            self.stored(output)

    def stored(self, x: Variable) -> View:
        """Where the variable lies."""
        if x not in self._views:
            if isinstance(x, Constant) and _is_uniform(x):
                view = self.function.allocate(x.dtype, ())
                self.constants.append((view, np.ravel(x.data)[0]))
                view = view.broadcast(shape_of(x))
            elif isinstance(x, Constant):
                view = self.function.allocate(x.dtype, shape_of(x))
                self.constants.append((view, x.data))
            else:
                self.put(x, view := self.function.allocate(x.dtype, shape_of(x)))
            self._views[x] = view
        return self._views[x]

    def put(self, x: Variable, target: View) -> None:
        """Write the variable to a view of its shape."""
        if self._is_elementwise(x):
            self.function.fill(target, self.reader(x))
        elif x.dtype != target.dtype:
            self.function.fill(target, partial(self.function.load, self.stored(x)))
        else:
            getattr(self, f"_{self._kinds[x.owner].name.lower()}")(x.owner, target)

    def reader(self, x: Variable, shape: Shape | None = None) -> Reader:
        """Of the variable, broadcast to `shape`."""
        if isinstance(x, Constant) and _is_uniform(x):
            return lambda _: Number.of(self.function.builder, np.ravel(x.data)[0])
        shape = shape_of(x) if shape is None else shape
        if x in self._views or x.owner is None or shape != shape_of(x):
            return partial(self.function.load, self.stored(x).broadcast(shape))
        if x not in self._readers:
            make = self._map if self._kinds[x.owner] is Kind.MAP else self._gather
            self._readers[x] = _once(make(x.owner))
        return self._readers[x]

    def _is_elementwise(self, x: Variable) -> bool:
        return x in self._views or not x.owner or self._kinds[x.owner] in (Kind.MAP, Kind.GATHER)

    def _contiguous(self, x: Variable) -> View:
        view = self.stored(x)
        if not view.is_contiguous:
            self.put(x, view := self.function.allocate(x.dtype, shape_of(x)))
        return view

    def _selection(self, node: Apply, view: View) -> Selection:
        return Selection(view, entries_of(node) or (), self.stored)

    def _view(self, node: Apply) -> View:
        x, shape = node.inputs[0], shape_of(node.outputs[0])
        if isinstance(node.op, GATHERS):
            return self._selection(node, self.stored(x)).view
        if isinstance(node.op, DimShuffle):
            return self.stored(x).shuffled(node.op.new_order)
        if isinstance(node.op, Alloc) or shape == shape_of(x):
            return self.stored(x).broadcast(shape)
        return self._contiguous(x).reshaped(shape)

    def _map(self, node: Apply) -> Reader:
        rule: Any = formula_of(node)
        readers = [self.reader(x, shape_of(node.outputs[0])) for x in node.inputs]
        return lambda index: rule(*[read(index) for read in readers])

    def _gather(self, node: Apply) -> Reader:
        function, picked = self.function, self._selection(node, self.stored(node.inputs[0]))
        return lambda index: function.load(picked.view, picked.locate(function, index))

    def _scatter(self, node: Apply, target: View) -> None:
        function, picked = self.function, self._selection(node, target)
        self.put(node.inputs[0], target)
        read, common = self.reader(node.inputs[1], picked.shape), _common(node.inputs[:2])
        with function.loops(picked.shape) as index:
            place, value = picked.locate(function, index), read(index)
            if not node.op.set_instead_of_inc:
                value = function.load(picked.view, place).cast(common) + value.cast(common)
            function.store(picked.view, place, value)

    def _join(self, node: Apply, target: View) -> None:
        axis, start = join_axis(node) or 0, 0
        for part in sources(node.outputs[0]):
            is_element = isinstance(node.op, MakeVector)
            end = start + (1 if is_element else shape_of(part)[axis])
            place, start = target.sliced(axis, slice(start, end)), end
            self.put(part, place.shuffled([]) if is_element else place)

    def _reduce(self, node: Apply, target: View) -> None:
        [x], op = node.inputs, node.op.scalar_op
        axes = range(x.ndim) if node.op.axis is None else [i % max(x.ndim, 1) for i in node.op.axis]
        kept = [axis for axis in range(x.ndim) if axis not in axes]
        reductions.reduce(self.function, op, shape_of(x), kept, [(self.reader(x), target)])

    def _dot(self, node: Apply, target: View) -> None:
        left, right = map(self.stored, node.inputs)
        reductions.multiply(self.function, left, right, target)

    def _scan(self, node: Apply, target: View) -> None:
        op, axis = ps.add if node.op.mode == "add" else ps.mul, node.op.axis % len(target.shape)
        reductions.scan(self.function, op, axis, self.reader(node.inputs[0]), target)

    def _call(self, node: Apply, slot: int) -> None:
        """Leave to another callback the node, and all before it that has no place in the arena."""
        if not (outputs := list(filter(is_array, node.outputs))):
            return
        is_general = isinstance(node.op, Blockwise | Dot | KernelOp) and all(
            map(is_array, node.inputs + node.outputs)
        )
        before = ancestors(node.inputs, blockers=self._views)
        known = [x for x in before if x in self._views and not isinstance(x, Constant)]
        inputs = [(x, self._contiguous(x)) for x in (node.inputs if is_general else known)]
        places = [(x, self.function.allocate(x.dtype, shape_of(x))) for x in outputs]
        self._views |= places
        self.foreign.append(Foreign(inputs, places, is_general))
        self.function.call(slot)


def _once(read: Reader) -> Reader:
    """Within one loop, an element that is used twice is computed once."""
    last: list[Any] = [None, None]

    def recall(index: Index) -> Number:
        if last[0] is not index:
            last[:] = index, read(index)
        return last[1]

    return recall


def _is_uniform(x: Constant) -> bool:
    data = np.ravel(x.data)
    return data.size > 0 and data.tobytes() == data[:1].tobytes() * data.size


def _common(variables: Sequence[Variable]) -> str:
    return np.result_type(*(x.dtype for x in variables)).name
