"""A folded graph at several values of some of its inputs, along a new first axis."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pmx_samplers._compat import GATHERS, index_tuple
from pmx_samplers.graph import ops
from pmx_samplers.graph.ops import NoRule, has_fixed_shape, shape_of, size_of

_MAX_COPIES = 1000  # of nodes that have no batched form; each takes milliseconds to compile


class Folding(Protocol):
    """The `Folder`, which itself uses a batch to spell out a Scan."""

    def __call__(self, variable: Any) -> Variable: ...

    def substitute(self, variable: Variable, replacements: Mapping[Variable, Any]) -> Variable: ...


class Batch:
    """Calling this on an expression of fixed shape gives it at each of the `values`, or `NoRule`.

    Arrays are kept *thin*, with length 1 on any axis along which they are known not to change. So
    with every label set to k, ``log(sigma[z])`` is one logarithm for each k.
    """

    def __init__(self, values: Mapping[Variable, Variable], fold: Folding) -> None:
        self._fold, self._varying = fold, ops.Varying(values)
        [self._count] = {shape_of(x)[0] for x in values.values()}
        self._thin = {x: self._thinned(value) for x, value in values.items()}
        self._apart: dict[Variable, list[Variable]] = {}
        self._copies = 0

    def __call__(self, variable: Variable) -> Variable:
        known = {*self._thin, *self._apart}
        for node in list(toposort([variable], blockers=known)):
            if node.outputs[0] in self._varying and node.outputs[0] not in known:
                if (batched := self._batched(node)) is None:
                    self._repeat(node)
                else:
                    self._thin[node.outputs[0]] = self._thinned(batched)
        return self._fold(self._full(variable))

    def _batched(self, node: Apply) -> Variable | None:
        op, (first, *_) = node.op, node.inputs
        if node.nout > 1 or not all(map(has_fixed_shape, node.inputs + node.outputs)):
            return None
        if isinstance(op, Elemwise):
            return op(*map(self._stacked, node.inputs))
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return self._stacked(first)
        if isinstance(op, DimShuffle):
            return self._stacked(first).dimshuffle(
                0, *(i if i == "x" else i + 1 for i in op.new_order)
            )
        if isinstance(op, Alloc):
            return pt.expand_dims(
                self._stacked(first), range(1, node.outputs[0].ndim - first.ndim + 1)
            )
        if isinstance(op, CAReduce):
            axes = range(first.ndim) if op.axis is None else op.axis
            return op.clone(axis=tuple(axis % first.ndim + 1 for axis in axes))(self._full(first))
        return self._moved(node.outputs[0]) if ops.moved_inputs(node) else None

    def _moved(self, output: Variable) -> Variable | None:
        """As one gather, if it is known where each element comes from."""
        fold, sources = self._fold, ops.sources(output)
        origins = fold(ops.source_positions(output))
        indices = [x for x in output.owner.inputs if x in self._varying and x in _slots(output)]
        if (indices and self._count > _MAX_COPIES) or not all(
            isinstance(self._thin.get(x, self._apart.get(x, [0])[0]), Constant) for x in indices
        ):
            return self._gathered(output.owner)
        each = []
        for k in range(self._count if indices else 1):
            each.append(fold.substitute(origins, {x: self._each(x)[k] for x in indices}))
            if not isinstance(each[-1], Constant):
                return self._gathered(output.owner)
        places = _thin(np.array([x.data for x in each]))
        if not any(x in self._varying for x in sources):
            return pt.concatenate([x.ravel() for x in sources])[places]
        rows = [self._full(x).reshape((self._count, size_of(x))) for x in sources]
        starts = np.arange(self._count).reshape(-1, *[1] * output.ndim) * sum(map(size_of, sources))
        return pt.concatenate(rows, axis=1).ravel()[starts + places]

    def _gathered(self, node: Apply) -> Variable | None:
        """``x[i, j]`` for integers and arrays of them, whatever their values."""
        x, indices = node.inputs[0], node.inputs[1:]
        entries = index_tuple(node.op, indices) if isinstance(node.op, GATHERS) else [None]
        if not all("int" in getattr(entry, "dtype", "") for entry in entries):
            return None
        batched = [self._stacked(index) for index in entries]
        depth = max(index.ndim for index in batched)
        batched = [pt.expand_dims(index, range(1, 1 + depth - index.ndim)) for index in batched]
        if x not in self._varying:
            return x[*batched]
        return self._full(x)[np.arange(self._count).reshape(-1, *[1] * (depth - 1)), *batched]

    def _repeat(self, node: Apply) -> None:
        moving = [x for x in node.inputs if x in self._varying]
        for output in node.outputs:
            self._apart[output] = [
                self._fold.substitute(output, {x: self._each(x)[k] for x in moving})
                for k in range(self._count)
            ]
            self._copies += sum(not isinstance(x, Constant) for x in self._apart[output])
        if self._copies > _MAX_COPIES:
            raise NoRule(node.outputs[0])

    def _each(self, x: Variable) -> list[Variable]:
        if x not in self._apart:
            full = self._fold(self._full(x))
            kind = pt.as_tensor if isinstance(x.type, pt.TensorType) else pt.scalar_from_tensor
            self._apart[x] = [self._fold(kind(full[k])) for k in range(self._count)]
        return self._apart[x]

    def _stacked(self, x: Variable) -> Variable:
        if x not in self._varying:
            return pt.shape_padleft(pt.as_tensor(x))
        if x not in self._thin:
            self._thin[x] = self._thinned(pt.stack(self._apart[x]))
        return self._thin[x]

    def _full(self, x: Variable) -> Variable:
        return pt.broadcast_to(self._stacked(x), (self._count, *shape_of(x)))

    def _thinned(self, x: Variable) -> Variable:
        x = self._fold(x)
        return self._fold(_thin(x.data)) if isinstance(x, Constant) else x


def _slots(output: Variable) -> list[Variable]:
    """The inputs that say where elements go."""
    moved = ops.moved_inputs(output.owner)
    return [x for slot, x in enumerate(output.owner.inputs) if slot not in moved]


def _thin(array: np.ndarray) -> np.ndarray:
    for axis in range(array.ndim if array.size else 0):
        first = array.take([0], axis)
        array = first if np.all(array == first) else array
    return array
