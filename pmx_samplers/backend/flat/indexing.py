"""NumPy's indexing, for views."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable

from pmx_samplers._compat import SCATTERS, index_tuple
from pmx_samplers.backend.flat.memory import Function, Index, Shape, View
from pmx_samplers.graph.ops import has_fixed_shape, shape_of


def entries_of(node: Apply) -> list[Any] | None:
    """A gather's or a scatter's index: slices, None, and integer variables.

    None if it has a mask, or a slice that can change.
    """
    entries: list[Any] = []
    for entry in index_tuple(node.op, node.inputs[2 if isinstance(node.op, SCATTERS) else 1 :]):
        if isinstance(entry, Constant) and not hasattr(entry, "dtype"):
            entry = entry.data
        if isinstance(entry, slice):
            ends = [entry.start, entry.stop, entry.step]
            ends = [x.data if isinstance(x, Constant) else x for x in ends]
            if any(isinstance(end, Variable) for end in ends):
                return None
            entry = slice(*(None if end is None else int(end) for end in ends))
        elif entry is not None and not (
            "int" in getattr(entry, "dtype", "") and has_fixed_shape(entry)
        ):
            return None
        entries.append(entry)
    return entries


class Selection:
    """The elements that an index picks from a view. They have `shape`, and lie in `view`.

    `stored` gives the view of an index array. `guard_indices` has kept them in bounds.
    """

    def __init__(self, view: View, entries: Sequence[Any], stored: Callable[[Variable], View]):
        order: list[int | str] = list(range(len(view.shape)))
        for axis in (axis for axis, entry in enumerate(entries) if entry is None):
            order.insert(axis, "x")
        view, arrays = view.shuffled(order), {}
        for axis, entry in enumerate(entries):
            if isinstance(entry, slice):
                view = view.sliced(axis, entry)
            elif entry is not None:
                arrays[axis] = entry
        picked, kept = list(arrays), [axis for axis in range(len(order)) if axis not in arrays]
        common: Shape = np.broadcast_shapes(*map(shape_of, arrays.values()))
        # The axes of the arrays take the place of those that they index, if these are adjacent.
        first = picked[0] if picked and picked[-1] - picked[0] < len(picked) else 0
        self._span = slice(first, first + len(common))
        self._arrays: list[View] = []
        for axis, x in arrays.items():
            if isinstance(x, Constant) and not shape_of(x):
                position = range(view.shape[axis])[int(x.data)]
                view = view.sliced(axis, slice(position, position + 1))
                picked.remove(axis)
            else:
                self._arrays.append(stored(x).broadcast(common))
        self.view = view.shuffled(picked + kept)
        rest = self.view.shape[len(picked) :]
        self.shape = rest[:first] + common + rest[first:]

    def locate(self, function: Function, index: Index) -> Index:
        """The index in `view` of one of the elements."""
        picks = [function.load(array, index[self._span]) for array in self._arrays]
        lengths = zip(picks, self.view.shape, strict=False)
        wrapped = [(i < 0).choose(i + length, i).value for i, length in lengths]
        return (*wrapped, *index[: self._span.start], *index[self._span.stop :])


def is_basic(entries: Sequence[Any]) -> bool:
    """Whether the selection is its `view` itself."""
    variables = [x for x in entries if isinstance(x, Variable)]
    return all(isinstance(x, Constant) and not shape_of(x) for x in variables)
