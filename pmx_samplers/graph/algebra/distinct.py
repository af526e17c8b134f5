"""Which elements of an array are equal by construction: value numbering, element by element."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import shape_of, size_of


def distinct(array: Variable, fold: Folder) -> tuple[Variable, np.ndarray]:
    """A vector, and for each element of a folded array its place there, in the array's shape.

    The vector computes each value once, however often the array gathers or broadcasts it.
    """

    @cache
    def visit(x: Variable) -> tuple[Variable, np.ndarray]:
        if isinstance(x, Constant):
            values, places = np.unique(x.data, return_inverse=True)
            return fold(values), places.reshape(shape_of(x))
        is_plain = x.owner and all(map(ops.has_fixed_shape, x.owner.inputs))
        if is_plain and ops.scalar_op(x) and x.owner.nout == 1:
            tables, found = zip(*map(visit, x.owner.inputs), strict=True)
            spread = [np.broadcast_to(own, shape_of(x)).ravel() for own in found]
            first, kinds = classes(spread)
            operands = [y[fold(own[first])] for y, own in zip(tables, spread, strict=True)]
            return fold(x.owner.op(*operands)), kinds.reshape(shape_of(x))
        origins = fold(ops.source_positions(x)) if is_plain and ops.sources(x) else None
        if isinstance(origins, Constant):
            tables, found = zip(*map(visit, ops.sources(x)), strict=True)
            starts = np.cumsum([0, *map(size_of, tables)])
            joined = np.hstack([own.ravel() + n for own, n in zip(found, starts, strict=False)])
            return fold(pt.concatenate(tables)), joined[origins.data]
        return fold(x.ravel()), ops.positions(x)

    return visit(array)


def classes(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind in a table of integers from −1 up, and the kind of each row."""
    keys = np.zeros(1, int)
    for column in columns:
        if np.max(keys) * float(width := column.max() + 2) > 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * width + column + 1
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[kinds]
