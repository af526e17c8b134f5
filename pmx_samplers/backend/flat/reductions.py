"""Loops that carry a total: reductions, products of matrices, and cumulative sums."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps

from pmx_samplers.backend.flat.memory import Function, Index, Reader, Shape, View
from pmx_samplers.backend.flat.numbers import Number
from pmx_samplers.backend.flat.scalars import formula

_ROWS_AT_ONCE = 4  # of a matrix times a vector: one sum alone would wait for each of its additions


def reduce(
    function: Function, op: Any, shape: Shape, kept: list[int], jobs: Sequence[tuple[Reader, View]]
) -> None:
    """For each source and target, reduce all axes but the `kept`, in the order of the elements."""
    outer, targets = max(kept, default=-1) + 1, [target for _, target in jobs]
    dtype = "float64" if "float" in targets[0].dtype else targets[0].dtype
    combine: Any = Number.accumulate if op == ps.add else formula(op, [dtype] * 2, dtype)
    neutral = Number.of(function.builder, _neutral(op, dtype))
    is_revisited = any(axis not in kept and shape[axis] != 1 for axis in range(outer))
    for target in targets if is_revisited else ():
        function.fill(target, lambda _: neutral)
    with function.loops(shape[:outer]) as index:
        place = tuple(index[axis] for axis in kept)

        def step(read: Reader, total: Number, inner: Index) -> Number:
            return combine(total, read(index + inner).cast(dtype))

        folds = [
            (function.load(target, place) if is_revisited else neutral, partial(step, read))
            for read, target in jobs
        ]
        for target, total in zip(targets, function.fold(shape[outer:], folds, dtype), strict=True):
            function.store(target, place, total)


def multiply(function: Function, left: View, right: View, target: View) -> None:
    """The product of two matrices."""
    if target.shape[0] < target.shape[1]:
        left, right, target = (x.shuffled([1, 0]) for x in (right, left, target))
    shape = (*left.shape, right.shape[1])
    sides = [left.shuffled([0, 1, "x"]).broadcast(shape), right.broadcast(shape)]
    # The axis along which both sides lie most densely is the innermost.
    gaps = [max(abs(x.strides[axis]) for x in sides) or np.inf for axis in range(3)]
    order = sorted(range(3), key=lambda axis: -gaps[axis])

    def product(one: View, other: View, index: Index) -> Number:
        x, y = (function.load(side, index).cast(target.dtype) for side in (one, other))
        return x * y

    def job(rows: slice) -> tuple[Reader, View]:
        one, other = (x.sliced(0, rows).shuffled(order) for x in sides)
        return partial(product, one, other), target.sliced(0, rows)

    whole = shape[0] - shape[0] % _ROWS_AT_ONCE if order[-1] == 1 else 0
    for start, end, step in ((0, whole, _ROWS_AT_ONCE), (whole, shape[0], 1)):
        if start < end:
            lengths = ((end - start) // step, *shape[1:])
            jobs = [job(slice(start + row, end, step)) for row in range(step)]
            kept = [order.index(0), order.index(2)]
            reduce(function, ps.add, tuple(lengths[axis] for axis in order), kept, jobs)


def scan(function: Function, op: Any, axis: int, read: Reader, target: View) -> None:
    """The running totals along one axis."""
    dtype = target.dtype
    combine: Any = formula(op, [dtype] * 2, dtype)
    is_real_sum = op == ps.add and "float" in dtype  # 0 + −0 would lose its sign
    neutral = Number.of(function.builder, -0.0 if is_real_sum else _neutral(op, dtype))
    with function.loops(target.shape[:axis] + target.shape[axis + 1 :]) as outer:

        def step(total: Number, inner: Index) -> Number:
            index = outer[:axis] + inner + outer[axis:]
            function.store(target, index, total := combine(total, read(index).cast(dtype)))
            return total

        function.fold((target.shape[axis],), [(neutral, step)], dtype)


def _neutral(op: Any, dtype: str) -> Any:
    if dtype == "bool":
        return op in (ps.mul, ps.and_, ps.minimum)
    limits = None if "float" in dtype else np.iinfo(dtype)
    low, high = (limits.min, limits.max) if limits else (-np.inf, np.inf)
    values = {ps.mul: 1, ps.and_: -1, ps.maximum: low, ps.minimum: high}
    return np.array(values.get(op, 0)).astype(dtype)[()]
